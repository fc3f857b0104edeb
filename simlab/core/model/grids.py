"""The points at which an estimated function is stored, and the weights that integrate over them.

The report takes integrated errors, such as the IMSE, as weighted sums over this grid. One variable gets the trapezoid
rule on even points. Two or three get a product of Gauss-Lobatto rules, and more get Sobol's points, since few even
points to an axis would overweight the edges, where errors are largest.

No point lies between the values of a discrete variable, or in a gap of a continuous one.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import special

from ...fields import Array, Interval
from ..roles import Landmarks

Quadrature = tuple[Array, Array]  # points, and their weights

_MOST_AXES = 3  # of a product of rules; more would leave too few points to each
_MOST_POINTS = 4096  # for a function of several variables


def grid(
    variables: Sequence[Landmarks], count: int, over: Interval | None
) -> tuple[tuple[Array, ...], Array]:
    """Return a grid's m points, as one array for each variable, and their m weights.

    It covers the central 95% of each variable, unless the range `over` is given. One variable gets about `count`
    points, and several get some multiple of that.
    """
    ranges = [over or _central_range(variable) for variable in variables]

    def axes(points: int, even: bool) -> list[Quadrature]:
        return [
            _axis(variable, limits, points, even) for variable, limits in zip(variables, ranges, strict=True)
        ]

    if len(variables) == 1:
        points, weights = _axis(variables[0], ranges[0], count, even=True)
        return (points,), weights
    if len(variables) <= _MOST_AXES:
        per_axis = round(min(16 * count, _MOST_POINTS) ** (1 / len(variables))) | 1  # odd, to have a middle
        points, weights = _product(axes(per_axis, even=False))
    else:
        points, weights = _scattered(axes(_MOST_POINTS, even=True), count)
    is_possible = _occur_together(variables, points)
    return tuple(points[:, is_possible]), weights[is_possible]


# One variable


def _central_range(variable: Landmarks) -> Interval:
    """Return the central 95%, or the whole range of a variable that nearly always has one value, like a rare dummy."""
    if variable.low < variable.high:
        return variable.low, variable.high
    return variable.least, variable.most


def _axis(variable: Landmarks, limits: Interval, count: int, even: bool) -> Quadrature:
    """Return about `count` points for one variable, shared among the pieces of its support by their lengths."""
    starts, ends = _pieces_within(variable, limits)
    if not len(starts):  # the user asks for a range without data
        return _interval(*limits, count, even)
    lengths = ends - starts
    if not lengths.any():
        return _discrete(starts, count, even)

    points, weights = [], []
    for start, end, length in zip(starts, ends, lengths, strict=True):
        if length:
            piece = _interval(start, end, max(round(count * length / lengths.sum()), 2), even)
        else:  # a mass point counts as one point of the rest
            piece = np.array([start]), np.array([lengths.sum() / count])
        points.append(piece[0])
        weights.append(piece[1])
    return np.concatenate(points), np.concatenate(weights)


def _pieces_within(variable: Landmarks, limits: Interval) -> tuple[Array, Array]:
    """Return the starts and the ends of the pieces of a variable's support, cut to the limits.

    A continuous variable loses the tails beside each gap, as it does its outer ones. Its outer pieces stretch to
    any limits that lie beyond the data.
    """
    low, high = limits
    support = variable.support
    starts, ends = support.starts.copy(), support.ends.copy()
    if not support.discrete:
        piece_of_row = support.position(variable.rows)
        for gap in range(len(starts) - 1):
            below = variable.rows[piece_of_row == gap]
            above = variable.rows[piece_of_row == gap + 1]
            if len(below):
                ends[gap] = np.quantile(below, 0.975, method="lower")
            if len(above):
                starts[gap + 1] = np.quantile(above, 0.025, method="higher")
        starts[0] = min(starts[0], low)
        ends[-1] = max(ends[-1], high)
    is_inside = (starts <= high) & (ends >= low)
    return np.maximum(starts[is_inside], low), np.minimum(ends[is_inside], high)


def _discrete(values: Array, count: int, even: bool) -> Quadrature:
    """Return all values of a discrete variable, or if they are too many, those nearest to an interval's points."""
    if len(values) <= count:
        return _trapezoid(values)
    points, weights = _interval(values[0], values[-1], count, even)
    nearest = np.searchsorted((values[:-1] + values[1:]) / 2, points)
    distinct, positions = np.unique(nearest, return_inverse=True)
    return values[distinct], np.bincount(positions, weights)


