"""Trigonometric terms: 1, cos(a), sin(a), cos(2a), sin(2a), ...

All follow from the `first` pair. Making the others again in the registers is quicker than fetching them from memory.
"""

from collections.abc import Iterator
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np

from ..fields import Array
from . import MOST_LANES, generated, helper, kernel, sample
from .matrices import complete, dot, inverse_cholesky

if TYPE_CHECKING:
    from .vectors import Code, Matrix


@kernel(2)
def first_waves(angle: Array) -> Array:
    """``(R, m) -> (R, 2, m)``: the cosine and the sine.

    A Taylor series at an eighth of the angle vectorises where the C library does not, and is accurate to a few
    units of rounding.
    """
    out = np.empty((len(angle), 2, angle.shape[1]))
    for r in range(len(angle)):
        a, cos, sin = sample(angle, r), out[r, 0], out[r, 1]
        for t in range(len(a)):
            x = (a[t] - 2 * np.pi * np.rint(a[t] / (2 * np.pi))) / 8
            c = s = 1.0
            for j in range(14, 0, -2):
                c, s = 1 - c * x * x * (1 / (j * (j - 1))), 1 - s * x * x * (1 / (j * (j + 1)))
            s *= x
            for _ in range(3):
                c, s = 1 - 2 * s * s, 2 * s * c
            cos[t], sin[t] = c, s
    return out


def _pairs(
    code: "Code", first: "Matrix", places: list[Any], mask: Any, k: Any
) -> Iterator[tuple[Any, list[Any]]]:
    """A loop at run time: each cosine's row below k, with its vectors and then the sine's at the places."""
    build = code.builder
    angles = [[code.load(first.at(row), t, mask) for row in (0, 1)] for t in places]
    now = [[code.running(value) for value in angle] for angle in angles]
    for j in code.each(1, k, 2):
        values = [[build.load(own) for own in pair] for pair in now]
        yield j, list(zip(*values, strict=True))
        for angle, old, pair in zip(angles, values, now, strict=True):
            for value, own in zip(code.turned(*old, *angle), pair, strict=True):
                build.store(value, own)


@generated
def _write(code: "Code", first: "Matrix", out: "Matrix") -> None:
    """All terms but the constant."""
    for places, mask in code.steps(0, out.shape[1], code.block):
        for j, pair in _pairs(code, first, places, mask, out.shape[0]):
            for row, values in zip((j, code.plus(j, 1)), pair, strict=True):
                for value, t in zip(values, places, strict=True):
                    code.store(value, out.at(row), t, mask)


@generated
def _add_sums(code: "Code", y: "Matrix", first: "Matrix", k: Any, sums: "Matrix") -> None:
    """``sums[term, row]`` gains the products of the rows of y with all terms but the constant, lane by lane."""
    for places, mask in code.steps(0, y.shape[1], code.block):
        for j, pair in _pairs(code, first, places, mask, k):
            for i in code.each(0, y.shape[0]):
                own = [code.load(y.at(i), t, mask) for t in places]
                for row, values in zip((j, code.plus(j, 1)), pair, strict=True):
                    total = code.load(sums.at(row, i), 0)
                    for value, factor in zip(values, own, strict=True):
                        total = code.fused(value, factor, total)
                    code.store(total, sums.at(row, i), 0)


@generated
def _combine(code: "Code", c: "Matrix", i: Any, first: "Matrix", k: Any, out: "Matrix") -> None:
    """Up to three rows of ``c @ terms``, from i."""
    for count in code.counts(i, c.shape[0], 3):
        rows = code.following(i, count, c.shape[0])
        for places, mask in code.steps(0, out.shape[1], code.block):
            sums = [
                [code.running(code.spread(code.builder.load(c.at(row, 0)))) for _ in places] for row in rows
            ]
            for j, pair in _pairs(code, first, places, mask, k):
                for (row, own), (step, values) in product(zip(rows, sums, strict=True), enumerate(pair)):
                    factor = code.spread(code.builder.load(c.at(row, code.plus(j, step))))
                    for total, value in zip(own, values, strict=True):
                        code.add(total, factor, value)
            for row, own in zip(rows, sums, strict=True):
                for total, t in zip(own, places, strict=True):
                    code.store(code.builder.load(total), out.at(row), t, mask)


