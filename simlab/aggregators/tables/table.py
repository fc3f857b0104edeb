"""A table with nested row and column headings, whatever its numbers are.

A `Table` is given as a flat list of entries, each with its labels, and the names of the labels that go to the rows
and to the columns. From these it works out a `header` and a `body`, from which every format is written.
"""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

from markupsafe import Markup

from .latex import table_as_latex

Position = tuple[
    str, ...
]  # of a row or a column: its value of each label, from the outermost heading inwards

# An underscore within a word is plain text in Markdown.
_MARKDOWN_SPECIAL = re.compile(r"([\\`*|$\[\]~]|(?<![^\W_])_|_(?![^\W_]))")


@dataclass(frozen=True)
class Entry:
    """A number in a table.

    Attributes
    ----------
    labels : its value of each row and column label.
    text : the number as it is printed.
    aside : what goes beside or below it in small print, such as its error in parentheses.
    marks : * for a number that is off, and † or ° for one with a footnote.
    detail : its tooltip on the report's page.
    cell, failed : the id of the cell that it comes from, and the replications that it had to leave out.
    """

    labels: Mapping[str, str]
    text: str
    aside: str = ""
    marks: str = ""
    detail: str = ""
    cell: str = ""
    failed: int = 0


class Heading(NamedTuple):
    """A column heading, and the number of columns under it."""

    text: str
    span: int


class Row(NamedTuple):
    """A row of a table's body."""

    stub: list[str]  # its headings, blank where they repeat those of the row above
    entries: list[Entry | None]
    starts_block: bool  # whether its outermost heading is new, in a table with several levels of them
    position: Position


@dataclass(frozen=True)
class Table:
    """Entries under row and column headings.

    Attributes
    ----------
    name : the name of its files.
    rows, columns : the labels that head the rows and the columns, the outermost first.
    names : the headings of labels. A column whose label has one is headed "n = 250", and otherwise just "250".
    notes : the sentences of its footnote.
    simulated : whether the footnote should say if replications failed.
    """

    name: str
    caption: str
    rows: Sequence[str]
    columns: Sequence[str]
    entries: Sequence[Entry]
    names: Mapping[str, str] = field(default_factory=dict)
    notes: Sequence[str] = ()
    simulated: bool = True

    @cached_property
    def placed(self) -> dict[tuple[Position, Position], Entry]:
        """The entries by their row and column."""
        return {
            (_position(entry, self.rows), _position(entry, self.columns)): entry for entry in self.entries
        }

    @cached_property
    def column_positions(self) -> list[Position]:
        """The columns of entries, from left to right."""
        return _in_nested_order([column for _, column in self.placed])

    @property
    def stub(self) -> list[str]:
        """The names above the row headings."""
        return [self.names.get(label, label) for label in self.rows]

    @cached_property
    def header(self) -> list[list[Heading]]:
        """Each level of column headings, from the top. If replications failed, a last column counts them."""
        levels = []
        for depth, label in enumerate(self.columns):
            name = self.names.get(label)
            level = []
            for position, columns in groupby(column[: depth + 1] for column in self.column_positions):
                value = position[-1]
                text = f"{name} = {value}" if name and value else value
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
        body: list[Row] = []
        for position in _in_nested_order([row for row, _ in self.placed]):
            repeated = _shared_headings(body[-1].position, position) if body else 0
            stub = [""] * repeated + list(position[repeated:])
            entries = [self.placed.get((position, column)) for column in self.column_positions]
            if self._has_failures:
                entries.append(Entry({}, str(_count_failed(entries))))
            starts_block = bool(body) and len(position) > 1 and repeated == 0
            body.append(Row(stub, entries, starts_block, position))
        return body

    @property
    def footnote(self) -> str:
        """The notes, and a sentence on failed replications."""
        sentences = list(self.notes)
        if self.simulated and self._has_failures:
            sentences.append(
                "Failed replications are counted, and left out of the measures that need what they lack."
            )
        elif self.simulated:
            sentences.append("No replication failed.")
        return " ".join(sentences)

    @cached_property
    def _has_failures(self) -> bool:
        return any(entry.failed for entry in self.entries)

    def latex(self) -> str:
        """Return the table as LaTeX, which needs only the package booktabs."""
        return table_as_latex(self)

    def markdown(self) -> str:
        """Return the table as Markdown, with its caption and footnote."""
        lines = []
        for texts in self._flat_lines():
            lines.append([_escape_markdown(text) for text in texts])
        number_columns = len(lines[0]) - len(self.rows)
        lines.insert(1, [":--"] * len(self.rows) + ["--:"] * number_columns)
        grid = "\n".join(f"| {' | '.join(texts)} |" for texts in lines)
        return f"**{_escape_markdown(self.caption)}**\n\n{grid}\n\n{_escape_markdown(self.footnote)}\n"

    def html(self, caption: bool = True) -> Markup:
        """Return the table as HTML, with its footnote and its own style sheet, for a page or a notebook."""
        from .html import table_as_html

        return table_as_html(self, caption)

    def text(self) -> str:
        """Return the headings and numbers for a terminal."""
        return aligned(self._flat_lines(), len(self.rows))

    def _flat_lines(self) -> list[list[str]]:
        """Return the texts for a format without spans: one line of headings, and then a line for each row."""
        levels = []
        for level in self.header:
            over_each_column = []
            for heading in level:
                over_each_column += [heading.text] * heading.span
            levels.append(over_each_column)
        headings = [", ".join(filter(None, texts)) for texts in zip(*levels, strict=True)]

        lines = [self.stub + headings]
        for row in self.body:
            lines.append(row.stub + [_flat_text(entry) for entry in row.entries])
        return lines


def aligned(rows: Sequence[Sequence[str]], left: int) -> str:
    """Return rows of texts as columns for a terminal. The first `left` are flush left, and the others flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = []
    for row in rows:
        padded = [
            text.ljust(widths[column]) if column < left else text.rjust(widths[column])
            for column, text in enumerate(row)
        ]
        lines.append("  ".join(padded).rstrip())
    return "\n".join(lines)


def _position(entry: Entry, labels: Sequence[str]) -> Position:
    return tuple(entry.labels.get(label, "") for label in labels)


def _in_nested_order(positions: Sequence[Position]) -> list[Position]:
    """Return the distinct positions, grouped by each heading in turn, and otherwise in the order of appearance."""
    first_seen: dict[Position, int] = {}
    ranks = {}
    for position in dict.fromkeys(positions):
        outer_parts = [position[: depth + 1] for depth in range(len(position))]
        ranks[position] = [first_seen.setdefault(part, len(first_seen)) for part in outer_parts]
    return sorted(ranks, key=lambda position: ranks[position])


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


def _flat_text(entry: Entry | None) -> str:
    return "" if entry is None else f"{entry.text}{entry.marks} {entry.aside}".strip()


def _escape_markdown(text: str) -> str:
    """Return a text on one line, with nothing in it that Markdown or HTML would interpret."""
    escaped = _MARKDOWN_SPECIAL.sub(r"\\\1", " ".join(text.split()))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")
