"""Products, orthonormalisation and solves, one replication at a time.

These match BLAS for speed on matrices this thin, and unlike BLAS they sum each entry in an order that does
not depend on the other rows. The first j terms of a large nested sieve therefore give, to the bit, the result
of a sieve with j terms, so sharing work between cells never changes a result.
"""

import numpy as np

from ..fields import Array
from . import helper, helper_or, kernel

RANK_TOLERANCE = 1e-8  # a term is dependent when this share of its length, or less, is new
_NOISE = 1e-10  # or when what is new is this small beside the terms that cancel to leave it
MAX_GROWTH = 1e6  # Cholesky is trusted while it loses no more than six digits
_TILE = 2048  # observations per pass, so that long samples stay in cache


@helper_or(np.dot)
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@helper_or(lambda a, b, lower, out: np.add(out, a @ b.T, out=out))
def add_cross(a: Array, b: Array, lower: bool, out: Array) -> None:
    """``out += a @ b.T`` in blocks of 4 by 3; with `lower`, blocks above the diagonal are skipped."""
    p, q, n = len(a), len(b), a.shape[1]
    turned = not lower and (q + 3) // 4 * ((p + 2) // 3) < (p + 3) // 4 * ((q + 2) // 3)  # for fewer blocks
    if turned:
        a, b, p, q = b, a, q, p
    for start in range(0, n, _TILE):
        part = slice(start, min(start + _TILE, n))
        for i in range(0, p, 4):
            a0, a1 = a[i, part], a[min(i + 1, p - 1), part]
            a2, a3 = a[min(i + 2, p - 1), part], a[min(i + 3, p - 1), part]
            for j in range(0, min(i + 4, q) if lower else q, 3):
                b0, b1, b2 = b[j, part], b[min(j + 1, q - 1), part], b[min(j + 2, q - 1), part]
                s0 = s1 = s2 = s3 = s4 = s5 = s6 = s7 = s8 = s9 = s10 = s11 = 0.0
                for t in range(len(a0)):
                    u0, u1, u2, u3, v0, v1, v2 = a0[t], a1[t], a2[t], a3[t], b0[t], b1[t], b2[t]
                    s0, s1, s2 = s0 + u0 * v0, s1 + u0 * v1, s2 + u0 * v2
                    s3, s4, s5 = s3 + u1 * v0, s4 + u1 * v1, s5 + u1 * v2
                    s6, s7, s8 = s6 + u2 * v0, s7 + u2 * v1, s8 + u2 * v2
                    s9, s10, s11 = s9 + u3 * v0, s10 + u3 * v1, s11 + u3 * v2
                sums = (s0, s1, s2, s3, s4, s5, s6, s7, s8, s9, s10, s11)
                for row in range(min(4, p - i)):
                    for column in range(min(3, q - j)):
                        place = (j + column, i + row) if turned else (i + row, j + column)
                        out[place] += sums[3 * row + column]


@helper
def _padded(c: Array, i: int, j: int) -> tuple[float, float, float, float]:
    """Four entries of row i from column j on, with zeros beyond the edges."""
    k = c.shape[1] if i < len(c) else 0
    return (
        c[i, j] if j < k else 0.0,
        c[i, j + 1] if j + 1 < k else 0.0,
        c[i, j + 2] if j + 2 < k else 0.0,
        c[i, j + 3] if j + 3 < k else 0.0,
    )


@helper_or(lambda c, a, out: np.add(out, c @ a[: c.shape[1]], out=out))
def add_product(c: Array, a: Array, out: Array) -> None:
    """``out += c @ a`` in blocks of 2 by 4; blocks of zeros cost nothing."""
    p, k, n = len(c), c.shape[1], a.shape[1]
    zeros = (0.0, 0.0, 0.0, 0.0)
    for start in range(0, n, _TILE):
        part = slice(start, min(start + _TILE, n))
        for i in range(0, p, 2):
            first, second = out[i, part], out[min(i + 1, p - 1), part]
            for j in range(0, k, 4):
                u, v = _padded(c, i, j), _padded(c, i + 1, j)
                if u == zeros and v == zeros:
                    continue
                a0, a1 = a[j, part], a[min(j + 1, k - 1), part]
                a2, a3 = a[min(j + 2, k - 1), part], a[min(j + 3, k - 1), part]
                if i + 1 == p:
                    for t in range(len(a0)):
                        first[t] += u[0] * a0[t] + u[1] * a1[t] + u[2] * a2[t] + u[3] * a3[t]
                    continue
                for t in range(len(a0)):
                    x0, x1, x2, x3 = a0[t], a1[t], a2[t], a3[t]
                    first[t] += u[0] * x0 + u[1] * x1 + u[2] * x2 + u[3] * x3
                    second[t] += v[0] * x0 + v[1] * x1 + v[2] * x2 + v[3] * x3


