"""A table of named columns, each converted and checked only when it is used."""

import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from ..core.errors import SimlabError, shorten, unknown
from . import cells


@dataclass(frozen=True)
class Column:
    """Values as the file holds them, either text or numbers, and any labels of numeric codes."""

    name: str
    values: pa.Array
    labels: Mapping[float, str] = field(default_factory=dict)

    @property
    def is_text(self) -> bool:
        return pa.types.is_string(self.values.type) or pa.types.is_large_string(self.values.type)

    @classmethod
    def from_series(cls, name: object, series: pd.Series) -> "Column":
        if series.dtype.kind == "f":
            return cls(str(name), pa.array(series.to_numpy(np.float64, na_value=np.nan), from_pandas=True))
        if isinstance(series.dtype, pd.SparseDtype):
            series = series.sparse.to_dense()
        if series.dtype.kind in "biu" or isinstance(series.dtype, pd.StringDtype):
            return cls(str(name), pa.array(series))
        spelt = ["" if missing else str(cell) for cell, missing in zip(series, series.isna(), strict=True)]
        return cls(str(name), pa.array(spelt, pa.string()))


class Table:
    """The columns of a data set.

    Parameters
    ----------
    columns
        Those without a name are left out.
    rows
        The number of each row as the user sees it in the file.
    where, unit
        The name of the file and its word for a row, for error messages.
    decimal
        The decimal mark of text cells, if the user gave one. Only then is 1,234 read as a thousand.
    default_mark
        The decimal mark when no cell shows it. If it is empty, a cell such as 1.234 is an error.

    Attributes
    ----------
    names : list of str
        The column names without surrounding spaces.
    notes : list of str
        What was detected while reading, to be shown to the user.
    """

    def __init__(
        self,
        columns: Iterable[Column],
        rows: Sequence[int],
        where: str = "data",
        unit: str = "row",
        *,
        decimal: str | None = None,
        default_mark: str = ".",
    ) -> None:
        self._columns = [column for column in columns if _tidy(column.name)]
        self._rows, self._where, self._unit = rows, where, unit
        self._mark_given = decimal is not None
        self.names = [_tidy(column.name) for column in self._columns]
        self.notes: list[str] = []
        text = {i: column.values for i, column in enumerate(self._columns) if column.is_text}
        marks = [decimal] * len(text) if decimal else cells.decimal_marks(list(text.values()), default_mark)
        self._marks = dict(zip(text, marks, strict=True))
        if not decimal and "," in marks:
            self.notes.append("decimal commas")

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> "Table":
        """The table of a data frame. Errors count its rows from 1."""
        return cls(frame_columns(frame), range(1, len(frame) + 1))

    def __len__(self) -> int:
        return len(self._rows)

    def resolve(self, name: str, field: str) -> str:
        """The table's spelling of a name given in `field`, ignoring case and stray spaces if need be."""
        found = [own for own in self.names if own == _tidy(name)]
        found = found or [own for own in self.names if _fold(own) == _fold(name)]
        if not found:
            raise unknown("column", name, [_one_line(own) for own in self.names], field)
        if len(set(found)) > 1:
            raise SimlabError(f"{field}: {shorten(name)} could be any of {shorten(found)}; spell one exactly")
        if len(found) > 1:
            raise SimlabError(
                f"{field}: {self._where} has {len(found)} columns named {shorten(found[0])}; rename them"
            )
        return found[0]

    def numbers(self, name: str) -> NDArray[np.float64]:
        """A column as floats, NaN where missing. Text or an infinite value is an error."""
        index = self._index(name)
        column = self._columns[index]
        if column.is_text:
            values, bad = cells.parse(cells.trim(column.values), self._marks[index], self._mark_given)
        else:
            values = np.array(column.values.cast(pa.float64(), safe=False))
            bad = np.zeros(len(values), dtype=bool)
        faults = np.flatnonzero(bad | np.isinf(values))
        if faults.size:
            row = int(faults[0])
            cell = str(column.values[row].as_py()).strip()
            place = f"{self._where}, {self._unit} {self._rows[row]}, column {shorten(self.names[index])}"
            others = f" ({faults.size} bad cells in the column)" if faults.size > 1 else ""
            raise SimlabError(f"{place}: {shorten(cell, 40)} {_fault(cell, infinite=not bad[row])}{others}")
        return values

    def strings(self, name: str) -> NDArray[Any]:
        """A column as stripped text, empty where it holds nothing. A labelled code gives its label."""
        column = self._columns[self._index(name)]
        text = np.array(cells.trim(column.values.cast(pa.large_string())), dtype=object)
        for code, label in column.labels.items():
            text[np.asarray(column.values) == code] = label.strip()
        return text

    def _index(self, name: str) -> int:
        return self.names.index(self.resolve(name, self._where))


def frame_columns(frame: pd.DataFrame) -> list[Column]:
    """The columns of a data frame, and the named levels of its index."""
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    pairs = [*frame.items(), *((name, frame.index.get_level_values(name).to_series()) for name in levels)]
    return [Column.from_series(name, series) for name, series in pairs]


def _tidy(name: object) -> str:
    return str(name).replace("\ufeff", "").replace("\u200b", "").strip()


def _one_line(name: str) -> str:
    return " ".join(name.split())


def _fold(name: object) -> str:
    return _one_line(unicodedata.normalize("NFKC", _tidy(name))).casefold()


def _fault(cell: str, infinite: bool) -> str:
    """What is wrong with a cell that gave no finite number, and the fix."""
    if infinite or cell.lower().lstrip("+-") in ("inf", "infinity"):
        return "is infinite; correct it or leave it empty"
    if cells.is_number(cell):
        return "has an unclear decimal mark; give decimal=. or decimal=, and write the column that way"
    if cell.startswith("="):
        return "is a formula with no saved value; open and save the file in a spreadsheet program"
    return "is not a number; correct it, or write NA if it is missing"
