"""Opening the data files that DGPs resample, if they lie where a DGP from someone else may look."""

from dataclasses import fields
from pathlib import Path

import numpy as np

from ..config.access import Access
from ..dgp.resampling import Resample
from ..errors import SimlabError, shorten
from ..fields import Array
from ..log import log

_KEY = "dgp.resample"


class DataFiles:
    """Reads each once."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._found: dict[str, tuple[Array, str]] = {}

    def __call__(self, config: Resample) -> tuple[Array, str]:
        if repr(config) not in self._found:
            path, shown = self._place(config.file)
            self._found[repr(config)] = _columns(path, shown, config), shown
        return self._found[repr(config)]

    def _place(self, text: str) -> tuple[Path, str]:
        """The file, and a name for it that tells nothing of the rest of the machine."""
        self._access.check_read(text, f"{_KEY}.file:")
        here, path = Path.cwd().resolve(), Path(text).expanduser().resolve()
        if not path.is_file():
            raise SimlabError(f"{_KEY}.file={text}: no such file; give its path from the working directory")
        if path.is_relative_to(here):
            return path.relative_to(here), path.relative_to(here).as_posix()
        return path, path.name


def _columns(path: Path, shown: str, config: Resample) -> Array:
    """``(columns, rows)``. A column of text becomes 1, 2, ... in the order of its values."""
    from ..realdata.reading import identifiers
    from ..realdata.reading.files import read_table
    from ..realdata.reading.options import ReadOptions
    from ..realdata.reading.where import select

    table = read_table(path, **{key.name: getattr(config, key.name) for key in fields(ReadOptions)})
    columns = [table.column(table.resolve(name, f"{_KEY}.columns")) for name in config.named().values()]
    selection = select(table, config.where) if config.where else None
    verdict = selection.verdict if selection else np.ones(len(table))
    rows = (np.abs(verdict) > 0) & ~np.any([column.missing for column in columns], axis=0)
    if rows.sum() < 3:
        raise SimlabError(f"{_KEY}: only {rows.sum()} rows of {shown} are left; check the filter and data")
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
        log.warning(f"{shown}: {'; '.join(notes)}")
    return np.array(found)