def _interval(low: float, high: float, count: int, even: bool) -> Quadrature:
    """Return the trapezoid rule on `even` points, or else Gauss-Lobatto's rule.

    That has both ends among its points, and is exact for a polynomial of degree ``2 count - 3``.
    """
    if even or count < 3:
        return _trapezoid(np.linspace(low, high, count))
    nodes = np.r_[-1, special.roots_jacobi(count - 2, 1, 1)[0], 1]
    weights = 2 / (count * (count - 1) * special.eval_legendre(count - 1, nodes) ** 2)
    return (low * (1 - nodes) + high * (1 + nodes)) / 2, weights * (high - low) / 2


def _trapezoid(points: Array) -> Quadrature:
    if len(points) == 1:
        return points, np.ones(1)
    return points, np.convolve(np.diff(points), [0.5, 0.5])


# Several variables


def _product(axes: Sequence[Quadrature]) -> Quadrature:
    """Return every combination of the axes' points, ``(d, m)``, with the products of their weights."""
    coordinates = np.meshgrid(*(points for points, _ in axes), indexing="ij")
    factors = np.meshgrid(*(weights for _, weights in axes), indexing="ij")
    return np.array([coordinate.ravel() for coordinate in coordinates]), np.prod(factors, 0).ravel()


def _scattered(axes: Sequence[Quadrature], count: int) -> Quadrature:
    """Return Sobol's points, ``(d, m)``, with each coordinate taken from the fine rule of its axis.

    For plots, a line of `count` points without weight runs along the first variable, at the middle of the others.
    """
    from scipy.stats import qmc  # which is slow to import

    size = min(2 ** int(np.ceil(np.log2(24 * count))), _MOST_POINTS)
    # Each point moves to the centre of its cell, so that each coordinate alone is a midpoint rule.
    cube = (np.floor(qmc.Sobol(len(axes), seed=0).random(size).T * size) + 0.5) / size
    scattered = np.array([_quantiles(axis, levels) for axis, levels in zip(axes, cube, strict=True)])
    volume = np.prod([weights.sum() for _, weights in axes])

    along = np.unique(_quantiles(axes[0], np.linspace(0, 1, count)))
    middle = np.quantile(scattered, 0.5, axis=1, method="lower")
    line = np.repeat(middle[:, None], len(along), 1)
    line[0] = along

    weights = np.r_[np.full(size, volume / size), np.zeros(len(along))]
    distinct, positions = np.unique(np.hstack([scattered, line]), axis=1, return_inverse=True)
    return distinct, np.bincount(positions.ravel(), weights)


def _quantiles(axis: Quadrature, levels: Array) -> Array:
    """Return the points of an axis at which its weights add up to these shares of their total."""
    points, weights = axis
    return points[np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), levels)]


def _occur_together(variables: Sequence[Landmarks], points: Array) -> Array:
    """Return which of ``(d, m)`` points are possible, as no two of their discrete values exclude each other.

    The dummies of one category do. A pair of values counts as excluded if no row has it, though ten rows would if
    the two variables were independent.
    """
    value_of_point = {}  # for each discrete variable, (m,): the number of each point's value
    row_has_value = {}  # and (values, rows): ones where a row has that value
    for j, variable in enumerate(variables):
        if variable.support.discrete:
            values, value_of_point[j] = np.unique(points[j], return_inverse=True)
            row_has_value[j] = (values[:, None] == variable.rows).astype(np.float32)

    is_possible = np.ones(points.shape[1], bool)
    for j, k in combinations(value_of_point, 2):
        observed = row_has_value[j] @ row_has_value[k].T
        expected = np.outer(row_has_value[j].sum(1), row_has_value[k].mean(1))
        is_excluded = (observed == 0) & (expected >= 10)
        is_possible &= ~is_excluded[value_of_point[j], value_of_point[k]]
    return is_possible
