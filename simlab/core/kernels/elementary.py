"""Functions that a search evaluates in every step, in forms that vectorise where the C library's do not."""

from collections.abc import Callable
from math import factorial

import numpy as np

from ..fields import Array
from . import helper, kernel, sample

_SERIES = tuple((1 / factorial(j), 1 / factorial(j + 1)) for j in range(12, -1, -2))
_ARTANH = tuple((1 / (2 * j + 1), 1 / (2 * j + 3)) for j in range(16, -1, -2))
_LOG_2 = np.log(2)
_EXP, _LOGISTIC, _DENSITY = range(3)


@helper
def _exp(x: float) -> float:
    """As ``2^k exp(rest)``. The error is that of a rounding of x. Two factors reach subnormal numbers and infinity."""
    x = 710.0 if x > 710 else x
    x = -746.0 if x < -746 else x
    whole = np.rint(x * (1 / _LOG_2))
    rest, total = x - whole * _LOG_2, 0.0
    square = rest * rest
    for even, odd in _SERIES:
        total = total * square + (even + odd * rest)
    k = np.int64(np.int32(whole if x == x else 0.0))
    near = np.int64(np.float64(total).view(np.int64) + ((k >> 1) << 52)).view(np.float64)
    return (near if x == x else x) * np.int64((1023 + k - (k >> 1)) << 52).view(np.float64)


@kernel(2, "int")
def _exponentials(x: Array, kind: int) -> Array:
    out = np.empty(x.shape)
    for r in range(len(x)):
        own, row = sample(x, r), out[r]
        if kind == _LOGISTIC:
            for t in range(len(row)):
                row[t] = 1 / (1 + _exp(-own[t]))
        elif kind == _DENSITY:
            for t in range(len(row)):
                small = _exp(-abs(own[t]))
                row[t] = small / (1 + small) ** 2
        else:
            for t in range(len(row)):
                row[t] = _exp(own[t])
    return out


@kernel(2)
def _softplus(x: Array) -> Array:
    """``log1p(e)`` is twice the artanh of ``e / (2 + e)``, which is at most a third."""
    out = np.empty(x.shape)
    for r in range(len(x)):
        own, row = sample(x, r), out[r]
        for t in range(len(row)):
            small = _exp(-abs(own[t]))
            ratio, total = small / (2 + small), 0.0
            square = ratio * ratio
            for even, odd in _ARTANH:
                total = total * (square * square) + (even + odd * square)
            row[t] = (own[t] if own[t] > 0 else 0.0) + 2 * ratio * total
    return out


QUICK: dict[str, Callable[[Array], Array]] = {
    "exp": lambda x: _exponentials(x, _EXP),
    "logistic": lambda x: _exponentials(x, _LOGISTIC),
    "logistic_pdf": lambda x: _exponentials(x, _DENSITY),
    "softplus": _softplus,
}
"""Of ``(R, n)`` floats."""
