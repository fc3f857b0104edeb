"""Find the rows at the top and bottom of a table that are not data: units, codes, totals, means and notes.

A label alone proves little, since a firm may be called Total and a person Max. So a row is skipped only if
its numbers, or the column in which its label stands, bear it out. Other suspects are kept and reported.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc

from ...errors import shorten
from . import cells
from .column import Column, Numbers
from .dates import read_period

_TOP, _BOTTOM = 4, 16  # rows
_SAMPLE = 60
_CHANCE = 1e-4  # that a row of data passes for a row of sums or means

Statistic = Callable[[Numbers], Any]
_SUMS = r"(?:grand |sub-?)?totals?|sums?|summe|gesamt|insgesamt|totale|totaal|итого|合计|合計"
_MEANS = r"means?|averages?|avg|mittelwert|durchschnitt|moyenne|promedio|média|gemiddelde"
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
_SUBTOTAL = r"^sub-?total\b|\btotal:?$|^(mean|average):?$"
_HEADING = re.compile(r"transform\w*|t-?codes?|factors?|units?|codes?|scale|decimals|types?|labels?|weights?")
_NOTE = re.compile(
    r"(?:sources?|notes?|data from|last updated)\b|[*†©]|```$|.*:\s|(?:\S+\s+){5}", re.IGNORECASE
)


def is_note(cell: str) -> bool:
    """Whether a cell that is alone in its row is a footnote, and not a row that lost its delimiters."""
    return _NOTE.match(cell.strip()) is not None and sum(map(cells.is_number, cell.split())) < 2


def _kind(cell: str) -> str:
    if not cells.is_word(cell):
        return "number" if cells.is_number(cell) else ""
    return "date" if read_period(cell, False) or read_period(cell, True) else "word"


@dataclass
class _Row:
    filled: list[str] = field(default_factory=list)
    numbers: list[tuple[Column, float]] = field(default_factory=list)  # in the columns of numbers
    strays: int = 0  # words in the columns of numbers
    label: str = ""  # the first word that no other row has in that column
    foreign: bool = False  # whether the label stands among numbers or dates
    ordinary: bool = False  # whether the row starts with a date or a category, as the others do

    @property
    def is_total(self) -> bool:
        return re.search(rf"^(?:{_SUMS}|{_MEANS})\b|\b(?:{_SUMS}|{_MEANS})$", self.bare) is not None

    @property
    def bare(self) -> str:
        """The label as in _STATISTICS: without case, stops and remarks in brackets."""
        return " ".join(re.sub(r"\(.*\)|[.:*_]", " ", self.label.lower()).split())

    @property
    def named(self) -> str:
        return f"which is labelled {shorten(self.label, 30)}"


class _Margins:
    def __init__(self, columns: list[Column]) -> None:
        self.columns, self.size = columns, len(columns[0].values)
        positions = np.arange(self.size)
        spread = np.linspace(0, self.size - 1, _SAMPLE).astype(int)
        seen = np.unique(np.concatenate([positions[:_TOP], spread, positions[-_BOTTOM:]]))
        self.position = {int(row): i for i, row in enumerate(seen)}
        self.parts = [column.take(seen) for column in columns]
        self.cells = [np.where(part.declared, "", part.strings).tolist() for part in self.parts]
        self.kinds = [self._usual(column, own) for column, own in zip(columns, self.cells, strict=True)]
        self.rows: dict[int, _Row] = {}

    def _usual(self, column: Column, sample: list[str]) -> str:
        if not column.is_text:
            return "date" if column.calendar else "word" if column.labels else "number"
        counts = Counter(filter(None, map(_kind, sample)))
        return next((kind for kind, count in counts.items() if 2 * count > counts.total()), "word")

    def row(self, i: int) -> _Row:
        if i not in self.rows:
            self.rows[i] = self._read(i)
        return self.rows[i]

    def _read(self, i: int) -> _Row:
        row = _Row()
        for column, part, sample, usual in zip(self.columns, self.parts, self.cells, self.kinds, strict=True):
            kind = _kind(cell := sample[self.position[i]])
            if cell in ("25%", "50%", "75%") and sum(other.endswith("%") for other in sample) <= 3:
                kind = "word"
            row.filled += [cell] * bool(kind)
            if kind == usual == "number" and column.name:
                row.numbers.append((column, float(part.numbers[self.position[i]])))
            elif kind == usual == "date" or (kind == "word" and _is_shared(column, cell, sample)):
                row.ordinary |= not row.label
            elif kind == "word":
                row.strays += usual == "number"
                if not row.label:
                    row.label, row.foreign = cell, usual != "word"
        return row

    def heading(self, i: int) -> str | None:
        """Why a row under the header is a part of it."""
        row = self.row(i)
        if row.ordinary:
            return None
        units = row.strays > max(len(row.numbers), self.kinds.count("number") == 1)
        if units and all(value % 1 == 0 for _, value in row.numbers):
            return f"a second header ({shorten(', '.join(row.filled), 30)})"
        if row.label.endswith(":") or (_HEADING.fullmatch(row.bare) and (row.foreign or self.codes(i))):
            return row.named
        if row.foreign and "date" in self.kinds and not row.strays and self.codes(i):
            return row.named
        counted = [cell.strip("()") for cell in row.filled] == [str(j + 1) for j in range(len(self.columns))]
        if counted and len(self.columns) > 2 and (self.kinds[0] == "date" or self.codes(i) > 1):
            return "which numbers the columns"
        return None

    def codes(self, i: int) -> int:
        """If a row has only whole numbers, the count of the positive ones in columns that seldom have one."""
        numbers = self.row(i).numbers
        if not all(value % 1 == 0 for _, value in numbers):
            return 0
        return sum(value > 0 and np.mean(column.numbers[:200] % 1 == 0) < 0.2 for column, value in numbers)

    def _bodies(self, row: _Row, body: slice) -> Iterator[tuple[float, Numbers]]:
        for column, value in row.numbers:
            values = column.numbers[body]
            if len(values := values[np.isfinite(values)]) > 1 and np.isfinite(value):
                yield float(column.as_shown(np.array([value]))[0]), values

    def computed(self, row: _Row, body: slice, statistics: tuple[Statistic, ...]) -> float:
        """The chance that a row of data agrees so well with statistics of the body; infinite if it disagrees."""
        chance = 1.0
        for value, values in self._bodies(row, body):
            digits = int(Decimal(repr(value).removesuffix(".0")).as_tuple().exponent)
            tolerance = 0.5001 * 10.0 ** min(digits, 0) + 1e-6 * abs(value)
            if not any(abs(statistic(values) - value) <= tolerance for statistic in statistics):
                return np.inf
            if abs(value - values.mean()) > 2 * np.ptp(values) + tolerance and len(values) > 4:
                chance *= 1e-3
            else:
                near = float(np.mean(np.abs(values - value) <= tolerance))
                chance *= max(near, 2 * tolerance / max(values.std(), 2 * tolerance), 1e-3)
        return chance

    def aggregate(self, row: _Row, body: slice) -> bool:
        """Whether a row could total or average the body with weights, or with rows that are left out."""
        pairs = [(value, values) for value, values in self._bodies(row, body) if np.ptp(values)]
        reach = 1 if re.fullmatch(_MEANS, row.bare) else 0.2
        return any(abs(value) > 0.9 * np.abs(values).sum() for value, values in pairs) or all(
            abs(value - values.mean()) <= reach * values.std() for value, values in pairs
        )

    def summary(self, i: int, body: slice, alone: bool = True) -> str | None:
        """Why a row summarises the body. One that is not `alone` in that needs less proof."""
        row = self.row(i)
        statistics = next((own for name, own in _STATISTICS.items() if re.fullmatch(name, row.bare)), ())
        if statistics and row.numbers and self.computed(row, body, statistics) <= (0.05 if alone else 1):
            return row.named
        if row.ordinary:
            return None
        if (row.foreign and (statistics or row.is_total)) or (row.is_total and self.aggregate(row, body)):
            return row.named
        if self.computed(row, body, (np.sum,)) < _CHANCE:
            return "which holds the sums of the others"
        if (row.foreign or not row.label) and self.computed(row, body, (np.sum, np.mean)) < _CHANCE:
            return "which holds the means of the others"
        return None

    def footnote(self, i: int) -> str | None:
        row = self.row(i)
        alone = len(self.columns) > 1 and row.filled == [self.cells[0][self.position[i]]]
        return f"a note ({shorten(row.filled[0], 30)})" if alone and is_note(row.filled[0]) else None

    def doubt(self, i: int, body: slice) -> str | None:
        row = self.row(i)
        if row.ordinary or not row.numbers:
            return None
        if row.is_total or (row.foreign and not row.strays):
            return f"is labelled {shorten(row.label, 30)}"
        if self.computed(row, body, (np.sum, np.mean)) < _CHANCE:
            return "holds the means of the others"
        return "has no date and only whole numbers" if "date" in self.kinds and self.codes(i) else None

    def subtotals(self) -> dict[int, str]:
        """The rows anywhere that are labelled as totals, with their doubts."""
        found: dict[int, str] = {}
        for j, column in enumerate(self.columns):
            if column.is_text and (j == 0 or self.kinds[j] != "number"):
                marked = pc.match_substring_regex(column.text, _SUBTOTAL, ignore_case=True)
                labels = column.text.filter(marked).to_pylist() if not pc.all(marked).as_py() else []
                found |= {
                    i: f"is labelled {shorten(x, 30)}"
                    for i, x in zip(np.flatnonzero(marked).tolist(), labels, strict=False)
                }
        return found


def _is_shared(column: Column, cell: str, sample: list[str]) -> bool:
    return sample.count(cell) > 1 or not column.is_text or cells.among(column.text, [cell.lower()]).sum() > 1


def find_margins(columns: list[Column]) -> tuple[dict[int, str], dict[int, str]]:
    """By position, the rows to skip with the reason for each, and the doubtful rows with the doubt."""
    if not columns or len(columns[0].values) < 3:
        return {}, {}
    margins = _Margins(columns)
    skipped: dict[int, str] = {}
    first, size = 0, margins.size
    with np.errstate(all="ignore"):
        while first < min(_TOP - 1, size - 2) and (reason := margins.heading(first)):
            skipped[first] = reason
            first += 1
        # Closing rows summarise the rows above them all, so the longest such block is tried first.
        for end in range(max(size - _BOTTOM + 1, (first + size) // 2 + 1), size + 1):
            block = {}
            for i in range(end, size):
                if reason := margins.footnote(i) or margins.summary(i, slice(first, end), end == size - 1):
                    block[i] = reason
                elif margins.row(i).filled or not block:
                    break
            else:
                break
        skipped |= block
        if end - first > 2 and (reason := margins.summary(first, slice(first + 1, end))):
            skipped[first] = reason
            first += 1
        edges = {first: slice(first + 1, end), end - 1: slice(first, end - 1)}
        doubts = {i: doubt for i, body in edges.items() if (doubt := margins.doubt(i, body))}
    return skipped, {i: doubt for i, doubt in (doubts | margins.subtotals()).items() if i not in skipped}
