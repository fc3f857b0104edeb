"""Weighted sums of all autocovariances, by a Fourier transform that stays in the cache.

A series is a polynomial, taken at the N roots of ``z^N = i``. For N >= n, a product of two then has its first N terms
in the real part, so that no padding to 2n is needed. Nor need the roots come in order. That, and the processor's
full vectors, make it twice as quick as SciPy's transform for n up to a thousand. At a million it is a little slower.
"""

from functools import lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..fields import Array
from . import MOST_LANES, generated, helper, kernel, sample
from .matrices import add_cross

if TYPE_CHECKING:
    from .vectors import Code, Matrix


@lru_cache(4)
def _roots(size: int) -> Array:
    """The cosines and sines of each stage, one after another. A stage splits ``z^2m - w^2`` into ``z^m -+ w``."""
    turns, stages = np.array([0.25]), []
    while len(turns) < size:
        stages.append(np.resize(np.pi * turns, max(len(turns), MOST_LANES)))
        turns = np.column_stack([turns / 2, (turns + 1) / 2]).ravel()
    return np.array([np.cos(np.hstack(stages)), np.sin(np.hstack(stages))])


@generated
def _stage(code: "Code", old: "Matrix", roots: "Matrix", first: Any, count: Any, new: "Matrix") -> None:
    """Joins both halves, by so many roots in turn, and interleaves the results (Pease 1968)."""
    build = code.builder
    half = build.lshr(old.shape[1], first.type(1))
    for t in code.each(0, half, code.lanes):
        a, b, c, d = (code.load(old.at(row), place) for place in (t, code.plus(t, half)) for row in (0, 1))
        own = code.plus(first, build.and_(t, code.plus(count, -1)))
        cos, sin = (code.load(roots.at(row), own) for row in (0, 1))
        turned = code.turned(c, d, cos, sin)
        for row, (x, y) in enumerate(zip((a, b), turned, strict=True)):
            for j, value in enumerate(code.interleaved(build.fadd(x, y), build.fsub(x, y))):
                code.store(value, new.at(row), code.plus(code.plus(t, t), j * code.lanes))


@helper
def _transform(values: Array, mean: float, roots: Array, out: Array, spare: Array) -> None:
    """Into the two rows of `out`."""
    stages, used = int(np.rint(np.log2(out.shape[1]))), 0
    old, new = (spare, out) if stages % 2 else (out, spare)
    old.fill(0.0)
    for t in range(len(values)):
        old[0, t] = values[t] - mean
    for stage in range(stages):
        count = max(1 << stage, MOST_LANES)
        _stage(old, roots, used, count, new)
        old, new, used = new, old, used + count


@kernel(3, 2, 2, 2, "int")
def _filtered_cross(series: Array, means: Array, weights: Array, roots: Array, size: int) -> Array:
    count, p, _ = series.shape
    out, spectra, filtered = np.zeros((count, p, p)), np.empty((p, 2, size)), np.empty((p, 2, size))
    response, spare, table = np.empty((2, size)), np.empty((2, size)), np.ascontiguousarray(roots)
    for r in range(count):
        _transform(sample(weights, r), 0.0, table, response, spare)
        for j in range(p):
            own, other = spectra[j], filtered[j]
            _transform(np.ascontiguousarray(series[r, j]), means[r, j], table, own, spare)
            for t in range(size):
                a, b, c, d = own[0, t], own[1, t], response[0, t], response[1, t]
                other[0, t], other[1, t] = a * c - b * d, a * d + b * c
        add_cross(spectra.reshape(p, -1), filtered.reshape(p, -1), out[r])
    return out


def filtered_cross(series: Array, means: Array, weights: Array) -> Array:
    """``(R, p, p)``: the sum over t and j >= 0 of ``weights[j] S_t S_{t-j}'``, for the series less their means."""
    size = max(2 * MOST_LANES, 1 << (series.shape[-1] - 1).bit_length())
    return _filtered_cross(series, means, weights, _roots(size), size) / size  # Parseval
