"""A table with panels and nested row and column headings, whatever its numbers are.

A `Table` is given as a flat list of entries, each with its labels, and the names of the labels that go to the panels,
the rows and the columns. From these it works out a `header` and a `body`, from which every format is written.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import groupby
from math import nan
from string import ascii_uppercase
from typing import TYPE_CHECKING, NamedTuple
from unicodedata import combining

from ..names import concatenated, for_markdown, joined
from .latex import table_as_latex

if TYPE_CHECKING:
    from pandas import DataFrame

    from .html import Html

Position = tuple[str, ...]  # of a row or a column: its value of each label, from the outermost inwards

_DECIMAL_NUMBER = re.compile(r"[(\[]?[-+]?(?:0*(\.0+)|0+|∞)[)\]]?")  # with 0 for every digit
_ENDS_SENTENCE = re.compile(r"[.!?:;][\"')\]]*\s*$")
_AS_ZEROS = str.maketrans("123456789", "0" * 9)
_AS_WIDE = str.maketrans("0.", "\u2007\u2008")  # the spaces that are as wide as a digit and a point


@dataclass(frozen=True)
class Entry:
    """A number in a table.

    Attributes
    ----------
    labels : its value of each panel, row and column label.
    text : the number as it is printed.
    aside : what goes beside or below it, such as its error in parentheses.
    marks : * for a number that is off, and † or ° for one with a footnote.
    detail : its tooltip on the report's page.
    cell, failed : the id of the cell that it comes from, and the replications that it had to leave out.
    value, error : the number, and perhaps its error, before they were rounded.
    is_aligned : false for a fact under the numbers, such as a count of observations, which is set flush right.
    """

    labels: Mapping[str, str]
    text: str
    aside: str = ""
    marks: str = ""
    detail: str = ""
    cell: str = ""
    failed: int = 0
    value: float = nan
    error: float = nan
    is_aligned: bool = True

    @property
    def number(self) -> str:
        """The text, if it is to be aligned at the decimal point."""
        return self.text if self.is_aligned else ""


class Heading(NamedTuple):
    """A column heading, and the number of columns under it."""

    text: str
    span: int


class Row(NamedTuple):
    """A row of a table's body."""

    headings: list[str]
    repeated: int  # how many of its outer headings are those of the row above
    entries: list[Entry | None]
    panel: str  # the title of its panel, which may be empty
    starts_panel: bool

    @property
    def stub(self) -> list[str]:
        """Its headings, blank where they repeat those of the row above."""
        return [""] * self.repeated + self.headings[self.repeated :]

    @property
    def has_asides(self) -> bool:
        """Whether any of its entries has an aside."""
        return any(entry and entry.aside for entry in self.entries)

    @property
    def starts_block(self) -> bool:
        """Whether its outermost heading is new within a panel, in a table with several levels of them."""
        return len(self.headings) > 1 and not self.repeated and not self.starts_panel


class Column(NamedTuple):
    """What it takes to align a column at the decimal point."""

    fraction: str  # the longest of its numbers', in zeros, such as .000
    aside_fraction: str
    aside_length: int
    most_marks: int
    shapes: set[str]  # its texts and asides, with 0 for every digit

    def padding(self, text: str, with_asides: bool = False) -> str:
        """Return the point and the zeros that a number lacks. It is the room to leave after it."""
        longest = max(self.fraction, self.aside_fraction) if with_asides else self.fraction
        fraction = _fraction(text.translate(_AS_ZEROS))
        return "" if fraction is None else longest[len(fraction) :]

    def spaces(self, text: str) -> str:
        """Return that room as spaces, for a font whose letters differ in width."""
        return self.padding(text).translate(_AS_WIDE)


