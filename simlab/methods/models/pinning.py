"""A function of several variables that is pinned along a whole line, as ``g(a, x) = 0`` for every x.

Its anchor is NaN in all arguments but one.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from math import isnan, prod

import numpy as np

from ...core.additive import Component, Location, tensor
from ...core.fields import Array
from ...core.sieves.basis import Sieve
from ..batch import Batch
from ..design import Count, Dimension, FunctionSieve


def along(axis: int, point: Sequence[float]) -> Location:
    return Location(tuple(x if j == axis else np.nan for j, x in enumerate(point)))


@dataclass(frozen=True)
class _LineComponent(Component):
    @property
    def _axis(self) -> int:
        return next(j for j, x in enumerate(self.location.anchor or ()) if not isnan(x))

    @property
    def size(self) -> int:
        return prod(basis.size - (j == self._axis) for j, basis in enumerate(self.bases))

    def _combined(self, factors: Sequence[Array]) -> Array:
        axis, own = self._axis, factors[self._axis]
        at_anchor = self.bases[axis](np.array(self.location.anchor)[axis : axis + 1])
        return tensor([*factors[:axis], own[:, 1:] - at_anchor[:, 1:] * own[:, :1], *factors[axis + 1 :]])

    def _anchored(self, values: Array, derivative: int) -> Array:
        return values


def _lined(component: Component) -> Component:
    return _LineComponent(*(getattr(component, x.name) for x in fields(component)))


@dataclass(frozen=True)
class _LineSieve(FunctionSieve):
    def size(self, dim: Count) -> Count:
        own = 0 * dim + (self.dim or dim)
        return own ** (len(self.arguments) - 1) * (own - 1)

    def made(self, batch: Batch, size: int, each: Array | None = None) -> Component:
        return _lined(super().made(batch, size, each))

    def over(self, samples: Sequence[Array], dimension: Dimension) -> Component:
        return _lined(super().over(samples, dimension))


def function_sieve(
    arguments: tuple[str, ...], sieve: Sieve, interactions: bool, location: Location, dim: int | None = None
) -> FunctionSieve:
    lined = any(map(isnan, location.anchor or ()))
    return (_LineSieve if lined else FunctionSieve)(arguments, sieve, interactions or lined, location, dim)
