"""Standard errors along a curve, and uniform confidence bands."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from .fields import Array
from .fit import Fit
from .linalg import identity, product, root, transpose
from .variance import Estimator, outer_product

_BLOCK = 1 << 22  # numbers held at once


def error_factor(fit: Fit, gradients: Array, estimator: Estimator) -> Array:
    """``(R, k, m)`` whose columns' inner products are the covariances of a curve's m points."""
    shares = fit.influence(identity(*fit.coef.shape))
    return product(root(estimator(shares).matrix * shares.shape[-1]), gradients)


def pointwise_errors(fit: Fit, gradients: Array, estimator: Estimator) -> tuple[Array, Array | None]:
    """Standard errors ``(R, m)`` and the series terms, each point with its own bandwidth or terms."""
    if estimator is outer_product:
        return np.sqrt((error_factor(fit, gradients, estimator) ** 2).sum(1)), None
    count, _, m = gradients.shape
    errors, terms = [], []
    for block in np.array_split(transpose(gradients), min(m, 1 + m * fit.residuals.size // _BLOCK), axis=1):
        shares = fit.influence(block)
        found = estimator(shares.reshape(-1, 1, shares.shape[-1]))
        errors.append(np.sqrt(found.matrix.reshape(count, -1) * shares.shape[-1]))
        terms += [] if found.terms is None else [found.terms.reshape(count, -1)]
    return np.hstack(errors), np.hstack(terms) if terms else None


def uniform_critical_value(factor: Array, rngs: Sequence[Generator], draws: int, level: float) -> Array:
    """The `level` quantile of the largest absolute t ratio under the Gaussian multiplier bootstrap.

    Given the data, sums of influences times N(0, 1) multipliers are exactly normal with the sieve
    covariance, so a draw takes k numbers and not n.
    """
    lengths = np.sqrt((factor**2).sum(1, keepdims=True))
    unit = factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)
    largest = [
        np.abs(rng.standard_normal((draws, len(own))) @ own).max(-1)
        for rng, own in zip(rngs, unit, strict=True)
    ]
    return np.quantile(largest, level, axis=-1, method="higher")
