"""A table of named columns, each converted and checked only when it is used."""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ...errors import SimlabError, shorten, unknown
from . import cells
from .column import Column, Mask, Numbers, frame_columns
from .dates import Dates
from .margins import find_margins
from .options import ReadOptions

_LISTED = 3


class Table:
    """The columns of a data set, without the rows that are not data.

    Parameters
    ----------
    columns
        Those without a name are left out, but a first one of dates is called index.
    rows
        The number of each row as the user sees it in the file.
    where, unit
        The name of the file and its word for a row, for error messages.
    default_mark
        The decimal mark when no cell shows it. If it is empty, a cell such as 1.234 is an error.

    Attributes
    ----------
    names : list of str
        The column names without surrounding spaces.
    columns : list of Column
        In the order of the names.
    notes : list of str
        What was detected while reading, to be shown to the user.
    """

    def __init__(
        self,
        columns: Iterable[Column],
        rows: Sequence[int],
        options: ReadOptions,
        where: str = "data",
        unit: str = "row",
        default_mark: str = ".",
    ) -> None:
        self._rows, self._where, self._unit, self.dayfirst = np.asarray(rows), where, unit, options.dayfirst
        self.notes: list[str] = []
        self._skipped: list[int] = []
        self._doubts: dict[int, str] = {}
        found = [replace(column, name=_tidy(column.name)) for column in columns]
        if found and not found[0].name and found[0].holds_dates and all(x.name != "index" for x in found):
            found[0] = replace(found[0], name="index")  # as pandas saves a time series
        self.names = [column.name for column in found if column.name]
        general, own = options.codes()
        own = {self.resolve(name, "missing"): codes for name, codes in own.items()}
        found = [replace(column, codes=(*general, *own.get(column.name, ()))) for column in found]
        found = [replace(column, literal=own.get(column.name) == ()) for column in found]
        found = self._without_margins(self._with_marks(found, options.decimal, default_mark), options)
        self.columns = [column for column in found if column.name]

    @classmethod
    def from_frame(cls, frame: pd.DataFrame, **options: Any) -> "Table":
        """The table of a data frame. Messages count its rows from 1."""
        return cls(frame_columns(frame), range(1, len(frame) + 1), ReadOptions(**options))

    def _with_marks(self, columns: list[Column], decimal: str | None, default: str) -> list[Column]:
        if decimal:
            return [replace(column, mark=decimal, certain=True) for column in columns]
        marks = cells.decimal_marks([column.values for column in columns if column.is_text], default)
        self.notes += ["decimal commas"] * ("," in marks)
        return [replace(column, mark=marks.pop(0)) if column.is_text else column for column in columns]

    def _without_margins(self, columns: list[Column], options: ReadOptions) -> list[Column]:
        doubts: dict[int, str] = {}
        if (given := options.skipped()) is None:
            skipped, doubts = find_margins(columns)
        elif absent := sorted(set(given) - set(self._rows.tolist())):
            raise SimlabError(
                f"skip: {self._where} has no data in {self._unit} {absent[0]}; "
                f"give {self._unit}s from {self._rows[0]} to {self._rows[-1]}"
            )
        else:
            skipped = dict.fromkeys(np.searchsorted(self._rows, given).tolist(), "as asked")
        self.notes += [f"skipped {self._unit} {self._rows[i]}, {skipped[i]}" for i in sorted(skipped)]
        kept = np.delete(np.arange(len(self)), list(skipped))
        if skipped and not kept.size:
            raise SimlabError(f"skip: no rows of {self._where} are left; skip fewer")
        self._skipped = self._rows[list(skipped)].tolist()
        self._doubts = dict(zip(self._rows[list(doubts)].tolist(), doubts.values(), strict=True))
        self._rows = self._rows[kept]
        return [column.take(kept) for column in columns] if skipped else columns

    def __len__(self) -> int:
        return len(self._rows)

    def doubts(self, rows: Mask) -> list[str]:
        """Remarks on those of the rows that may not be data, unless the user has picked only such rows."""
        lines = np.unique(self._rows[rows & np.isin(self._rows, list(self._doubts))]).tolist()
        if len(lines) in (0, rows.sum()):
            return []
        if len(lines) > _LISTED:
            first = f"{self._unit} {lines[0]} {self._doubts[lines[0]]}"
            return [f"{len(lines):,} of the rows used may not be data, as {first}; where= leaves rows out"]
        found = " and ".join(f"{self._unit} {line} {self._doubts[line]}" for line in lines)
        skip = ",".join(map(str, sorted(self._skipped + lines)))
        return [f"{found}, and {'are' if lines[1:] else 'is'} used; if that is wrong, give skip={skip}"]

    def matches(self, name: str) -> list[str]:
        """The columns that a name may mean. Case, stray spaces and _ for any sign count only if need be."""
        exact, folded, underscored = self._spellings
        return exact.get(_tidy(name)) or folded.get(_fold(name)) or underscored.get(_fold(name), [])

    @cached_property
    def _spellings(self) -> list[dict[str, list[str]]]:
        found: list[dict[str, list[str]]] = [{}, {}, {}]
        for name in self.names:
            for own, spelling in zip(
                found, (name, _fold(name), re.sub(r"\W", "_", _fold(name))), strict=True
            ):
                own.setdefault(spelling, []).append(name)
        return found

    def resolve(self, name: str, field: str) -> str:
        """The table's spelling of a name given in `field`."""
        found = self.matches(name)
        if not found:
            raise unknown("column", name, [_one_line(own) for own in self.names], field)
        if len(set(found)) > 1:
            raise SimlabError(f"{field}: {shorten(name)} could be any of {shorten(found)}; spell one exactly")
        if len(found) > 1:
            raise SimlabError(
                f"{field}: {self._where} has {len(found)} columns named {shorten(found[0])}; rename them"
            )
        return found[0]

    def column(self, name: str) -> Column:
        return self.columns[self.names.index(self.resolve(name, self._where))]

    def numbers(self, name: str, rows: Mask | bool = True, advice: str = "") -> Numbers:
        """A column as floats, NaN where missing. Text or an infinite value in the `rows` is an error."""
        column = self.column(name)
        values = column.numbers
        if (faults := (column.words | np.isinf(values)) & rows).any():
            raise self.fault(column, faults, _complaint(column, int(faults.argmax()), advice))
        if column.is_text and (signed := cells.percentages(column.text) & ~np.isnan(values) & rows).any():
            plain = ~signed & (np.abs(values) > 0) & rows
            if plain.any():
                odd, fix = (plain, "add %") if plain.sum() < signed.sum() else (signed, "drop the %")
                raise self.fault(
                    column, odd, f"is not a number in the unit of the others; {fix} or correct it"
                )
        return values

    def strings(self, name: str) -> NDArray[Any]:
        """A column as stripped text, empty where it holds nothing. A labelled code gives its label."""
        return self.column(name).strings

    def dates(self, name: str, rows: Mask | bool = True) -> list[Dates]:
        """A column as dates, NaT where missing. Cells such as 01/02/2000 may give two readings."""
        column = self.column(name)
        orders = (False, True) if self.dayfirst is None else (self.dayfirst,)
        readings = [column.dates(dayfirst) for dayfirst in orders]
        faults = [np.isnat(dates) & ~column.missing & rows for dates in readings]
        if (fewest := min(faults, key=np.sum)).any():
            raise self.fault(column, fewest, "is not a date; write it as 2002-01-31, or add it to missing=")
        return [dates for dates, bad in zip(readings, faults, strict=True) if not bad.any()]

    def place(self, row: int) -> str:
        """A row as the user finds it in the file."""
        return f"{self._unit} {self._rows[row]}"

    def fault(self, column: Column, faults: Mask, complaint: str) -> SimlabError:
        row = int(faults.argmax())
        place = f"{self._where}, {self.place(row)}, column {shorten(column.name)}"
        others = f" ({faults.sum()} bad cells in the column)" if faults.sum() > 1 else ""
        return SimlabError(f"{place}: {shorten(column.text[row].as_py(), 40)} {complaint}{others}")


def _tidy(name: object) -> str:
    return str(name).replace("\ufeff", "").replace("\u200b", "").strip()


def _one_line(name: str) -> str:
    return " ".join(name.split())


def _fold(name: object) -> str:
    return _one_line(unicodedata.normalize("NFKC", _tidy(name))).casefold()


def _complaint(column: Column, row: int, advice: str) -> str:
    """What is wrong with a cell that gave no finite number, and the fix."""
    cell = column.text[row].as_py()
    if not column.words[row] or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "is infinite; correct it or leave it empty"
    if cells.is_number(cell):
        return "has an unclear decimal mark; give decimal=. or decimal=, and write the column that way"
    if re.fullmatch(cells.ACCOUNTING, cell):
        return f"is not a number; if it is negative, write it as -{cell.strip('()-')}"
    if cell.startswith("="):
        return "is a formula with no saved value; open and save the file in a spreadsheet program"
    if np.isnan(column.numbers).all():
        return f"is not a number; write the column as plain numbers{advice or ', or choose another'}"
    return f"is not a number; correct it, or give missing={shorten(cell, 40)} if it marks a missing value{advice}"
