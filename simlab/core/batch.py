"""A batch of R samples, and the work that the methods applied to it have in common.

The cells of a study that have the same DGP run on one `Batch`. Much of their work is the same: they evaluate the
same sieve, orthonormalise the same instruments, or differ only in the variance. A function that is marked `@shared`
is computed once for a batch, and every later call with equal arguments gets that result. So a shared result must
never be changed in place.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from copy import copy
from functools import cache, wraps
from typing import Concatenate, ParamSpec, TypeVar, cast

import numpy as np
from numpy.random import Generator

from ..fields import Array

P = ParamSpec("P")
T = TypeVar("T")

Results = dict[tuple[Hashable, ...], object]  # (function, *arguments) -> its result
Kept = dict[tuple[str, ...], tuple[dict[str, Array], Results]]  # names -> those variables, and work on them


class Batch:
    """R samples of n observations each.

    Parameters
    ----------
    data
        The variables by name, each ``(R, n)``.
    rngs
        Returns each replication's generator at the start of its stream, whatever was drawn before. A bootstrap's
        draws therefore do not depend on which other tests ran.
    strict
        Whether a replication's exception is raised, and not recorded as its failure.
    kept
        Work on the same replications of another DGP, as in a sweep over a param. What used only variables that are
        unchanged serves this batch too. The rest is deleted from it, and this batch adds its work to it.

    Attributes
    ----------
    count, n
        R, and the size of a sample.
    df
        n, less any effects that are swept out.
    results
        What the `shared` functions have computed.
    transform
        In the view of `within.py`, it weights ``(R, p, n)`` terms and sweeps effects out of them.
    """

    transform: Callable[[Array], Array] | None = None

    def __init__(
        self,
        data: Mapping[str, Array],
        rngs: Callable[[], Sequence[Generator]],
        strict: bool = False,
        kept: Kept | None = None,
    ) -> None:
        self.data = data
        self.rngs = rngs
        self.strict = strict
        self.count, self.n = next(iter(data.values())).shape[:2]
        self.df = self.n
        self.results: Results = {}
        self._kept: Kept = {} if kept is None else kept
        _drop_outdated(self._kept, data)

    def of(self, names: tuple[str, ...]) -> "Batch":
        """Return a view with only these variables, whose shared work serves later batches that leave them unchanged.

        That work outlives this batch, and so must hold no reference to it.
        """
        if names not in self._kept:
            variables = {name: self.data[name] for name in names if name in self.data}
            self._kept[names] = variables, {}
        view = copy(self)
        view.data, view.results = self._kept[names]
        return view

    def transformed(self, name: str) -> Array:
        """Return a variable as it enters a regression, ``(R, n)``."""
        return _transformed(self.of((name,)), name) if self.transform else self.data[name]


def _drop_outdated(kept: Kept, data: Mapping[str, Array]) -> None:
    """Delete the work that used a variable whose values differ in the new `data`."""
    earlier: dict[str, Array] = {}
    for variables, _ in kept.values():
        earlier |= variables

    @cache
    def is_unchanged(name: str) -> bool:
        return name in data and np.array_equal(data[name], earlier[name])

    for names, (variables, _) in list(kept.items()):
        if not all(map(is_unchanged, variables)):
            del kept[names]


def shared(function: Callable[Concatenate[Batch, P], T]) -> Callable[Concatenate[Batch, P], T]:
    """Make ``function(batch, *arguments)`` run once for each batch and each set of equal arguments.

    The arguments must be positional. Each must be hashable, or have a hashable attribute `key` that stands for it.
    """

    @wraps(function)
    def call(batch: Batch, /, *arguments: P.args, **named: P.kwargs) -> T:
        key = _key(function, arguments)
        if key not in batch.results:
            batch.results[key] = function(batch, *arguments, **named)
        return cast(T, batch.results[key])

    return call


def largest(function: Callable[Concatenate[Batch, int, P], T]) -> Callable[Concatenate[Batch, int, P], T]:
    """Share ``function(batch, extent, *arguments)``, whose result for one extent begins with that of any smaller.

    The terms of a polynomial are an example. Only the largest result so far is kept, so a caller may get more than
    it asked for, and takes the leading part.
    """

    @wraps(function)
    def call(batch: Batch, extent: int, /, *arguments: P.args, **named: P.kwargs) -> T:
        key = _key(function, arguments)
        known = cast(tuple[int, T] | None, batch.results.get(key))
        if known is not None and known[0] >= extent:
            return known[1]
        result = function(batch, extent, *arguments, **named)
        batch.results[key] = extent, result
        return result

    return call


def _key(function: Hashable, arguments: Sequence[object]) -> tuple[Hashable, ...]:
    return function, *(getattr(argument, "key", argument) for argument in arguments)


@shared
def _transformed(batch: Batch, name: str) -> Array:
    assert batch.transform is not None
    return batch.transform(batch.data[name][:, None])[:, 0]


@shared
def stacked(batch: Batch, names: tuple[str, ...]) -> Array:
    """Return some variables as the rows of one array, ``(R, len(names), n)``."""
    return np.stack([batch.data[name] for name in names], 1)
