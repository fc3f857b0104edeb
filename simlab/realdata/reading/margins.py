"""Finding the rows of a file that are not data.

Above the data stand titles and the header: `split_at_header` finds these in rows of text. Between the header and
the end may stand a second header of units or codes, totals, means and footnotes: `find_margins` finds those in the
columns of any format.

A label alone proves little, since a firm may be called Total and a person Max. So a row is skipped only if its
numbers, or the column in which its label stands, bear it out. Other suspects are kept, and reported as doubts.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import cache, partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np

from ...errors import SimlabError, shorten
from .column import Column, Numbers, among, is_number, is_word
from .dates import is_date

# The header

HEAD = 200
"""The header is looked for in this many rows that are not blank."""


class Row(NamedTuple):
    """A row of a text file or a worksheet: its number there, and its cells."""

    number: int
    cells: list[str]


def without_blanks(rows: Iterable[Row]) -> Iterator[Row]:
    """Yield the rows that are not blank."""
    return (row for row in rows if any(map(str.strip, row.cells)))


def extent(cells: list[str]) -> int:
    """Return the length of a row up to its last cell that is not blank."""
    return max((j + 1 for j, cell in enumerate(cells) if cell.strip()), default=0)


def split_at_header(rows: Iterable[Row], where: str, unit: str) -> tuple[Row, Iterator[Row]]:
    """Return the header, and the rows below it that are not blank. `unit` is the file's word for a row."""
    rows = without_blanks(rows)
    head = list(islice(rows, HEAD))
    if not head:
        raise SimlabError(f"{where}: is empty; it needs a row of column names and rows of data")
    position = find_header(head)
    if position is None:
        raise SimlabError(f"{where}, {unit} {head[0].number}: found no column names; add a header row")
    header, *body = head[position:]
    if not body:
        raise SimlabError(f"{where}: has no data below the header in {unit} {header.number}")
    return header, chain(body, rows)


