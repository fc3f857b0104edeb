"""From the terms of one variable to the functions of a model, fitted to a batch of samples.

A `Component` is one unknown function. With several arguments, `Sieve.combine` says which products of terms it has:

tensor
    All of them: dim^d terms for d arguments.
additive
    None: the constant, and each argument's other terms.
total
    Those whose degrees add up to less than dim. For a piecewise sieve this is the default, and there they add up to
    `degree` or less in each cell.

An `Additive` is the whole index ``theta'x + h_1 + h_2 + ...``. It lays out the k coefficients, the linear ones first,
and gives the design matrix, each function's values and gradient at any points, and the root of the penalty.

Only one function can hold the model's constant. Each of the others has a `Location`: its constant is left out, and its
other terms are shifted to be zero at an anchor.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from itertools import combinations_with_replacement
from math import comb, isnan, prod
from typing import Annotated, Any, Protocol

import numpy as np

from ...fields import Array, Interval, Range, Trait, traits
from ..numerics.linalg import combine
from .basis import Basis, Sieve

Points = Sequence[Array]  # one (m,) or (R, m) array for each argument of a function

_SAMPLED = Trait("no method.roughness.over")


class Functions(Protocol):
    """Anything whose coefficients describe unknown functions, as an `Additive` does."""

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        """Return a function at `points` or at the sample, ``(R, m)``, and its gradient in `coef`, ``(R, k, m)``."""

    def breaks(self, function: int) -> Array:
        """Return the places, ``(R, b)``, where a function of one variable may have a jump or a kink."""


@dataclass(frozen=True)
class Location:
    """The normalisation of a function whose level the model does not identify: it equals `level` at `anchor`."""

    anchor: tuple[float, ...] | None = None
    level: float = 0.0


@dataclass(frozen=True)
class Roughness:
    """The keys `method.roughness`. The penalty b'Kb is a sum of integrals of squared derivatives.

    Attributes
    ----------
    orders : of those derivatives.
    over : the interval of the integrals.
    central : without `over`, the interval holds this central share of the sample.
    """

    orders: tuple[Annotated[int, Range(0, 2)], ...] = (0, 1)
    over: Interval | None = None
    central: Annotated[float, Range(0.01, 1), _SAMPLED] = 1.0

    @property
    def offers(self) -> set[Trait]:
        return traits({_SAMPLED: not self.over})

    def limits(self, basis: Basis, x: Array) -> tuple[Array, Array]:
        """Return the interval's ends, both ``(R, 1)``, for the variable x that the `basis` was fitted to."""
        if self.over:
            low, high = self.over
            return np.full((len(x), 1), float(low)), np.full((len(x), 1), float(high))
        if self.central == 1:
            return x.min(-1, keepdims=True), x.max(-1, keepdims=True)
        tail = (1 - self.central) / 2
        ends = basis.quantiles([tail, 1 - tail])
        return ends[:, :1], ends[:, 1:]


