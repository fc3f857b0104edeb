"""Sieve terms and time series, each computed from its predecessors."""

import numpy as np

from ..fields import Array
from . import kernel
from .matrices import add_cross, dot


@kernel(2, "int", light=True)
def polynomial_recurrence(z: Array, dim: int) -> tuple[Array, Array]:
    """Coefficients of the polynomials that are orthonormal in each sample (the Stieltjes procedure).

    ``scale[j] p[j] = (z - shift[j-1]) p[j-1] - scale[j-1] p[j-2]``, and `scale` is zero from the number
    of distinct values on.
    """
    count, n = z.shape
    shift, scale = np.zeros((count, dim)), np.zeros((count, dim))
    previous, current = np.empty(n), np.empty(n)
    for r in range(count):
        x = np.ascontiguousarray(z[r])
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


@kernel(2, 2, 2, "int", light=True)
def polynomials(z: Array, shift: Array, scale: Array, derivative: int) -> Array:
    """Evaluate a three-term recurrence that starts at 1, or its derivative: ``(R, m) -> (R, dim, m)``."""
    count, m = z.shape
    dim = shift.shape[1]
    out = np.empty((count, dim, m))
    for r in range(count):
        x, p = np.ascontiguousarray(z[r]), out[r]
        for order in range(derivative + 1):
            lower = p.copy() if order else p
            p[0].fill(0.0 if order else 1.0)
            for j in range(1, dim):
                inverse = 1 / scale[r, j] if scale[r, j] else 0.0
                centre, back = shift[r, j - 1], scale[r, j - 1]
                new, last, before, source = p[j], p[j - 1], p[max(j - 2, 0)], lower[j - 1]
                for t in range(m):
                    new[t] = ((x[t] - centre) * last[t] - back * before[t] + order * source[t]) * inverse
    return out


@kernel(2, 2, "int", "int")
def bsplines(z: Array, knots: Array, degree: int, derivative: int) -> Array:
    """B-splines by de Boor's recurrence: ``(R, m), (R, dim + degree + 1) -> (R, dim, m)``.

    The end pieces continue beyond the outer knots. Surplus knots at the upper end give rows of zeros.
    Every term is computed at every point: that vectorises, and beats looking up the few that are not zero.
    """
    count, m = z.shape
    dim = knots.shape[1] - degree - 1
    out, zeros = np.empty((count, dim, m)), np.zeros(m)
    for r in range(count):
        x, t, terms = np.ascontiguousarray(z[r]), knots[r], out[r]
        for j in range(dim):
            low, high = t[j] if j > degree else -np.inf, t[j + 1] if t[j + 1] < t[-1] else np.inf
            row, height = terms[j], 1.0 if t[j] < t[j + 1] and derivative <= degree else 0.0
            for i in range(m):
                row[i] = height if (low <= x[i]) & (x[i] < high) else 0.0
        for level in range(1, degree + 1):
            for j in range(degree - level, dim):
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
    return out


@kernel(2, "int")
def harmonics(angle: Array, pairs: int) -> Array:
    """1, cos(a), sin(a), cos(2a), sin(2a), ...: ``(R, m) -> (R, 2 pairs + 1, m)``.

    The first pair comes from a Taylor series at an eighth of the angle, which vectorises where the
    C library does not, and is accurate to a few units of rounding.
    """
    count, m = angle.shape
    out = np.empty((count, 2 * pairs + 1, m))
    for r in range(count):
        out[r, 0].fill(1.0)
        if pairs == 0:
            continue
        a, cos, sin = np.ascontiguousarray(angle[r]), out[r, 1], out[r, 2]
        for t in range(m):
            x = (a[t] - 2 * np.pi * np.rint(a[t] / (2 * np.pi))) / 8
            c = s = 1.0
            for j in range(14, 0, -2):
                c, s = 1 - c * x * x * (1 / (j * (j - 1))), 1 - s * x * x * (1 / (j * (j + 1)))
            s *= x
            for _ in range(3):
                c, s = 1 - 2 * s * s, 2 * s * c
            cos[t], sin[t] = c, s
        for j in range(3, 2 * pairs, 2):
            last_cos, last_sin, new_cos, new_sin = out[r, j - 2], out[r, j - 1], out[r, j], out[r, j + 1]
            for t in range(m):
                c, s = last_cos[t], last_sin[t]
                new_cos[t], new_sin[t] = c * cos[t] - s * sin[t], s * cos[t] + c * sin[t]
    return out


