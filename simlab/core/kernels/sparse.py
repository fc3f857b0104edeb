"""Products of terms that are zero at most observations."""

import numpy as np

from ..fields import Array
from . import kernel


@kernel(1, 1, "int")
def local_bsplines(z: Array, knots: Array, degree: int) -> tuple[Array, Array]:
    """Each point's first B-spline that is not zero, and the values from it on, by de Boor's recurrence.

    The end pieces continue beyond the knots.
    """
    n, inner = len(z), knots[degree + 1 : len(knots) - degree - 1].copy()
    first, gaps, values = np.zeros(n, np.int64), np.empty((2 * degree, n)), np.zeros((degree + 1, n))
    left = len(inner) + 1
    while left > 1:  # a binary search for all points at once, without branches
        half = left // 2
        for t in range(n):
            first[t] += half * (inner[np.uint64(first[t] + half - 1)] <= z[t])
        left -= half
    for j in range(2 * degree):
        for t in range(n):
            gaps[j, t] = knots[np.uint64(first[t] + j + 1)] - z[t]
    values[0].fill(1.0)
    for order in range(1, degree + 1):
        for j in range(order - 1, -1, -1):
            below, above, own, following = (
                gaps[degree - order + j],
                gaps[degree + j],
                values[j],
                values[j + 1],
            )
            for t in range(n):
                scaled = own[t] / (above[t] - below[t])
                own[t] = above[t] * scaled
                following[t] -= below[t] * scaled
    return first, values


@kernel(1, 2, "int", 1, 2, "int")
def local_cross(first: Array, values: Array, size: int, start: Array, others: Array, count: int) -> Array:
    """``(size, count)`` sums of products. Observation t has the terms from ``first[t]`` and ``start[t]`` on."""
    out = np.zeros((size, count))
    for t in range(len(first)):
        row, column = np.uint64(first[t]), np.uint64(start[t])
        for i in range(len(values)):
            value = values[i, t]
            for j in range(len(others)):
                out[row + np.uint64(i), column + np.uint64(j)] += value * others[j, t]
    return out
