"""The terms of polynomial, trigonometric and spline sieves, each computed from its predecessors.

In NumPy every step of such a recurrence passes over the whole batch several times, and the batch is larger than
the processor's cache. SciPy's B-splines take one sample's knots at a time.
"""

import numpy as np

from ...fields import Array
from ..numerics.kernels import helper, kernel, summing_helper
from ..numerics.matrix_kernels import dot, set_cross


@kernel(2, "int")
def orthonormal_polynomials(z: Array, dim: int) -> tuple[Array, Array, Array]:
    """The polynomials p that are orthonormal in each ``(R, n)`` sample, by the Stieltjes procedure: ``(R, dim, n)``.

    With ``p[0] = 1``, they are ``scale[j] p[j] = (z - shift[j-1]) p[j-1] - scale[j-1] p[j-2]``. Returns p, and `shift`
    and `scale`, both ``(R, dim)``. From the number of distinct values on, p and the scale are zero.
    """
    count, n = z.shape
    terms = np.empty((count, dim, n))
    shift, scale = np.empty((count, dim)), np.empty((count, dim))
    samples = np.ascontiguousarray(z)
    for r in range(count):
        x, p = samples[r], terms[r]
        p[0].fill(1.0)
        scale[r, 0] = shift[r, dim - 1] = 0.0
        for j in range(1, dim):
            new, last, before = p[j], p[j - 1], p[j - 2 if j > 1 else 0]
            last_scale = scale[r, j - 1]
            for t in range(n):
                new[t] = x[t] * last[t] - last_scale * before[t]
            centre = dot(last, new) / n
            for t in range(n):
                new[t] -= centre * last[t]
            length = np.sqrt(dot(new, new) / n)
            is_new = length > 1e-10
            shift[r, j - 1] = centre
            scale[r, j] = length if is_new else 0.0
            inverse_length = 1 / length if is_new else 0.0
            for t in range(n):
                new[t] *= inverse_length
    return terms, shift, scale


@helper
def _advance(cos: Array, sin: Array, first: Array) -> None:
    """From ``cos(j a)`` and ``sin(j a)``, each ``(m,)``, to those of ``(j + 1) a``. `first` holds those of a.

    This addition theorem is far quicker than `np.cos` and `np.sin`.
    """
    for t in range(len(cos)):
        c, s, c1, s1 = cos[t], sin[t], first[0, t], first[1, t]
        cos[t] = c * c1 - s * s1
        sin[t] = s * c1 + c * s1


@kernel(3, "int")
def harmonics(first: Array, pairs: int) -> Array:
    """1, cos(a), sin(a), cos(2a), sin(2a), ... from the `first` pair: ``(R, 2, m) -> (R, 2 pairs + 1, m)``."""
    count, _, m = first.shape
    out = np.empty((count, 2 * pairs + 1, m))
    cos, sin = np.empty(m), np.empty(m)
    for r in range(count):
        pair = np.ascontiguousarray(first[r])
        cos.fill(1.0)
        sin.fill(0.0)
        out[r, 0].fill(1.0)
        for j in range(1, 2 * pairs, 2):
            _advance(cos, sin, pair)
            for t in range(m):
                out[r, j, t] = cos[t]
                out[r, j + 1, t] = sin[t]
    return out


@summing_helper
def _two_dots(y: Array, cos: Array, sin: Array) -> tuple[float, float]:
    """``y @ cos`` and ``y @ sin``, in one pass."""
    with_cos = with_sin = 0.0
    for t in range(len(y)):
        with_cos += y[t] * cos[t]
        with_sin += y[t] * sin[t]
    return with_cos, with_sin


@kernel(3, 3, "int", "indices")
def harmonic_cross(y: Array, first: Array, k: int, counts: Array) -> Array:
    """`cross` of y with k harmonics, ``(R, p, n) -> (R, p, k)``, with zeros beyond a replication's count of terms.

    Making the terms anew is over twice as quick as fetching them from memory.
    """
    count, p, n = y.shape
    out = np.zeros((count, p, k))
    cos, sin = np.empty(n), np.empty(n)
    for r in range(count):
        pair, rows = np.ascontiguousarray(first[r]), np.ascontiguousarray(y[r])
        cos.fill(1.0)
        sin.fill(0.0)
        for i in range(p):
            out[r, i, 0] = dot(rows[i], cos)
        for j in range(1, counts[r], 2):
            _advance(cos, sin, pair)
            for i in range(p):
                with_cos, with_sin = _two_dots(rows[i], cos, sin)
                out[r, i, j] = with_cos
                if j + 1 < counts[r]:
                    out[r, i, j + 1] = with_sin
    return out


