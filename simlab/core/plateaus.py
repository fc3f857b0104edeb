"""False minima: where a sum of squares only flattens out on its way to infinite coefficients."""

from collections.abc import Callable

import numpy as np

from .fields import Array
from .linalg import combine, span

PERFECT = 1e-20  # what remains of a criterion in a perfect fit
_SETTLED = 1e-10  # of the criterion: at a smooth minimum, a further step promises less
_VISIBLE = 1e-4  # and a step that promises so much is long enough to show rounding


def is_far(step: Array, coef: Array) -> Array:
    return np.asarray((np.abs(step) > 1e-4 * np.abs(coef)).any(-1))


def ran_away(
    residuals: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    coef: Array,
    step: Array,
    promise: Array,
    exact: Array | bool = True,
) -> Array:
    """Of searches that ended at `coef`, where the next `step` would gain the share `promise` of the criterion.

    Only those that may be `exact` are tried as such.
    """
    away, unsettled = is_far(step, coef), (promise > _SETTLED) & (promise < 0.5)
    with np.errstate(all="ignore"):
        if away.any():
            away &= _on_plateau(derivative, coef, away[:, None] * step)
        if unsettled.any():
            stretch = np.where(unsettled, np.sqrt(np.maximum(_VISIBLE / promise, 1)), 0)
            away |= unsettled & _in_noise(residuals, derivative, coef, stretch[:, None] * step)
    return away | (exact & _rounded_away(residuals, coef)) if np.any(exact) else away


def _on_plateau(derivative: Callable[[Array], Array], coef: Array, step: Array) -> Array:
    """Whether the slopes die away within a last step that is not small, as on the way to infinity."""

    def lengths(at: Array) -> Array:
        """Of what is new in each coefficient's slopes."""
        pivots = np.diagonal(span(slopes := derivative(at)).transform, axis1=1, axis2=2)
        return np.where(np.isfinite(slopes).all(-1), np.where(pivots > 0, 1 / pivots, 0), np.nan)

    *ends, here = (lengths(coef + side * step) for side in (1, -1, 0))
    return (np.where(here > 0, ends / here, 1).prod(-1) < 0.6).any(0)


def _in_noise(
    residuals: Callable[[Array], Array], derivative: Callable[[Array], Array], coef: Array, step: Array
) -> Array:
    """Whether rounding has made the minimum, as in ``a (1 - exp(-x / b))`` for vast a and b.

    The residuals then follow their slopes on neither side, or they jump. At a kink they follow on one side,
    and their slope on the other does not grow as the move shrinks.
    """
    here, slopes = residuals(coef), derivative(coef)
    move = combine(step, slopes)
    gain = np.vecdot(move, move)
    visible = gain > 1e-22 * np.vecdot(coef**2, np.vecdot(slopes, slopes))  # above any fit's own rounding

    def misses(share: float) -> Array:
        found = [(residuals(coef + side * step) - here) / side - move for side in (share, -share)]
        return np.vecdot(found, found) / gain

    wide, narrow = misses(1e-2), misses(1e-3)
    return visible & ((wide > 0.5).all(0) | (narrow > 10 * np.maximum(wide, 1)).any(0))


def _rounded_away(residuals: Callable[[Array], Array], coef: Array) -> Array:
    """Whether a fit is perfect also at twice its coefficients, as when a logistic function has rounded to 1."""
    with np.errstate(all="ignore"):
        at_zero, further, here = ((residuals(factor * coef) ** 2).sum(-1) for factor in (0, 2, 1))
    return (further <= here) & (here < PERFECT * at_zero) & np.isfinite(at_zero)