@kernel(3)
def harmonic_gram(terms: Array) -> Array:
    """The Gram matrix of leading `harmonics`. Each product is a sum of two waves, so few sums are needed."""
    count, k, n = terms.shape
    out, cos, sin = np.empty((count, k, k)), np.zeros(k + 1), np.zeros(k + 1)  # sums, by frequency
    sums = np.empty((4, 1))
    for r in range(count):
        rows, gram = np.ascontiguousarray(terms[r]), out[r]
        cos[0], cos[1], sin[1] = n, dot(rows[0], rows[min(1, k - 1)]), dot(rows[0], rows[min(2, k - 1)])
        for j in range(1, k, 2):
            first = max(j - 2, 0)
            sums.fill(0.0)
            add_cross(rows[first : j + 2], rows[j : j + 1], sums)
            cos[j + 1], sin[j + 1] = 2 * sums[j - first, 0] - n, 2 * sums[j - first + 1, 0]
            if j > 1:
                cos[j], sin[j] = 2 * sums[0, 0] - cos[1], 2 * sums[1, 0] + sin[1]
        for i in range(k):
            a, sine = (i + 1) // 2, i > 0 and i % 2 == 0
            for j in range(i, -1, -1):
                b = (j + 1) // 2
                if j > 0 and j % 2 == 0:
                    entry = (cos[a - b] - cos[a + b] if sine else sin[a + b] - sin[a - b]) / 2
                else:
                    entry = (sin[a + b] + sin[a - b] if sine else cos[a + b] + cos[a - b]) / 2
                small = 20 * (entry if i == j else min(gram[i, i], gram[j, j])) < n  # where those cancel
                gram[i, j] = gram[j, i] = dot(rows[i], rows[j]) if small else entry
    return out


@kernel(2, 2, "int")
def sinh_fractions(x: Array, growth: Array, order: int) -> Array:
    """``s / x``, then ``sqrt(2) s (x, k) / (x^2 + k^2)`` for k = 1..order: ``(R, m) -> (R, 2 order + 1, m)``.

    s is ``2 sinh(pi x)``, from ``growth = expm1(pi x)``, which NumPy computes faster.
    """
    count, m = x.shape
    out, scaled, square = np.empty((count, 2 * order + 1, m)), np.empty(m), np.empty(m)
    for r in range(count):
        u, g, first = np.ascontiguousarray(x[r]), np.ascontiguousarray(growth[r]), out[r, 0]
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
    out = np.empty(shocks.shape)
    for r in range(len(out)):
        value = shocks[r, 0] if stationary else rho * start + scale * shocks[r, 0]
        out[r, 0] = value
        for t in range(1, shocks.shape[1]):
            value = rho * value + scale * shocks[r, t]
            out[r, t] = value
    return out


@kernel(3, 3, 2)
def dominated_sums(x: Array, values: Array, order: Array) -> Array:
    """``out[r, p, j] = sum of values[r, p, t] over t with x[r, :, t] <= x[r, :, j]``, in O(n) memory.

    For one variable, `order` holds the indices that sort it, and the time is O(n) too.
    """
    count, d, n = x.shape
    out, below = np.empty(values.shape), np.empty(n)
    for r in range(count):
        points, rows = np.ascontiguousarray(x[r]), np.ascontiguousarray(values[r])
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
