"""The table that every reader returns: named columns, without the rows that are not data.

A `Table` finds a column by the name that the user typed, and remembers where each row stood in the file, so that
an error can point to the line. A column is converted and checked only when it is used.
"""

import re
import unicodedata
from collections.abc import Collection, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ...errors import SimlabError, shorten, unknown
from .column import ACCOUNTING, Column, Mask, Numbers, frame_columns, is_number, proven_decimal
from .dates import Dates
from .margins import Row, extent, find_margins
from .options import ReadOptions

_LISTED = 3  # doubtful rows that a note names
_BATCH_CELLS = 50_000


class Table:
    """The columns of a data set, without the rows that are not data.

    Parameters
    ----------
    columns
        Those without a name are left out, but a first one of dates is called index.
    lines
        The number of each row as the user sees it in the file.
    where, unit
        The name of the file and its word for a row, for messages.
    default_decimal
        The decimal mark when no cell shows it. If it is empty, a cell such as 1.234 is an error.

    Attributes
    ----------
    names : list of str
        The column names without surrounding spaces.
    columns : list of Column
        The columns, in the order of the names.
    notes : list of str
        What was detected while reading, to be shown to the user.
    date_orders : tuple of bool
        The values of `dayfirst` that are possible: the user's, or else both.
    """

    def __init__(
        self,
        columns: Iterable[Column],
        lines: Sequence[int],
        options: ReadOptions,
        where: str = "data",
        unit: str = "row",
        default_decimal: str = ".",
    ) -> None:
        self._lines = np.asarray(lines)
        self._where = where
        self._unit = unit
        self._skipped_lines: list[int] = []
        self._doubts: dict[int, str] = {}  # by line
        self.notes: list[str] = []
        self.date_orders = (False, True) if options.dayfirst is None else (options.dayfirst,)

        columns = _with_tidy_names(columns)
        self.names = [column.name for column in columns if column.name]
        columns = self._with_missing_codes(columns, options)
        columns = self._with_decimal_marks(columns, options.decimal, default_decimal)
        columns = self._without_margins(columns, options.skipped_lines())
        self.columns = [column for column in columns if column.name]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, **options: Any) -> "Table":
        """Make the table of a data frame. Messages count its rows from 1."""
        return cls(frame_columns(frame), range(1, len(frame) + 1), ReadOptions(**options))

    @classmethod
    def from_rows(
        cls,
        header: Row,
        body: Iterator[Row],
        options: ReadOptions,
        where: str,
        unit: str,
        default_decimal: str = ".",
        in_percent: Collection[int] = (),
    ) -> "Table":
        """Make the table of rows of text. `in_percent` has the positions of the columns shown as percentages."""
        names = header.cells[: extent(header.cells)]
        values, lines = _transpose(body, len(names))
        columns = [
            Column(name, values[j], shown_as_percent=j in in_percent, typed=False)
            for j, name in enumerate(names)
        ]
        table = cls(columns, lines, options, where, unit, default_decimal)
        titles = header.number - 1
        if titles:
            units = unit if titles == 1 else f"{unit}s"
            table.notes.insert(0, f"skipped {titles} {units} above the header")
        return table

    def _with_missing_codes(self, columns: list[Column], options: ReadOptions) -> list[Column]:
        general, by_name = options.missing_codes()
        by_name = {self.resolve(name, "missing"): codes for name, codes in by_name.items()}
        coded = []
        for column in columns:
            codes = by_name.get(column.name)
            coded.append(replace(column, missing_codes=general + (codes or ()), literal=codes == ()))
        return coded

    def _with_decimal_marks(self, columns: list[Column], given: str | None, default: str) -> list[Column]:
        """Give each column the user's mark, or the one that its cells prove, or that all other columns prove."""
        if given:
            return [replace(column, decimal=given, decimal_is_given=True) for column in columns]
        marks = [proven_decimal(column) if column.is_text else "" for column in columns]
        proven = set(marks) - {""}
        if "," in proven:
            self.notes.append("decimal commas")
        shared = proven.pop() if len(proven) == 1 else default
        return [replace(column, decimal=mark or shared) for column, mark in zip(columns, marks, strict=True)]

    def _without_margins(self, columns: list[Column], given_lines: list[int] | None) -> list[Column]:
        """Drop the lines that the user has given, or else those that are found not to be data."""
        if given_lines is None:
            reasons, doubts = find_margins(columns)
            self._doubts = {int(self._lines[row]): doubt for row, doubt in doubts.items()}
        else:
            reasons = dict.fromkeys(self._rows_at(given_lines), "as asked")
        if not reasons:
            return columns

        skipped = sorted(reasons)
        kept = np.delete(np.arange(len(self)), skipped)
        if not kept.size:
            raise SimlabError(f"skip: no rows of {self._where} are left; skip fewer")
        self.notes += [f"skipped {self.place(row)}, {reasons[row]}" for row in skipped]
        self._skipped_lines = self._lines[skipped].tolist()
        self._lines = self._lines[kept]
        return [column.take(kept) for column in columns]

    def _rows_at(self, lines: list[int]) -> list[int]:
        absent = set(lines) - set(self._lines.tolist())
        if absent:
            raise SimlabError(
                f"skip: {self._where} has no data in {self._unit} {min(absent)}; "
                f"give {self._unit}s from {self._lines[0]} to {self._lines[-1]}"
            )
        return np.searchsorted(self._lines, lines).tolist()

    def __len__(self) -> int:
        return len(self._lines)

    @property
    def positions(self) -> NDArray[np.intp]:
        """Each row's place among those of its source, from 0. The rows that are not data count too."""
        return np.arange(len(self)) + np.searchsorted(self._skipped_lines, self._lines)

    # Finding a column

    def matches(self, name: str) -> list[str]:
        """Return the columns that a name may mean.

        An exact match wins. Next, case and spacing are ignored, and then _ may stand for any sign or space.
        """
        exact, folded, underscored = self._names_by_spelling
        return exact.get(_tidy(name)) or folded.get(_fold(name)) or underscored.get(_fold(name), [])

    @cached_property
    def _names_by_spelling(self) -> tuple[dict[str, list[str]], ...]:
        exact: dict[str, list[str]] = {}
        folded: dict[str, list[str]] = {}
        underscored: dict[str, list[str]] = {}
        for name in self.names:
            exact.setdefault(name, []).append(name)
            folded.setdefault(_fold(name), []).append(name)
            underscored.setdefault(re.sub(r"\W", "_", _fold(name)), []).append(name)
        return exact, folded, underscored

    def resolve(self, name: str, key: str) -> str:
        """Return the table's spelling of a name that the user gave under `key`. It must mean one column."""
        names = self.matches(name)
        if not names:
            raise unknown("column", name, map(_one_line, self.names), key)
        if len(set(names)) > 1:
            raise SimlabError(f"{key}: {shorten(name)} could be any of {shorten(names)}; spell one exactly")
        if len(names) > 1:
            raise SimlabError(
                f"{key}: {self._where} has {len(names)} columns named {shorten(names[0])}; rename them"
            )
        return names[0]

    def column(self, name: str, key: str | None = None) -> Column:
        """Return the column that a name means. An error starts with the `key`, or else with the file."""
        return self.columns[self.names.index(self.resolve(name, key or self._where))]

    # Its cells, checked

    def numbers(self, name: str, rows: Mask | bool = True, advice: str = "") -> Numbers:
        """Return a whole column as floats, with NaN where it is missing.

        A word or an infinite value in the `rows` is an error, whose message ends with any `advice`.
        """
        column = self.column(name)
        numbers = column.numbers
        faults = (column.words | np.isinf(numbers)) & rows
        if faults.any():
            raise self.fault(column, faults, _why_no_number(column, int(faults.argmax()), advice))

        in_percent = column.percentages & ~np.isnan(numbers) & rows
        plain = ~in_percent & (np.abs(numbers) > 0) & rows
        if in_percent.any() and plain.any():
            complaint = "is not a number in the unit of the others"
            if plain.sum() < in_percent.sum():
                raise self.fault(column, plain, f"{complaint}; add % or correct it")
            raise self.fault(column, in_percent, f"{complaint}; drop the % or correct it")
        return numbers

    def strings(self, name: str) -> NDArray[np.object_]:
        """Return a column as text, empty where it holds nothing. A labelled code gives its label."""
        return self.column(name).strings

    def dates(self, name: str, rows: Mask | bool = True) -> list[Dates]:
        """Return each valid reading of a column as dates, NaT where missing. 01/02/2000 may give two."""
        column = self.column(name)
        readings = [column.dates(dayfirst) for dayfirst in self.date_orders]
        faults = [np.isnat(dates) & ~column.missing & rows for dates in readings]
        valid = [dates for dates, unread in zip(readings, faults, strict=True) if not unread.any()]
        if not valid:
            fewest = min(faults, key=np.sum)
            raise self.fault(column, fewest, "is not a date; write it as 2002-01-31, or add it to missing=")
        return valid

    # Messages

    def place(self, row: int) -> str:
        """Return where the user finds a row in the file, such as "line 7"."""
        return f"{self._unit} {self._lines[row]}"

    def fault(self, column: Column, faults: Mask, complaint: str) -> SimlabError:
        """Return the error that quotes the first of a column's faulty cells, and says where it is."""
        row = int(faults.argmax())
        cell = shorten(column.text[row], 40)
        message = f"{self._where}, {self.place(row)}, column {shorten(column.name)}: {cell} {complaint}"
        if faults.sum() > 1:
            message += f" ({faults.sum()} bad cells in the column)"
        return SimlabError(message)

    def doubts(self, rows: Mask) -> list[str]:
        """Return a note on those of the rows that may not be data, unless the user has picked only such rows."""
        doubtful = rows & np.isin(self._lines, list(self._doubts))
        lines = self._lines[doubtful].tolist()
        if len(lines) in (0, rows.sum()):
            return []
        remarks = [f"{self._unit} {line} {self._doubts[line]}" for line in lines]
        if len(lines) > _LISTED:
            return [
                f"{len(lines):,} of the rows used may not be data, as {remarks[0]}; where= leaves rows out"
            ]
        verb = "is" if len(lines) == 1 else "are"
        skip = ",".join(map(str, sorted(self._skipped_lines + lines)))
        return [f"{' and '.join(remarks)}, and {verb} used; if that is wrong, give skip={skip}"]


