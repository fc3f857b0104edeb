"""The scores of linear moments with a first step, in one pass over each sample."""

import numpy as np

from ..fields import Array
from . import kernel, sample


@kernel(3, 2, 3, 2)
def linear_scores(instruments: Array, errors: Array, loadings: Array, residuals: Array) -> Array:
    """``instruments * errors + loadings * residuals``."""
    out = np.empty(instruments.shape)
    for r in range(len(out)):
        second, first = sample(errors, r), sample(residuals, r)
        for j in range(instruments.shape[1]):
            own, other, row = (
                np.ascontiguousarray(instruments[r, j]),
                np.ascontiguousarray(loadings[r, j]),
                out[r, j],
            )
            for t in range(len(row)):
                row[t] = own[t] * second[t] + other[t] * first[t]
    return out
