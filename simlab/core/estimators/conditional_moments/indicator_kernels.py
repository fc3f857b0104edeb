"""Sums against the instruments ``1{x <= x_j}`` of Dominguez and Lobato (2004).

NumPy would form the n-by-n matrix of those indicators in each replication. These need memory of order n.
"""

import numpy as np

from ....fields import Array
from ...numerics.kernels import kernel
from ...numerics.matrix_kernels import dot


@kernel(3, 3, 2)
def dominated_sums(x: Array, values: Array, order: Array) -> Array:
    """``out[r, p, j] = sum of values[r, p, t] over t with x[r, :, t] <= x[r, :, j]``.

    x is ``(R, d, n)``, and `values` and the result are ``(R, p, n)``. For d = 1, `order` holds the ``(R, n)``
    indices that sort x, and the sums are cumulative ones.
    """
    count, d, n = x.shape
    out, below = np.empty(values.shape), np.empty(n)
    for r in range(count):
        points, rows = np.ascontiguousarray(x[r]), np.ascontiguousarray(values[r])
        if d == 1:
            for p in range(len(rows)):
                total = 0.0
                for rank in range(n):
                    here = int(order[r, rank])
                    total += rows[p, here]
                    out[r, p, here] = total
                for rank in range(n - 2, -1, -1):  # tied points share the sum of the last of them
                    here, above = int(order[r, rank]), int(order[r, rank + 1])
                    if points[0, here] == points[0, above]:
                        out[r, p, here] = out[r, p, above]
            continue
        for j in range(n):
            below.fill(1.0)
            for variable in points:
                for t in range(n):
                    below[t] *= variable[t] <= variable[j]
            for p in range(len(rows)):
                out[r, p, j] = dot(rows[p], below)
    return out
