"""The true functions and parameters against which a method is scored.

There are three parts:

- `TrueFunction` is one function with its derivatives, and `TrueValues` holds all functions and parameters.
- `exact_value` gives a functional that needs no sampling: a value or a derivative at a point, or an integral.
  Averages over the regressors are in `population`.
- `renormalised` renormalises the true values. A model such as ``g(theta * x)`` identifies its unknowns only up to a
  location or a scale, which the method pins down. The truth must be pinned down in the same way.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache, partial
from typing import Any

import numpy as np

from ..core.numerics.differences import central_difference
from ..core.numerics.gauss_newton import gauss_newton
from ..core.numerics.quadrature import jumps, panel_sums, refined, unit_rule
from ..core.objectives.density import MOST_MISSED
from ..core.sieves.additive import Location, Points
from ..core.sieves.functionals import Functional
from ..errors import SimlabError
from ..expressions import Expression, Function
from ..expressions.graph import derivative
from ..fields import Array, Interval


@dataclass(frozen=True)
class TrueFunction:
    """An unknown function's true value, normalised as the method normalises its estimate::

        h(x, z, ...) = factor * function(x + offset, z, ...) + shift + tilts . (x, z, ...)

    Attributes
    ----------
    function : an expression, or Python.
    spread : the scale of its first argument, which sets the size of small steps.
    least : the least value of that argument, from which a density's cdf starts.
    stated : whether `function` is the DGP's own, and not one that was derived from it.
    support : that of a density, which is zero outside whatever its formula says.
    """

    function: Function
    spread: float
    least: float
    shift: float = 0.0
    factor: float = 1.0
    offset: float = 0.0
    tilts: tuple[float, ...] = ()
    stated: bool = True
    support: Interval | None = None

    def __call__(self, points: Points, order: int = 0, known: Array | None = None) -> Array:
        """Return h, or its derivative of some order in the first argument. The order -1 gives a density's cdf.

        `points` has an array for each argument. `known` may hold the stated function's values there.
        """
        x = points[0]
        if order < 0:
            return self._cdf(x)
        with np.errstate(all="ignore"):
            values = self._derivative(points, order) if order else self._level(points, known)
        if self.support:
            low, high = self.support
            return np.where((low <= x) & (x <= high), values, 0.0)
        return values

    def breaks(self, limits: Interval, order: int, rest: tuple[float, ...] = ()) -> tuple[Array, Array]:
        """Return where a derivative jumps within the limits, and by how much, with the other arguments at `rest`."""
        edges = np.linspace(*limits, 1025)
        edges[1:-1] += (edges[1] - edges[0]) / np.pi / 10  # off the round numbers, where jumps tend to be
        formula = replace(self, support=None)

        def along_first(x: Array) -> Array:
            others = [np.full((1, len(x)), value) for value in rest]
            return formula([x[None], *others], order)[0]

        with np.errstate(all="ignore"):
            return jumps(along_first, edges)

    def _level(self, points: Points, known: Array | None) -> Array:
        if known is not None and self.stated and not self.offset:
            values = known
        else:
            values = self.function(*self._with_offset(points))
        tilt = sum(coefficient * argument for coefficient, argument in zip(self.tilts, points, strict=False))
        return self.factor * values + (self.shift + tilt)

    def _derivative(self, points: Points, order: int) -> Array:
        """Exact for an expression, and by differences for Python. At a kink it is the mean of the two sides."""
        x, *rest = self._with_offset(points)
        exact = derivative(self.function, order)
        if exact is None:
            values = central_difference(lambda u: self.function(u, *rest), x, order, self.spread)
        elif x.ndim > 1:  # a sample, which hits no kink
            values = exact(x, *rest)
        else:
            step = 1e-12 * self.spread + 4 * np.spacing(np.abs(x))
            left = exact(x - step, *rest)
            right = exact(x + step, *rest)
            at_kink = np.abs(right - left) > 1e-3 * (np.abs(left) + np.abs(right))
            values = np.where(at_kink, (left + right) / 2, exact(x, *rest))
        tilt = self.tilts[0] if self.tilts and order == 1 else 0.0
        return self.factor * values + tilt

    def _cdf(self, x: Array) -> Array:
        nodes, weights = unit_rule(256)
        start = self.least - self.offset
        width = np.maximum(x - start, 0)
        return width * (self([start + width[..., None] * nodes]) @ weights)

    def _with_offset(self, points: Points) -> Points:
        return [points[0] + self.offset, *points[1:]] if self.offset else points


@dataclass(frozen=True)
class TrueValues:
    """The true values of all that a model estimates, by name. `parameters` includes the linear coefficients."""

    parameters: Mapping[str, float]
    functions: Mapping[str, TrueFunction]

    def callables(self) -> dict[str, Callable[..., Array]]:
        """Return the functions as a written expression calls them: ``h(x, z, order=0)``."""

        def call(function: TrueFunction, *points: Array, order: int = 0) -> Array:
            return function(points, order)

        return {name: partial(call, function) for name, function in self.functions.items()}

    def gaps(self, locations: Sequence[Location]) -> Array:
        """Return how far each anchored function is from its level. There is a location for each function in turn."""
        pairs = zip(self.functions.values(), locations, strict=False)
        return np.array(
            [
                _at_anchor(function, location) - location.level
                for function, location in pairs
                if location.anchor
            ]
        )

    def with_function(self, name: str, function: TrueFunction) -> "TrueValues":
        """Return these values with one function replaced."""
        return replace(self, functions={**self.functions, name: function})

    def shifted(self, name: str, shift: float) -> "TrueValues":
        """Return these values with a constant added to one function."""
        function = self.functions[name]
        return self.with_function(name, replace(function, shift=function.shift + shift))


def _at_anchor(function: TrueFunction, location: Location) -> float:
    return float(function([np.array(coordinate) for coordinate in location.anchor or ()]))


def within_support(density: TrueFunction, draws: Array) -> TrueFunction:
    """Return a density that is zero where its variable has no draws.

    A formula such as exp(-x) goes on below zero. It is cut off at the roundest number beyond the last draw which
    the draws could have failed to reach by chance. A tail that merely thins out is left alone.
    """
    if not isinstance(density.function.body, Expression):  # Python may raise beyond the draws
        return density
    least, most = float(draws.min()), float(draws.max())
    nodes, weights = unit_rule(256)

    def could_be_missed(last_draw: float, edge: float) -> bool:
        """Whether the formula expects so few draws between the two that there may well be none."""
        mass = abs(edge - last_draw) * np.abs(density([last_draw + (edge - last_draw) * nodes])) @ weights
        return bool(draws.size * mass <= MOST_MISSED)

    def edge_beyond(last_draw: float, side: int) -> float:
        if could_be_missed(last_draw, last_draw + side * (most - least)):
            return side * np.inf
        fewest_digits = -int(np.ceil(np.log10(most - least or 1)))
        for scale in 10.0 ** np.arange(fewest_digits, fewest_digits + 12):
            rounded_outwards = side * np.ceil(side * last_draw * scale) / scale
            if could_be_missed(last_draw, rounded_outwards):
                return float(rounded_outwards)
        return last_draw

    support = edge_beyond(least, -1), edge_beyond(most, 1)
    return density if np.isinf(support).all() else replace(density, support=support)


# Functionals that need no sampling


def exact_value(functional: Functional, truth: TrueFunction) -> float:
    """Return the true value of a functional at a point or over an interval, before its transform."""
    order = functional.derivative
    if functional.edges is not None:
        return _integral(truth, functional.weight, order, functional.power, tuple(functional.edges))
    weights, points = functional.rule({})
    if order:
        x, *rest = (float(argument[0]) for argument in points)
        reach = 1e-3 * truth.spread
        refuse_breaks(truth, order, (x - reach, x + reach), tuple(rest))
    return float((weights * truth(points, order) ** functional.power).sum())


@lru_cache(256)
def refuse_breaks(truth: TrueFunction, needed: int, limits: Interval, rest: tuple[float, ...]) -> None:
    """Refuse a derivative of the `needed` order if a lower one jumps within the limits, which makes it infinite.

    In a Python function only jumps are sought, and no kinks, as its derivatives are differences.
    """
    orders = needed if _has_exact_derivatives(truth) else min(needed, 1)
    for order in range(orders):
        places, _ = truth.breaks(limits, order, rest)
        if len(places):
            place = round(places[0] / truth.spread, 7) * truth.spread + 0.0
            raise SimlabError(
                f"the true function has a {'kink' if order else 'jump'} at {place:.4g}, "
                f"so it has no derivative of order {needed} there; choose another method.functional"
            )


def _has_exact_derivatives(truth: TrueFunction) -> bool:
    return derivative(truth.function, 1) is not None


@lru_cache(256)
def _integral(
    truth: TrueFunction,
    weight: Callable[[Array], Array] | None,
    order: int,
    power: int,
    edges: tuple[float, ...],
) -> float:
    """The integral of ``weight * (derivative of h)^power`` from the first edge to the last.

    It uses Gauss-Legendre panels, which are halved where they disagree. The integral of a derivative counts each
    jump of h at its weight, as an estimate's steep slope there does.
    """

    def weight_at(x: Array) -> Array | int:
        return weight(x) if weight else 1

    def integrand(x: Array) -> Array:
        return weight_at(x) * truth([x[None]], order)[0] ** power

    limits = edges[0], edges[-1]
    jump_places, jump_sizes = truth.breaks(limits, 0) if order else (np.empty(0), np.empty(0))
    if power > 1 or (len(jump_places) and not _has_exact_derivatives(truth)):
        refuse_breaks(truth, order, limits, ())
    panels = refined(integrand, np.union1d(edges, np.linspace(*limits, 257)), 1e-13)
    sums = panel_sums(integrand, panels)
    is_narrow = np.diff(panels) < 1e-10 * np.ptp(limits)
    if np.abs(sums[is_narrow]).sum() > 1e-2 * np.abs(sums).sum():
        return np.inf  # the integrand has a pole
    return float(sums.sum() + (jump_sizes * weight_at(jump_places)).sum())


# Normalisation

Expressions = Callable[[TrueValues], Array]
"""A model's written expressions at some true values, on rows of the pilot: ``(expressions, rows)``."""