@dataclass(frozen=True)
class Table:
    """Entries under panel, row and column headings. Any heading may be a `names.Text`, with mathematics.

    Attributes
    ----------
    name : the name of its files.
    rows, columns, panels : the labels that head each of these, the outermost first.
    names : what stands above the row headings of a label, if not the label itself.
    notes : the sentences of its footnote.
    simulated : whether the footnote should say if replications failed.
    label : by which a LaTeX document refers to it.
    headings : what is shown for a label and its value, such as "n = 250", if not the value itself.
    values : the same without the label's name, for a data frame.
    order : the values of some labels, in their order. Those of the others come as they first appear.
    """

    name: str
    caption: str
    rows: Sequence[str]
    columns: Sequence[str]
    entries: Sequence[Entry]
    names: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    simulated: bool = True
    panels: Sequence[str] = ()
    label: str = ""
    headings: Mapping[tuple[str, str], str] = field(default_factory=dict)
    values: Mapping[tuple[str, str], str] = field(default_factory=dict)
    order: Mapping[str, Sequence[str]] = field(default_factory=dict)

    # Arranging the entries

    @cached_property
    def placed(self) -> dict[tuple[Position, Position], Entry]:
        """The entries by their panel and row, and by their column."""
        downwards = [*self.panels, *self.rows]
        return {
            (_position(entry, downwards), _position(entry, self.columns)): entry for entry in self.entries
        }

    @cached_property
    def row_positions(self) -> list[Position]:
        """The rows of all panels, from the top."""
        return self._in_nested_order([row for row, _ in self.placed], [*self.panels, *self.rows])

    @cached_property
    def column_positions(self) -> list[Position]:
        """The columns of entries, from left to right."""
        return self._in_nested_order([column for _, column in self.placed], self.columns)

    def _in_nested_order(self, positions: Sequence[Position], labels: Sequence[str]) -> list[Position]:
        """Return the distinct positions, grouped by each heading in turn."""
        given = [{value: rank for rank, value in enumerate(self.order.get(label, ()))} for label in labels]
        first_seen: dict[Position, int] = {}
        ranks = {}
        for position in dict.fromkeys(positions):
            ranks[position] = [
                (given[depth].get(value, 0), first_seen.setdefault(position[: depth + 1], len(first_seen)))
                for depth, value in enumerate(position)
            ]
        return sorted(ranks, key=lambda position: ranks[position])

    def _shown(self, labels: Sequence[str], position: Position) -> list[str]:
        return [self.headings.get(pair, pair[1]) for pair in zip(labels, position, strict=True)]

    @property
    def stub(self) -> list[str]:
        """The names above the row headings."""
        return [self.names.get(label, label) for label in self.rows]

    @cached_property
    def header(self) -> list[list[Heading]]:
        """Each level of column headings, from the top. If replications failed, a last column counts them."""
        levels = []
        for depth in range(len(self.columns)):
            level = []
            for position, columns in groupby(column[: depth + 1] for column in self.column_positions):
                text = self._shown(self.columns[: depth + 1], position)[-1]
                level.append(Heading(text, len(list(columns))))
            levels.append(level)
        if not levels:
            levels.append([Heading("value", 1)])
        if self._has_failures:
            for level in levels[:-1]:
                level.append(Heading("", 1))
            levels[-1].append(Heading("failed", 1))
        return levels

    @cached_property
    def body(self) -> list[Row]:
        """The rows, from the top."""
        body = []
        depth = len(self.panels)
        panels = groupby(self.row_positions, lambda position: position[:depth])
        for number, (panel, positions) in enumerate(panels):
            title = joined(", ", self._shown(self.panels, panel))
            if title:
                letter = ascii_uppercase[number] if number < len(ascii_uppercase) else number + 1
                title = concatenated(f"Panel {letter}: ", title)
            above = None
            for position in positions:
                entries = [self.placed.get((position, column)) for column in self.column_positions]
                if self._has_failures:
                    entries.append(Entry({}, str(_count_failed(entries))))
                repeated = 0 if above is None else _shared_headings(above, position) - depth
                body.append(
                    Row(self._shown(self.rows, position[depth:]), repeated, entries, title, above is None)
                )
                above = position
        return body

    @cached_property
    def alignment(self) -> list[Column]:
        """How to align each column of numbers."""
        return [_alignment(entries) for entries in zip(*(row.entries for row in self.body), strict=True)]

    @cached_property
    def footnote(self) -> str:
        """The notes, and a sentence on failed replications."""
        sentences = [
            note if _ENDS_SENTENCE.search(note) else concatenated(note, ".") for note in self.notes if note
        ]
        if self.simulated and self._has_failures:
            sentences.append(
                "Failed replications are counted, and left out of the measures that need what they lack."
            )
        elif self.simulated:
            sentences.append("No replication failed.")
        return joined(" ", sentences)

    @cached_property
    def _has_failures(self) -> bool:
        return any(entry.failed for entry in self.entries)

    # The formats

    def latex(self) -> str:
        """Return the table as LaTeX, which needs only the package booktabs."""
        return table_as_latex(self)

    def html(self, caption: bool = True, most_rows: int | None = None) -> "Html":
        """Return the table as HTML, with its footnote and its own style sheet, for a page or a notebook."""
        from .html import table_as_html  # which loads Jinja

        return table_as_html(self, caption, most_rows)

    def markdown(self) -> str:
        """Return the table as Markdown, with its caption and footnote."""
        headings = [for_markdown(text) for text in self._flat_headings()]
        lines = [headings, [":--"] * len(self.rows) + ["--:"] * (len(headings) - len(self.rows))]
        for row in self.body:
            if row.starts_panel and row.panel:
                lines.append([f"**{for_markdown(row.panel)}**", *[""] * (len(headings) - 1)])
            numbers = map(_markdown_entry, row.entries, self.alignment)
            lines.append([*map(for_markdown, row.stub), *numbers])
        grid = "\n".join(f"| {' | '.join(texts)} |" for texts in lines)
        return f"**{for_markdown(self.caption)}**\n\n{grid}\n\n{for_markdown(self.footnote)}\n"

    def text(self) -> str:
        """Return the headings and numbers for a terminal."""
        columns = zip(*(row.entries for row in self.body), strict=True)
        numbers = zip(*map(_terminal_column, columns, self.alignment), strict=True)
        rows = [[*row.stub, *texts] for row, texts in zip(self.body, numbers, strict=True)]
        headings, *row_lines = aligned([self._flat_headings(), *rows], len(self.rows)).split("\n")
        lines = [headings]
        for row, line in zip(self.body, row_lines, strict=True):
            if row.starts_panel and (row.panel or len(lines) > 1):
                lines.append(" ".join(row.panel.split()))
            lines.append(line)
        return "\n".join(lines)

    def dataframe(self) -> "DataFrame":
        """Return the numbers, not rounded. The levels of the index and of the columns are named by the labels."""
        import pandas as pd

        def index(labels: Sequence[str], positions: Sequence[Position]) -> pd.Index | None:
            levels = []
            for label, values in zip(labels, zip(*positions, strict=True), strict=True):
                level = pd.Index(
                    [str(self.values.get((label, value), value)) for value in values], name=label
                )
                numbers = pd.to_numeric(level, errors="coerce")
                levels.append(numbers if numbers.notna().all() else level)
            return pd.MultiIndex.from_arrays(levels) if len(levels) > 1 else next(iter(levels), None)

        count = len(self.column_positions)
        numbers = [[entry.value if entry else nan for entry in row.entries[:count]] for row in self.body]
        rows = index([*self.panels, *self.rows], self.row_positions)
        return pd.DataFrame(
            numbers, rows, index(self.columns, self.column_positions) if self.columns else ["value"]
        )

    def _flat_headings(self) -> list[str]:
        """Return the headings for a format without spans, on one line."""
        levels = [[text for text, span in level for _ in range(span)] for level in self.header]
        return self.stub + [joined(", ", texts) for texts in zip(*levels, strict=True)]


