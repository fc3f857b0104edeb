"""Products of terms that are zero at most observations."""

import numpy as np

from ..fields import Array
from . import kernel


@kernel(1, 2, "int", 1, 2, "int")
def local_cross(first: Array, values: Array, size: int, start: Array, others: Array, count: int) -> Array:
    """``(size, count)`` sums of products. Observation t has the terms from ``first[t]`` and ``start[t]`` on."""
    out = np.zeros((size, count))
    for t in range(len(first)):
        row, column = np.uint64(first[t]), np.uint64(start[t])
        for i in range(len(values)):
            value = values[i, t]
            for j in range(len(others)):
                out[row + np.uint64(i), column + np.uint64(j)] += value * others[j, t]
    return out
