"""The true functions, and the functionals of them that need no sampling."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from ..core.numerics.differences import slope
from ..core.numerics.quadrature import jumps, panel_sums, refined, unit_rule
from ..core.objectives.density import MOST_MISSED
from ..core.sieves.additive import Points
from ..core.sieves.functionals import Functional
from ..errors import SimlabError
from ..expressions import Expression, Function
from ..expressions.graph import derivative
from ..fields import Array, Interval


@dataclass(frozen=True)
class TrueFunction:
    """An unknown function, normalised as the method normalises its estimate.

    That is ``factor * function(x + offset, ...) + shift + sum of tilts * arguments``.
    """

    function: Function
    spread: float  # of its first argument
    least: float  # of that argument, from which a density's cdf starts
    shift: float = 0.0
    factor: float = 1.0
    offset: float = 0.0
    tilts: tuple[float, ...] = ()
    stated: bool = True  # whether the function is the DGP's own, and not one derived from it
    support: Interval | None = None  # of a density, which is zero outside whatever its formula says

    def __call__(self, points: Points, order: int = 0, known: Array | None = None) -> Array:
        """`known` may hold the stated function's values at the points. At a kink, a slope is the mean of two.

        The order -1 gives a density's cdf.
        """
        x, *rest = points
        if self.support and order >= 0:
            inside = (self.support[0] <= x) & (x <= self.support[1])
            return np.where(inside, replace(self, support=None)(points, order, known), 0.0)
        if order < 0:
            least = self.least - self.offset
            width, (nodes, weights) = np.maximum(x - least, 0), unit_rule(256)
            return width * (self([least + width[..., None] * nodes]) @ weights)
        x = x + self.offset if self.offset else x
        with np.errstate(all="ignore"):
            if order == 0:
                values = self.function(x, *rest) if known is None or self.offset or not self.stated else known
                moved = self.shift + sum(a * b for a, b in zip(self.tilts, points, strict=False))
                return self.factor * values + moved
            if (exact := derivative(self.function, order)) is None:
                values = slope(lambda u: self.function(u, *rest), x, order, self.spread)
            elif x.ndim > 1:  # a sample, which hits no kink
                values = exact(x, *rest)
            else:
                values, left, right = (exact(x + side * self._step(x), *rest) for side in (0, -1, 1))
                values = np.where(
                    np.abs(right - left) > 1e-3 * (np.abs(left) + np.abs(right)), (left + right) / 2, values
                )
        return self.factor * values + sum(self.tilts[:1]) * (order == 1)

    def _step(self, x: Array) -> Array:
        return 1e-12 * self.spread + 4 * np.spacing(np.abs(x))

    def breaks(self, limits: Interval, order: int, rest: tuple[float, ...] = ()) -> tuple[Array, Array]:
        """Where a derivative jumps within the limits, and by how much, with the other arguments at `rest`."""
        edges = np.linspace(*limits, 1025)
        edges[1:-1] += (
            (edges[1] - edges[0]) / np.pi / 10
        )  # lest a round number, where jumps tend to be, is one
        formula = replace(self, support=None)
        with np.errstate(all="ignore"):
            return jumps(
                lambda x: formula([x[None], *(np.full((1, len(x)), z) for z in rest)], order)[0], edges
            )


def within_support(density: TrueFunction, draws: Array) -> TrueFunction:
    """A formula such as exp(-x) goes on where there are no draws, and is cut off at the roundest possible edge."""
    if not isinstance(density.function.body, Expression):  # Python may raise beyond the draws
        return density
    least, most = float(draws.min()), float(draws.max())
    nodes, weights = unit_rule(256)

    def is_possible(edge: float, last: float) -> bool:
        """Whether the draws could have missed the stretch between the two."""
        mass = abs(edge - last) * np.abs(density([last + (edge - last) * nodes])) @ weights
        return bool(draws.size * mass <= MOST_MISSED)

    def edge(last: float, side: int) -> float:
        if is_possible(last + side * (most - least), last):
            return side * np.inf
        coarsest = -int(np.ceil(np.log10(most - least or 1)))
        scales = 10.0 ** np.arange(coarsest, coarsest + 12)
        candidates = side * np.ceil(side * last * scales) / scales
        return next((float(x) for x in candidates if is_possible(x, last)), last)

    support = edge(least, -1), edge(most, 1)
    return density if np.isinf(support).all() else replace(density, support=support)


@lru_cache(256)
def refuse_breaks(truth: TrueFunction, needed: int, limits: Interval, rest: tuple[float, ...]) -> None:
    """Where a lower derivative jumps, the one of the `needed` order is infinite."""
    written = derivative(truth.function, 1) is not None
    for order in range(needed if written else min(needed, 1)):
        if len(places := truth.breaks(limits, order, rest)[0]):
            place = round(places[0] / truth.spread, 7) * truth.spread + 0.0
            raise SimlabError(
                f"the true function has a {'kink' if order else 'jump'} at {place:.4g}, "
                f"so it has no derivative of order {needed} there; choose another method.functional"
            )


def exact_value(functional: Functional, truth: TrueFunction) -> float:
    """Before its transform, of a functional at a point or over an interval."""
    weights, points = functional.rule({})
    if functional.edges is not None:
        return _integral(
            truth, functional.weight, functional.derivative, functional.power, tuple(functional.edges)
        )
    if functional.derivative:
        x, reach = float(points[0][0]), 1e-3 * truth.spread
        refuse_breaks(
            truth, functional.derivative, (x - reach, x + reach), tuple(float(z[0]) for z in points[1:])
        )
    return float((weights * truth(points, functional.derivative) ** functional.power).sum())


@lru_cache(256)
def _integral(
    truth: TrueFunction,
    weight: Callable[[Array], Array] | None,
    order: int,
    power: int,
    edges: tuple[float, ...],
) -> float:
    """A weighted derivative counts each jump at its weight, as an estimate's steep slope there does."""

    def integrand(x: Array) -> Array:
        return (weight(x) if weight else 1) * truth([x[None]], order)[0] ** power

    limits = edges[0], edges[-1]
    places, sizes = truth.breaks(limits, 0) if order else (np.empty(0), np.empty(0))
    if power > 1 or (len(places) and derivative(truth.function, 1) is None):
        refuse_breaks(truth, order, limits, ())
    panels = refined(integrand, np.union1d(edges, np.linspace(*limits, 257)), 1e-13)
    sums = panel_sums(integrand, panels)
    if np.abs(sums[np.diff(panels) < 1e-10 * np.ptp(limits)]).sum() > 1e-2 * np.abs(sums).sum():
        return np.inf  # the integrand has a pole
    return float(sums.sum() + (sizes * (weight(places) if weight else 1)).sum())
