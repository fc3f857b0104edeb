"""Uniform confidence bands."""

import numpy as np
from numpy.random import Generator

from .fields import Array
from .multipliers import Law, multipliers


def unit_columns(factor: Array) -> Array:
    """Of length one, or zero at the points where the estimate has no error."""
    lengths = np.sqrt((factor**2).sum(-2, keepdims=True))
    return factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)


def largest_gaussian(unit: Array, rng: Generator, draws: int) -> Array:
    """Draws of the largest absolute t ratio, whose correlations are the products of the `unit` columns.

    Given the data, sums of influences times N(0, 1) multipliers are exactly normal with the sieve
    covariance, so a draw takes k numbers and not n.
    """
    return np.abs(rng.standard_normal((draws, len(unit))) @ unit).max(-1)


def largest_multiplied(shares: Array, gradients: Array, law: Law, rng: Generator, draws: int) -> Array:
    """The same by any law, for ``(k, units)`` shares of the coefficients' errors and ``(k, m)`` gradients."""
    lengths = np.sqrt(((np.linalg.qr(shares.T, "r") @ gradients) ** 2).sum(0))
    unit = gradients / np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)
    sums = np.vstack([block @ shares.T for block in multipliers(law, rng, draws, shares.shape[1])])
    return np.abs(sums @ unit).max(-1)


def critical_value(largest: Array, level: float) -> Array:
    return np.quantile(largest, level, axis=-1, method="higher")