def renormalised(
    start: TrueValues, expressions: Expressions, wanted: Array, locations: Sequence[Location] | None
) -> TrueValues | None:
    """Return values near `start` at which the expressions are the `wanted` ones, and functions at their `locations`.

    Such values describe the same model under the method's normalisation. They are sought by least squares, over
    the parameters and ever more of each function's shift, factor, offset and tilts, and the simplest change that
    fits to rounding is taken. Without `locations` only the parameters move. The result is None if nothing fits.
    """
    anchors = locations or ()
    expression_scale = _scale(start, expressions) * np.sqrt(wanted.size)
    gap_scale = np.abs(start.gaps(anchors)).max(initial=0) or 1.0
    tolerance = 1e-8 + 1e-13 * np.abs(wanted / expression_scale).max() * np.sqrt(wanted.size)

    def misfit(values: TrueValues) -> Array:
        in_expressions = (expressions(values) - wanted) / expression_scale
        return np.concatenate([in_expressions.ravel(), values.gaps(anchors) / gap_scale])

    if np.linalg.norm(misfit(start)) < tolerance:
        return start
    attempts: list[tuple[TrueValues, tuple[str, ...]]] = [(start, ())]
    if locations is not None:
        attempts = [
            (start, ("shift",)),
            (_scaled_to_levels(start, locations), ("factor",)),
            (start, ("shift", "factor")),
            (start, ("shift", "offset")),
            (start, ("shift", "tilts")),
            (start, ("shift", "factor", "offset", "tilts")),
        ]
    for first_guess, free_fields in attempts:
        values = _least_misfit(first_guess, free_fields, misfit)
        if np.linalg.norm(misfit(values)) < tolerance:
            return values
    return None


