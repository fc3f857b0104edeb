"""Sample quantiles, in a fraction of a sort's time."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ..fields import Array
from . import helper, kernel, sample

_PROBES, _CROWD = 24, 100  # values that set the buckets' range, and the most that a bucket ranks by counting
_LEAST, _LONGEST = 1 << 15, 1 << 16  # numbers that repay loading the kernel, and a sample that fits the cache


@kernel(2)
def _dealt(values: Array) -> tuple[Array, Array]:
    """Each sample in the order of even buckets, and where those begin. Without a range, all share the first."""
    (count, n), last = values.shape, values.shape[1] // 6 * 2
    dealt, edges, bucket = (
        np.empty((count, n)),
        np.zeros((count, last + 2), np.uint32),
        np.empty(n, np.uint32),
    )
    for r in range(count):
        own, out, ends, low, high = sample(values, r), dealt[r], edges[r], np.inf, -np.inf
        for j in range(_PROBES):
            low, high = min(low, own[j * n // _PROBES]), max(high, own[j * n // _PROBES])
        scale = 0.6 * last / (high - low)
        if not 0 < scale < np.inf:
            ends[1:].fill(n)
            continue
        for t in range(n):
            place = (own[t] - low) * scale + 0.2 * last
            place = place if place < last else last  # as NaN is last in a sort
            bucket[t] = np.int32(place if place > 0 else 0.0)
        for t in range(n):
            ends[bucket[t]] += 1
        total = 0
        for j in range(last + 2):
            ends[j] = total = total + ends[j]
        for t in range(n):
            ends[bucket[t]] = position = np.uint32(ends[bucket[t]] - 1)
            out[position] = own[t]
    return dealt, edges.view(np.float64)  # as kernels take nothing else


@helper
def _ranked(dealt: Array, edges: Array, rank: int) -> float:
    """NaN if its bucket is crowded."""
    holder, found = 0, np.nan
    for i in range(1, len(edges) - 1):
        holder += edges[i] <= rank
    start, stop = np.int64(edges[holder]), np.int64(edges[holder + 1])
    for t in range(start, stop if stop - start <= _CROWD else start):
        below = through = start
        for i in range(start, stop):
            below, through = below + (dealt[i] < dealt[t]), through + (dealt[i] <= dealt[t])
        found = dealt[t] if (below <= rank) & (rank < through) else found
    return found


@kernel(2, 2, 2)
def _neighbours(dealt: Array, edges: Array, places: Array) -> Array:
    """``(2, R, m)``: the values on both sides of places in the order."""
    out = np.empty((2, len(dealt), places.shape[1]))
    for r in range(len(dealt)):
        own, starts = sample(dealt, r), sample(edges, r).view(np.uint32)
        for j, place in enumerate(places[r % len(places)]):
            for side in range(2):
                out[side, r, j] = _ranked(own, starts, int(np.ceil(place) if side else place))
    return out


def _of_sorted(ordered: Array, places: Array) -> Array:
    return ordered[np.arange(len(ordered))[:, None], np.array([places, np.ceil(places)], int)]


class Quantiles:
    """Of ``(R, n)`` samples, with linear interpolation. The work that all levels share is done on first need."""

    def __init__(self, values: Array) -> None:
        self._values, self.n = values, values.shape[1]
        self._known: dict[tuple[int, bytes], Array] = {}

    @cached_property
    def _buckets(self) -> tuple[Array, Array]:
        return _dealt(self._values)

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self._values)

    def __call__(self, levels: Array | list[float], rising: Callable[[Array], Array] = np.asarray) -> Array:
        """``(R, m)``, at ``(m,)`` or ``(R, m)`` levels, of a `rising` function of the values."""
        places = np.atleast_2d(levels) * (self.n - 1)
        if not places.size:
            return places
        if (key := (len(places), places.tobytes())) not in self._known:
            self._known[key] = self._around(places)
        below, above = map(rising, self._known[key])
        return below + places % 1 * (above - below)

    def _around(self, places: Array) -> Array:
        if self._values.size < _LEAST or not 16 * places.shape[1] < self.n <= _LONGEST:
            return _of_sorted(self._sorted, places)
        found = _neighbours(*self._buckets, places)
        if (left := np.isnan(found).any((0, 2))).any():
            found[:, left] = _of_sorted(
                np.sort(self._values[left]), places[left] if len(places) > 1 else places
            )
        return found