@kernel(3, 3, light=True)
def cross(a: Array, b: Array) -> Array:
    """Sums over observations: ``(R, p, n), (R, q, n) -> (R, p, q)``."""
    out = np.zeros((len(a), a.shape[1], b.shape[1]))
    for r in range(len(a)):
        add_cross(np.ascontiguousarray(a[r]), np.ascontiguousarray(b[r]), False, out[r])
    return out


@kernel(3, 2, 3)
def weighted_cross(a: Array, weights: Array, b: Array) -> Array:
    """``cross(a * weights[:, None], b)``, with the weighted rows in cache."""
    out, scaled = np.zeros((len(a), a.shape[1], b.shape[1])), np.empty(a.shape[1:])
    for r in range(len(a)):
        rows, factors = np.ascontiguousarray(a[r]), np.ascontiguousarray(weights[r])
        for j in range(len(rows)):
            source, row = rows[j], scaled[j]
            for t in range(len(row)):
                row[t] = source[t] * factors[t]
        add_cross(scaled, np.ascontiguousarray(b[r]), False, out[r])
    return out


@kernel(3, light=True)
def gram(x: Array) -> Array:
    """``cross(x, x)`` at half the cost."""
    count, k, _ = x.shape
    out = np.zeros((count, k, k))
    for r in range(count):
        rows = np.ascontiguousarray(x[r])
        add_cross(rows, rows, True, out[r])
        for i in range(k):
            for j in range(i):
                out[r, j, i] = out[r, i, j]
    return out


@kernel(3, 2, light=True)
def project(a: Array, y: Array) -> Array:
    """Sums over observations against one variable: ``(R, p, n), (R, n) -> (R, p)``."""
    out = np.empty(a.shape[:2])
    for r in range(len(a)):
        rows, values = np.ascontiguousarray(a[r]), np.ascontiguousarray(y[r])
        for i in range(len(rows)):
            out[r, i] = dot(rows[i], values)
    return out


@kernel(3, 3, light=True)
def product(c: Array, a: Array) -> Array:
    """Linear combinations of rows: ``(R, p, k), (R, k, n) -> (R, p, n)``."""
    out = np.empty((len(a), c.shape[1], a.shape[2]))
    for r in range(len(a)):
        out[r].fill(0.0)
        add_product(np.ascontiguousarray(c[r]), np.ascontiguousarray(a[r]), out[r])
    return out


@helper
def _inverse_cholesky(gram: Array, transform: Array) -> int:
    """Fill the rows of ``transform = inv(chol(gram))`` while that is accurate, and return their count."""
    k = len(gram)
    for j in range(k):
        if gram[j, j] == 0:
            continue
        row, pivot = transform[j], gram[j, j]
        row[j] = 1.0
        for i in range(j):
            shared = 0.0
            for m in range(i + 1):
                shared += transform[i, m] * gram[j, m]
            pivot -= shared * shared
            for m in range(i + 1):
                transform[j, m] -= shared * transform[i, m]
        growth = 0.0
        for i in range(j + 1):
            growth += row[i] * row[i] * gram[i, i]
        if not growth < MAX_GROWTH * pivot:
            row.fill(0.0)
            return j
        scale = 1 / np.sqrt(pivot)
        for i in range(j + 1):
            row[i] *= scale
    return k


