"""Sample quantiles, in a fraction of a sort's time."""

import numpy as np

from ..fields import Array
from . import kernel

_PROBES, _CROWD = 24, 100  # values that set the buckets' range, and the most that a bucket ranks by counting
_LEAST, _LONGEST = 1 << 15, 1 << 16  # numbers that repay loading the kernel, and a sample that fits the cache


@kernel(2, 2)
def _by_buckets(values: Array, ranks: Array) -> Array:
    """Deal each sample into even buckets, and look into those that hold the ranks. NaN if one is crowded."""
    n, out = values.shape[1], np.full(ranks.shape, np.nan)
    last, dealt, bucket = n // 3, np.empty(n), np.empty(n, np.uint32)
    edges = np.empty(last + 2, np.uint32)
    for r in range(len(values)):
        own, low, high = np.ascontiguousarray(values[r]), np.inf, -np.inf
        for j in range(_PROBES):
            low, high = min(low, own[j * n // _PROBES]), max(high, own[j * n // _PROBES])
        scale = 0.7 * last / (high - low)
        if not 0 < scale < np.inf:
            continue
        for t in range(n):
            place = (own[t] - low) * scale + 0.15 * last
            place = place if place < last else last  # as NaN is last in a sort
            bucket[t] = np.int32(place if place > 0 else 0.0)
        edges.fill(0)
        for t in range(n):
            edges[bucket[t]] += 1
        total = 0
        for j in range(last + 2):
            edges[j] = total = total + edges[j]
        for t in range(n):
            edges[bucket[t]] = position = np.uint32(edges[bucket[t]] - 1)
            dealt[position] = own[t]
        for j in range(ranks.shape[1]):
            rank, holder = int(ranks[r, j]), 0
            for i in range(1, last + 1):
                holder += edges[i] <= rank
            start, stop = np.int64(edges[holder]), np.int64(edges[holder + 1])
            for t in range(start, stop if stop - start <= _CROWD else start):
                below = through = start
                for i in range(start, stop):
                    below, through = below + (dealt[i] < dealt[t]), through + (dealt[i] <= dealt[t])
                out[r, j] = dealt[t] if (below <= rank) & (rank < through) else out[r, j]
    return out


def quantiles(values: Array, levels: Array | list[float]) -> Array:
    """``(R, n) -> (R, m)``, at ``(m,)`` or ``(R, m)`` levels, with linear interpolation."""
    count, n = values.shape
    place = np.atleast_2d(levels) * (n - 1)
    ranks = np.broadcast_to(np.hstack([np.floor(place), np.ceil(place)]), (count, 2 * place.shape[1]))
    quick = values.size >= _LEAST and 0 < 8 * ranks.shape[1] < n <= _LONGEST
    found = _by_buckets(values, ranks) if quick else np.full(ranks.shape, np.nan)
    if (left := np.isnan(found).any(-1)).any():
        found[left] = np.take_along_axis(np.sort(values[left]), ranks[left].astype(int), -1)
    below, above = found[:, : place.shape[1]], found[:, place.shape[1] :]
    return below + place % 1 * (above - below)