def find_header(head: list[Row]) -> int | None:
    """Return the position of the row with the most words above the numbers, or None if no row has a word.

    Comments and rows that are wider than the data count as titles. Between equals the longer row wins, then the
    one with fewer numbers, then one that no blank row follows, and then the first.
    """
    data_widths = [len(row.cells) for row in head[-HEAD // 2 :] if any(map(is_number, row.cells))]
    data_width = max(data_widths, default=np.inf)
    scores: dict[int, tuple[int, ...]] = {}
    for i, row in enumerate(head):
        is_last = i + 1 == len(head)
        if is_last and scores:
            break
        words = sum(map(is_word, row.cells))
        numbers = sum(map(is_number, row.cells))
        is_repeated = any(row.cells == earlier.cells for earlier in head[:i])
        if words and not is_repeated:
            is_title = row.cells[0].startswith("# ") or extent(row.cells) > data_width
            is_followed = not is_last and head[i + 1].number == row.number + 1
            scores[i] = (0 if is_title else words, extent(row.cells), -numbers, is_followed)
        if numbers > max(words, 1):  # the data have begun
            break
    return max(scores, key=scores.__getitem__, default=None)


# Second headers, summaries and footnotes

_TOP = 4  # rows that are looked at
_BOTTOM = 16
_SAMPLE = 60  # rows, evenly spaced, that show what a column usually holds
_CHANCE = 1e-4  # that a row of data without a telling label passes for a row of sums or means

Statistic = Callable[[Numbers], Any]
_SUMS = r"(?:grand |sub-?)?totals?|sums?|summe|gesamt|insgesamt|totale|totaal|итого|合计|合計"
_MEANS = r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde"
# What a row with each label would hold.
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    rf"{_SUMS}|{_MEANS}|all|overall|somme|somma|suma|media": (np.sum, np.mean),
    r"median|p50|50%": (np.median,),
    r"p25|25%": (partial(np.quantile, q=0.25),),
    r"p75|75%": (partial(np.quantile, q=0.75),),
    r"min|minimum": (np.min,),
    r"max|maximum": (np.max,),
    r"s ?d|(?:st|std|standard) ?(?:dev|deviation)|std": (np.std, partial(np.std, ddof=1)),
    r"var|variance": (np.var, partial(np.var, ddof=1)),
    r"n|count|obs|observations": (len,),
}
_TOTAL = rf"^(?:{_SUMS}|{_MEANS})\b|\b(?:{_SUMS}|{_MEANS})$"
_SUBTOTAL = r"^sub-?total\b|\btotal:?$|^(?:mean|average):?$"
_HEADING = r"transform\w*|t-?codes?|factors?|units?|codes?|scale|decimals|types?|labels?|weights?"
_FOOTNOTE = r"(?i)(?:sources?|notes?|data from|last updated)\b|[*†©]|```$|.*:\s|(?:\S+\s+){5}"


def find_margins(columns: list[Column]) -> tuple[dict[int, str], dict[int, str]]:
    """Return the rows to skip with the reason for each, and the doubtful rows with the doubt, by position."""
    if not columns or len(columns[0]) < 3:
        return {}, {}
    margins = _Margins(columns)
    with np.errstate(all="ignore"):
        skipped = margins.second_headers()
        start = len(skipped)
        closing = margins.closing_rows(start)
        end = min(closing, default=margins.size)
        skipped |= closing

        # A total may also stand above the rows that it sums.
        reason = margins.why_summary(start, slice(start + 1, end)) if end - start > 2 else None
        if reason:
            skipped[start] = reason
            start += 1

        doubts = {
            start: margins.doubt(start, slice(start + 1, end)),
            end - 1: margins.doubt(end - 1, slice(start, end - 1)),
            **margins.subtotals(),
        }
    return skipped, {i: doubt for i, doubt in doubts.items() if doubt and i not in skipped}


def is_footnote(cell: str) -> bool:
    """Return whether a cell that is alone in its row is a footnote, and not a row that lost its delimiters."""
    return re.match(_FOOTNOTE, cell.strip()) is not None and sum(map(is_number, cell.split())) < 2


@dataclass
class _Suspect:
    """A row near the top or the bottom, as it compares with the others.

    Attributes
    ----------
    cells
        Those that are not missing.
    numbers
        Its values in the columns of numbers, each with its column.
    stray_words
        The count of its words in the columns of numbers.
    label
        Its first word that no other row has in that column.
    label_is_misplaced
        Whether the label stands among numbers or dates.
    is_ordinary
        Whether it starts with a date or a category, as the other rows do.
    """

    cells: list[str] = field(default_factory=list)
    numbers: list[tuple[Column, float]] = field(default_factory=list)
    stray_words: int = 0
    label: str = ""
    label_is_misplaced: bool = False
    is_ordinary: bool = False

    @property
    def bare_label(self) -> str:
        """The label without case, stops and remarks in brackets."""
        return " ".join(re.sub(r"\(.*\)|[.:*_]", " ", self.label.lower()).split())

    @property
    def is_called_total(self) -> bool:
        return re.search(_TOTAL, self.bare_label) is not None

    @property
    def named_statistics(self) -> tuple[Statistic, ...]:
        """The statistics that the label may stand for."""
        for pattern, statistics in _STATISTICS.items():
            if re.fullmatch(pattern, self.bare_label):
                return statistics
        return ()

    @property
    def is_whole(self) -> bool:
        return all(value % 1 == 0 for _, value in self.numbers)

    @property
    def codes(self) -> int:
        """If all its numbers are whole, the count of the positive ones in columns that seldom have one."""
        if not self.is_whole:
            return 0
        return sum(
            value > 0 and np.mean(column.numbers[:200] % 1 == 0) < 0.2 for column, value in self.numbers
        )

    def beside(self, body: slice) -> Iterator[tuple[float, Numbers]]:
        """Yield each of its numbers, with the values of the same column in the rows of the `body`."""
        for column, value in self.numbers:
            values = column.numbers[body]
            values = values[np.isfinite(values)]
            if len(values) > 1 and np.isfinite(value):
                yield float(column.as_shown(np.array([value]))[0]), values

    def chance_of_agreeing(self, body: slice, statistics: tuple[Statistic, ...]) -> float:
        """Return roughly the chance that a row of data would agree so well with these statistics of the body.

        Each number must equal one of the statistics to its printed digits; if not, the result is infinite. It
        then contributes the share of its column that lies as close, and no less than a thousandth.
        """
        chance = 1.0
        for value, values in self.beside(body):
            last_digit = int(Decimal(repr(value).removesuffix(".0")).as_tuple().exponent)
            tolerance = 0.5001 * 10.0 ** min(last_digit, 0) + 1e-6 * abs(value)
            if not any(abs(statistic(values) - value) <= tolerance for statistic in statistics):
                return np.inf
            is_far_out = abs(value - values.mean()) > 2 * np.ptp(values) + tolerance
            if is_far_out and len(values) > 4:
                chance *= 1e-3
            else:
                share_as_close = float(np.mean(np.abs(values - value) <= tolerance))
                share_if_smooth = 2 * tolerance / max(values.std(), 2 * tolerance)
                chance *= max(share_as_close, share_if_smooth, 1e-3)
        return chance

    def could_aggregate(self, body: slice) -> bool:
        """Return whether it could total or average the body with weights, or with rows that are left out."""
        pairs = [(value, values) for value, values in self.beside(body) if np.ptp(values)]
        if any(abs(value) > 0.9 * np.abs(values).sum() for value, values in pairs):
            return True
        deviations = 1 if re.fullmatch(_MEANS, self.bare_label) else 0.2
        return all(abs(value - values.mean()) <= deviations * values.std() for value, values in pairs)


class _Margins:
    """The rules for the first and last rows of a table. Only a sample of its rows is read as text."""

    def __init__(self, columns: list[Column]) -> None:
        self.columns = columns
        self.size = len(columns[0])
        rows = np.arange(self.size)
        spread = np.linspace(0, self.size - 1, _SAMPLE).astype(int)
        sampled = np.unique(np.concatenate([rows[:_TOP], spread, rows[-_BOTTOM:]]))
        self.place_in_sample = {int(row): place for place, row in enumerate(sampled)}
        self.samples = [column.take(sampled) for column in columns]
        self.sample_cells = [
            np.where(sample.declared_missing, "", sample.strings).tolist() for sample in self.samples
        ]
        self.usual_kinds = list(map(_usual_kind, columns, self.sample_cells))
        self.suspect = cache(self._read_suspect)

    def _read_suspect(self, i: int) -> _Suspect:
        row = _Suspect()
        place = self.place_in_sample[i]
        for j, column in enumerate(self.columns):
            cells = self.sample_cells[j]
            usual = self.usual_kinds[j]
            cell = cells[place]
            kind = "word" if _is_quartile_label(cell, cells) else _kind(cell)
            if kind:
                row.cells.append(cell)
            if kind == usual == "number" and column.name:
                row.numbers.append((column, float(self.samples[j].numbers[place])))
            elif kind == usual == "date" or (kind == "word" and _is_shared(cell, cells, column)):
                if not row.label:
                    row.is_ordinary = True
            elif kind == "word":
                if usual == "number":
                    row.stray_words += 1
                if not row.label:
                    row.label = cell
                    row.label_is_misplaced = usual != "word"
        return row

    def second_headers(self) -> dict[int, str]:
        """Return the first rows that belong to the header, with the reason for each."""
        reasons = {}
        for i in range(min(_TOP - 1, self.size - 2)):
            reason = self.why_header(i)
            if not reason:
                break
            reasons[i] = reason
        return reasons

    def why_header(self, i: int) -> str | None:
        """Say why a row is a part of the header: it has units, codes as in FRED-MD, or the columns' numbers."""
        row = self.suspect(i)
        if row.is_ordinary:
            return None
        # In the only column of numbers, a word is more likely a faulty cell than a unit.
        tolerated_words = 1 if self.usual_kinds.count("number") == 1 else 0
        if row.stray_words > max(len(row.numbers), tolerated_words) and row.is_whole:
            return f"a second header ({shorten(', '.join(row.cells), 30)})"

        is_called_heading = re.fullmatch(_HEADING, row.bare_label)
        if row.label.endswith(":") or (is_called_heading and (row.label_is_misplaced or row.codes)):
            return f"which {_labelled(row.label)}"
        if row.label_is_misplaced and "date" in self.usual_kinds and not row.stray_words and row.codes:
            return f"which {_labelled(row.label)}"

        column_numbers = [str(j + 1) for j in range(len(self.columns))]
        counts_up = len(self.columns) > 2 and [cell.strip("()") for cell in row.cells] == column_numbers
        if counts_up and (self.usual_kinds[0] == "date" or row.codes > 1):
            return "which numbers the columns"
        return None

    def closing_rows(self, start: int) -> dict[int, str]:
        """Return the last rows that are summaries or footnotes of the data from `start` on, with the reasons.

        Such rows summarise the rows above them all, so the longest block of them is tried first.
        """
        earliest = max(self.size - _BOTTOM, (start + self.size) // 2) + 1
        for end in range(earliest, self.size):
            reasons = self._reasons_below(slice(start, end))
            if reasons:
                return reasons
        return {}

    def _reasons_below(self, body: slice) -> dict[int, str]:
        """Return why each row below the body is not data, or nothing if any of them is."""
        is_alone = body.stop == self.size - 1
        reasons = {}
        for i in range(body.stop, self.size):
            reason = self.why_footnote(i) or self.why_summary(i, body, is_alone)
            if reason:
                reasons[i] = reason
            elif self.suspect(i).cells or not reasons:  # only an empty row may stand among them
                return {}
        return reasons

    def why_footnote(self, i: int) -> str | None:
        """Say why a row is a footnote: it has only a remark, in its first cell."""
        first_cell = self.sample_cells[0][self.place_in_sample[i]]
        if len(self.columns) > 1 and self.suspect(i).cells == [first_cell] and is_footnote(first_cell):
            return f"a note ({shorten(first_cell, 30)})"
        return None

    def why_summary(self, i: int, body: slice, is_alone: bool = True) -> str | None:
        """Say why a row summarises the body. One of several such rows needs less proof than one that is alone."""
        row = self.suspect(i)
        statistics = row.named_statistics
        accepted_chance = 0.05 if is_alone else 1
        if statistics and row.numbers and row.chance_of_agreeing(body, statistics) <= accepted_chance:
            return f"which {_labelled(row.label)}"
        if row.is_ordinary:
            return None
        if row.label_is_misplaced and (statistics or row.is_called_total):
            return f"which {_labelled(row.label)}"
        if row.is_called_total and row.could_aggregate(body):
            return f"which {_labelled(row.label)}"
        if row.chance_of_agreeing(body, (np.sum,)) < _CHANCE:
            return "which holds the sums of the others"
        has_a_name = row.label and not row.label_is_misplaced
        if not has_a_name and row.chance_of_agreeing(body, (np.sum, np.mean)) < _CHANCE:
            return "which holds the means of the others"
        return None

    def doubt(self, i: int, body: slice) -> str | None:
        """Say why a first or last row that is kept may not be data."""
        row = self.suspect(i)
        if row.is_ordinary or not row.numbers:
            return None
        if row.is_called_total or (row.label_is_misplaced and not row.stray_words):
            return _labelled(row.label)
        if row.chance_of_agreeing(body, (np.sum, np.mean)) < _CHANCE:
            return "holds the means of the others"
        if "date" in self.usual_kinds and row.codes:
            return "has no date and only whole numbers"
        return None

    def subtotals(self) -> dict[int, str]:
        """Return the rows anywhere that are labelled as totals, each with its doubt."""
        doubts: dict[int, str] = {}
        for j, column in enumerate(self.columns):
            if column.is_text and (j == 0 or self.usual_kinds[j] != "number"):
                text = column.text
                labels = text[text.str.contains(_SUBTOTAL, case=False)]
                if len(labels) < len(text):
                    doubts |= {int(i): _labelled(label) for i, label in labels.items()}
        return doubts


def _kind(cell: str) -> str:
    """Return "number", "date" or "word", or "" for a missing value."""
    if is_number(cell):
        return "number"
    if not is_word(cell):
        return ""
    return "date" if is_date(cell) else "word"


def _usual_kind(column: Column, cells: list[str]) -> str:
    """Return the kind of most of a column's cells, or "word" if no kind has a majority."""
    if column.calendar:
        return "date"
    if not column.is_text:
        return "word" if column.labels else "number"
    counts = Counter(filter(None, map(_kind, cells)))
    return next((kind for kind, count in counts.items() if count > counts.total() / 2), "word")


def _is_quartile_label(cell: str, cells: list[str]) -> bool:
    """Return whether a cell is one of the labels of pandas' describe(), and not a percentage among others."""
    return cell in ("25%", "50%", "75%") and sum(other.endswith("%") for other in cells) <= 3


def _is_shared(word: str, cells: list[str], column: Column) -> bool:
    """Return whether other rows have this word too, which makes it a category."""
    return cells.count(word) > 1 or not column.is_text or among(column.text, [word.lower()]).sum() > 1


def _labelled(label: str) -> str:
    return f"is labelled {shorten(label, 30)}"
