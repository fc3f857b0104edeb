"""Where a search for a quantile curve starts, and what is done when it runs away from the data.

An indicator is bounded, so a criterion that is built from one levels off towards infinite coefficients, where the
outcome no longer matters. Under weak instruments, that level can lie below every finite minimum.

A fit's *wildness* tells such a search: the `spread` of its residuals over the `usual_spread` of the data. Above 2,
`nearer_minimum` searches again from flatter curves. A fit that stays above `MAX_WILDNESS` fails, with the
cause `RAN_AWAY`.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from ....fields import Array
from ...numerics.gauss_newton import Minimum
from ...numerics.sample_quantiles import Quantiles
from ...objectives.distance import Linear

_WIDE = 2  # the wildness that prompts restarts
MAX_WILDNESS = 4  # the wildness at which a fit fails
RAN_AWAY = (
    "the search ran away from the data, as the instruments are too weak for so many terms; "
    "lower method.sieve.dim, or set method.penalty"
)
_RESTARTS = (1, 0.5, 0.25, 0)  # the shares of the way from a flat curve to the first start


def robust_start(
    linear: Linear, winsorised_outcome: Array, quantile: float, constant: int
) -> tuple[Array, Quantiles]:
    """Return coefficients to start from, ``(R, k)``, which no outlier can carry far.

    The mean's criterion `linear` is fitted to the winsorised outcome, and once more with its residuals winsorised.
    The coefficient at the position `constant` then moves the curve to the quantile. The quantiles of the residuals
    before that move are returned too.
    """
    coef = linear.coefficients(winsorised_outcome)
    coef = linear.coefficients(linear.fitted(coef) + winsorised(linear.residuals(coef)))
    residual_quantiles = Quantiles(linear.residuals(coef))
    coef[:, constant] += residual_quantiles([quantile])[:, 0] / linear.regressors[:, constant, 0]
    return coef, residual_quantiles


def winsorised(values: Array) -> Array:
    """Return ``(R, n)`` values, clipped at their first and last deciles."""
    low, high = Quantiles(values).columns([0.1, 0.9])
    return np.clip(values, low, high)


def spread(values: Array | Quantiles, quantile: Array | float) -> Array:
    """Return the distance from the median that holds 90% of the values: ``(R, n) -> (R,)``.

    For a `quantile` in a tail it holds more, up to all of them.
    """
    level = 1 - np.minimum(quantile, 1 - quantile) / 5
    quantiles = values if isinstance(values, Quantiles) else Quantiles(values)
    return quantiles.of_distances(quantiles([0.5]), np.reshape(level, (-1, 1)))[:, 0]


def usual_spread(outcome: Array | Quantiles, residuals: Array | Quantiles, quantile: Array | float) -> Array:
    """Return the `spread` that a sound fit's residuals may have, ``(R,)``.

    That is the outcome's, or that of a start's `residuals` if endogeneity makes it wider. A start can itself be
    wild, so it counts for at most five times the outcome's.
    """
    of_outcome = spread(outcome, quantile)
    of_start = spread(residuals, quantile)
    wider = np.fmax(of_outcome, np.minimum(of_start, 5 * of_outcome))
    return np.where(of_outcome > 0, wider, of_start)


def nearer_minimum(
    minimum: Minimum, wildness: Callable[[Array], Array], restart: Callable[[Array], Minimum], scale: Array
) -> Minimum:
    """Replace each wild minimum by one near the data, if there is one whose criterion is not significantly higher.

    Parameters
    ----------
    wildness : from coefficients to their wildness, ``(R, k) -> (R,)``.
    restart : searches from an ``(R, 1)`` share of the first start, and skips the replications that have NaN.
    scale : (R,), such that a rise in the criterion over it is chi-square. The test is at 5%, with k degrees of freedom.
    """
    highest = minimum.value + scale * special.chdtri(minimum.coef.shape[1], 0.05)
    wild = wildness(minimum.coef) > _WIDE
    for share in _RESTARTS:
        if not wild.any():
            break
        restarted = restart(np.where(wild, share, np.nan)[:, None])
        is_near = wildness(restarted.coef) <= _WIDE
        accepted = wild & restarted.converged & (restarted.value < highest) & is_near
        minimum = minimum.replaced(accepted, restarted)
        wild &= ~accepted
    return minimum
