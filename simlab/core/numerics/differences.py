"""Derivatives by differences, for the functions that a user writes in Python."""

from collections.abc import Callable

from ...fields import Array

# For each order: the step as a share of the spread, and 12 times the weights of the points so many steps away
_STENCILS = {
    1: (1e-4, {-2: 1, -1: -8, 1: 8, 2: -1}),
    2: (2e-3, {-2: -1, -1: 16, 0: -30, 1: 16, 2: -1}),
}


def central_difference(function: Callable[[Array], Array], x: Array, order: int, scale: float) -> Array:
    """Return the first or second derivative at x, by the five-point central difference. `scale` is the spread of x."""
    relative_step, weights = _STENCILS[order]
    step = relative_step * (scale or 1.0)
    first, *others = [weight * function(x + offset * step) for offset, weight in weights.items()]
    return sum(others, first) / (12 * step**order)
