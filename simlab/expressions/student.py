"""Student's t law, with the derivatives in its degrees of freedom that have no closed form."""

from typing import Any

import numpy as np
from scipy import special

# A double exponential rule for integrals over (0, inf), which reaches far enough for df above 0.1.
_STEP = 1 / 16
_GRID = np.arange(-4, 5.8, _STEP)
_NODES = np.exp(np.pi / 2 * np.sinh(_GRID))
_WEIGHTS = _STEP * np.pi / 2 * np.cosh(_GRID) * _NODES


def log_density(x: Any, df: Any) -> Any:
    return np.log(special.poch(df / 2, 0.5) / np.sqrt(np.pi * df)) - (df + 1) / 2 * np.log1p(x * x / df)


def quantile(p: Any, df: Any) -> Any:
    """SciPy's, with a Newton step, since older versions have only half the digits."""
    x = special.stdtrit(df, np.minimum(p, 1 - p))
    with np.errstate(all="ignore"):
        step = (special.stdtr(df, x) - np.minimum(p, 1 - p)) / np.exp(log_density(x, df))
        return np.abs(np.where(np.isfinite(step), x - step, x)) * np.sign(p - 0.5)


def cdf_in_df(x: Any, df: Any, order: int) -> Any:
    """The distribution function's first or second derivative in `df`: the density's, integrated over a tail."""
    start, total = np.abs(x), 0.0
    decay = (df + x * x) / ((df + 1) * (start + 1))
    level = special.digamma((df + 1) / 2) - special.digamma(df / 2)
    bend = (special.polygamma(1, (df + 1) / 2) - special.polygamma(1, df / 2)) / 4
    for node, weight in zip(_NODES, _WEIGHTS, strict=True):
        at = start + decay * node
        square = at * at
        factor = (level - np.log1p(square / df) + (square - 1) / (df + square)) / 2
        if order == 2:
            factor = factor**2 + bend + (square / df - (square - 1) / (df + square)) / (2 * (df + square))
        total = total + weight * factor * np.exp(log_density(at, df))
    return -np.sign(x) * decay * total