@helper
def _gram_schmidt(x: Array, j: int, gram: Array, basis: Array, transform: Array) -> None:
    """Add row j to `basis` by two passes of Gram-Schmidt, or leave it zero if it brings nothing new.

    After each pass the row is formed from x again. Else the transform would drift away from the basis, by
    errors that every nearly dependent row multiplies.
    """
    row, shared = basis[j], np.empty((1, j))
    for t in range(len(row)):
        row[t] = x[j, t]
    transform[j, j] = 1.0
    for _ in range(2):
        for i in range(j):
            shared[0, i] = -dot(basis[i], row)
        add_product(shared, transform, transform[j : j + 1])
        row.fill(0.0)
        add_product(transform[j : j + 1], x, basis[j : j + 1])
    new = np.sqrt(dot(row, row))
    cancelled = 0.0
    for i in range(j + 1):
        cancelled += transform[j, i] * transform[j, i] * gram[i, i]
    scale = 1 / new if new > max(RANK_TOLERANCE * np.sqrt(gram[j, j]), _NOISE * np.sqrt(cancelled)) else 0.0
    for t in range(len(row)):
        row[t] *= scale
    for i in range(j + 1):
        transform[j, i] *= scale


@kernel(3, 3, light=True)
def orthonormalise(x: Array, grams: Array) -> Array:
    """The lower triangular T for which ``T @ x`` has orthonormal rows, given ``x @ x'``.

    Rows that depend on earlier ones are zero. Cholesky handles the leading, well-conditioned rows, and
    Gram-Schmidt the rest.
    """
    count, k, n = x.shape
    transform = np.zeros((count, k, k))
    for r in range(count):
        gram = np.ascontiguousarray(grams[r])
        accurate = _inverse_cholesky(gram, transform[r])
        if accurate == k:
            continue
        rows, basis = np.ascontiguousarray(x[r]), np.zeros((k, n))
        add_product(transform[r], rows, basis)
        for j in range(accurate, k):
            if gram[j, j] != 0:
                _gram_schmidt(rows, j, gram, basis, transform[r])
    return transform


@helper
def eliminate(a: Array, b: Array) -> None:
    """Overwrite `b` with ``inv(a) @ b`` by partial pivoting, or with NaN if `a` is singular."""
    k, m = b.shape
    size = np.empty(k)  # rows are compared at their own scale, so that units do not matter
    for i in range(k):
        size[i] = np.sqrt(abs(a[i, i])) if a[i, i] != 0 else 1.0
    for j in range(k):
        best, column_size = j, size[j]
        for i in range(j + 1, k):
            if abs(a[i, j]) * size[best] > abs(a[best, j]) * size[i]:
                best = i
        if not abs(a[best, j]) > 1e-14 * size[best] * column_size:
            b.fill(np.nan)
            return
        if best != j:
            for column in range(j, k):
                a[j, column], a[best, column] = a[best, column], a[j, column]
            for column in range(m):
                b[j, column], b[best, column] = b[best, column], b[j, column]
        for i in range(j + 1, k):
            factor = a[i, j] / a[j, j]
            for column in range(j + 1, k):
                a[i, column] -= factor * a[j, column]
            for column in range(m):
                b[i, column] -= factor * b[j, column]
    for j in range(k - 1, -1, -1):
        for column in range(m):
            for i in range(j + 1, k):
                b[j, column] -= a[j, i] * b[i, column]
            b[j, column] /= a[j, j]


@kernel(3, 3, light=True)
def solve(a: Array, b: Array) -> Array:
    """``inv(a) @ b`` for covariance-like `a`. A singular replication gets NaN and spares the others."""
    work, out = a.copy(), b.copy()
    for r in range(len(a)):
        eliminate(work[r], out[r])
    return out


@kernel(3)
def inverse_positive(a: Array) -> tuple[Array, Array]:
    """Inverses and log determinants by Cholesky; NaN for a matrix that is not positive definite beyond rounding."""
    count, k, _ = a.shape
    inverse, logdet, factor = np.full(a.shape, np.nan), np.zeros(count), np.empty((k, k))
    for r in range(count):
        factor.fill(0.0)
        for j in range(k):
            pivot, factor[j, j] = a[r, j, j], 1.0
            for i in range(j):
                shared = 0.0
                for m in range(i + 1):
                    shared += factor[i, m] * a[r, j, m]
                pivot -= shared * shared
                for m in range(i + 1):
                    factor[j, m] -= shared * factor[i, m]
            if not pivot > 1e-13 * abs(a[r, j, j]):
                logdet[r] = np.nan
                break
            logdet[r] += np.log(pivot)
            for m in range(j + 1):
                factor[j, m] /= np.sqrt(pivot)
        for j in range(k * (logdet[r] == logdet[r])):
            for i in range(k):
                inverse[r, j, i] = 0.0
                for m in range(max(i, j), k):
                    inverse[r, j, i] += factor[m, j] * factor[m, i]
    return inverse, logdet
