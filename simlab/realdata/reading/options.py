"""What the user may say about how to read a data file."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np

from ...errors import SimlabError, shorten

Codes = tuple[str, ...]


@dataclass(frozen=True)
class ReadOptions:
    """Whatever is None is detected.

    Attributes
    ----------
    sheet : the worksheet, the data frame of an R file, or the file in a zip archive.
    encoding, delimiter : of a text file.
    decimal : "." or ",", for numbers held as text. Only with it is 1,234 read as a thousand.
    dayfirst : whether 01/02/2000 is in February.
    missing : further codes for a missing value, for all columns or as a mapping from columns, where * is all.
        An empty list for a column says that only its empty cells are missing.
    skip : the numbers of the rows that are not data, or "none".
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

    def codes(self) -> tuple[Codes, dict[str, Codes]]:
        """The codes for every column, and those for single ones."""
        if isinstance(self.missing, Mapping):
            own = {str(name): _codes(codes) for name, codes in self.missing.items()}
            return own.pop("*", ()), own
        return _codes(self.missing), {}

    def skipped(self) -> list[int] | None:
        if self.skip is None:
            return None
        rows = [] if self.skip is False or str(self.skip) == "none" else _listed(self.skip)
        if not all(isinstance(row, Integral) and row is not True for row in rows):
            raise SimlabError(f"skip={shorten(self.skip)} is not valid; give lines, as in skip=2,42, or none")
        return rows


def _listed(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple | set | range | np.ndarray) else [value]


def _codes(value: Any) -> Codes:
    codes = [code for code in _listed(value) if code is not None]
    if not all(isinstance(code, str | Real) for code in codes):
        raise SimlabError(f"missing={shorten(value)} is not valid; give codes, as in missing=-99,-9")
    return tuple(map(str, codes))
