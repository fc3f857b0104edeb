"""The points at which an estimated function is stored, and the weights that integrate over them.

No point lies between the values of a discrete variable, or in a gap of a continuous one.
"""

from collections.abc import Sequence
from itertools import combinations

import numpy as np
from scipy import special

from ...fields import Array, Interval
from ..roles import Landmarks

Rule = tuple[Array, Array]  # points and their weights

_MOST_AXES = 3  # of a product of rules; more would leave too few points to each
_MOST_POINTS = 4096  # for a function of several variables


def grid(
    variables: Sequence[Landmarks], count: int, over: Interval | None
) -> tuple[tuple[Array, ...], Array]:
    """The m points of each variable, and their m weights, over the central 95% of each unless `over` is given.

    One variable gets the trapezoid rule on `count` even points. Two or three get a product of Gauss-Lobatto rules,
    and more get Sobol's points, since few even points to an axis would overweight the edges, where errors are largest.
    """
    ranges = [over or _central(variable) for variable in variables]
    if len(variables) == 1:
        axis, weights = _axis(variables[0], ranges[0], count, even=True)
        return (axis,), weights
    if len(variables) <= _MOST_AXES:
        each = round(min(16 * count, _MOST_POINTS) ** (1 / len(variables))) | 1  # odd, to have a middle
        axes, shares = zip(
            *(_axis(*pair, each, even=False) for pair in zip(variables, ranges, strict=True)), strict=True
        )
        points = np.array([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")])
        weights = np.prod(np.meshgrid(*shares, indexing="ij"), 0).ravel()
    else:
        rules = [_axis(*pair, _MOST_POINTS, even=True) for pair in zip(variables, ranges, strict=True)]
        points, weights = _scattered(rules, count)
    kept = _occur_together(variables, points)
    return tuple(points[:, kept]), weights[kept]


def _central(variable: Landmarks) -> Interval:
    """A variable that nearly always has one value, such as a rare dummy, gets its whole range."""
    return (variable.low, variable.high) if variable.low < variable.high else (variable.least, variable.most)


def _axis(variable: Landmarks, limits: Interval, count: int, even: bool) -> Rule:
    """About `count` points for one variable. A range that is given may reach beyond a continuous variable's data."""
    low, high = limits
    starts, ends = variable.support.starts.copy(), variable.support.ends.copy()
    if not variable.support.discrete:
        for j in range(len(starts) - 1):  # the tails beside a gap are left out, as the outer ones are
            below, above = (variable.rows[variable.support.position(variable.rows) == k] for k in (j, j + 1))
            ends[j] = np.quantile(below, 0.975, method="lower") if len(below) else ends[j]
            starts[j + 1] = np.quantile(above, 0.025, method="higher") if len(above) else starts[j + 1]
        starts[0], ends[-1] = min(starts[0], low), max(ends[-1], high)
    inside = (starts <= high) & (ends >= low)
    if not inside.any():  # the user asks for a range without data
        return _interval(low, high, count, even)
    starts, ends = np.maximum(starts[inside], low), np.minimum(ends[inside], high)
    lengths = ends - starts
    if not lengths.any():
        return _values(starts, count, even)
    rules = [
        _interval(start, end, max(round(count * length / lengths.sum()), 2), even)
        if length
        else (
            np.array([start]),
            np.array([lengths.sum() / count]),
        )  # a mass point counts as one point of the rest
        for start, end, length in zip(starts, ends, lengths, strict=True)
    ]
    return np.concatenate([points for points, _ in rules]), np.concatenate([weights for _, weights in rules])


def _trapezoid(points: Array) -> Rule:
    return points, np.convolve(np.diff(points), [0.5, 0.5]) if len(points) > 1 else np.ones(1)


def _values(values: Array, count: int, even: bool) -> Rule:
    """All values of a discrete variable, or if they are too many, those nearest to the points of an interval."""
    if len(values) <= count:
        return _trapezoid(values)
    points, weights = _interval(values[0], values[-1], count, even)
    nearest, positions = np.unique(
        np.searchsorted((values[:-1] + values[1:]) / 2, points), return_inverse=True
    )
    return values[nearest], np.bincount(positions, weights)


def _interval(low: float, high: float, count: int, even: bool) -> Rule:
    """Gauss-Lobatto's rule has both ends, and is exact for a polynomial of degree 2 count - 3."""
    if even or count < 3:
        return _trapezoid(np.linspace(low, high, count))
    nodes = np.r_[-1, special.roots_jacobi(count - 2, 1, 1)[0], 1]
    weights = 2 / (count * (count - 1) * special.eval_legendre(count - 1, nodes) ** 2)
    return (low * (1 - nodes) + high * (1 + nodes)) / 2, weights * (high - low) / 2


def _scattered(rules: Sequence[Rule], count: int) -> Rule:
    """Sobol's points, ``(d, m)``, each coordinate drawn from its own fine rule.

    A line of `count` points without weight runs along the first variable, at the middle of the others, for plots.
    """
    from scipy.stats import qmc

    size = min(2 ** int(np.ceil(np.log2(24 * count))), _MOST_POINTS)
    # Each point moves to the centre of its cell, so that each coordinate alone is a midpoint rule.
    cube = (np.floor(qmc.Sobol(len(rules), seed=0).random(size).T * size) + 0.5) / size

    def at(rule: Rule, shares: Array) -> Array:
        points, weights = rule
        return points[np.searchsorted(np.cumsum(weights[:-1]) / weights.sum(), shares)]

    points = np.array([at(rule, shares) for rule, shares in zip(rules, cube, strict=True)])
    along = np.unique(at(rules[0], np.linspace(0, 1, count)))
    line = np.repeat(np.quantile(points, 0.5, axis=1, method="lower")[:, None], len(along), 1)
    line[0] = along
    volume = np.prod([weights.sum() for _, weights in rules])
    weights = np.r_[np.full(size, volume / size), np.zeros(len(along))]
    distinct, positions = np.unique(np.hstack([points, line]), axis=1, return_inverse=True)
    return distinct, np.bincount(positions.ravel(), weights)


def _occur_together(variables: Sequence[Landmarks], points: Array) -> Array:
    """False where two discrete variables have values that exclude each other, as the dummies of one category do.

    A pair does if no row has it, though ten rows would if the two were independent.
    """
    kept = np.ones(points.shape[1], bool)
    discrete = [j for j, variable in enumerate(variables) if variable.support.discrete]
    matches = {}  # for each: which of its values a point has, and which rows have each value
    for j in discrete:
        values, positions = np.unique(points[j], return_inverse=True)
        matches[j] = positions, (values[:, None] == variables[j].rows).astype(np.float32)
    for j, k in combinations(discrete, 2):
        (first, first_rows), (second, second_rows) = matches[j], matches[k]
        expected = np.outer(first_rows.sum(1), second_rows.mean(1))
        excluded = (first_rows @ second_rows.T == 0) & (expected >= 10)
        kept &= ~excluded[first, second]
    return kept
