"""The rows of a data file, for a DGP to draw from."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from ..errors import SimlabError, shorten
from ..expressions import check_name
from ..fields import Array


@dataclass(frozen=True)
class Resample:
    """The keys from `where` to `skip` are those of `simlab fit`. A store adds `content`."""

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

    def named(self) -> dict[str, str]:
        """The column of each variable."""
        given = [self.columns] if isinstance(self.columns, str) else self.columns
        if not (self.file and given and isinstance(given, list | tuple | dict)):
            raise SimlabError(
                "dgp.resample needs a file and its columns, as in {file: wages.csv, columns: [educ]}"
            )
        if not isinstance(given, dict):
            if odd := [name for name in given if not str(name).isidentifier()]:
                raise SimlabError(
                    f"dgp.resample.columns: {shorten(odd[0])} cannot be a name; write {{name: column, ...}}"
                )
            given = {name: name for name in given}
        return {check_name(name, "dgp.resample.columns"): str(column) for name, column in given.items()}


@dataclass(frozen=True)
class Rows:
    names: tuple[str, ...]
    values: Array  # (columns, rows)
    replace: bool
    file: str  # as a store may show it
    content: str


Reader = Callable[[Resample], tuple[Array, str]]
"""Gives the complete rows of the named columns, and the file's name for a store."""


def read_rows(config: Resample, reader: Reader) -> Rows:
    names = tuple(config.named())
    values, file = reader(config)
    content = hashlib.sha256((values + 0.0).astype("<f8").tobytes()).hexdigest()[:32]
    if config.content not in (None, content):
        raise SimlabError(f"dgp.resample.file: {file} no longer holds the data of that study; restore it")
    return Rows(names, values, config.replace, file, content)
