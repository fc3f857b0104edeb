"""Targets: the numbers phi(b) that a study estimates and tests, with their gradients in the coefficients.

A `Coefficient` is one finite parameter. A `Functional` is a feature of an unknown function, such as its value at a
point, an average derivative or an integral. Either gives its value and its gradient g as `Linearised`, from which a
fit makes the influence function by the delta method.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...fields import Array
from ..numerics.linalg import project
from ..numerics.quadrature import NODES, gauss_legendre
from .additive import Functions, Points

Elementwise = Callable[[Array], Array]
RowCounts = Callable[[Mapping[str, Array]], Array]  # the data -> how much each row counts in an average


@dataclass(frozen=True)
class Linearised:
    """A target at given coefficients.

    Attributes
    ----------
    value : phi(b), ``(R,)``.
    gradient : g, ``(R, k)``.
    sampling : for an average over the sample, each row's further influence through that average, ``(R, n)``.
    inner : under a transform, the two factors of g: the transform's slope, ``(R,)``, and its argument's gradient.
    """

    value: Array
    gradient: Array
    averaging_influence: Array | None = None
    inner: tuple[Array, Array] | None = None


class Target(Protocol):
    """A number that is estimated."""

    @property
    def linear(self) -> bool:
        """Whether it is linear in the coefficients."""

    @property
    def averaged(self) -> bool:
        """Whether it holds an average over the sample."""

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        """Return its value and gradient at `coef`."""


@dataclass(frozen=True)
class Coefficient:
    """A finite parameter, at this `position` among the coefficients.

    If the leading regressors were measured from `origins`, an intercept is moved back to their own zero.
    """

    position: int
    origins: tuple[float, ...] = ()
    linear = True
    averaged = False

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        gradient = np.zeros(coef.shape)
        gradient[:, : len(self.origins)] -= self.origins
        gradient[:, self.position] = 1
        value = (gradient * coef).sum(-1) if self.origins else coef[:, self.position]
        return Linearised(value, gradient)


def row_shares(row_counts: RowCounts | None, data: Mapping[str, Array], n: int) -> Array:
    """Return each row's share in an average over its sample."""
    counts = row_counts(data) if row_counts else np.ones(n)
    return counts / counts.sum(-1, keepdims=True)


@dataclass(frozen=True, eq=False)
class Functional:
    """The target ``transform(sum over points x_j of q_j weight(x_j) h(x_j)^power)``, where h may be a derivative.

    A point has one x_j with q = 1, an integral has a quadrature rule, and an average has the sample with q = 1 / n.
    The same object is applied to an estimate and, outside the core, to the true function.

    Attributes
    ----------
    function : the position of h among the model's functions.
    arguments : the names of its variables.
    nodes : the q_j, and the points with one array for each argument. None stands for the sample.
    edges : of the panels of an integral's rule.
    piecewise : whether each estimate's own breaks cut those panels further, as a spline's knots must.
    row_counts : under the roles weights and absorb, an average's q_j are in proportion to these.
    """

    function: int
    arguments: tuple[str, ...]
    nodes: tuple[Array, Points] | None
    derivative: int = 0
    power: int = 1
    weight: Elementwise | None = None
    transform: Elementwise | None = None
    transform_slope: Elementwise | None = None
    edges: Array | None = None
    piecewise: bool = False
    row_counts: RowCounts | None = None

    @property
    def linear(self) -> bool:
        return self.power == 1 and self.transform is None

    @property
    def averaged(self) -> bool:
        return not self.nodes

    def rule(self, data: Mapping[str, Array], functions: Functions | None = None) -> tuple[Array, Points]:
        """Return the weights ``q_j weight(x_j)`` and the points x_j."""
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
            weights = row_shares(self.row_counts, data, points[0].shape[-1])
        if self.weight:
            weights = weights * self.weight(points[0])
        return weights, points

    def value(self, weights: Array, values: Array) -> Array:
        """Return the target from the weights of its `rule`, and the `values` of h at the rule's points."""
        powers = values if self.power == 1 else values**self.power
        total = (weights * powers).sum(-1)
        return self.transform(total) if self.transform else total

    def linearise(self, functions: Functions | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        assert functions is not None
        weights, points = self.rule(data, functions)
        values, basis_values = functions.evaluate(self.function, coef, points, self.derivative)
        value = self.value(weights, values)
        summands = weights * values**self.power
        gradient = project(basis_values, self.power * weights * values ** (self.power - 1))
        averaging_influence = summands - summands.mean(-1, keepdims=True) if self.averaged else None
        if self.averaged and self.row_counts:
            shares = row_shares(self.row_counts, data, summands.shape[-1])
            averaging_influence = summands - shares * summands.sum(-1, keepdims=True)
        if not self.transform_slope:
            return Linearised(value, gradient, averaging_influence)

        slope = self.transform_slope(summands.sum(-1))
        if averaging_influence is not None:
            averaging_influence = slope[:, None] * averaging_influence
        return Linearised(value, slope[:, None] * gradient, averaging_influence, inner=(slope, gradient))
