"""Opening the data files that DGPs resample.

`dgp` knows neither pandas nor what a config may read, so it is given a `DataFiles` to call. A file is read just
as ``simlab fit`` would read it. For the key ``resample.fit`` the fit is repeated, and its world is made.
"""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ..config.access import Access
from ..dgp.fitted_rows import FittedRows
from ..dgp.resampling import Resample, content_of
from ..errors import SimlabError, shorten
from ..fields import Array
from ..log import log
from ..settings import build

if TYPE_CHECKING:
    from ..realdata.world import World

_KEY = "dgp.resample"
_FEWEST_ROWS = 3
_AT_HAND: ContextVar[tuple[Resample, "World"] | None] = ContextVar("world", default=None)


@contextmanager
def at_hand(config: Resample, world: "World") -> Iterator[None]:
    """Meanwhile, let a config stand for a world that is made already. Its data may be a frame that no file holds."""
    token = _AT_HAND.set((config, world))
    try:
        yield
    finally:
        _AT_HAND.reset(token)


def nearby_name(file: str) -> str | None:
    """Return a file's path from the working directory, or None if it lies outside."""
    path, working_directory = Path(file).expanduser().resolve(), Path.cwd().resolve()
    return path.relative_to(working_directory).as_posix() if path.is_relative_to(working_directory) else None


def stored_name(file: str) -> str:
    """Return a name for a file that tells nothing of the rest of the machine."""
    return nearby_name(file) or Path(file).expanduser().resolve().name


class DataFiles:
    """Reads the data that each ``dgp.resample`` asks for once, if the file may be read. Errors name it as `key`."""

    def __init__(self, access: Access, key: str = f"{_KEY}.file") -> None:
        self._access = access
        self._key = key
        self._data: dict[str, tuple[Array, str]] = {}
        self._worlds: dict[str, World] = {}

    def __call__(self, config: Resample) -> tuple[Array, str] | FittedRows:
        """Return the values, ``(columns, rows)``, and the file's name in a store; or else a fit's rows."""
        if config.fit:
            rows = self.world(replace(config, block=None, columns=config.columns or None)).rows
            return replace(rows, file=config.file and stored_name(config.file)).with_block(config.block)
        key = repr(config)
        if key not in self._data:
            path, name = self._locate(config.file)
            self._data[key] = _read_columns(path, name, config), name
        return self._data[key]

    def world(self, config: Resample) -> "World":
        """Return the world of the fit that a config describes."""
        known = _AT_HAND.get()
        if known and known[0] == config:
            return known[1]
        if config != Resample(config.file, content=config.content, fit=config.fit):
            raise SimlabError(
                f"{_KEY}.fit chooses its own rows; beside it, give only file, content and block"
            )
        if not config.file:
            raise SimlabError(
                f"{self._key} is empty, as a data frame was fitted; save that to a file, and name it"
            )
        key = repr(config)
        if key not in self._worlds:
            self._worlds[key] = _refitted(*self._locate(config.file), config, self._key)
        return self._worlds[key]

    def _locate(self, file: str) -> tuple[Path, str]:
        """Return a file's path, and its name in a store."""
        self._access.check_read(file, f"{self._key}:")
        path = Path(nearby_name(file) or Path(file).expanduser())
        if not path.is_file():
            raise SimlabError(f"{self._key}={file}: no such file; give its path from the working directory")
        return path, stored_name(file)


def _refitted(path: Path, name: str, config: Resample, key: str) -> "World":
    """Repeat a fit and return its world, unless the data have changed. Its keys are a file's, and may name no other."""
    from ..realdata.estimation import estimate, usable_sample
    from ..realdata.reading.files import read_table
    from ..realdata.reading.options import ReadOptions
    from ..realdata.sample import FitOptions
    from ..realdata.world import world_of

    if not (isinstance(config.fit, Mapping) and isinstance(config.fit.get("method"), Mapping)):
        raise SimlabError(
            f"{_KEY}.fit needs a fit's keys with its method written out, as in method: {{name: ols}}"
        )
    keys = dict(config.fit)
    settings = {"method": keys.pop("method")}
    options = build(FitOptions, keys, f"{_KEY}.fit")
    if options.out or options.h0:
        raise SimlabError(f"{_KEY}.fit takes neither out nor h0; leave them out")

    table = read_table(path, **{option.name: getattr(options, option.name) for option in fields(ReadOptions)})
    sample = usable_sample(table, options, settings)
    if config.content not in (None, content_of(sample.data.values())):
        raise SimlabError(f"{key}: {name} no longer gives the data of that fit; restore it, or fit it again")
    return world_of(estimate(sample, options, settings, is_repeat=True))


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
