"""What the user may say about how to read a data file, and how large that file may be."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...errors import SimlabError, shorten

MAX_BYTES = 500_000_000  # before and after unpacking
MAX_ROWS = 5_000_000
MAX_COLUMNS = 20_000
MAX_CELLS = 50_000_000
MAX_SLOW_CELLS = 5_000_000  # of .xlsx and R files, whose libraries make a Python object of each
MAX_LINE = 1_000_000  # bytes

Codes = tuple[str, ...]


@dataclass(frozen=True)
class ReadOptions:
    """The keys that say how to read a file. Whatever is None is detected.

    Attributes
    ----------
    sheet
        The worksheet, the data frame of an R file, or the file in a zip archive.
    encoding, delimiter
        Those of a text file.
    decimal
        "." or ",", for numbers held as text. Only with it is 1,234 read as a thousand.
    dayfirst
        Whether 01/02/2000 is in February.
    missing
        Further codes for a missing value: a list for all columns, or a mapping from columns in which * stands
        for all. An empty list for a column says that only its empty cells are missing.
    skip
        The numbers of the rows that are not data, or "none".
    """

    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Any = None
    skip: Any = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise SimlabError(
                f"decimal: {shorten(self.decimal)} is not a decimal mark; use decimal=. or decimal=,"
            )

    def missing_codes(self) -> tuple[Codes, dict[str, Codes]]:
        """Return the codes for a missing value in every column, and those of single columns by name."""
        if not isinstance(self.missing, Mapping):
            return _as_codes(self.missing), {}
        by_column = {str(name): _as_codes(codes) for name, codes in self.missing.items()}
        general = by_column.pop("*", ())
        return general, by_column

    def skipped_lines(self) -> list[int] | None:
        """Return the lines that the user wants skipped, or None if they are to be detected."""
        if self.skip is None:
            return None
        if self.skip is False or str(self.skip) == "none":
            return []
        lines = _as_list(self.skip)
        if not all(isinstance(line, Integral) and line is not True for line in lines):
            raise SimlabError(f"skip={shorten(self.skip)} is not valid; give lines, as in skip=2,42, or none")
        return lines


def _as_list(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range | np.ndarray) else [value]


def _as_codes(value: Any) -> Codes:
    codes = [code for code in _as_list(value) if code is not None]
    if not all(isinstance(code, str | Real) for code in codes):
        raise SimlabError(f"missing={shorten(value)} is not valid; give codes, as in missing=-99,-9")
    return tuple(map(str, codes))


@dataclass(frozen=True)
class Limits:
    """The checks of the size of one file, which `where` names.

    Each reader calls them before it builds the cells, so that a refusal comes quickly.
    """

    where: str

    def check_bytes(self, count: int, unpacked: bool = True) -> None:
        if count > MAX_BYTES:
            unit = "MB once unpacked" if unpacked else "MB"
            raise self._over(f"{MAX_BYTES / 1e6:g} {unit}", "save only the columns you need")

    def check_shape(self, rows: int = 1, columns: int = 1) -> None:
        if rows > MAX_ROWS:
            raise self._over(f"{MAX_ROWS:,} rows", "save only the rows you need")
        if columns > MAX_COLUMNS:
            raise self._over(f"{MAX_COLUMNS:,} columns", "save only the columns you need")
        self.check_cells(rows * columns)

    def check_cells(self, count: int) -> None:
        if count > MAX_CELLS:
            raise self._over(f"{MAX_CELLS:,} cells", "save only the columns you need")

    def check_slow_cells(self, count: int, what: str) -> None:
        if count > MAX_SLOW_CELLS:
            raise self._over(f"{MAX_SLOW_CELLS:,} {what}", "save the table as CSV or Parquet")

    def check_lines(self, raw: bytes) -> None:
        """Refuse a text file whose lines are too many or too long, whichever line ends it has."""
        lines = max(raw.count(b"\n"), raw.count(b"\r") - raw.count(b"\r\r\n"))
        self.check_shape(rows=lines - 1)
        for start in range(0, len(raw) - MAX_LINE, MAX_LINE):
            stretch = raw[start : start + MAX_LINE]
            if b"\n" not in stretch and b"\r" not in stretch:
                raise self._over(
                    f"{MAX_LINE / 1e6:g} MB in a line", "check that it holds a table, a row to a line"
                )

    @staticmethod
    def most_rows(columns: int) -> int:
        """Return the number of rows that a table of this width may have."""
        return min(MAX_ROWS, MAX_CELLS // max(columns, 1))

    def _over(self, limit: str, fix: str) -> SimlabError:
        return SimlabError(f"{self.where}: is over the limit of {limit}; {fix}")