@dataclass(frozen=True)
class Component:
    """The terms of one unknown function.

    Attributes
    ----------
    bases : the terms in each argument.
    samples : each argument's ``(R, n)`` values.
    interactions : whether it is a tensor product, unless the sieve combines by total degree.
    """

    bases: tuple[Basis, ...]
    samples: tuple[Array, ...]
    location: Location
    interactions: bool = True

    @cached_property
    def size(self) -> int:
        """The number of its coefficients."""
        first = self.bases[0]
        terms = count_terms(first.sieve, first.size, len(self.bases), self.interactions)
        return terms if self.location.anchor is None else terms - 1

    def basis_values(self, points: Points | None = None, derivative: int = 0) -> Array:
        """Return the terms, ``(R, size, m)``, at `points` or at the sample. A derivative is in the first argument."""
        if points is not None:
            return self.partials(points, [derivative] + [0] * (len(self.bases) - 1))
        return self._at_sample() if self.location.anchor is None else self._anchored_at_sample

    def on_grid(self, points: Points, derivative: int) -> Array:
        """Return `basis_values` at a curve's points. The latest are kept for the other cells that have this sieve."""
        key = derivative, *(x.tobytes() for x in points)
        if key not in self._latest_grid:
            self._latest_grid.clear()
            self._latest_grid[key] = self.basis_values(points, derivative)
        return self._latest_grid[key]

    @cached_property
    def _latest_grid(self) -> dict[Hashable, Array]:
        return {}

    def partials(self, points: Points, orders: Sequence[int]) -> Array:
        """Return the terms at `points`, differentiated so often in each argument."""
        return self._anchored(self._at(points, orders), sum(orders))

    def penalty_root(self, roughness: Roughness) -> Array:
        """Return L, ``(R, size, m)``, such that LL' is the roughness K, with the derivatives in each argument.

        Its columns are the derivatives at the nodes of a quadrature rule, times the roots of the weights.
        It is kept for the cells that differ in the penalty's weight or in another function.
        """
        if roughness not in self._penalty_roots:
            self._penalty_roots[roughness] = self._penalty_root(roughness)
        return self._penalty_roots[roughness]

    @cached_property
    def _penalty_roots(self) -> dict[Roughness, Array]:
        return {}

    def _penalty_root(self, roughness: Roughness) -> Array:
        rules = [
            basis.quadrature(*roughness.limits(basis, x))
            for basis, x in zip(self.bases, self.samples, strict=True)
        ]
        mesh = _mesh([nodes.shape[-1] for nodes, _ in rules])
        points, weights = [], []
        for (nodes, node_weights), index in zip(rules, mesh, strict=True):
            points.append(nodes[:, index])
            weights.append(node_weights[:, index])
        root_weights = np.sqrt(np.prod(weights, 0))[:, None]

        arguments = np.eye(len(self.bases), dtype=int)
        derivatives = {tuple(order * argument) for order in roughness.orders for argument in arguments}
        return np.concatenate(
            [self.partials(points, orders) * root_weights for orders in sorted(derivatives)], -1
        )

    def ridge_root(self) -> Array:
        """Return L, ``(R, size, m)``, such that |L'b|^2 is the sum of the squared coefficients that a ridge shrinks."""
        roots = [basis.ridge_root() for basis in self.bases]
        if len(roots) == 1 or self._is_tensor:
            mesh = _mesh([basis.size for basis in self.bases])
            root = tensor([factor[..., index] for factor, index in zip(roots, mesh, strict=True)])
        else:
            in_use = self._combined([np.abs(factor).max(-1, keepdims=True) for factor in roots])
            root = in_use * np.eye(in_use.shape[1])
        if self.location.anchor is None:
            return root
        return root[:, 1:] - self._at_anchor[:, 1:] * root[:, :1]

    @property
    def _is_total(self) -> bool:
        return _is_total(self.bases[0].sieve, self.interactions)

    @property
    def _is_tensor(self) -> bool:
        return self.interactions and not self._is_total

    def _at(self, points: Points, orders: Sequence[int]) -> Array:
        """Return the terms before any anchor is applied."""
        factors = [basis(x, int(order)) for basis, x, order in zip(self.bases, points, orders, strict=True)]
        return self._combined(factors)

    def _at_sample(self) -> Array:
        factors = [basis.sample() for basis in self.bases]
        if len(factors) == 1 or self._is_tensor or self._is_total:
            return self._combined(factors)
        return np.concatenate([factors[0], *(factor[:, 1:] for factor in factors[1:])], 1)

    @cached_property
    def _anchored_at_sample(self) -> Array:
        return self._anchored(self._at_sample(), 0)

    def _combined(self, factors: Sequence[Array]) -> Array:
        """Return the function's terms from those of each argument, at common points."""
        if self._is_total:
            return self._by_total_degree(factors)
        if self.interactions or len(factors) == 1:
            return tensor(factors)
        # An argument's terms are multiplied by the others' constants, which are zero in a derivative.
        constants = [factor[:, :1] for factor in factors]
        terms = [tensor(constants)]
        for j, factor in enumerate(factors):
            terms.append(tensor([*constants[:j], factor[:, 1:], *constants[j + 1 :]]))
        return np.concatenate(terms, 1)

    def _by_total_degree(self, factors: Sequence[Array]) -> Array:
        first = self.bases[0]
        if first.jumps:
            return _within_cells(factors, first.sieve.degree)
        degrees = _degrees(first.size, len(factors), first.sieve.product_degree)
        terms = reduce(np.multiply, (factor[:, degrees[:, j]] for j, factor in enumerate(factors)))
        if first.dims is None:
            return terms
        in_use = degrees.sum(1) < first.dims[:, None]
        return terms * in_use[..., None]

    def _anchored(self, values: Array, derivative: int) -> Array:
        """Leave out the constant of an anchored function, and make its other terms zero at the anchor."""
        if self.location.anchor is None:
            return values
        return values[:, 1:] if derivative else values[:, 1:] - self._at_anchor[:, 1:]

    @cached_property
    def _at_anchor(self) -> Array:
        return self._at([np.array([x], float) for x in self.location.anchor or ()], [0] * len(self.bases))