@helper
def _terms(first: Array, out: Array) -> Array:
    out[0].fill(1.0)
    _write(first, out)
    return out


@kernel(3, "int")
def waves(first: Array, pairs: int) -> Array:
    """``(R, 2 pairs + 1, m)``."""
    out = np.empty((len(first), 2 * pairs + 1, first.shape[2]))
    for r in range(len(first)):
        _terms(sample(first, r), out[r])
    return out


@helper
def _cross(y: Array, first: Array, out: Array) -> None:
    """As many products as `out` has columns."""
    sums = np.zeros((out.shape[1] | 1, len(y), MOST_LANES))
    _add_sums(y, first, out.shape[1], sums)
    for i in range(len(y)):
        out[i, 0] = y[i].sum()
        for j in range(1, out.shape[1]):
            total = 0.0
            for lane in range(MOST_LANES):
                total += sums[j, i, lane]
            out[i, j] = total


@kernel(3, 3, "int", 1)
def wave_cross(y: Array, first: Array, k: int, counts: Array) -> Array:
    """``(R, p, n) -> (R, p, k)``: `cross` with so many terms in each sample, and then zeros."""
    out = np.zeros((len(y), y.shape[1], k))
    for r in range(len(y)):
        _cross(sample(y, r), sample(first, r), out[r, :, : int(counts[r])])
    return out


@kernel(3, 3, 1)
def wave_product(c: Array, first: Array, counts: Array) -> Array:
    """``(R, p, k) -> (R, p, n)``: `product` with so many terms in each sample."""
    out = np.empty((len(c), c.shape[1], first.shape[2]))
    for r in range(len(c)):
        k = int(counts[r])
        own = np.zeros((c.shape[1], k | 1))
        for i in range(len(own)):
            for j in range(k):
                own[i, j] = c[r, i, j]
        for i in range(0, len(own), 3):
            _combine(own, i, sample(first, r), k, out[r])
    return out


@kernel(3, "int")
def wave_transform(first: Array, k: int) -> Array:
    """`orthonormalise` of k terms. Each product of two is a sum of two waves, so that few sums are needed."""
    count, _, n = first.shape
    out, ones, gram = np.zeros((count, k, k)), np.ones((1, n)), np.empty((k, k))
    sums, rows = np.zeros((1, 2 * k + 2)), np.empty((k | 1, n))
    for r in range(count):
        own, written = sample(first, r), False
        _cross(ones, own, sums[:, 1:])
        sums[0, 0], sums[0, 1] = n, 0.0
        cos, sin = sums[0, ::2], sums[0, 1::2]  # by frequency
        for i in range(k):
            a, sine = (i + 1) // 2, i > 0 and i % 2 == 0
            for j in range(i, -1, -1):
                b = (j + 1) // 2
                if j > 0 and j % 2 == 0:
                    entry = (cos[a - b] - cos[a + b] if sine else sin[a + b] - sin[a - b]) / 2
                else:
                    entry = (sin[a + b] + sin[a - b] if sine else cos[a + b] + cos[a - b]) / 2
                if 20 * (entry if i == j else min(gram[i, i], gram[j, j])) < n:  # where those cancel
                    rows, written = rows if written else _terms(own, rows), True
                    entry = dot(rows[i], rows[j])
                gram[i, j] = gram[j, i] = entry
        accurate = inverse_cholesky(gram, out[r])
        if accurate < k:
            complete(_terms(own, rows)[:k], gram, accurate, out[r])
    return out
