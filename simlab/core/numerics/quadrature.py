"""Integrals of known functions, which may have jumps and kinks."""

from collections.abc import Callable
from functools import cache

import numpy as np

from ...fields import Array

NODES = 4  # Gauss nodes per panel
_MOST_PANELS, _SCANNED = 1 << 14, 1 << 15

# Lobatto's five points include a panel's ends, and so see a jump that lies outside all of the Gauss nodes.
_LOBATTO = (
    np.array([-1 + 1e-9, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1 - 1e-9]),
    np.array([9, 49, 64, 49, 9]) / 90,
)


@cache
def unit_rule(count: int) -> tuple[Array, Array]:
    """About so many Gauss nodes on [0, 1], in panels of at most 32, with their weights."""
    panels = -(-count // 32)
    return gauss_legendre(np.linspace(0, 1, panels + 1), -(-count // panels))


def panel_sums(function: Callable[[Array], Array], edges: Array) -> Array:
    """The integral over each panel."""
    nodes, weights = gauss_legendre(edges, NODES)
    return (function(nodes) * weights).reshape(-1, NODES).sum(-1)


def _near_jumps(function: Callable[[Array], Array], low: float, high: float) -> Array:
    """The points of a fine scan that lie beside a jump, for a narrow bump could fall between a panel's nodes."""
    points = np.linspace(low, high, _SCANNED + 2)[1:-1]
    values = np.broadcast_to(function(points), points.shape)
    bends = np.abs(np.diff(values, 2))
    return points[1:-1][bends > 1e-3 * np.ptp(values) + 1e-12 * np.abs(values).max()][: _MOST_PANELS // 4]


def refined(function: Callable[[Array], Array], edges: Array, tolerance: float) -> Array:
    """Halve panels until two rules agree on each, to `tolerance` times the integral of the function's size."""
    edges = np.union1d(edges, _near_jumps(function, edges[0], edges[-1]))
    for _ in range(50):
        half = np.diff(edges) / 2
        middle = edges[:-1] + half
        values = function((middle[:, None] + half[:, None] * _LOBATTO[0]).ravel()).reshape(len(half), -1)
        sums = panel_sums(function, edges)
        gaps = np.abs(sums - values @ _LOBATTO[1] * half)
        rough = ~(gaps <= tolerance * np.abs(sums).sum()) & np.isfinite(sums)
        if not rough.any() or len(edges) > _MOST_PANELS:
            break
        edges = np.union1d(edges, middle[rough])
    return edges


def jumps(function: Callable[[Array], Array], edges: Array) -> tuple[Array, Array]:
    """The places and sizes of a function's jumps, of which each panel may hold one.

    Bisection follows the half whose change departs most from its neighbours'. Only a jump does not shrink.
    """
    low, high, halfway = edges[:-1], edges[1:], 0.0
    for step in range(15):
        points = np.linspace(low, high, 5)
        changes = np.diff(function(points.ravel()).reshape(points.shape), axis=0)
        odd = np.abs(changes - np.median(changes, 0)).argmax(0)
        low, high, size = (x[odd, np.arange(len(odd))] for x in (points[:-1], points[1:], changes))
        if step == 4:
            halfway = size
        if step > 4 and (high - low <= 1e-14 * np.abs(high)).any():
            break
    values = function(edges)
    noise = 1e-7 * np.ptp(values) + 1e-13 * np.abs(values).max()
    found = (np.abs(size) > np.abs(halfway) / 2) & (np.abs(size) > noise)
    return high[found], size[found]


_legendre_rule = cache(np.polynomial.legendre.leggauss)


def gauss_legendre(edges: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights with `count` nodes between each pair of neighbouring `edges` (last axis)."""
    nodes, weights = _legendre_rule(count)
    half = np.diff(edges)[..., None] / 2
    shape = (*edges.shape[:-1], -1)
    return (edges[..., :-1, None] + half * (1 + nodes)).reshape(shape), (half * weights).reshape(shape)
