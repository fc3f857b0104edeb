"""Opening the data files that DGPs resample.

`dgp` knows neither pandas nor what a config may read, so it is given a `DataFiles` to call. A file is read just
as ``simlab fit`` would read it.
"""

from dataclasses import fields
from pathlib import Path

import numpy as np

from ..config.access import Access
from ..dgp.resampling import Resample
from ..errors import SimlabError, shorten
from ..fields import Array
from ..log import log

_KEY = "dgp.resample"
_FEWEST_ROWS = 3


class DataFiles:
    """Reads the data that each ``dgp.resample`` asks for once, if the file may be read."""

    def __init__(self, access: Access) -> None:
        self._access = access
        self._data: dict[str, tuple[Array, str]] = {}

    def __call__(self, config: Resample) -> tuple[Array, str]:
        """Return the values, ``(columns, rows)``, and the name under which a store records the file."""
        key = repr(config)
        if key not in self._data:
            path, name = self._locate(config.file)
            self._data[key] = _read_columns(path, name, config), name
        return self._data[key]

    def _locate(self, file: str) -> tuple[Path, str]:
        """Return a file's path, and a name for it that tells nothing of the rest of the machine."""
        self._access.check_read(file, f"{_KEY}.file:")
        path = Path(file).expanduser().resolve()
        if not path.is_file():
            raise SimlabError(f"{_KEY}.file={file}: no such file; give its path from the working directory")
        working_directory = Path.cwd().resolve()
        if not path.is_relative_to(working_directory):
            return path, path.name
        relative = path.relative_to(working_directory)
        return relative, relative.as_posix()


def _read_columns(path: Path, name: str, config: Resample) -> Array:
    """Return the complete rows that pass the filter. Text and identifiers become 1, 2, ... in their order."""
    # These load pandas, which most studies do not need.
    from ..realdata.reading import identifiers
    from ..realdata.reading.files import read_table
    from ..realdata.reading.options import ReadOptions
    from ..realdata.reading.where import select

    table = read_table(path, **{option.name: getattr(config, option.name) for option in fields(ReadOptions)})
    columns = [table.column(table.resolve(column, f"{_KEY}.columns")) for column in config.named().values()]
    selection = select(table, config.where) if config.where else None
    # For each row, 0 if the filter rejects it, and NaN if the filter meets a missing value.
    verdict = selection.verdict if selection else np.ones(len(table))
    is_incomplete = np.any([column.missing for column in columns], axis=0)
    kept = (np.abs(verdict) > 0) & ~is_incomplete
    if kept.sum() < _FEWEST_ROWS:
        raise SimlabError(f"{_KEY}: only {kept.sum()} rows of {name} are left; check the filter and data")

    notes = list(table.notes)
    if selection:
        notes += selection.notes
    notes += table.doubts(kept)
    dropped = (verdict != 0).sum() - kept.sum()
    if dropped:
        notes.append(f"{dropped:,} of {len(table):,} rows are left out for missing values")

    values = []
    for column in columns:
        if column.words[kept].all():
            levels, codes = np.unique(column.strings[kept], return_inverse=True)
            values.append(codes + 1.0)
            notes.append(f"{column.name} counts from 1 through {shorten(levels.tolist())}")
        elif identifiers.are_codes(column, kept):
            values.append(identifiers.levels(table, column, kept).position + 1.0)
            notes.append(f"{column.name} holds identifiers, and counts them from 1")
        else:
            values.append(table.numbers(column.name, kept)[kept])
    if notes:
        log.warning(f"{name}: {'; '.join(notes)}")
    return np.array(values)
