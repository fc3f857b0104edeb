"""The top-level settings: those that say how a study runs and is shown, and change no replication."""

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
MACHINE_KEYS = ("out", "jobs", "shard", "progress", "allow_python", *USERS_KEYS)
_COMMON_KEYS = ("dgp.n", "dgp.params", "method.sieve.dim", "method.sieve.kind", "method.penalty")


@dataclass(frozen=True)
class Execution:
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
        if self.jobs == 0 or self.out == "":
            fix = "jobs=0 is not valid; give 1 or more" if self.jobs == 0 else "out is empty; name a folder"
            raise SimlabError(fix)
        if self.scheduler and self.backend != "dask":
            raise SimlabError(f"scheduler={self.scheduler} needs backend=dask; add it")
        self.share(0)

    def share(self, reps: int) -> range:
        """The replications that this shard computes."""
        found = re.fullmatch(r"([0-9]{1,9})/([0-9]{1,9})", "1/1" if self.shard is None else self.shard)
        index, count = map(int, found.groups()) if found else (0, 0)
        if not 1 <= index <= count:
            raise SimlabError(f"shard={shorten(self.shard)} is not valid; write shard=3/10, counting from 1")
        return range(reps * (index - 1) // count, reps * index // count)


@dataclass(frozen=True)
class TableLayout:
    rows: tuple[str, ...] = ()
    columns: tuple[str, ...] = ()
    statistics: tuple[str, ...] = ()
    targets: tuple[str, ...] = ()
    digits: Annotated[int, Range(1, 12)] | None = None  # by default, as the Monte Carlo error warrants
    mcse: bool = True
    caption: str = ""
    power: tuple[Probability, ...] = (0.8,)


@dataclass(frozen=True)
class RunOptions(Execution):
    target_mcse: Annotated[float, Range(0.0001, 0.5)] | None = None
    levels: tuple[Probability, ...] = (0.1, 0.05, 0.01)
    table: TableLayout = field(default_factory=TableLayout)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.target_mcse and self.shard:
            raise SimlabError("target_mcse needs all replications, and a shard has only some; give reps")
        if not self.levels:
            raise SimlabError("levels=[] names no level; give some, such as levels=[0.05]")


@dataclass(frozen=True)
class ReproduceOptions(Execution):
    seed: Seed = 0
    reading: Literal["matched", "stated"] = "matched"
    data: str | None = None


@dataclass(frozen=True)
class SampleOptions:
    seed: Seed = 0
    rep: Annotated[int, Range(0, MAX_REPS)] = 0
    allow_python: bool = False
    allow_read: tuple[str, ...] | None = None


def read_options(cls: type[T], settings: Mapping[str, Any], others: tuple[str, ...] = ()) -> T:
    """The options among dotted settings. Keys that start with one of the `others` are left alone."""
    tree: dict[str, Any] = {}
    for key, value in settings.items():
        head = key.partition(".")[0]
        if head in {option.name for option in fields(cls)}:  # type: ignore[arg-type]
            tree = assigned(tree, key, _as_text(value))
        elif head not in others:
            raise unknown_key(key, cls, others)
    return build(cls, tree, "")


def _as_text(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return list(map(_as_text, value))
    return fspath(value) if isinstance(value, PathLike) else value


def unknown_key(key: str, cls: type, others: tuple[str, ...]) -> SimlabError:
    close = [f"{other}.{key.partition('.')[2]}" for other in others if "." in key]
    common = [name for name in _COMMON_KEYS if name.partition(".")[0] in others]
    ending = [name for name in common if name.endswith(f".{key}")]
    return unknown("key", key, ending or [*keys(cls), *others, *common, *close])
