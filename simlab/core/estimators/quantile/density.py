"""The error's density at the quantile, on which a quantile estimator's bandwidth and standard errors rest.

It is used in three ways.

1. `local_scale` measures it by the spacing of the residuals about the quantile. The indicator's width is a multiple
   of that scale, so its bandwidth has no units, and a heavy tail does not widen it.
2. `kernel_density` gives each row a weight f_i, such that the sum of f_i X_i Z_i' estimates that of the conditional
   density at the curve. Influential rows are discounted, as in `leverage_discount`.
3. `at_mass_point` finds the samples whose outcome is tied at the curve. They have no density there, and fail.

The constants were chosen by simulation, and docs/methods.md gives the coverage that they reach.
"""

from typing import Literal

import numpy as np
from scipy import special

from ....fields import Array
from ...numerics.fit import Problems
from ...numerics.gauss_newton import least_squares_map
from ...numerics.linalg import Span
from ...numerics.sample_quantiles import Quantiles
from ..parts.system import BatchSystem

MAX_LEVERAGE = 0.6  # that counts in a discount, so that a term which rests on one row keeps a finite error
SIEVE_POWER = 2.5  # of that discount, for a curve, whose edges rest on few rows
LINEAR_POWER = 1.5  # and for a model without one
_KERNEL_REACH = 2.25  # of the density's kernel to each side, in bandwidths

_FEW_TIES = 5  # so many rows with one value are never a mass point
_HEAP = 2.75  # the rows near the curve that one value may hold, in standard errors of the count below it
_HEAP_SHARE = 0.15  # the share of those rows that it may hold in any case
_COARSE = 0.4  # the widest steps between tied values that pass as continuous, in local scales


def auto_bandwidth(bandwidth: float | Literal["auto"], n: int) -> float:
    """Return the key `bandwidth` as a number, in units of the `local_scale`."""
    return min(0.25, 2.5 * n ** (-1 / 3)) if bandwidth == "auto" else bandwidth


def local_scale(residuals: Array | Quantiles, quantile: float, exact_fits: Array | None = None) -> Array:
    """Return the standard deviation of the normal law that has the residuals' density at the quantile.

    It is the residuals' spacing over Hall and Sheather's window, divided by that of the standard normal law.

    Parameters
    ----------
    residuals : (R, n), or their quantiles.
    exact_fits : (R,), the number of rows that the fit passes through. Their zeros would narrow the spacing.

    Returns
    -------
    (R, 1), with NaN where ties leave no spacing.
    """
    quantiles = residuals if isinstance(residuals, Quantiles) else Quantiles(residuals)
    half_window = _hall_sheather(quantile, quantiles.n)
    window = [quantile - half_window, quantile + half_window]
    low, high, bottom, top = quantiles.columns([*window, 0.02, 0.98])
    spacing = np.where(high - low > 1e-7 * (top - bottom), high - low, np.nan)
    if exact_fits is not None:
        rows_in_window = 2 * half_window * quantiles.n
        spacing = spacing / np.maximum(1 - (exact_fits[:, None] - 1) / rows_in_window, 0.5)
    return spacing / np.diff(special.ndtri(window))


def sparsity(scale: Array, quantile: float) -> Array:
    """Return 1 / f, the inverse of the density at the quantile, from the `local_scale`."""
    return scale * np.sqrt(2 * np.pi) * np.exp(special.ndtri(quantile) ** 2 / 2)


def _hall_sheather(quantile: float, n: int) -> float:
    """Return the probability that Hall and Sheather's (1988) window reaches to each side of the quantile."""
    z = special.ndtri(quantile)
    half_window = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi) / (2 * z * z + 1) / n) ** (1 / 3)
    return min(half_window, 0.9 * min(quantile, 1 - quantile))


def kernel_density(residuals: Array, quantile: float, bandwidth: float, exact_fits: float = 0) -> Array:
    """Return each row's weight f_i, ``(R, n)``: Epanechnikov's kernel at its residual.

    The kernel has two `kernel_halves`. Their geometric mean is the width that it is divided by, as spacings grow
    geometrically into a heavy tail.
    """
    left, right = kernel_halves(residuals, quantile, bandwidth, exact_fits)
    t = np.minimum(np.abs(residuals) / np.where(residuals < 0, left, right), 1)
    return 0.75 * (1 - t * t) / np.sqrt(left) / np.sqrt(right)


