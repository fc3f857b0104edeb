"""Products, orthonormalisation and solves, one replication at a time.

These match BLAS for speed on matrices this thin, and unlike BLAS they sum each entry in an order that does
not depend on the other rows. The first j terms of a large nested sieve therefore give, to the bit, the result
of a sieve with j terms, so sharing work between cells never changes a result.
"""

import numpy as np

from ..fields import Array
from . import MOST_LANES, helper, helper_or, kernel, sample
from .blocks import cross_block, product_block

RANK_TOLERANCE = 1e-8  # a term is dependent when this share of its length, or less, is new
_NOISE = 1e-10  # or when what is new is this small beside the terms that cancel to leave it
MAX_GROWTH = 1e6  # Cholesky is trusted while it loses no more than six digits
_TILE, _TERMS = 2048, 12  # observations and terms per pass, so that long samples stay in cache


@helper_or(np.dot)
def dot(a: Array, b: Array) -> float:
    total = 0.0
    for t in range(len(a)):
        total += a[t] * b[t]
    return total


@helper
def _share(blocks: int) -> int:
    """How many of the next four rows each of so many blocks fetches."""
    return -(-4 // max(blocks, 1))


@helper_or(lambda a, b, out: np.add(out, a @ b.T, out=out))
def add_cross(a: Array, b: Array, out: Array) -> None:
    """``out += a @ b.T``."""
    n, sums = a.shape[1], out
    if len(a) < len(b):
        a, b, sums = b, a, out.T
    most = _share(-(-len(b) // 5))
    for start in range(0, n, _TILE):
        for i in range(0, len(a), 4):
            j, later = 0, i + 4
            while j < len(b):
                share = min(most, i + 8 - later)
                j += cross_block(a, i, b, j, start, min(start + _TILE, n), later, share, sums)
                later += share


@helper_or(lambda a, b, out: np.add(out, a @ b.T, out=out))
def add_symmetric(a: Array, b: Array, out: Array) -> None:
    """The same at half the cost, if the result is symmetric."""
    k, n = a.shape
    for start in range(0, n, _TILE):
        j = 0
        while j < k:
            reached, most = min(j + 4, k), _share(j // 4 + 1)
            count, later = 0, reached
            for i in range(0, reached, 4):
                share = min(most, reached + 4 - later)
                count = cross_block(a, i, b[: j + 4], j, start, min(start + _TILE, n), later, share, out)
                later += share
            j += min(count, 4)
    for i in range(k):
        for j in range(i):
            out[i, j] = out[j, i]


@helper_or(lambda c, a, out: np.add(out, c @ a[: c.shape[1]], out=out))
def add_product(c: Array, a: Array, out: Array) -> None:
    """``out += c @ a``. The zeros at the ends of c's rows cost nothing."""
    n = a.shape[1]
    for start in range(0, n, _TILE):
        for i in range(0, len(c), 4):
            first, last = c.shape[1], 0
            for row in range(i, min(i + 4, len(c))):
                low, high = 0, c.shape[1]
                while low < first and c[row, low] == 0:
                    low += 1
                while high > last and c[row, high - 1] == 0:
                    high -= 1
                first, last = low, high
            for j in range(first, last, _TERMS):
                product_block(c, i, j, min(j + _TERMS, last), a, start, min(start + _TILE, n), out)


@kernel(3, 3, light=True)
def cross(a: Array, b: Array) -> Array:
    """Sums over observations: ``(R, p, n), (R, q, n) -> (R, p, q)``."""
    out = np.zeros((len(a), a.shape[1], b.shape[1]))
    for r in range(len(a)):
        add_cross(sample(a, r), sample(b, r), sample(out, r))
    return out


@helper
def lined(rows: int, columns: int) -> Array:
    """Zeros that begin with a line of the cache, as vectors that straddle two load slowly."""
    spare = np.zeros(rows * columns + 8)
    skip = -np.int64(spare.ctypes.data) % 64 // 8
    return spare[skip : skip + rows * columns].reshape(rows, columns)


@helper
def whole_lines(n: int) -> int:
    """The least length, from n up, at which every row of a `lined` array begins with a line."""
    return -(-n // MOST_LANES) * MOST_LANES


@helper
def copy_rows(rows: Array, out: Array) -> None:
    for j in range(len(rows)):
        for t in range(rows.shape[1]):
            out[j, t] = rows[j, t]


@helper
def scale_rows(rows: Array, factors: Array, out: Array) -> None:
    for j in range(len(rows)):
        for t in range(len(factors)):
            out[j, t] = rows[j, t] * factors[t]


@kernel(3, 2, 3, 3)
def _weighted_cross(a: Array, weights: Array, b: Array, further: Array) -> Array:
    (count, k, n), rows = a.shape, a.shape[1] + further.shape[1]
    out, scaled = np.zeros((count, rows, b.shape[1])), lined(rows, n)
    for r in range(count):
        scale_rows(sample(a, r), sample(weights, r), scaled)
        copy_rows(sample(further, r), scaled[k:])
        add_cross(scaled, sample(b, r), sample(out, r))
    return out


def weighted_cross(a: Array, weights: Array, b: Array, further: Array | None = None) -> Array:
    """``cross(a * weights[:, None], b)``, with the weighted rows in cache. Any `further` rows follow them."""
    return _weighted_cross(a, weights, b, a[:, :0] if further is None else further)


@kernel(3, 2)
def weighted_gram(x: Array, weights: Array) -> Array:
    """``weighted_cross(x, weights, x)``."""
    out, scaled = np.zeros((len(x), x.shape[1], x.shape[1])), lined(x.shape[1], x.shape[2])
    for r in range(len(x)):
        rows = sample(x, r)
        scale_rows(rows, sample(weights, r), scaled)
        add_symmetric(rows, scaled, sample(out, r))
    return out


@kernel(3, light=True)
def gram(x: Array) -> Array:
    """``cross(x, x)``."""
    out = np.zeros((len(x), x.shape[1], x.shape[1]))
    for r in range(len(x)):
        rows = sample(x, r)
        add_symmetric(rows, rows, sample(out, r))
    return out


@kernel(3, 2, light=True)
def project(a: Array, y: Array) -> Array:
    """Sums over observations against one variable: ``(R, p, n), (R, n) -> (R, p)``."""
    out = np.empty(a.shape[:2])
    for r in range(len(a)):
        rows, values = sample(a, r), sample(y, r)
        for i in range(len(rows)):
            out[r, i] = dot(rows[i], values)
    return out


@kernel(3, 3, light=True)
def product(c: Array, a: Array) -> Array:
    """Linear combinations of rows: ``(R, p, k), (R, k, n) -> (R, p, n)``."""
    out = np.empty((len(a), c.shape[1], a.shape[2]))
    for r in range(len(a)):
        own = sample(out, r)
        own.fill(0.0)
        add_product(sample(c, r), sample(a, r), own)
    return out


@kernel(3, 3, 3, light=True)
def fitted(rows: Array, transform: Array, y: Array) -> Array:
    """The projection of ``(R, p, n)`` y on the orthonormal ``transform @ rows``, which are fetched only once."""
    out, small = np.empty(y.shape), np.empty((3, y.shape[1], rows.shape[1]))
    for r in range(len(y)):
        x, t, own = sample(rows, r), sample(transform, r), sample(out, r)
        small.fill(0.0)
        add_cross(sample(y, r), x, small[0])
        add_cross(small[0], t, small[1])
        add_product(small[1], t, small[2])
        own.fill(0.0)
        add_product(small[2], x, own)
    return out


@helper
def inverse_cholesky(gram: Array, transform: Array) -> int:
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


@helper
def complete(x: Array, gram: Array, accurate: int, transform: Array) -> None:
    basis = np.zeros(x.shape)
    add_product(transform, x, basis)
    for j in range(accurate, len(x)):
        if gram[j, j] != 0:
            _gram_schmidt(x, j, gram, basis, transform)


@kernel(3, 3, light=True)
def orthonormalise(x: Array, grams: Array) -> Array:
    """The lower triangular T for which ``T @ x`` has orthonormal rows, given ``x @ x'``.

    Rows that depend on earlier ones are zero. Cholesky handles the leading, well-conditioned rows, and
    Gram-Schmidt the rest.
    """
    transform = np.zeros(grams.shape)
    for r in range(len(x)):
        gram = sample(grams, r)
        accurate = inverse_cholesky(gram, sample(transform, r))
        if accurate < len(gram):
            complete(sample(x, r), gram, accurate, sample(transform, r))
    return transform


@kernel(3, 3, 3, light=True)
def explained(first: Array, second: Array, y: Array) -> tuple[Array, Array]:
    """What two sets of rows together explain of the sums of squares of ``(R, q, n)`` y, and their rank.

    The rows are joined in the cache, one sample at a time.
    """
    (count, q, n), k = y.shape, first.shape[1] + second.shape[1]
    squares, ranks, rows = np.zeros((count, q)), np.zeros(count), np.empty((k + q, n))
    for r in range(count):
        row, sums, transform = 0, np.zeros((k + q, k + q)), np.zeros((k, k))
        for part in (
            sample(first, r),
            sample(second, r),
            sample(y, r),
        ):
            copy_rows(part, rows[row:])
            row += len(part)
        add_symmetric(rows, rows, sums)
        gram = sums[:k, :k].copy()
        accurate = inverse_cholesky(gram, transform)
        if accurate < k:
            complete(rows[:k], gram, accurate, transform)
        for j in range(k):
            ranks[r] += transform[j, j] != 0
            for i in range(q):
                squares[r, i] += dot(transform[j], sums[k + i, :k]) ** 2
    return squares, ranks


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
        eliminate(work[r], sample(out, r))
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
