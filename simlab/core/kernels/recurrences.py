"""Sieve terms and time series, each computed from its predecessors."""

import numpy as np

from ..fields import Array
from . import kernel, sample, widest_vectors
from .matrices import dot


@kernel(2, "int", light=True)
def polynomial_recurrence(z: Array, dim: int) -> tuple[Array, Array]:
    """Coefficients of the polynomials that are orthonormal in each sample (the Stieltjes procedure).

    ``scale[j] p[j] = (z - shift[j-1]) p[j-1] - scale[j-1] p[j-2]``, and `scale` is zero from the number
    of distinct values on.
    """
    widest_vectors()
    count, n = z.shape
    shift, scale = np.zeros((count, dim)), np.zeros((count, dim))
    previous, current = np.empty(n), np.empty(n)
    for r in range(count):
        x = sample(z, r)
        previous.fill(0.0)
        current.fill(1.0)
        inverse = 1.0  # of the length of `current`, which the next pass divides by
        for j in range(dim - 1):
            back, centre, squares = scale[r, j], 0.0, 0.0
            for t in range(n):
                own = current[t] * inverse
                new = x[t] * own - back * previous[t]
                previous[t], current[t] = own, new
                centre += own * new
            centre /= n
            for t in range(n):
                current[t] -= centre * previous[t]
                squares += current[t] * current[t]
            length = np.sqrt(squares / n)
            if not length > 1e-10:
                break
            shift[r, j], scale[r, j + 1], inverse = centre, length, 1 / length
    return shift, scale


@kernel(2, 2, 2, "int", "out", light=True)
def polynomials(z: Array, shift: Array, scale: Array, derivative: int, out: Array) -> None:
    """The terms of a three-term recurrence after the first, which is 1, or their derivatives, at ``(R, m)`` points."""
    widest_vectors()
    count, m = z.shape
    first = np.zeros((derivative + 1, m))  # and its derivatives
    first[0].fill(1.0)
    for r in range(count):
        x, p = sample(z, r), sample(out, r)
        for order in range(derivative + 1):
            lower = p.copy() if order else p
            last, before, source = first[order], first[order], first[max(order - 1, 0)]
            for j in range(len(p)):
                inverse = 1 / scale[r, j + 1] if scale[r, j + 1] else 0.0
                centre, back, new = shift[r, j], scale[r, j], p[j]
                for t in range(m):
                    new[t] = ((x[t] - centre) * last[t] - back * before[t] + order * source[t]) * inverse
                last, before, source = new, last, lower[j]


@kernel(2, 2, "int", "int", "out")
def bsplines(z: Array, knots: Array, degree: int, derivative: int, out: Array) -> None:
    """The B-splines after the first, by de Boor's recurrence on ``(R, dim + degree + 1)`` knots.

    The end pieces continue beyond the outer knots. Surplus knots at the upper end give rows of zeros.
    Every term is computed at every point: that vectorises, and beats looking up the few that are not zero.
    """
    widest_vectors()
    count, dim, m = out.shape
    zeros = np.zeros(m)
    for r in range(count):
        x, t, terms = sample(z, r), sample(knots, r)[1:], sample(out, r)
        for j in range(dim):
            low, high = t[j] if j >= degree else -np.inf, t[j + 1] if t[j + 1] < t[-1] else np.inf
            row, height = terms[j], 1.0 if t[j] < t[j + 1] and derivative <= degree else 0.0
            for i in range(m):
                row[i] = height if (low <= x[i]) & (x[i] < high) else 0.0
        for level in range(1, degree + 1):
            for j in range(max(degree - level - 1, 0), dim):
                row, following = terms[j], terms[j + 1] if j + 1 < dim else zeros
                left, right = t[j], t[j + level + 1]
                rise = 1 / (t[j + level] - left) if t[j + level] > left else 0.0
                fall = 1 / (right - t[j + 1]) if right > t[j + 1] else 0.0
                if level > degree - derivative:
                    for i in range(m):
                        row[i] = level * (rise * row[i] - fall * following[i])
                else:
                    for i in range(m):
                        row[i] = (x[i] - left) * rise * row[i] + (right - x[i]) * fall * following[i]


@kernel(2, 2, "int")
def sinh_fractions(x: Array, growth: Array, order: int) -> Array:
    """``s / x``, then ``sqrt(2) s (x, k) / (x^2 + k^2)`` for k = 1..order: ``(R, m) -> (R, 2 order + 1, m)``.

    s is ``2 sinh(pi x)``, from ``growth = expm1(pi x)``, which NumPy computes faster.
    """
    count, m = x.shape
    out, scaled, square = np.empty((count, 2 * order + 1, m)), np.empty(m), np.empty(m)
    for r in range(count):
        u, g, first = sample(x, r), sample(growth, r), out[r, 0]
        for t in range(m):
            twice_sinh = g[t] + g[t] / (1 + g[t])
            first[t], scaled[t], square[t] = twice_sinh / u[t], np.sqrt(2) * twice_sinh, u[t] * u[t]
        for k in range(1, order + 1):
            real, imaginary = out[r, 2 * k - 1], out[r, 2 * k]
            for t in range(m):
                share = scaled[t] / (square[t] + k * k)
                real[t], imaginary[t] = share * u[t], share * k
    return out


@kernel(2, "float", "float", "float", "bool")
def autoregression(shocks: Array, rho: float, scale: float, start: float, stationary: bool) -> Array:
    """``z[t] = rho z[t-1] + scale shocks[t]``, from `start`, or with the first shock as the first value."""
    out, last = np.empty(shocks.shape), len(shocks) - 1
    for r in range(len(out)):
        out[r, 0] = shocks[r, 0] if stationary else rho * start + scale * shocks[r, 0]
    for i in range(0, len(out), 3):  # three at a time hide each other's delay
        j, k = min(i + 1, last), min(i + 2, last)
        a, b, c = out[i, 0], out[j, 0], out[k, 0]
        for t in range(1, shocks.shape[1]):
            out[i, t] = a = rho * a + scale * shocks[i, t]
            out[j, t] = b = rho * b + scale * shocks[j, t]
            out[k, t] = c = rho * c + scale * shocks[k, t]
    return out


@kernel(3, 3, 2)
def dominated_sums(x: Array, values: Array, order: Array) -> Array:
    """``out[r, p, j] = sum of values[r, p, t] over t with x[r, :, t] <= x[r, :, j]``, in O(n) memory.

    For one variable, `order` holds the indices that sort it, and the time is O(n) too.
    """
    count, d, n = x.shape
    out, below = np.empty(values.shape), np.empty(n)
    for r in range(count):
        points, rows = sample(x, r), sample(values, r)
        if d == 1:
            for p in range(len(rows)):
                total = 0.0
                for t in range(n):
                    total += rows[p, int(order[r, t])]
                    out[r, p, int(order[r, t])] = total
                for t in range(n - 2, -1, -1):
                    here, above = int(order[r, t]), int(order[r, t + 1])
                    if points[0, here] == points[0, above]:
                        out[r, p, here] = out[r, p, above]
            continue
        for j in range(n):
            below.fill(1.0)
            for variable in points:
                for t in range(n):
                    below[t] *= variable[t] <= variable[j]
            for p in range(len(rows)):
                out[r, p, j] = dot(rows[p], below)
    return out
