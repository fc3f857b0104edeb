"""The recursion of the DGP language's `ar1`."""

import numpy as np

from ..core.numerics.kernels import kernel
from ..fields import Array


@kernel(2, "float", "float", "float", "bool")
def autoregression(shocks: Array, rho: float, scale: float, start: float, stationary: bool) -> Array:
    """``z[t] = rho z[t-1] + scale shocks[t]``: ``(R, n) -> (R, n)``.

    A `stationary` series begins with its first shock, and another from the value `start` one period earlier.
    NumPy has no recursions, and importing `scipy.signal` for its filter takes longer than most studies spend here.
    """
    count, n = shocks.shape
    out = np.empty((count, n))
    for r in range(count):
        value = shocks[r, 0] if stationary else rho * start + scale * shocks[r, 0]
        out[r, 0] = value
        for t in range(1, n):
            value = rho * value + scale * shocks[r, t]
            out[r, t] = value
    return out
