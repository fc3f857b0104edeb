"""Integrals of known functions by Gauss-Legendre rules on *panels*, the intervals between neighbouring *edges*.

`gauss_legendre` gives the rule on any panels. A user's function may have jumps and kinks, so `refined` halves the
panels where the rule is not yet accurate, and `jumps` finds the jumps themselves.
"""

from collections.abc import Callable
from functools import cache
from math import ceil

import numpy as np

from ...fields import Array

NODES = 4  # Gauss nodes in a panel
_MAX_PANELS = 1 << 14
_SCANNED_POINTS = 1 << 15

# Lobatto's five points include a panel's ends, and so see a jump that lies outside all of the Gauss nodes.
_LOBATTO_NODES = np.array([-1 + 1e-9, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1 - 1e-9])
_LOBATTO_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90

_legendre_rule = cache(np.polynomial.legendre.leggauss)


def gauss_legendre(edges: Array, count: int) -> tuple[Array, Array]:
    """Return the nodes and weights of the rule with `count` nodes in each panel. The `edges` are on the last axis."""
    nodes, weights = _legendre_rule(count)
    half_widths = np.diff(edges)[..., None] / 2
    panel_nodes = edges[..., :-1, None] + half_widths * (1 + nodes)
    shape = (*edges.shape[:-1], -1)
    return panel_nodes.reshape(shape), (half_widths * weights).reshape(shape)


@cache
def unit_rule(count: int) -> tuple[Array, Array]:
    """Return about `count` nodes on [0, 1], in even panels of at most 32, and their weights."""
    panels = ceil(count / 32)
    return gauss_legendre(np.linspace(0, 1, panels + 1), ceil(count / panels))


def panel_sums(function: Callable[[Array], Array], edges: Array) -> Array:
    """Return the integral of a function over each panel."""
    nodes, weights = gauss_legendre(edges, NODES)
    return (function(nodes) * weights).reshape(-1, NODES).sum(-1)


def refined(function: Callable[[Array], Array], edges: Array, tolerance: float) -> Array:
    """Return finer edges, on whose panels Gauss's and Lobatto's rules agree.

    They must do so to `tolerance` times the integral of the function's size. Panels are halved until then.
    """
    edges = np.union1d(edges, _near_jumps(function, edges[0], edges[-1]))
    for _ in range(50):
        half_widths = np.diff(edges) / 2
        middles = edges[:-1] + half_widths
        nodes = middles[:, None] + half_widths[:, None] * _LOBATTO_NODES
        lobatto = function(nodes.ravel()).reshape(nodes.shape) @ _LOBATTO_WEIGHTS * half_widths
        gauss = panel_sums(function, edges)
        agree = np.abs(gauss - lobatto) <= tolerance * np.abs(gauss).sum()
        rough = ~agree & np.isfinite(gauss)
        if not rough.any() or len(edges) > _MAX_PANELS:
            break
        edges = np.union1d(edges, middles[rough])
    return edges


def _near_jumps(function: Callable[[Array], Array], low: float, high: float) -> Array:
    """Return the points of a fine scan that lie beside a jump, as a narrow bump could fall between a panel's nodes."""
    points = np.linspace(low, high, _SCANNED_POINTS + 2)[1:-1]
    values = np.broadcast_to(function(points), points.shape)
    second_differences = np.abs(np.diff(values, 2))
    is_abrupt = second_differences > 1e-3 * np.ptp(values) + 1e-12 * np.abs(values).max()
    return points[1:-1][is_abrupt][: _MAX_PANELS // 4]


def jumps(function: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """Return the places and the sizes of a function's jumps, of which each panel may hold one.

    Each panel is cut in four, again and again. The search follows the quarter whose change departs most from the
    others'. Only at a jump does that change not shrink with the interval.
    """
    low, high = edges[:-1], edges[1:]
    panels = np.arange(len(low))
    early_change = np.zeros(len(low))
    for step in range(15):
        points = np.linspace(low, high, 5)
        changes = np.diff(function(points.ravel()).reshape(points.shape), axis=0)
        quarter = np.abs(changes - np.median(changes, 0)).argmax(0)
        low, high = points[quarter, panels], points[quarter + 1, panels]
        change = changes[quarter, panels]
        if step == 4:
            early_change = change
        if step > 4 and (high - low <= 1e-14 * np.abs(high)).any():
            break
    values = function(edges)
    noise = 1e-7 * np.ptp(values) + 1e-13 * np.abs(values).max()
    is_jump = (np.abs(change) > np.abs(early_change) / 2) & (np.abs(change) > noise)
    return high[is_jump], change[is_jump]
