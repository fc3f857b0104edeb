"""Matrix products and factorisations, one replication at a time. linalg.py is their public face.

A sample's design is ``(k, n)``: a row for each term, and a column for each observation.

These are not BLAS or LAPACK, for two reasons. BLAS adds an entry up in an order that depends on the shape of the
whole matrix. Here it does not, so the first j terms of a large nested sieve give, to the bit, the result of a sieve
with j terms, and sharing work between cells never changes a result. And NumPy's stacked factorisations raise an
error for the whole batch if one replication is singular.
"""

import numpy as np

from ...fields import Array
from .kernels import helper, kernel, summing_helper

RANK_TOLERANCE = 1e-8  # a term is dependent when this share of its length, or less, is new
_NOISE = 1e-10  # or when what is new is this small beside the terms that cancel to leave it
MAX_GROWTH = 1e6  # Cholesky is trusted while it loses no more than six digits
STRETCH = 2048  # observations per pass, so that a long sample stays in the processor's cache


# Products


@summing_helper
def dot(a: Array, b: Array) -> float:
    """``a @ b`` for two vectors."""
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@summing_helper
def set_cross(a: Array, b: Array, symmetric: bool, out: Array) -> None:
    """``out = a @ b.T``: ``(p, n), (q, n) -> (p, q)``, at half the cost if that is known to be `symmetric`.

    A pass over the observations serves four rows of a and two of b, which is over twice as fast as eight dot
    products. At an edge, the outermost row stands in for the missing ones.
    """
    p, n = a.shape
    q = len(b)
    out.fill(0.0)
    for start in range(0, n, STRETCH):
        stop = min(start + STRETCH, n)
        for i3 in range(p - 1, -1, -4):
            i0, i1, i2 = max(i3 - 3, 0), max(i3 - 2, 0), max(i3 - 1, 0)
            for j0 in range(0, i3 + 1 if symmetric else q, 2):
                j1 = min(j0 + 1, q - 1)
                s00 = s10 = s20 = s30 = s01 = s11 = s21 = s31 = 0.0
                for t in range(np.uint64(start), np.uint64(stop)):  # unsigned, or Numba tests each t's sign
                    s00 += a[i0, t] * b[j0, t]
                    s10 += a[i1, t] * b[j0, t]
                    s20 += a[i2, t] * b[j0, t]
                    s30 += a[i3, t] * b[j0, t]
                    s01 += a[i0, t] * b[j1, t]
                    s11 += a[i1, t] * b[j1, t]
                    s21 += a[i2, t] * b[j1, t]
                    s31 += a[i3, t] * b[j1, t]
                sums = (s00, s01), (s10, s11), (s20, s21), (s30, s31)
                for i in range(i0, i3 + 1):
                    for j in range(j1 - j0 + 1):
                        out[i, j0 + j] += sums[i - i3 + 3][j]
    if symmetric:
        for i in range(p):
            for j in range(i):
                out[j, i] = out[i, j]


@helper
def add_combination(coef: Array, rows: Array, out: Array) -> None:
    """``out += coef @ rows``: ``(k,), (k, n) -> (n,)``, term by term in their order.

    Zeros at either end of `coef`, as in a triangular matrix, cost nothing. Four terms share a pass over `out`.
    """
    j, stop = 0, len(coef)
    while j < stop and coef[j] == 0:
        j += 1
    while j < stop and coef[stop - 1] == 0:
        stop -= 1
    while j + 4 <= stop:
        c0, c1, c2, c3 = coef[j], coef[j + 1], coef[j + 2], coef[j + 3]
        for t in range(len(out)):
            out[t] = (
                out[t] + c0 * rows[j, t] + c1 * rows[j + 1, t] + c2 * rows[j + 2, t] + c3 * rows[j + 3, t]
            )
        j += 4
    while j < stop:
        c0 = coef[j]
        for t in range(len(out)):
            out[t] += c0 * rows[j, t]
        j += 1


@helper
def scale_columns(rows: Array, weights: Array, out: Array) -> None:
    """``out = rows * weights``: ``(k, n), (n,) -> (k, n)``."""
    for j in range(len(rows)):
        for t in range(len(weights)):
            out[j, t] = rows[j, t] * weights[t]


@kernel(3, 2, 3, 3, "bool")
def weighted_cross_products(a: Array, weights: Array, further: Array, b: Array, symmetric: bool) -> Array:
    """The sums of products of ``a * weights``, and then of some `further` rows, with b. The weights are ``(R, n)``.

    Searches do this at every step. Weighting one sample at a time keeps its rows in the processor's cache.
    """
    count, k, n = a.shape
    rows = np.empty((k + further.shape[1], n))
    out = np.empty((count, len(rows), b.shape[1]))
    ones = np.ones(n)
    for r in range(count):
        scale_columns(np.ascontiguousarray(a[r]), np.ascontiguousarray(weights[r]), rows)
        scale_columns(np.ascontiguousarray(further[r]), ones, rows[k:])
        set_cross(rows, np.ascontiguousarray(b[r]), symmetric, out[r])
    return out


@kernel(3, 3)
def product(c: Array, a: Array) -> Array:
    """Linear combinations of rows, ``c @ a``: ``(R, p, k), (R, k, n) -> (R, p, n)``."""
    out = np.empty((len(a), c.shape[1], a.shape[2]))
    for r in range(len(a)):
        rows = np.ascontiguousarray(a[r])
        for i in range(c.shape[1]):
            combination = out[r, i]
            combination.fill(0.0)
            add_combination(c[r, i], rows, combination)
    return out


# Factorisations


