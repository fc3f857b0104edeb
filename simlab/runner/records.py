"""What a store remembers of a cell, and how two studies differ."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ..errors import shorten
from ..settings import flatten

FORMAT = 3  # of the store's files
RESULTS_VERSION = 3  # a release that changes any result, or any default, raises it


@dataclass(frozen=True)
class Record:
    """All that is needed to summarise a cell's replications or to run one again, as JSON values."""

    config: dict[str, Any]  # dgp, method, seed, alternative and h0, with every default filled in
    samples: str  # the same for cells that share their samples
    truths: dict[str, float]
    nulls: dict[str, float]
    tests: list[str]
    curves: dict[str, dict[str, Any]]  # name -> arguments, points, weights and truth
    truth_errors: dict[str, float] = field(default_factory=dict)  # of true values that come from a census
    format: int = 1  # of the simlab that last ran the cell


def difference(new: Iterable[Record], old: Iterable[Record]) -> str:
    """The field that sets the first of the `new` cells apart from its nearest `old` one, with both values."""
    ours = flatten(next(iter(new)).config)
    changes = min((_changes(ours, flatten(record.config)) for record in old), key=len, default=[])
    first = [change for change in changes if change.startswith(("seed ", "method.name "))] or changes
    return first[0] if first else "the order of its equations or settings differs"


def _changes(ours: Mapping[str, Any], theirs: Mapping[str, Any]) -> list[str]:
    def shown(config: Mapping[str, Any], key: str) -> str:
        return shorten(config[key], 80) if key in config else "not set"

    return [
        f"{key} is {shown(theirs, key)} there and {shown(ours, key)} here"
        for key in dict.fromkeys([*ours, *theirs])
        if ours.get(key, {}) != theirs.get(key, {})
    ]
