"""Real-valued features of a model: what a study estimates and tests."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from .additive import Model, Points
from .fields import Array
from .linalg import project
from .optimise import slope


@dataclass(frozen=True)
class Linearised:
    """A target at given coefficients."""

    value: Array  # (R,)
    gradient: Array  # (R, k)
    sampling: Array | None = None  # (R, n): the influence of averaging over the sample


@dataclass(frozen=True)
class Coefficient:
    """A finite-dimensional parameter, at this position among the coefficients."""

    position: int
    linear = True

    def linearise(self, model: Model | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        gradient = np.zeros(coef.shape)
        gradient[:, self.position] = 1
        return Linearised(coef[:, self.position], gradient)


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
    weight: Callable[[Array], Array] | None = None
    transform: Callable[[Array], Array] | None = None

    @property
    def linear(self) -> bool:
        return self.power == 1 and self.transform is None

    def rule(self, data: Mapping[str, Array]) -> tuple[Array, Points]:
        """The weights and points to sum over."""
        if self.nodes:
            weights, points = self.nodes
        else:
            points = [data[name] for name in self.arguments]
            weights = np.full(points[0].shape[-1], 1 / points[0].shape[-1])
        return weights * self.weight(points[0]) if self.weight else weights, points

    def value(self, weights: Array, values: Array) -> Array:
        total = (weights * values**self.power).sum(-1)
        return self.transform(total) if self.transform else total

    def linearise(self, model: Model | None, coef: Array, data: Mapping[str, Array]) -> Linearised:
        assert model is not None
        weights, points = self.rule(data)
        values, gradients = model.evaluate(self.function, coef, points, self.derivative)
        parts = weights * values**self.power
        outer = slope(self.transform, parts.sum(-1))[:, None] if self.transform else 1.0
        gradient = outer * project(gradients, self.power * weights * values ** (self.power - 1))
        sampling = None if self.nodes else outer * (parts - parts.mean(-1, keepdims=True))
        return Linearised(self.value(weights, values), gradient, sampling)


Target = Coefficient | Functional
