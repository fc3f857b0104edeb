"""Uniform confidence bands."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from .fields import Array


def uniform_critical_value(
    factor: Array, rngs: Sequence[Generator], draws: int, level: float, terms: Array | None = None
) -> Array:
    """The `level` quantile of the largest absolute t ratio under the Gaussian multiplier bootstrap.

    Given the data, sums of influences times N(0, 1) multipliers are exactly normal with the sieve
    covariance, so a draw takes k numbers and not n. With ``(R,)`` `terms`, the ratios are multivariate t.
    """
    lengths = np.sqrt((factor**2).sum(1, keepdims=True))
    unit = factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)
    largest = [
        np.abs(rng.standard_normal((draws, len(own))) @ own).max(-1)
        for rng, own in zip(rngs, unit, strict=True)
    ]
    if terms is not None:
        for own, rng, df in zip(largest, rngs, np.nan_to_num(terms, nan=1), strict=True):
            own /= np.sqrt(rng.chisquare(df, draws) / df)
    return np.quantile(largest, level, axis=-1, method="higher")
