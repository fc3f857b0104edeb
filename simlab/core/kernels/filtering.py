"""Weighted sums of all autocovariances, by a Fourier transform that stays in the cache.

A series is a polynomial, taken at the N roots of ``z^N = i``. For N >= n, a product of two then has its first N terms
in the real part, so that no padding to 2n is needed. Nor need the roots come in order. That, and the processor's
full vectors, make it several times as quick as SciPy's transform for n near a thousand, and as quick at a million.
"""

from collections.abc import Sequence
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
    """``(6, m)``: cosines and sines for each pass, one after another. A stage splits ``z^2m - w^2`` into ``z^m -+ w``.

    A pass of two stages has w, and then the roots for either factor. An odd stage comes first, and needs none here.
    """
    turns, passes = np.array([0.25] if size.bit_length() % 2 else [0.125, 0.625]), []
    while len(turns) < size:
        halves = np.array([turns / 2, (turns + 1) / 2])
        passes.append([np.resize(np.pi * x, max(len(turns), MOST_LANES)) for x in (turns, *halves)])
        turns = np.stack([halves.T / 2, (halves.T + 1) / 2], -1).ravel()
    return np.array([part(angles) for angles in np.hstack(passes) for part in (np.cos, np.sin)])


@generated
def _pass(code: "Code", old: "Matrix", roots: "Matrix", first: Any, count: Any, new: "Matrix") -> None:
    """Joins the four quarters, by so many roots in turn, and interleaves the results (Pease 1968)."""
    build = code.builder
    quarter = build.lshr(old.shape[1], first.type(2))

    def split(low: Sequence[Any], high: Sequence[Any], row: int, place: Any) -> list[list[Any]]:
        turned = code.turned(*high, *(code.load(roots.at(row + part), place) for part in (0, 1)))
        return [list(map(join, low, turned)) for join in (build.fadd, build.fsub)]

    for t in code.each(0, quarter, code.lanes):
        places = (code.plus(t, build.mul(quarter, first.type(j))) for j in range(4))
        a, b, c, d = ([code.load(old.at(row), place) for row in (0, 1)] for place in places)
        own = code.plus(first, build.and_(t, code.plus(count, -1)))
        halves = zip(split(a, c, 0, own), split(b, d, 0, own), (2, 4), strict=True)
        found = [x for low, high, row in halves for x in split(low, high, row, own)]
        for row, parts in enumerate(zip(*found, strict=True)):
            for j, value in enumerate(code.interleaved(*parts)):
                code.store(value, new.at(row), code.plus(build.mul(t, t.type(4)), j * code.lanes))


@helper
def _first_stage(values: Array, mean: float, real: Array, imaginary: Array) -> None:
    """Of a real series, into zeros. Its w is the square root of i."""
    low, high = values[: len(real) // 2], values[len(real) // 2 :]
    for t in range(len(low)):
        real[2 * t] = real[2 * t + 1] = low[t] - mean
    for t in range(len(high)):
        turned = (high[t] - mean) * np.sqrt(0.5)
        real[2 * t] += turned
        real[2 * t + 1] -= turned
        imaginary[2 * t], imaginary[2 * t + 1] = turned, -turned


@helper
def _transform(values: Array, mean: float, roots: Array, out: Array, spare: Array) -> None:
    """Into the two rows of `out`."""
    (passes, odd), used = divmod(int(np.rint(np.log2(out.shape[1]))), 2), 0
    old, new = (spare, out) if passes % 2 else (out, spare)
    old.fill(0.0)
    if odd:
        _first_stage(values, mean, old[0], old[1])
    else:
        for t in range(len(values)):
            old[0, t] = values[t] - mean
    for j in range(passes):
        count = max(1 << (2 * j + odd), MOST_LANES)
        _pass(old, roots, used, count, new)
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
    size = max(4 * MOST_LANES, 1 << (series.shape[-1] - 1).bit_length())
    return _filtered_cross(series, means, weights, _roots(size), size) / size  # Parseval
