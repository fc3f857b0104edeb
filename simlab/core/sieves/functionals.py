"""Real-valued features of a model: what a study estimates and tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...fields import Array
from ..numerics.linalg import project
from ..numerics.quadrature import NODES, gauss_legendre
from .additive import Functions, Points

Elementwise = Callable[[Array], Array]


@dataclass(frozen=True)
class Linearised:
    """A target at given coefficients."""

    value: Array  # (R,)
    gradient: Array  # (R, k)
    sampling: Array | None = None  # (R, n): the influence of averaging over the sample
    inner: tuple[Array, Array] | None = None  # of a transform: its (R,) slope, and its argument's gradient


@dataclass(frozen=True)
class Coefficient:
    """A finite-dimensional parameter, at this position among the coefficients.

    An intercept makes up for the `origins` that the leading regressors are measured from.
    """

    position: int
    origins: tuple[float, ...] = ()
    linear = True
    averaged = False

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        gradient = np.zeros(coef.shape)
        gradient[:, : len(self.origins)] -= self.origins
        gradient[:, self.position] = 1
        return Linearised((gradient * coef).sum(-1) if self.origins else coef[:, self.position], gradient)


@dataclass(frozen=True, eq=False)
class Functional:
    """``transform(sum over nodes of weight * derivative(h)(node) ** power)``.

    This covers points, derivatives, integrals and sample averages; `nodes` is None for the last. The same
    object is applied to an estimate and, outside the core, to the true function.
    """

    function: int
    arguments: tuple[str, ...]
    nodes: tuple[Array, Points] | None  # quadrature weights, and one array of points per argument
    derivative: int = 0
    power: int = 1
    weight: Elementwise | None = None
    transform: Elementwise | None = None
    transform_slope: Elementwise | None = None
    edges: Array | None = None  # of an integral's panels
    piecewise: bool = False  # each estimate's own breaks cut the panels further

    @property
    def linear(self) -> bool:
        return self.power == 1 and self.transform is None

    @property
    def averaged(self) -> bool:
        return not self.nodes

    def rule(self, data: Mapping[str, Array], functions: Functions | None = None) -> tuple[Array, Points]:
        """The weights and points to sum over."""
        points: Points
        if self.piecewise and functions is not None and self.edges is not None:
            breaks = np.clip(functions.breaks(self.function), self.edges[0], self.edges[-1])
            edges = np.sort(np.hstack([breaks, np.tile(self.edges, (len(breaks), 1))]))
            nodes, weights = gauss_legendre(edges, NODES)
            points = [nodes]
        elif self.nodes:
            weights, points = self.nodes
        else:
            points = [data[name] for name in self.arguments]
            weights = np.full(points[0].shape[-1], 1 / points[0].shape[-1])
        return weights * self.weight(points[0]) if self.weight else weights, points

    def value(self, weights: Array, values: Array) -> Array:
        total = np.add.reduce(weights * (values if self.power == 1 else values**self.power), -1)
        return self.transform(total) if self.transform else total

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        assert functions is not None
        weights, points = self.rule(data, functions)
        values, gradients = functions.evaluate(self.function, coef, points, self.derivative)
        parts = weights * values**self.power
        slope = self.transform_slope(parts.sum(-1)) if self.transform_slope else None
        gradient = project(gradients, self.power * weights * values ** (self.power - 1))
        outer, inner = (1.0, None) if slope is None else (slope[:, None], (slope, gradient))
        sampling = None if self.nodes else outer * (parts - parts.mean(-1, keepdims=True))
        return Linearised(self.value(weights, values), outer * gradient, sampling, inner)


class Target(Protocol):
    @property
    def linear(self) -> bool:
        """In the coefficients."""

    @property
    def averaged(self) -> bool:
        """Over the sample."""

    def linearise(
        self, functions: Functions | None, coef: Array, data: Mapping[str, Array]
    ) -> Linearised: ...
