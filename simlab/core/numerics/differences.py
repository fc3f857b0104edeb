"""Derivatives by differences, for the functions that a user writes in Python."""

from collections.abc import Callable

from ...fields import Array


def slope(function: Callable[[Array], Array], x: Array, order: int, scale: float) -> Array:
    """The first or second derivative, from five points. `scale` is the spread of x."""
    step = (1e-4 if order == 1 else 2e-3) * (scale or 1.0)
    stencil = (1, -8, 0, 8, -1) if order == 1 else (-1, 16, -30, 16, -1)
    parts = [c * function(x + (j - 2) * step) for j, c in enumerate(stencil) if c]
    return sum(parts[1:], parts[0]) / (12 * step**order)
