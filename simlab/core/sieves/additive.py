"""Partially linear, additive indices: linear regressors plus sieve functions of one or more variables."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import combinations_with_replacement
from typing import Annotated, Any, Protocol

import numpy as np

from ...fields import Array, Interval, Range, Trait, traits
from ..numerics.linalg import combine
from .basis import Basis, Sieve

Points = Sequence[Array]  # one (m,) or (R, m) array per argument of a function


class Functions(Protocol):
    """Anything whose coefficients describe unknown functions."""

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        """A function at `points` or the sample, ``(R, m)``, and its gradient in `coef`, ``(R, k, m)``."""

    def breaks(self, function: int) -> Array:
        """Where a function of one variable may have a jump or a kink: ``(R, b)``."""


_SAMPLED = Trait("no method.roughness.over")


@dataclass(frozen=True)
class Roughness:
    """Which integrals a penalty adds up: squared derivatives of these orders, over this interval."""

    orders: tuple[Annotated[int, Range(0, 2)], ...] = (0, 1)
    over: Interval | None = None
    central: Annotated[float, Range(0.01, 1), _SAMPLED] = 1.0  # this share of the sample

    @property
    def offers(self) -> set[Trait]:
        return traits({_SAMPLED: not self.over})

    def limits(self, basis: Basis, x: Array) -> tuple[Array, Array]:
        if self.over:
            return np.full((len(x), 1), float(self.over[0])), np.full((len(x), 1), float(self.over[1]))
        if self.central == 1:
            return x.min(-1, keepdims=True), x.max(-1, keepdims=True)
        tail = (1 - self.central) / 2
        ends = basis.quantiles([tail, 1 - tail])
        return ends[:, :1], ends[:, 1:]


def tensor(factors: Sequence[Array]) -> Array:
    """Products of terms at common points: ``(R, k1, m), (R, k2, m), ... -> (R, k1 k2 ..., m)``."""
    return reduce(lambda a, b: (a[:, :, None] * b[:, None]).reshape(len(a), -1, a.shape[-1]), factors)


def count_terms(sieve: Sieve, dim: Any, variables: int, interactions: bool) -> Any:
    """The size of a sieve of several variables with `dim` terms in each: a number, or an array of them."""
    if sieve.combine != "total":
        return dim**variables if interactions else 1 + variables * (dim - 1)
    beyond = dim - 1 - (sieve.product_degree or dim - 1)
    beyond, count = beyond * (beyond > 0), 1
    for j in range(1, variables + 1):
        count = count * (dim - 1 - beyond + j) // j
    return count + variables * beyond


@cache
def _degrees(dim: int, variables: int, product_degree: int | None) -> Array:
    """Each term's degree in each variable: all products up to a total degree, and then pure powers."""
    found: list[tuple[int, ...]] = []
    for degree in range(dim):
        mixed = degree <= (product_degree or degree)
        own = range(variables)
        found += combinations_with_replacement(own, degree) if mixed else [(j,) * degree for j in own]
    return np.array([np.bincount(np.array(factors, int), minlength=variables) for factors in found])


@dataclass(frozen=True)
class Location:
    """A function whose level the model does not identify takes the value `level` at `anchor`."""

    anchor: tuple[float, ...] | None = None
    level: float = 0.0


@dataclass(frozen=True)
class Component:
    """One unknown function: a tensor product of one basis per argument, its terms of low degree, or a sum."""

    bases: tuple[Basis, ...]
    samples: tuple[Array, ...]
    location: Location
    interactions: bool = True

    @cached_property
    def size(self) -> int:
        first, anchored = self.bases[0], self.location.anchor is not None
        return count_terms(first.sieve, first.size, len(self.bases), self.interactions) - anchored

    def basis_values(self, points: Points | None = None, derivative: int = 0) -> Array:
        """``(R, size, m)`` at `points`, or at the sample. A derivative is taken in the first argument."""
        if points is None:
            if self.location.anchor is not None:
                return self._once(None, lambda: self._anchored(self._at_sample(), 0))
            return self._at_sample()
        orders = [derivative] + [0] * (len(self.bases) - 1)
        if any(x.ndim > 1 for x in points):
            return self.partials(points, orders)
        return self._once((derivative, *(x.tobytes() for x in points)), lambda: self.partials(points, orders))

    def _at_sample(self) -> Array:
        factors = [basis.sample() for basis in self.bases]
        if len(factors) > 1 and not self.interactions and self.bases[0].sieve.combine != "total":
            return np.concatenate([factors[0], *(x[:, 1:] for x in factors[1:])], 1)
        return self._combined(factors)

    def _once(self, key: Hashable, make: Callable[[], Array]) -> Array:
        if key not in self._known:
            self._known[key] = make()
        return self._known[key]

    @cached_property
    def _known(self) -> dict[Hashable, Array]:
        """Results, for the other models that hold this component."""
        return {}

    def partials(self, points: Points, orders: Sequence[int]) -> Array:
        """The terms, differentiated so often in each argument."""
        return self._anchored(self._at(points, orders), sum(orders))

    def penalty_root(self, roughness: Roughness) -> Array:
        """``(R, size, m)`` whose Gram matrix is the roughness penalty, with each argument's derivatives."""
        return self._once(roughness, lambda: self._penalty_root(roughness))

    def _penalty_root(self, roughness: Roughness) -> Array:
        pairs = zip(self.bases, self.samples, strict=True)
        rules = [basis.quadrature(*roughness.limits(basis, x)) for basis, x in pairs]
        mesh = np.indices([nodes.shape[-1] for nodes, _ in rules]).reshape(len(rules), -1)
        points = [nodes[:, index] for (nodes, _), index in zip(rules, mesh, strict=True)]
        weights = np.prod([weights[:, index] for (_, weights), index in zip(rules, mesh, strict=True)], 0)
        wanted = {tuple(order * row) for order in roughness.orders for row in np.eye(len(rules), dtype=int)}
        parts = [self.partials(points, orders) for orders in sorted(wanted)]
        return np.concatenate([part * np.sqrt(weights)[:, None] for part in parts], -1)

    def ridge_root(self) -> Array:
        """``(R, size, m)`` whose Gram matrix is the ridge penalty."""
        roots = [basis.ridge_root() for basis in self.bases]
        if len(roots) == 1 or (self.interactions and self.bases[0].sieve.combine != "total"):
            mesh = np.indices([basis.size for basis in self.bases]).reshape(len(roots), -1)
            root = tensor([own[..., index] for own, index in zip(roots, mesh, strict=True)])
        else:
            used = self._combined([np.abs(own).max(-1, keepdims=True) for own in roots])
            root = used * np.eye(used.shape[1])
        return root if self.location.anchor is None else root[:, 1:] - self._at_anchor[:, 1:] * root[:, :1]

    def _at(self, points: Points, orders: Sequence[int]) -> Array:
        return self._combined([b(x, int(d)) for b, x, d in zip(self.bases, points, orders, strict=True)])

    def _combined(self, factors: Sequence[Array]) -> Array:
        first = self.bases[0]
        if first.sieve.combine == "total":
            degrees = _degrees(first.size, len(factors), first.sieve.product_degree)
            terms = reduce(np.multiply, (f[:, own] for f, own in zip(factors, degrees.T, strict=True)))
            return terms if first.dims is None else terms * (degrees.sum(1) < first.dims[:, None])[..., None]
        if self.interactions or len(factors) == 1:
            return tensor(factors)
        constants = [factor[:, :1] for factor in factors]  # zero in a derivative
        parts = [tensor([*constants[:j], f[:, 1:], *constants[j + 1 :]]) for j, f in enumerate(factors)]
        return np.concatenate([tensor(constants), *parts], 1)

    def _anchored(self, values: Array, derivative: int) -> Array:
        if self.location.anchor is None:
            return values
        return values[:, 1:] if derivative else values[:, 1:] - self._at_anchor[:, 1:]

    @cached_property
    def _at_anchor(self) -> Array:
        return self._at([np.array([x], float) for x in self.location.anchor or ()], [0] * len(self.bases))


