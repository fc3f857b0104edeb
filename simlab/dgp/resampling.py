"""The key `resample`: the rows of a data file, for a DGP to draw from.

This package opens no file. Its caller passes a `Reader`, which decides what may be read, and reads it as a fit
does. The rows become the DGP's first equation, whose draw is `Draws.resample` or `Draws.subsample`. With
the key `fit`, they are the `FittedRows` of that fit.
"""

import hashlib
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Annotated, Any

from ..errors import SimlabError, shorten
from ..expressions import check_name
from ..fields import Array, Range
from .fitted_rows import FittedRows


@dataclass(frozen=True)
class Resample:
    """The keys under `resample`. Those from `where` to `skip` are the ones of `simlab fit`.

    Attributes
    ----------
    file : the data file.
    columns : a column, a list of them, or a mapping from the names of variables to columns.
    replace : whether rows are drawn with replacement.
    content : the digest of the numbers that were read. A store adds it, so as to notice other data.
    fit : in the place of the columns, the keys of a fit whose rows and errors are drawn.
    block : if that is the fit of a time series, the length of the blocks in which they are.
    """

    file: str = ""
    columns: Any = None
    replace: bool = True
    where: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    missing: Any = None
    skip: Any = None
    content: str | None = None
    fit: Any = None
    block: Annotated[int, Range(1, 10_000_000)] | None = None

    def named(self) -> dict[str, str]:
        """Return the file's column for each variable. A fit chooses its own."""
        if self.fit:
            return {}
        if self.block:
            raise SimlabError("dgp.resample.block is for the fit of a time series; leave it out")
        columns = [self.columns] if isinstance(self.columns, str) else self.columns
        if not (self.file and columns and isinstance(columns, list | tuple | dict)):
            raise SimlabError(
                "dgp.resample needs a file and its columns, as in {file: wages.csv, columns: [educ]}"
            )
        if not isinstance(columns, dict):
            for column in columns:
                if not str(column).isidentifier():
                    raise SimlabError(
                        f"dgp.resample.columns: {shorten(column)} cannot be a name; write {{name: column, ...}}"
                    )
            columns = {column: column for column in columns}
        return {check_name(name, "dgp.resample.columns"): str(column) for name, column in columns.items()}


@dataclass(frozen=True)
class Rows:
    """The complete rows of a data file.

    Attributes
    ----------
    names : the variable that each column becomes.
    values : ``(columns, rows)``.
    replace : whether they are drawn with replacement.
    file : the file's name, as a store may show it.
    content : a digest of the values.
    """

    names: tuple[str, ...]
    values: Array
    replace: bool
    file: str
    content: str


Reader = Callable[[Resample], tuple[Array, str] | FittedRows]
"""Returns the complete rows of the named columns, ``(columns, rows)``, and the file's name for a store; or a fit's."""


def content_of(arrays: Iterable[Array]) -> str:
    """Return a digest of some numbers that is the same on every machine."""
    digest = hashlib.sha256()
    for values in arrays:
        digest.update((values + 0.0).astype("<f8").tobytes())  # no -0.0, and one byte order
    return digest.hexdigest()[:32]


def read_rows(config: Resample, reader: Reader) -> Rows | FittedRows:
    """Return the rows to draw from, and refuse a file that differs from the one that a stored study used."""
    names = tuple(config.named())
    read = reader(config)
    if isinstance(read, FittedRows):
        return read
    values, file = read
    content = content_of([values])
    if config.content not in (None, content):
        raise SimlabError(f"dgp.resample.file: {file} no longer holds the data of that study; restore it")
    return Rows(names, values, config.replace, file, content)