def aligned(rows: Sequence[Sequence[str]], left: int) -> str:
    """Return rows of texts as columns for a terminal. The first `left` are flush left, and the others flush right."""
    rows = [[text.replace("\n", " ") for text in row] for row in rows]
    widths = [max(map(_characters, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = []
        for column, text in enumerate(row):
            room = " " * (widths[column] - _characters(text))
            padded.append(text + room if column < left else room + text)
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _characters(text: str) -> int:
    """Count the characters that take room, which an accent does not."""
    return len(text) if text.isascii() else sum(not combining(character) for character in text)


def _position(entry: Entry, labels: Sequence[str]) -> Position:
    return tuple(entry.labels.get(label, "") for label in labels)


def _shared_headings(above: Position, position: Position) -> int:
    """Count the outer headings that a row shares with the one above it."""
    count = 0
    while count < len(position) and above[count] == position[count]:
        count += 1
    return count


def _count_failed(entries: Sequence[Entry | None]) -> int:
    """Count a row's failed replications. Each cell counts once, by the entry that had to leave out most."""
    most_by_cell: dict[str, int] = {}
    for entry in entries:
        if entry is not None:
            most_by_cell[entry.cell] = max(entry.failed, most_by_cell.get(entry.cell, 0))
    return sum(most_by_cell.values())


def _alignment(column: Sequence[Entry | None]) -> Column:
    entries = [entry for entry in column if entry]
    texts, numbers, asides = (
        {getattr(entry, part).translate(_AS_ZEROS) for entry in entries}
        for part in ("text", "number", "aside")
    )
    return Column(
        fraction=max(_fraction(shape) or "" for shape in numbers),
        aside_fraction=max(_fraction(shape) or "" for shape in asides),
        aside_length=max(map(len, asides)),
        most_marks=max(len(entry.marks) for entry in entries),
        shapes=texts | asides,
    )


@lru_cache(1024)
def _fraction(shape: str) -> str | None:
    """Return a number's point and decimals, or None for a word or a number with an exponent."""
    number = _DECIMAL_NUMBER.fullmatch(shape)
    return (number[1] or "") if number else None


def _markdown_entry(entry: Entry | None, column: Column) -> str:
    if entry is None:
        return ""
    number = for_markdown(entry.text) + entry.marks.replace("*", r"\*") + column.spaces(entry.number)
    if not entry.aside:
        return number
    return f"{number} {for_markdown(entry.aside)}" + "\u2007" * (column.aside_length - len(entry.aside))


def _terminal_column(entries: Sequence[Entry | None], column: Column) -> list[str]:
    """Return texts that are equally long after the decimal point."""
    texts = []
    for entry in entries:
        entry = entry or Entry({}, "")
        text = entry.text + entry.marks.ljust(column.most_marks + len(column.padding(entry.number)))
        texts.append(f"{text} {entry.aside.ljust(column.aside_length)}" if column.aside_length else text)
    return texts
