"""The loops of the bootstrap."""

import numpy as np

from ..fields import Array
from . import kernel
from .matrices import eliminate

_ONE, _THREE, _ELEVEN, _LEFT, _RIGHT = map(np.uint64, (1, 3, 11, 24, 40))


@kernel(2, "int", "int")
def multinomial(states: Array, draws: int, n: int) -> tuple[Array, Array]:
    """``bincount(floor(n * rng.random(n)))`` for each generator and draw, ``(R, draws, n)``, and the states after.

    `states` holds the bits of each SFC64 generator. Stepping it here halves the time that NumPy's calls take.
    """
    after = states.copy()
    words, weights = after.view(np.uint64), np.empty((len(states), draws, n))
    counts, scale = np.zeros(n, np.int32), n * 2.0**-53
    for r in range(len(words)):
        a, b, c, counter = words[r, 0], words[r, 1], words[r, 2], words[r, 3]
        for draw in range(draws):
            for _ in range(n):
                bits = a + b + counter
                a, b, c = b ^ (b >> _ELEVEN), c + (c << _THREE), ((c << _LEFT) | (c >> _RIGHT)) + bits
                counter += _ONE
                counts[np.uint64(np.int64(np.int64(bits >> _ELEVEN) * scale))] += 1
            row = weights[r, draw]
            for t in range(n):
                row[t], counts[t] = counts[t], 0
        words[r, 0], words[r, 1], words[r, 2], words[r, 3] = a, b, c, counter
    return weights, after


@kernel(2, 2)
def centred_squares(weights: Array, rows: Array) -> Array:
    """``(weights - 1) ** 2 @ rows.T`` in one pass."""
    out = np.empty((len(weights), len(rows)))
    for j in range(len(rows)):
        row = np.ascontiguousarray(rows[j])
        for draw in range(len(weights)):
            own, total = np.ascontiguousarray(weights[draw]), 0.0
            for t in range(len(row)):
                total += (own[t] - 1) * (own[t] - 1) * row[t]
            out[draw, j] = total
    return out


@kernel(2, 3, 3, 2)
def nearest(coef: Array, transform: Array, rows: Array, values: Array) -> tuple[Array, Array]:
    """The minimiser under ``rows @ coef = values`` of a quadratic that is least at `coef`, and its rise there.

    Half its Hessian has the inverse ``transform' transform``.
    """
    count, p, k = rows.shape
    moved, rises = coef.copy(), np.zeros(count)
    directions, covariance, gap, multipliers = (
        np.empty((p, k)),
        np.empty((p, p)),
        np.empty(p),
        np.empty((p, 1)),
    )
    for r in range(count):
        for i in range(p):
            gap[i] = values[r, i]
            for j in range(k):
                total = 0.0
                for m in range(k):
                    total += transform[r, j, m] * rows[r, i, m]
                directions[i, j] = total
                gap[i] -= rows[r, i, j] * coef[r, j]
            multipliers[i, 0] = gap[i]
            for other in range(i + 1):
                total = 0.0
                for j in range(k):
                    total += directions[i, j] * directions[other, j]
                covariance[i, other] = covariance[other, i] = total
        eliminate(covariance, multipliers)
        for i in range(p):
            rises[r] += gap[i] * multipliers[i, 0]
            for j in range(k):
                length = multipliers[i, 0] * directions[i, j]
                for m in range(k):
                    moved[r, m] += length * transform[r, j, m]
    return moved, rises


@kernel(1, 2, 2, 1)
def largest_ratios(so_far: Array, errors: Array, less: Array, se: Array) -> Array:
    """Each draw's largest ``|errors - less| / se`` over m points, from ``(m, B)`` errors. NaN does not count."""
    largest = so_far.copy()
    for point in range(len(se)):
        own, other = np.ascontiguousarray(errors[point]), np.ascontiguousarray(less[point])
        factor = 1 / se[point]
        for draw in range(len(largest)):
            ratio = abs(own[draw] - other[draw]) * factor
            largest[draw] = ratio if ratio > largest[draw] else largest[draw]
    return largest