@helper
def _cholesky_row(gram: Array, j: int, transform: Array) -> float:
    """Set row j of ``inv(chol(gram))`` from the rows above it, but for its scale, and return the pivot.

    The row, zero before, then combines the terms into the residual of term j on the earlier ones. The pivot is that
    residual's sum of squares.
    """
    pivot = gram[j, j]
    transform[j, j] = 1.0
    for i in range(j):
        coordinate = 0.0
        for m in range(i + 1):
            coordinate += transform[i, m] * gram[j, m]
        pivot -= coordinate * coordinate
        for m in range(i + 1):
            transform[j, m] -= coordinate * transform[i, m]
    return pivot


@helper
def _cancelled(gram: Array, j: int, transform: Array) -> float:
    """The sum of squares of the terms that row j of the transform adds up. Rounding is in proportion to it."""
    total = 0.0
    for i in range(j + 1):
        total += transform[j, i] * transform[j, i] * gram[i, i]
    return total


@kernel(3)
def inverse_cholesky(grams: Array) -> tuple[Array, Array]:
    """The leading rows of ``T = inv(chol(gram))``, as far as they are accurate, for ``(R, k, k)`` Gram matrices.

    Returns T, ``(R, k, k)``, and the number of those rows, ``(R,)``. The later rows are zero, as is the row of a
    term that is zero.
    """
    count, k, _ = grams.shape
    transforms = np.empty((count, k, k))
    accurate = np.empty(count, np.int64)
    for r in range(count):
        gram, transform = grams[r], transforms[r]
        transform.fill(0.0)
        accurate[r] = k
        for j in range(k):
            if gram[j, j] == 0:
                continue
            pivot = _cholesky_row(gram, j, transform)
            if not _cancelled(gram, j, transform) < MAX_GROWTH * pivot:
                transform[j].fill(0.0)
                accurate[r] = j
                break
            scale = 1 / np.sqrt(pivot)
            for i in range(j + 1):
                transform[j, i] *= scale
    return transforms, accurate


@kernel(3, 3, 3, "indices")
def gram_schmidt(x: Array, grams: Array, leading: Array, accurate: Array) -> Array:
    """Complete the result of `inverse_cholesky` from the ``(R, k, n)`` terms x themselves.

    Returns the lower triangular T, ``(R, k, k)``, for which ``T @ x`` has orthonormal rows. The row of a term that
    depends on earlier ones is zero. Each further row takes two passes of Gram-Schmidt, and is formed from x again
    after each. Else T would drift away from the basis, by errors that every nearly dependent row multiplies.
    """
    count, k, n = x.shape
    transforms = leading.copy()
    basis = np.empty((k, n))
    for r in range(count):
        if accurate[r] == k:
            continue
        terms, gram, transform = np.ascontiguousarray(x[r]), grams[r], transforms[r]
        basis.fill(0.0)
        for j in range(accurate[r]):
            add_combination(transform[j], terms, basis[j])
        for j in range(accurate[r], k):
            if gram[j, j] == 0:
                continue
            residual = basis[j]
            transform[j, j] = 1.0
            add_combination(transform[j], terms, residual)
            for _ in range(2):
                for i in range(j):
                    coordinate = dot(basis[i], residual)
                    for m in range(i + 1):
                        transform[j, m] -= coordinate * transform[i, m]
                residual.fill(0.0)
                add_combination(transform[j], terms, residual)
            length = np.sqrt(dot(residual, residual))
            negligible = max(
                RANK_TOLERANCE * np.sqrt(gram[j, j]), _NOISE * np.sqrt(_cancelled(gram, j, transform))
            )
            scale = 1 / length if length > negligible else 0.0
            for t in range(n):
                residual[t] *= scale
            for i in range(j + 1):
                transform[j, i] *= scale
    return transforms


@kernel(3)
def inverse_positive(a: Array) -> tuple[Array, Array]:
    """Inverses, ``(R, k, k)``, and log determinants, ``(R,)``, by Cholesky: ``inv(a) = T' T``.

    Both are NaN for a matrix that is not positive definite beyond rounding.
    """
    count, k, _ = a.shape
    inverse = np.zeros((count, k, k))
    log_determinant = np.zeros(count)
    transform = np.empty((k, k))
    for r in range(count):
        transform.fill(0.0)
        for j in range(k):
            pivot = _cholesky_row(a[r], j, transform)
            if not pivot > 1e-13 * abs(a[r, j, j]):
                pivot = np.nan  # which reaches the last row, and from there every entry
            log_determinant[r] += np.log(pivot)
            for m in range(j + 1):
                transform[j, m] /= np.sqrt(pivot)
        for j in range(k):
            for i in range(k):
                for m in range(max(i, j), k):
                    inverse[r, j, i] += transform[m, j] * transform[m, i]
    return inverse, log_determinant


@helper
def eliminate(a: Array, b: Array) -> None:
    """Overwrite ``(k, m)`` b with ``inv(a) @ b``, or with NaN if a is singular. It spoils a.

    This is Gaussian elimination with partial pivoting. Rows are compared at the scale of their diagonal entries,
    so that units do not matter.
    """
    k, m = b.shape
    scale = np.empty(k)
    for i in range(k):
        scale[i] = np.sqrt(abs(a[i, i])) if a[i, i] != 0 else 1.0
    for j in range(k):
        best = j
        for i in range(j + 1, k):
            if abs(a[i, j]) * scale[best] > abs(a[best, j]) * scale[i]:
                best = i
        if not abs(a[best, j]) > 1e-14 * scale[best] * scale[j]:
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


@kernel(3, 3)
def solve(a: Array, b: Array) -> Array:
    """``inv(a) @ b`` for covariance-like a: ``(R, k, k), (R, k, m) -> (R, k, m)``.

    A singular replication gets NaN and spares the others.
    """
    factors, solution = a.copy(), b.copy()
    for r in range(len(a)):
        eliminate(factors[r], solution[r])
    return solution