def kernel_halves(
    residuals: Array, quantile: Array | float, bandwidth: float, exact_fits: float = 0
) -> Array:
    """Return how far the density's kernel reaches to the left of zero and to the right: ``(2, R, 1)``.

    Each half spans as many residuals as it would under normal errors, beside the rows that are fitted exactly.
    From a thin tail, a symmetric kernel would reach into the bulk and overstate the density.
    """
    sides = np.array([-1, 0, 1])
    normal_quantile = special.ndtri(np.reshape(quantile, (-1, 1)))
    levels = special.ndtr(normal_quantile + sides * _KERNEL_REACH * bandwidth)
    levels = np.clip(levels + sides * exact_fits / (2 * residuals.shape[-1]), 0, 1)
    low, middle, high = Quantiles(residuals).columns(levels)
    width = high - low
    left = np.clip(middle - low, 0.05 * width, 0.95 * width)
    return np.array([left, width - left])


def leverage_discount(
    negative_jacobian: Array, instruments: Span, root: Array | None, power: float = SIEVE_POWER
) -> Array:
    """Return the factor ``(1 - h_i)^power``, ``(R, N)``, on each row's density in a minimum distance fit.

    The leverage is ``h_i = X_i' A Q_i``, where X is the ``(R, k, N)`` negative Jacobian, and A the bread under the
    penalty with this `root`. A fit draws the residuals of influential rows towards zero, where a kernel overstates
    their density, and the same pull hides their variance. The power allows for both.
    """
    bread, _ = least_squares_map(instruments.coordinates(negative_jacobian), root)
    leverage = (negative_jacobian * instruments.expand(bread)).sum(1)
    return (1 - np.clip(leverage, 0, MAX_LEVERAGE)) ** power


def tie_problems(batch_system: BatchSystem, coef: Array, quantile: float, scale: Array) -> Problems:
    """Return the failure of the samples whose outcome is tied at the curve, or whose local `scale` is NaN."""
    linear = batch_system.linear
    tied = np.isnan(scale[:, 0]) | at_mass_point(linear.y, linear.residuals(coef), quantile)
    cause = (
        f"the values of {batch_system.system.outcome} are tied at the quantile, so they have no density "
        "there; choose a method.quantile away from the ties, or a method for the mean"
    )
    return {cause: tied}


def at_mass_point(outcome: Array, residuals: Array, quantile: Array | float) -> Array:
    """Tell whether the outcome has no density at the fitted quantile: ``(R, n), (R, n) -> (R,)``.

    The ties are sought in the outcome, as the wiggles of a fit hide them in the residuals.
    """
    ordered = np.sort(outcome)
    has_ties = (ordered[:, _FEW_TIES:] == ordered[:, :-_FEW_TIES]).any(-1)
    quantiles = np.broadcast_to(quantile, has_ties.shape)
    tied = np.zeros(len(outcome), bool)
    for r in np.flatnonzero(has_ties & np.isfinite(residuals).all(-1)):
        tied[r] = _tied_near_curve(outcome[r], residuals[r], quantiles[r])
    return tied


def _tied_near_curve(outcome: Array, residuals: Array, quantile: float) -> bool:
    """Apply the three rules for a mass point to one sample."""
    n = len(outcome)
    values, value_of_row, counts = np.unique(outcome, return_inverse=True, return_counts=True)
    count_error = np.sqrt(n * quantile * (1 - quantile))

    # A floor or a ceiling that reaches the quantile counts wherever the curve lies, as a wild fit would hide it.
    at_floor = counts[0] > max(n * quantile - count_error, _FEW_TIES)
    at_ceiling = counts[-1] > max(n * (1 - quantile) - count_error, _FEW_TIES)
    if at_floor or at_ceiling:
        return True

    # The curve runs along a mass point, as under censoring: many of the rows near it share one value.
    half_window = _hall_sheather(quantile, n)
    low, high = np.quantile(residuals, [quantile - half_window, quantile + half_window])
    near = value_of_row[(low <= residuals) & (residuals <= high)]
    largest_heap = np.bincount(near, minlength=1).max()
    if largest_heap > max(_HEAP * count_error, _HEAP_SHARE * len(near), _FEW_TIES):
        return True

    # The curve crosses several, as for a count: most of the rows near it lie on a coarse grid.
    gaps = np.diff(values, prepend=-np.inf, append=np.inf)
    to_neighbour = np.minimum(gaps[:-1], gaps[1:])
    scale = local_scale(residuals[None], quantile).item()
    coarse = (counts > _FEW_TIES) & (to_neighbour > _COARSE * scale)
    return bool(coarse[near].sum() > len(near) / 2)
