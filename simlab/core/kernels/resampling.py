"""The loops of the bootstrap."""

import numpy as np

from ..fields import Array
from . import helper, kernel
from .matrices import MAX_GROWTH, add_cross, copy_rows, eliminate, lined, whole_lines
from .sfc64 import next_bits, uniform


@helper
def _draw_counts(words: Array, n: int, weights: Array) -> None:
    """Begin each row with ``bincount(floor(n * rng.random(n)))``, and advance the `words` of that SFC64 generator.

    Stepping it here takes under half the time of NumPy's calls.
    """
    draws, state = len(weights), (words[0], words[1], words[2], words[3])
    counts, bits, picks = np.zeros(n, np.uint8), np.empty(n, np.uint64), np.empty(n, np.uint32)
    for t in range(n):
        bits[t], state = next_bits(state)
    for draw in range(draws):
        for t in range(n):
            picks[t] = np.int32(uniform(bits[t]) * n)
        if draw + 1 < draws:
            for t in range(n):  # the generator runs a draw ahead, while the counts wait for memory
                bits[t], state = next_bits(state)
                counts[picks[t]] += 1
        else:
            for t in range(n):
                counts[picks[t]] += 1
        row = weights[draw]
        for t in range(n):
            row[t] = counts[t]
        counts.fill(0)
    words[0], words[1], words[2], words[3] = state


@kernel(2, "int")
def multinomial(states: Array, n: int) -> tuple[Array, Array]:
    """The next ``(R, n)`` weights of the generators whose bits `states` holds, and the states after."""
    after, weights = states.copy(), np.empty((len(states), n))
    for r in range(len(after)):
        _draw_counts(after.view(np.uint64)[r], n, weights[r : r + 1])
    return weights, after


@helper
def _add_sums(weights: Array, rows: Array, squared: Array, out: Array) -> None:
    add_cross(rows, weights, out)
    for j in range(len(squared)):
        row = squared[j]
        for draw in range(len(weights)):
            own, total = weights[draw], 0.0
            for t in range(len(row)):
                total += (own[t] - 1) * (own[t] - 1) * row[t]
            out[len(rows) + j, draw] = total


@kernel(2, 2, 2)
def weighted_sums(weights: Array, rows: Array, squared: Array) -> Array:
    """``(m + q, b)``: of ``(m, n)`` `rows` times ``(b, n)`` weights w, and of ``(q, n)`` `squared` times (w - 1)^2."""
    out = np.zeros((len(rows) + len(squared), len(weights)))
    _add_sums(np.ascontiguousarray(weights), np.ascontiguousarray(rows), np.ascontiguousarray(squared), out)
    return out


@kernel(1, "int", "int", 2, 2)
def multinomial_sums(
    state: Array, draws: int, block: int, rows: Array, squared: Array
) -> tuple[Array, Array]:
    """The same of a generator's next draws, of which only a `block` exists at a time, and the state after."""
    after, out = state.copy(), np.zeros((len(rows) + len(squared), draws))
    n, others = rows.shape[1], np.ascontiguousarray(squared)
    own, room = lined(len(rows), whole_lines(n)), lined(block, whole_lines(n))
    copy_rows(np.ascontiguousarray(rows), own)
    for start in range(0, draws, block):
        weights = room[: draws - start]
        _draw_counts(after.view(np.uint64), n, weights)
        _add_sums(weights, own, others, out[:, start:])
    return out, after


@helper
def _add(total: Array, sign: float, a: Array, b: Array) -> None:
    for t in range(len(total)):
        total[t] += sign * a[t] * b[t]


@kernel(3, 2, 1)
def refits(moments: Array, penalty: Array, pull: Array) -> Array:
    """Penalised least squares of the last of ``(k + 1, J, b)`` moments on the others, for b draws side by side.

    Returns ``(k + 1, k, b)``: the inverse Cholesky factor and then the solution, NaN where it may be inaccurate.
    """
    rows, k, draws = np.ascontiguousarray(moments), len(pull), moments.shape[2]
    fits, gram = np.zeros((k + 1, k, draws)), np.empty((k + 1, k + 1, draws))
    shared, growth, pivot = np.empty(draws), np.empty(draws), np.empty(draws)
    for j in range(k + 1):
        for i in range(j + 1):
            gram[j, i].fill(penalty[j, i] if j < k else -pull[min(i, k - 1)])
            for m in range(rows.shape[1]):
                _add(gram[j, i], 1.0, rows[j, m], rows[i, m])
        pivot.fill(0.0)
        for i in range(j):
            shared.fill(0.0)
            for m in range(i + 1):
                _add(shared, 1.0, fits[i, m], gram[j, m])
            _add(pivot, -1.0, shared, shared)
            for m in range(i + 1):
                _add(fits[j, m], -1.0 if j < k else 1.0, shared, fits[i, m])
        if j == k:
            break
        fits[j, j].fill(1.0)
        growth.fill(0.0)
        for i in range(j + 1):
            for t in range(draws):
                growth[t] += fits[j, i, t] * fits[j, i, t] * gram[i, i, t]
        for t in range(draws):
            left = pivot[t] + gram[j, j, t]
            pivot[t] = 1 / np.sqrt(left) if growth[t] < MAX_GROWTH * left else np.nan
        for i in range(j + 1):
            for t in range(draws):
                fits[j, i, t] *= pivot[t]
    return fits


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
