"""The scores of linear moments with a first step, in one pass over each sample."""

import numpy as np

from ..fields import Array
from . import kernel
from .matrices import add_cross, add_product


@kernel(3, 2, 3, 3, 3, 3, 2)
def linear_scores(
    instruments: Array,
    errors: Array,
    terms: Array,
    bread: Array,
    transform: Array,
    rows: Array,
    residuals: Array,
) -> Array:
    """``instruments * errors - (instruments terms' bread transform rows) * residuals``.

    The last terms cost nothing where the first step has left them out.
    """
    count, q, n = instruments.shape
    out = np.empty((count, q, n))
    for r in range(count):
        own, scores, k = np.ascontiguousarray(instruments[r]), out[r], bread.shape[1]
        while k and not bread[r, k - 1].any():
            k -= 1
        slopes, moved, weights = np.zeros((q, k)), np.zeros((q, bread.shape[2])), np.zeros((q, rows.shape[1]))
        add_cross(own, np.ascontiguousarray(terms[r])[:k], slopes)
        add_product(slopes, np.ascontiguousarray(bread[r]), moved)
        add_product(moved, np.ascontiguousarray(transform[r]), weights)
        scores.fill(0.0)
        add_product(weights, np.ascontiguousarray(rows[r]), scores)
        second, first = np.ascontiguousarray(errors[r]), np.ascontiguousarray(residuals[r])
        for j in range(q):
            given, row = own[j], scores[j]
            for t in range(n):
                row[t] = given[t] * second[t] - row[t] * first[t]
    return out