@dataclass(frozen=True)
class LineComponent(Component):
    """A function of several variables that is pinned along a whole line, as ``g(a, x) = 0`` for every x.

    Its anchor is NaN in all arguments but one. That argument's terms are anchored before the tensor product is taken.
    """

    @property
    def _axis(self) -> int:
        return next(j for j, x in enumerate(self.location.anchor or ()) if not isnan(x))

    @property
    def size(self) -> int:
        sizes = [basis.size for basis in self.bases]
        sizes[self._axis] -= 1
        return prod(sizes)

    def _combined(self, factors: Sequence[Array]) -> Array:
        axis = self._axis
        at_anchor = self.bases[axis](np.array(self.location.anchor)[axis : axis + 1])
        anchored = factors[axis][:, 1:] - at_anchor[:, 1:] * factors[axis][:, :1]
        return tensor([*factors[:axis], anchored, *factors[axis + 1 :]])

    def _anchored(self, values: Array, derivative: int) -> Array:
        return values


def tensor(factors: Sequence[Array]) -> Array:
    """Return all products of terms at common points: ``(R, k1, m), (R, k2, m), ... -> (R, k1 k2 ..., m)``."""
    products = factors[0]
    for factor in factors[1:]:
        products = (products[:, :, None] * factor[:, None]).reshape(len(products), -1, products.shape[-1])
    return products


def _mesh(sizes: Sequence[int]) -> Array:
    """Return all combinations of indices below these sizes, with one row for each size."""
    return np.indices(sizes).reshape(len(sizes), -1)


def _is_total(sieve: Sieve, interactions: bool) -> bool:
    return sieve.combine == "total" or (sieve.combine == "auto" and interactions and sieve.family.jumps)