@kernel(3, 3, "indices")
def harmonic_product(c: Array, first: Array, counts: Array) -> Array:
    """`product` of c with a replication's count of harmonics, which are made anew: ``(R, p, k) -> (R, p, n)``."""
    count, p, n = len(c), c.shape[1], first.shape[2]
    out = np.empty((count, p, n))
    cos, sin = np.empty(n), np.empty(n)
    for r in range(count):
        pair = np.ascontiguousarray(first[r])
        cos.fill(1.0)
        sin.fill(0.0)
        for i in range(p):
            out[r, i].fill(c[r, i, 0])
        for j in range(1, counts[r], 2):
            _advance(cos, sin, pair)
            for i in range(p):
                of_cos = c[r, i, j]
                of_sin = c[r, i, j + 1] if j + 1 < counts[r] else 0.0
                for t in range(n):
                    out[r, i, t] = out[r, i, t] + of_cos * cos[t] + of_sin * sin[t]
    return out


@kernel(2, 2, "int", "int")
def bsplines(z: Array, knots: Array, degree: int, derivative: int) -> Array:
    """B-splines or a derivative, with the constant in the place of the first: ``(R, m) -> (R, dim, m)``.

    On ``(R, dim + degree + 1)`` knots u, de Boor's recurrence starts from the indicators of ``[u[j], u[j+1])``::

        B[j, d] = (z - u[j]) / (u[j+d] - u[j]) B[j, d-1] + (u[j+d+1] - z) / (u[j+d+1] - u[j+1]) B[j+1, d-1]

    For a derivative, the last steps have d and -d as their numerators. The end pieces continue beyond the outer
    knots. Surplus knots at the upper end give rows of zeros. Every term is computed at every point: that
    vectorises, and beats looking up the few that are not zero.
    """
    count, m = z.shape
    out = np.empty((count, knots.shape[1] - degree - 1, m))
    for r in range(count):
        _set_bsplines(np.ascontiguousarray(z[r]), knots[r], degree, derivative, out[r])
    return out


@kernel(2, 2, "int", 3)
def bspline_products(z: Array, knots: Array, degree: int, others: Array) -> tuple[Array, Array]:
    """The `cross` of `bsplines` with ``(R, q, n)`` other rows, ``(R, dim, q)``, and their Gram matrices.

    A rule needs no more of each candidate, so one sample's terms need never leave the processor's cache.
    """
    count, q, n = others.shape
    dim = knots.shape[1] - degree - 1
    mixed, grams = np.empty((count, dim, q)), np.empty((count, dim, dim))
    terms = np.empty((dim, n))
    for r in range(count):
        _set_bsplines(np.ascontiguousarray(z[r]), knots[r], degree, 0, terms)
        set_cross(terms, np.ascontiguousarray(others[r]), False, mixed[r])
        set_cross(terms, terms, True, grams[r])
    return mixed, grams


@helper
def _set_bsplines(x: Array, u: Array, degree: int, derivative: int, terms: Array) -> None:
    """Set one sample's ``(dim, m)`` `terms` to the `bsplines` at the points x, on the knots u."""
    dim, m = terms.shape
    zeros = np.zeros(m)
    terms[0].fill(0.0 if derivative else 1.0)
    for j in range(1, dim):
        low = u[j] if j > degree else -np.inf
        high = u[j + 1] if u[j + 1] < u[-1] else np.inf
        height = 1.0 if u[j] < u[j + 1] and derivative <= degree else 0.0
        for t in range(m):
            terms[j, t] = height if (low <= x[t]) & (x[t] < high) else 0.0
    for d in range(1, degree + 1):
        for j in range(max(degree - d, 1), dim):
            term = terms[j]
            following = terms[j + 1] if j + 1 < dim else zeros
            left, right = u[j], u[j + d + 1]
            rise = 1 / (u[j + d] - left) if u[j + d] > left else 0.0
            fall = 1 / (right - u[j + 1]) if right > u[j + 1] else 0.0
            if d > degree - derivative:
                for t in range(m):
                    term[t] = d * (rise * term[t] - fall * following[t])
            else:
                for t in range(m):
                    term[t] = (x[t] - left) * rise * term[t] + (right - x[t]) * fall * following[t]