def _transpose(rows: Iterator[Row], width: int) -> tuple[list[pa.ChunkedArray], list[int]]:
    """Return the columns of some rows, and the rows' numbers.

    It works in batches, as a cell takes several times more memory while it is a Python string.
    """
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    lines = []
    blanks = [""] * width
    while True:
        cells: list[str] = []
        for row in islice(rows, max(_BATCH_CELLS // width, 500)):
            lines.append(row.number)
            cells += row.cells if len(row.cells) == width else (row.cells + blanks)[:width]
        if not cells:
            return [pa.chunked_array(column) for column in chunks], lines
        batch = pa.array(cells, pa.string())
        for j, column in enumerate(chunks):
            column.append(batch.take(np.arange(j, len(cells), width)))


def _with_tidy_names(columns: Iterable[Column]) -> list[Column]:
    columns = [replace(column, name=_tidy(column.name)) for column in columns]
    names = [column.name for column in columns]
    if names and not names[0] and "index" not in names and columns[0].holds_dates:
        columns[0] = replace(columns[0], name="index")  # as pandas saves a time series
    return columns


def _tidy(name: object) -> str:
    """Return a name without invisible characters and surrounding spaces."""
    return str(name).replace("\ufeff", "").replace("\N{ZERO WIDTH SPACE}", "").strip()


def _one_line(name: str) -> str:
    return " ".join(name.split())


def _fold(name: object) -> str:
    """Return a name in a form in which case, spacing and the variants of a letter do not count."""
    return _one_line(unicodedata.normalize("NFKC", _tidy(name))).casefold()


def _why_no_number(column: Column, row: int, advice: str) -> str:
    """Say what is wrong with a cell that gave no finite number, and how to mend it."""
    cell = column.text[row]
    if not column.words[row] or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "is infinite; correct it or leave it empty"
    if is_number(cell):
        return "has an unclear decimal mark; give decimal=. or decimal=, and write the column that way"
    if re.fullmatch(ACCOUNTING, cell):
        return f"is not a number; if it is negative, write it as -{cell.strip('()-')}"
    if cell.startswith("="):
        return "is a formula with no saved value; open and save the file in a spreadsheet program"
    if np.isnan(column.numbers).all():
        return f"is not a number; write the column as plain numbers{advice or ', or choose another'}"
    return f"is not a number; correct it, or give missing={shorten(cell, 40)} if it marks a missing value{advice}"