def _within_cells(factors: Sequence[Array], degree: int) -> Array:
    """Return the products of piecewise terms whose degrees add up to `degree` or less."""
    if len(factors) == 1:
        return factors[0]
    order = degree + 1
    first_terms = (
        order * _mesh([factors[0].shape[1] // order] * len(factors)).T
    )  # of each cell, in each variable
    positions = (first_terms[:, None] + _degrees(order, len(factors), None)).reshape(-1, len(factors))
    products = np.empty((len(factors[0]), len(positions), factors[0].shape[-1]))
    for term, places in enumerate(positions):
        *others, last = (x[:, j] for x, j in zip(factors, places, strict=True))
        np.multiply(reduce(np.multiply, others), last, out=products[:, term])
    return products


def count_terms(sieve: Sieve, dim: Any, variables: int, interactions: bool) -> Any:
    """Return the size of a sieve with `dim` terms in each of several variables. `dim` is a number or an array."""
    if not _is_total(sieve, interactions):
        return dim**variables if interactions else 1 + variables * (dim - 1)
    if sieve.family.jumps:
        return (dim // (sieve.degree + 1)) ** variables * comb(sieve.degree + variables, variables)
    degree = dim - 1
    excess = degree - (sieve.product_degree or degree)
    pure_powers = (excess + abs(excess)) // 2  # max(excess, 0), for Python's integers and for arrays alike
    products = (
        1  # becomes the binomial coefficient of the products' degree plus the variables, over the variables
    )
    for j in range(1, variables + 1):
        products = products * (degree - pure_powers + j) // j
    return products + variables * pure_powers


@cache
def _degrees(dim: int, variables: int, product_degree: int | None) -> Array:
    """Return each term's degree in each variable: all products up to `product_degree`, and then pure powers."""
    monomials: list[tuple[int, ...]] = []  # each lists its variables, with repeats
    for degree in range(dim):
        if product_degree is None or degree <= product_degree:
            monomials += combinations_with_replacement(range(variables), degree)
        else:
            monomials += [(j,) * degree for j in range(variables)]
    return np.array([np.bincount(np.array(monomial, int), minlength=variables) for monomial in monomials])


@dataclass(frozen=True)
class Additive:
    """The index ``theta'x + h_1 + h_2 + ...``, with its coefficients in that order. Functions are numbered from 0.

    Attributes
    ----------
    linear : the ``(R, n)`` linear regressors, less their origins.
    components : the functions.
    origins : of the linear regressors, if any is not zero. The first function's constant makes up for them.
    transform : weights the design, and sweeps any effects out of it. The functions' values stay as they are.
    """

    linear: tuple[Array, ...]
    components: tuple[Component, ...]
    origins: tuple[float, ...] = ()
    transform: Callable[[Array], Array] | None = None

    @cached_property
    def size(self) -> int:
        """k, the number of all coefficients."""
        return len(self.linear) + sum(component.size for component in self.components)

    def first_row(self, function: int) -> int:
        """Return the position of a function's first coefficient."""
        return len(self.linear) + sum(component.size for component in self.components[:function])

    def positions(self, function: int) -> slice:
        """Return the positions of all of a function's coefficients."""
        first = self.first_row(function)
        return slice(first, first + self.components[function].size)

    def design(self) -> Array:
        """Return X, ``(R, k, n)``, as it enters a regression."""
        return self.transform(self.terms()) if self.transform else self.terms()

    def index(self, coef: Array) -> Array:
        """Return the linear terms plus the functions at the sample, ``(R, n)``."""
        return combine(coef, self.terms()) + sum(map(self.level, range(len(self.components))))

    def terms(self) -> Array:
        """Return X as it was observed."""
        parts = [x[:, None] for x in self.linear]
        parts += [component.basis_values() for component in self.components]
        return parts[0] if len(parts) == 1 else np.concatenate(parts, 1)

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        """Return a function's `values` and its `basis_values`, which are their gradient in `coef`."""
        terms = self.components[function].basis_values(points, derivative)
        return self._values(function, coef, terms, derivative), self._padded(function, terms)

    def values(self, function: int, coef: Array, points: Points, derivative: int) -> Array:
        """Return a function or its derivative at `points`, ``(R, m)``."""
        terms = self.components[function].on_grid(points, derivative)
        return self._values(function, coef, terms, derivative)

    def basis_values(self, function: int, points: Points | None, derivative: int = 0) -> Array:
        """Return one function's terms among all k coefficients, ``(R, k, m)``."""
        return self._padded(function, self.components[function].basis_values(points, derivative))

    def at_sample(self, coef: Array, design: Array, function: int) -> Array:
        """Return a function at the sample, ``(R, n)``, from a `design` that ends with the sieves' terms."""
        first = design.shape[1] - self.size + self.first_row(function)
        return self._values(function, coef, design[:, first : first + self.components[function].size])

    def level(self, function: int) -> float:
        """Return the constant that is added to a function: its level, or for a free first one minus all levels."""
        location = self.components[function].location
        if function == 0 and not location.anchor:
            return -sum(component.location.level for component in self.components)
        return location.level

    def breaks(self, function: int) -> Array:
        return self.components[function].bases[0].breaks()

    def penalty_root(
        self, roughness: Roughness, weights: Sequence[float], ridge: float = 0.0
    ) -> Array | None:
        """Return L, ``(R, k, m)``, or None if nothing is penalised.

        LL' is the sum of each function's roughness times its entry of `weights`, and of its ridge times `ridge`.
        """
        roots = []
        for j, (component, weight) in enumerate(zip(self.components, weights, strict=True)):
            if weight and roughness.orders:
                roots.append(self._padded(j, np.sqrt(weight) * component.penalty_root(roughness)))
        if ridge:
            for j, component in enumerate(self.components):
                roots.append(self._padded(j, np.sqrt(ridge) * component.ridge_root()))
        return np.concatenate(roots, -1) if roots else None

    def _values(self, function: int, coef: Array, terms: Array, derivative: int = 0) -> Array:
        sieve_coef = coef[:, self.positions(function)]
        if self.origins and function == 0:
            sieve_coef = sieve_coef.copy()
            sieve_coef[:, 0] -= (coef[:, : len(self.origins)] * self.origins).sum(-1)
        values = combine(sieve_coef, terms)
        level = 0.0 if derivative else self.level(function)
        return values + level if level else values

    def _padded(self, function: int, terms: Array) -> Array:
        """Extend a function's terms to all k coefficients. The others get zeros, but for any origins."""
        if terms.shape[1] == self.size:
            return terms
        padded = np.zeros((len(terms), self.size, terms.shape[-1]))
        padded[:, self.positions(function)] = terms
        if function == 0:
            for j, origin in enumerate(self.origins):
                padded[:, j] = -origin * terms[:, 0]
        return padded
