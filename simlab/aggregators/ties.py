"""Whether one method errs more than another on the same samples, by more than Monte Carlo error."""

from math import hypot

import numpy as np

from ..fields import Array
from .definitions import integrated_squares
from .measures import compute
from .montecarlo import mean
from .replications import Target

SQUARED_ERRORS = ("rmse", "imse")


def is_worse(statistic: str, target: Target, rival: Target) -> bool:
    """Whether `target` has the larger RMSE or IMSE at the 5% level. Both hold the same replications."""
    if statistic == "imse":
        return _mean_is_positive(integrated_squares(target) - integrated_squares(rival))
    census = 0.0
    if target.name in target.record.truth_errors:
        census = (compute(target, "mse") - compute(rival, "mse")).census
    return _mean_is_positive(target.errors**2 - rival.errors**2, census)


def _mean_is_positive(differences: Array, census: float = 0.0) -> bool:
    """A paired t test that a few wild samples cannot blunt.

    One huge difference d among R gives a mean of d / R and a standard error of d / R, so a t ratio of 1 whatever
    the others say. Capping the differences from above can only lower their mean: ``E min(d, c) <= E d``. So if the
    capped mean is clearly positive, so is the true one. The caps tried cut off the largest 0, 1, 2, 4, ...
    differences, up to a tenth of them. `census` is the error that the true value adds.
    """
    count = len(differences)
    if count < 2:
        return False
    descending = np.sort(differences)[::-1]
    cut_off = [0, *(2**power for power in range((count // 10).bit_length()))]
    for cap in descending[cut_off]:
        capped = mean(np.minimum(differences, cap))
        if capped.value > 1.96 * hypot(capped.mcse, census):
            return True
    return False
