"""The top-level keys of the commands, such as reps, jobs and out: how a study runs, and how it is shown.

The fields of these dataclasses are the keys, which docs/reference.md describes. The keys that make a cell, such
as dgp and method, are read in `simlab.study`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from os import PathLike, fspath
from typing import Annotated, Any, Literal, TypeVar

from ..config.access import USERS_KEYS
from ..config.tree import assigned
from ..errors import SimlabError, shorten, unknown
from ..fields import Probability, Range
from ..seeding import Seed
from ..settings import build, keys

T = TypeVar("T")

MAX_REPS = 100_000_000
CELL_KEYS = ("dgp", "method", "seed", "alternative", "h0")
MACHINE_KEYS = ("out", "jobs", "shard", "progress", "allow_python", *USERS_KEYS)  # a saved study has none
_COMMON_KEYS = ("dgp.n", "dgp.params", "method.sieve.dim", "method.sieve.kind", "method.penalty")


@dataclass(frozen=True)
class Execution:
    """The keys that `run` and `reproduce` share. None of them changes a replication.

    Attributes
    ----------
    reps
        The number of replications of each cell.
    jobs
        The number of worker processes, or -1 for all cores. If it is not set, all cores are used too, but short
        work stays in this process.
    out
        The folder of the store and the report.
    backend, scheduler
        Whether the workers are local processes or Dask's, and the address of a Dask cluster that is running.
    shard
        The part of the replications to compute, as in ``"3/10"``.
    figures, progress
        Whether to draw the report's figures, and whether to show progress bars.
    allow_python, allow_read
        Whether a file may name Python to run, and the files and folders elsewhere that it may read.
    same_code
        Whether the user vouches that edited Python computes what it did.
    """

    reps: Annotated[int, Range(1, MAX_REPS)] | None = None
    jobs: Annotated[int, Range(-1, 4096)] | None = None
    out: str | None = None
    backend: Literal["local", "dask"] = "local"
    scheduler: str | None = None
    shard: str | None = None
    figures: bool = True
    progress: bool = True
    allow_python: bool = False
    same_code: bool = False
    allow_read: tuple[str, ...] | None = None

    def __post_init__(self) -> None:
        if self.jobs == 0:
            raise SimlabError("jobs=0 is not valid; give 1 or more")
        if self.out == "":
            raise SimlabError("out is empty; name a folder")
        if self.scheduler and self.backend != "dask":
            raise SimlabError(f"scheduler={self.scheduler} needs backend=dask; add it")
        if self.shard is not None:
            _parse_shard(self.shard)

    def share(self, reps: int) -> range:
        """Return those of `reps` replications that this shard computes."""
        if self.shard is None:
            return range(reps)
        index, count = _parse_shard(self.shard)
        return range(reps * (index - 1) // count, reps * index // count)


def _parse_shard(shard: str) -> tuple[int, int]:
    match = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", shard)
    if not match or not 1 <= int(match[1]) <= int(match[2]):
        raise SimlabError(f"shard={shorten(shard)} is not valid; write shard=3/10, counting from 1")
    return int(match[1]), int(match[2])


@dataclass(frozen=True)
class TableLayout:
    """The keys under ``table.``, which lay out the tables of a sweep.

    Attributes
    ----------
    rows, columns
        Swept keys, ``target`` or ``statistic``. Keys that are left out go to the rows.
    statistics, targets
        The measures of a further table, and the targets to show.
    digits
        The number of decimals. By default, as many as the Monte Carlo error warrants.
    mcse
        Whether to show the Monte Carlo standard errors.
    caption
        The table's caption.
    power
        The powers for which required.csv gives the sample size or the alternative.
    """

    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    statistics: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    digits: Annotated[int, Range(1, 12)] | None = None
    mcse: bool = True
    caption: str = ""
    power: tuple[Probability, ...] = (0.8,)


@dataclass(frozen=True)
class RunOptions(Execution):
    """The keys of `run`.

    Attributes
    ----------
    target_mcse
        Replications are added until every rejection rate has at most this Monte Carlo standard error.
    levels
        The nominal levels of the tests.
    table
        The layout of the tables.
    explain
        Whether to find what the methods converge to, and why intervals miss. If it is not set, that is done where
        a sieve's dimension varies.
    """

    target_mcse: Annotated[float, Range(0.0001, 0.5)] | None = None
    levels: tuple[Probability, ...] = (0.1, 0.05, 0.01)
    table: TableLayout = field(default_factory=TableLayout)
    explain: bool | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_mcse and self.shard:
            raise SimlabError("target_mcse needs all replications, and a shard has only some; give reps")
        if not self.levels:
            raise SimlabError("levels=[] names no level; give some, such as levels=[0.05]")


@dataclass(frozen=True)
class ReproduceOptions(Execution):
    """The keys of `reproduce`.

    Attributes
    ----------
    seed
        The seed of all cells.
    reading
        Whether to use the departures from a paper's text that match its print, or the text as stated.
    data
        The data file of a paper's application.
    """

    seed: Seed = 0
    reading: Literal["matched", "stated"] = "matched"
    data: str | None = None


@dataclass(frozen=True)
class SampleOptions:
    """The keys of `sample`, which draws the data that replication `rep` of a study with this `seed` sees."""

    seed: Seed = 0
    rep: Annotated[int, Range(0, MAX_REPS)] = 0
    allow_python: bool = False
    allow_read: tuple[str, ...] | None = None


def read_options(cls: type[T], settings: Mapping[str, Any], others: tuple[str, ...] = ()) -> T:
    """Build the dataclass `cls` from settings by dotted key.

    A key that starts with one of the `others` is left for the caller to read. Any further key is refused.
    """
    names = {option.name for option in fields(cls)}  # type: ignore[arg-type]
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        head = key.partition(".")[0]
        if head in names:
            tree = assigned(tree, key, _paths_as_text(value))
        elif head not in others:
            raise unknown_key(key, cls, others)
    return build(cls, tree, "")


def _paths_as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return [_paths_as_text(item) for item in value]
    return fspath(value) if isinstance(value, PathLike) else value


def unknown_key(key: str, cls: type, others: tuple[str, ...]) -> SimlabError:
    """Return the error for a key that is neither a field of `cls` nor under one of the `others`."""
    common = [name for name in _COMMON_KEYS if name.partition(".")[0] in others]
    completions = [name for name in common if name.endswith(f".{key}")]  # n for dgp.n
    if completions:
        return unknown("key", key, completions)
    candidates = [*keys(cls), *others, *common]
    if "." in key:  # perhaps only its first word is misspelt
        tail = key.partition(".")[2]
        candidates += [f"{other}.{tail}" for other in others]
    return unknown("key", key, candidates)