@dataclass(frozen=True)
class Additive:
    """``sum of coef * linear + sum of components``, with the linear coefficients first.

    The `linear` regressors are measured from their `origins`, which the first function makes up for.
    """

    linear: tuple[Array, ...]
    components: tuple[Component, ...]
    origins: tuple[float, ...] = ()

    @cached_property
    def size(self) -> int:
        return len(self.linear) + sum(component.size for component in self.components)

    def design(self) -> Array:
        """The regressors: ``(R, size, n)``."""
        parts = [x[:, None] for x in self.linear] + [
            component.basis_values() for component in self.components
        ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def basis_values(self, function: int, points: Points | None, derivative: int = 0) -> Array:
        """One function's terms, with zeros in the rows of all other coefficients: ``(R, size, m)``."""
        return self._padded(function, self.components[function].basis_values(points, derivative))

    def first_row(self, function: int) -> int:
        return len(self.linear) + sum(component.size for component in self.components[:function])

    def level(self, function: int) -> float:
        """The constant that the location constraints move into a function."""
        levels = [component.location.level for component in self.components]
        return levels[function] if self.components[function].location.anchor or function else -sum(levels)

    def breaks(self, function: int) -> Array:
        return self.components[function].bases[0].breaks()

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        terms = self.components[function].basis_values(points, derivative)
        return self._values(function, coef, terms, derivative), self._padded(function, terms)

    def values(self, function: int, coef: Array, points: Points, derivative: int) -> Array:
        """Without the gradient."""
        return self._values(
            function, coef, self.components[function].basis_values(points, derivative), derivative
        )

    def _values(self, function: int, coef: Array, terms: Array, derivative: int = 0) -> Array:
        own = coef[:, self.first_row(function) :][:, : terms.shape[1]]
        if self.origins and not function:
            own = own.copy()
            own[:, 0] -= (coef[:, : len(self.origins)] * self.origins).sum(-1)
        values = combine(own, terms)
        return values + level if not derivative and (level := self.level(function)) else values

    def at_sample(self, coef: Array, design: Array, function: int) -> Array:
        """A function's values, from a `design` that ends with the sieves' terms."""
        first = self.first_row(function) - self.size
        return self._values(function, coef, design[:, first : first + self.components[function].size or None])

    def penalty_root(
        self, roughness: Roughness, weights: Sequence[float], ridge: float = 0.0
    ) -> Array | None:
        """``(R, size, m)`` whose Gram matrix is the weighted sum of the functions' penalties, if any."""
        parts = [
            self._padded(j, np.sqrt(weight) * component.penalty_root(roughness))
            for j, (component, weight) in enumerate(zip(self.components, weights, strict=True))
            if weight and roughness.orders
        ]
        parts += [
            self._padded(j, np.sqrt(ridge) * x.ridge_root()) for j, x in enumerate(self.components) if ridge
        ]
        return np.concatenate(parts, -1) if parts else None

    def _padded(self, function: int, terms: Array) -> Array:
        if terms.shape[1] == self.size:
            return terms
        start = self.first_row(function)
        padded = np.zeros((len(terms), self.size, terms.shape[-1]))
        padded[:, start : start + terms.shape[1]] = terms
        for j, origin in enumerate(() if function else self.origins):
            padded[:, j] = -origin * terms[:, 0]
        return padded