def _scale(values: TrueValues, expressions: Expressions) -> Array:
    """The standard deviation of each expression, ``(expressions, 1)``.

    Where the noise is small, a function's part in an expression varies more than the whole does, and counts instead.
    """
    at_values = expressions(values)
    scale = at_values.std(-1, keepdims=True)
    for name, function in values.functions.items():
        enlarged = values.with_function(name, replace(function, factor=1.001 * function.factor))
        scale = np.fmax(scale, 1000 * (expressions(enlarged) - at_values).std(-1, keepdims=True))
    return np.where(scale > 0, scale, 1)


def _scaled_to_levels(values: TrueValues, locations: Sequence[Location]) -> TrueValues:
    """The values with each anchored function multiplied so as to take its level, unless it is zero there."""
    functions = dict(values.functions)
    for (name, function), location in zip(values.functions.items(), locations, strict=True):
        level = _at_anchor(function, location) if location.anchor else 0.0
        if level:
            functions[name] = replace(function, factor=location.level / level)
    return TrueValues(values.parameters, functions)


def _least_misfit(
    start: TrueValues, fields: Sequence[str], misfit: Callable[[TrueValues], Array]
) -> TrueValues:
    """Minimise the squared misfit over the parameters and these `fields` of each function, by Gauss-Newton."""
    count = len(start.parameters)
    for truth in start.functions.values():
        count += sum(len(truth.function.arguments) if field == "tilts" else 1 for field in fields)
    if not count:
        return start

    def residuals(moves: Array) -> Array:
        """``(1, count) -> (1, N)``, since the search works on a batch."""
        return misfit(_moved(start, moves[0], fields))[None]

    # The unknowns have no common unit, so tune each one's step until it changes the misfit by about 1e-5.
    no_move = np.zeros((1, count))
    at_start = residuals(no_move)
    steps = np.full(count, 1e-6)
    for _ in range(3):
        changes = np.array([np.linalg.norm(residuals(step[None]) - at_start) for step in np.diag(steps)])
        steps *= np.where(np.isfinite(changes), np.clip(1e-5 / (changes + 1e-300), 1e-6, 1e4), 1e-6)

    def jacobian(moves: Array) -> Array:
        differences = [residuals(moves + step) - residuals(moves - step) for step in np.diag(steps)]
        return np.stack(differences, 1) / (2 * steps[:, None])

    solution = gauss_newton(residuals, jacobian, no_move, steps=40)
    return _moved(start, solution.coef[0], fields)


def _moved(values: TrueValues, moves: Array, fields: Sequence[str]) -> TrueValues:
    """The values after some moves: first one for each parameter, and then those of each function's `fields`."""
    remaining = iter(moves.tolist())
    parameters = {name: value + next(remaining) for name, value in values.parameters.items()}
    functions = {}
    for name, truth in values.functions.items():
        changes: dict[str, Any] = {}
        for field in fields:
            if field == "tilts":
                changes[field] = tuple(next(remaining) for _ in truth.function.arguments)
            else:
                changes[field] = getattr(truth, field) + next(remaining)
        functions[name] = replace(truth, **changes)
    return TrueValues(parameters, functions)
