"""Opening the data files that DGPs resample, if they lie where a DGP from someone else may look."""

import logging
from collections.abc import Collection
from dataclasses import fields
from pathlib import Path

import numpy as np

from ..core.errors import SimlabError, shorten
from ..core.fields import Array
from ..dgp.resampling import Resample

_KEY = "dgp.resample"


class DataFiles:
    """Reads each once. A file outside the working directory must be `named`, unless that is None."""

    def __init__(self, named: Collection[str] | None) -> None:
        self._named = named
        self._found: dict[str, tuple[Array, str]] = {}

    def __call__(self, config: Resample) -> tuple[Array, str]:
        if repr(config) not in self._found:
            path, shown = self._place(config.file)
            self._found[repr(config)] = _columns(path, config), shown
        return self._found[repr(config)]

    def _place(self, text: str) -> tuple[Path, str]:
        """The file, and a name for it that tells nothing of the rest of the machine."""
        here, path = Path.cwd().resolve(), _resolved(text)
        if path is None:
            raise SimlabError(f"{_KEY}.file={shorten(text)} is not a path; correct it")
        inside = path.is_relative_to(here)
        if not (inside or self._named is None or path in map(_resolved, self._named)):
            raise SimlabError(
                f"{_KEY}.file={text} lies outside the working directory; "
                f"copy it here, or if you trust the DGP, add {_KEY}.file={text} to the command"
            )
        if not path.is_file():
            raise SimlabError(f"{_KEY}.file={text}: no such file; give its path from the working directory")
        return (path.relative_to(here), path.relative_to(here).as_posix()) if inside else (path, path.name)


def _resolved(text: str) -> Path | None:
    try:
        return Path(text).expanduser().resolve()
    except (OSError, ValueError, RuntimeError):
        return None


def _columns(path: Path, config: Resample) -> Array:
    """``(columns, rows)``. A column of text becomes 1, 2, ... in the order of its values."""
    from ..data import identifiers
    from ..data.files import read_table
    from ..data.options import ReadOptions
    from ..data.where import select

    table = read_table(path, **{key.name: getattr(config, key.name) for key in fields(ReadOptions)})
    columns = [table.column(table.resolve(name, f"{_KEY}.columns")) for name in config.named().values()]
    selection = select(table, config.where) if config.where else None
    verdict = selection.verdict if selection else np.ones(len(table))
    rows = (np.abs(verdict) > 0) & ~np.any([column.missing for column in columns], axis=0)
    if rows.sum() < 3:
        raise SimlabError(f"{_KEY}: only {rows.sum()} rows of {path} are left; check the filter and data")
    notes = [*table.notes, *(selection.notes if selection else ()), *table.doubts(rows)]
    if dropped := (verdict != 0).sum() - rows.sum():
        notes.append(f"{dropped:,} of {len(table):,} rows are left out for missing values")
    found = []
    for column in columns:
        if column.words[rows].all():
            levels, codes = np.unique(column.strings[rows], return_inverse=True)
            notes.append(f"{column.name} counts from 1 through {shorten(levels.tolist())}")
            found.append(codes + 1.0)
        elif identifiers.are_codes(column, rows):
            found.append(identifiers.levels(table, column, rows).position + 1.0)
            notes.append(f"{column.name} holds identifiers, and counts them from 1")
        else:
            found.append(table.numbers(column.name, rows)[rows])
    if notes:
        logging.getLogger("simlab").warning(f"{path}: {'; '.join(notes)}")
    return np.array(found)
