"""Uniform confidence bands."""

import numpy as np
from numpy.random import Generator

from .fields import Array
from .multipliers import Law, multipliers

_BLOCK = 1 << 20  # t ratios at one time


def _draws_at_once(unit: Array) -> int:
    return max(1, _BLOCK // max(unit.shape))


def unit_columns(factor: Array) -> Array:
    """Of length one, or zero at the points where the estimate has no error."""
    lengths = np.sqrt((factor**2).sum(-2, keepdims=True))
    return factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)


def largest_gaussian(unit: Array, rng: Generator, draws: int) -> Array:
    """Draws of the largest absolute t ratio, whose correlations are the products of the `unit` columns.

    Given the data, sums of influences times N(0, 1) multipliers are exactly normal with the sieve
    covariance, so a draw takes k numbers and not n.
    """
    step = _draws_at_once(unit)
    blocks = (rng.standard_normal((min(step, draws - start), len(unit))) for start in range(0, draws, step))
    return np.concatenate([np.abs(block @ unit).max(-1) for block in blocks])


def largest_multiplied(shares: Array, gradients: Array, law: Law, rng: Generator, draws: int) -> Array:
    """The same by any law, for ``(k, units)`` shares of the coefficients' errors and ``(k, m)`` gradients."""
    lengths = np.sqrt(((np.linalg.qr(shares.T, "r") @ gradients) ** 2).sum(0))
    unit = gradients / np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)
    step, largest = _draws_at_once(unit), []
    for block in multipliers(law, rng, draws, shares.shape[1]):
        sums = block @ shares.T
        largest += [np.abs(sums[start : start + step] @ unit).max(-1) for start in range(0, len(sums), step)]
    return np.concatenate(largest)


def critical_value(largest: Array, level: float) -> Array:
    return np.quantile(largest, level, axis=-1, method="higher")
