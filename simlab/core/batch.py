"""A batch of samples, and the work that the methods applied to it have in common."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import cache, wraps
from typing import Any, Concatenate, ParamSpec, TypeVar, cast

import numpy as np
from numpy.random import Generator

from ..fields import Array

P = ParamSpec("P")
T = TypeVar("T")
Results = dict[tuple[Hashable, ...], object]
Kept = dict[tuple[str, ...], tuple[dict[str, Array], Results]]  # some variables, and work on them alone
_CACHE = 1 << 17  # numbers


class Batch:
    """R samples.

    `rngs` returns each replication's generator at the start of its stream, whatever was drawn before.
    When `strict`, a replication's exception is raised and not recorded.
    `kept` comes from the same replications of another DGP, and serves as far as its variables are the same.
    """

    def __init__(
        self,
        data: Mapping[str, Array],
        rngs: Callable[[], Sequence[Generator]],
        strict: bool = False,
        kept: Kept | None = None,
    ) -> None:
        self.data, self.rngs, self.strict = data, rngs, strict
        self.expected: dict[str, list[Any]] = {}  # work that methods will ask for, in groups to do together
        self.count, self.n = next(iter(data.values())).shape[:2]
        self.results: Results = {}
        self._kept: Kept = {} if kept is None else kept
        before = {name: x for own, _ in self._kept.values() for name, x in own.items()}
        same = cache(lambda name: name in data and _equal(data[name], before[name]))
        for names in [names for names, (own, _) in self._kept.items() if not all(map(same, own))]:
            del self._kept[names]

    def of(self, names: tuple[str, ...]) -> "Batch":
        """With only these variables. What is shared on it may outlive this batch, and so must not hold it."""
        if names not in self._kept:
            self._kept[names] = {name: self.data[name] for name in names if name in self.data}, {}
        part, (data, results) = object.__new__(Batch), self._kept[names]  # as `copy` is slow
        part.__dict__ = vars(self) | {"data": data, "results": results}
        return part

    def expect(self, work: Mapping[str, Sequence[object]]) -> None:
        for group, own in work.items():
            self.expected.setdefault(group, []).extend(own)

    def slices(self, rows: int) -> list[slice]:
        """As many replications at a time as the cache holds so many rows of."""
        step = max(1, _CACHE // (rows * self.n))
        return [slice(start, min(start + step, self.count)) for start in range(0, self.count, step)]


def _equal(a: Array, b: Array) -> bool:
    return np.array_equal(a[:1], b[:1]) and np.array_equal(a, b)


def _key(function: Hashable, arguments: Sequence[object]) -> tuple[Hashable, ...]:
    """An argument with a `key` is known by it, which is quicker than hashing all that it holds."""
    return function, *(getattr(argument, "key", argument) for argument in arguments)


def shared(function: Callable[Concatenate[Batch, P], T]) -> Callable[Concatenate[Batch, P], T]:
    """Compute once per batch for equal arguments, which must be positional."""

    @wraps(function)
    def call(batch: Batch, /, *arguments: P.args, **named: P.kwargs) -> T:
        if (key := _key(function, arguments)) not in batch.results:
            batch.results[key] = function(batch, *arguments, **named)
        return cast(T, batch.results[key])

    return call


def largest(function: Callable[Concatenate[Batch, int, P], T]) -> Callable[Concatenate[Batch, int, P], T]:
    """Like `shared`, for work whose leading part serves every smaller extent: the result may be larger."""

    @wraps(function)
    def call(batch: Batch, extent: int, /, *arguments: P.args, **named: P.kwargs) -> T:
        key = _key(function, arguments)
        known = cast(tuple[int, T] | None, batch.results.get(key))
        if known is None or known[0] < extent:
            known = batch.results[key] = extent, function(batch, extent, *arguments, **named)
        return known[1]

    return call


@shared
def stacked(batch: Batch, names: tuple[str, ...]) -> Array:
    """``(R, len(names), n)``."""
    return np.stack([batch.data[name] for name in names], 1)
