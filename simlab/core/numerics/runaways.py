"""False minima of a sum of squares, at which a search stops although no finite coefficients minimise it.

There are three kinds.

A plateau
    The criterion only flattens out on its way to infinite coefficients, as that of a logit can in a small sample.
Noise
    Rounding has made the minimum, as in ``a (1 - exp(-x / b))`` for vast a and b.
A perfect fit by rounding
    The residuals have rounded to zero, as when a logistic function has rounded to 1.
"""

from collections.abc import Callable

import numpy as np

from ...fields import Array
from .linalg import combine, span

Function = Callable[[Array], Array]

# Shares of the criterion
PERFECT = 1e-20  # what remains of it in a perfect fit
_SETTLED = 1e-10  # at a smooth minimum, a further step promises less
_VISIBLE = 1e-4  # a step that promises so much is long enough to show rounding


def ran_away(
    residuals: Function,
    jacobian: Function,
    coef: Array,
    step: Array,
    promise: Array,
    may_be_perfect: Array | bool = True,
) -> Array:
    """Tell which searches have ended at a false minimum, ``(R,)``.

    Parameters
    ----------
    coef : (R, k), where they ended.
    step : (R, k), the next Gauss-Newton step.
    promise : (R,), the share of the criterion that this step would gain.
    may_be_perfect : which of them to try for the third kind.
    """
    is_false = is_far(step, coef)
    unsettled = (promise > _SETTLED) & (promise < 0.5)
    with np.errstate(all="ignore"):
        if is_false.any():
            is_false &= _on_plateau(jacobian, coef, is_false[:, None] * step)
        if unsettled.any():
            stretch = np.where(unsettled, np.sqrt(np.maximum(_VISIBLE / promise, 1)), 0)
            is_false |= unsettled & _in_noise(residuals, jacobian, coef, stretch[:, None] * step)
        if np.any(may_be_perfect):
            is_false |= may_be_perfect & _perfect_by_rounding(residuals, coef)
    return is_false


def is_far(step: Array, coef: Array) -> Array:
    """Tell whether a step changes any coefficient within its first four digits, ``(R,)``."""
    return np.asarray((np.abs(step) > 1e-4 * np.abs(coef)).any(-1))


def _on_plateau(jacobian: Function, coef: Array, step: Array) -> Array:
    """Tell whether the Jacobian's volume shrinks by 40% within one `step`, forwards or backwards."""

    def new_lengths(at: Array) -> Array:
        """Return the length of each coefficient's derivative, apart from those of the earlier coefficients."""
        rows = jacobian(at)
        pivots = np.diagonal(span(rows).transform, axis1=1, axis2=2)
        lengths = np.where(pivots > 0, 1 / pivots, 0)
        return np.where(np.isfinite(rows).all(-1), lengths, np.nan)

    at_ends = np.array([new_lengths(coef + step), new_lengths(coef - step)])
    here = new_lengths(coef)
    shrinkage = np.where(here > 0, at_ends / here, 1).prod(-1)
    return (shrinkage < 0.6).any(0)


def _in_noise(residuals: Function, jacobian: Function, coef: Array, step: Array) -> Array:
    """Tell whether the residuals follow their Jacobian on neither side of `coef`, or jump.

    A kink is no such case. There they follow it on one side, and their slope on the other does not grow as the move
    shrinks.
    """
    here, rows = residuals(coef), jacobian(coef)
    predicted = combine(step, rows)
    gain = np.vecdot(predicted, predicted)
    above_rounding = gain > 1e-22 * np.vecdot(coef**2, np.vecdot(rows, rows))

    def misses(share: float) -> Array:
        """Return the relative squared error of the prediction for a share of the step, on both sides: ``(2, R)``."""
        errors = [(residuals(coef + signed * step) - here) / signed - predicted for signed in (share, -share)]
        return np.vecdot(errors, errors) / gain

    wide, narrow = misses(1e-2), misses(1e-3)
    follows_neither_side = (wide > 0.5).all(0)
    jumps = (narrow > 10 * np.maximum(wide, 1)).any(0)
    return above_rounding & (follows_neither_side | jumps)


def _perfect_by_rounding(residuals: Function, coef: Array) -> Array:
    """Tell whether a fit is perfect, and is so at twice its coefficients too."""
    at_zero, at_twice, here = ((residuals(factor * coef) ** 2).sum(-1) for factor in (0, 2, 1))
    return (at_twice <= here) & (here < PERFECT * at_zero) & np.isfinite(at_zero)
