"""False minima: where a sum of squares only flattens out on its way to infinite coefficients."""

from collections.abc import Callable

import numpy as np

from .fields import Array
from .linalg import combine, span

PERFECT = 1e-20  # what remains of a criterion in a perfect fit


def is_far(step: Array, coef: Array) -> Array:
    return np.asarray((np.abs(step) > 1e-4 * np.abs(coef)).any(-1))


def ran_away(
    residuals: Callable[[Array], Array],
    derivative: Callable[[Array], Array],
    coef: Array,
    step: Array,
    exact: Array | bool = True,
) -> Array:
    """Of searches that ended at `coef` and would next take `step`. Only those that may be `exact` are tried as such."""
    away = far = is_far(step, coef)
    if far.any():
        step = far[:, None] * step
        with np.errstate(all="ignore"):
            away = far & (_on_plateau(derivative, coef, step) | _in_noise(residuals, derivative, coef, step))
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

    The residuals then do not follow their slopes on either side, whereas at a kink they do on one.
    """
    here, move = residuals(coef), combine(step, derivative(coef))
    gain, value = np.vecdot(move, move), np.vecdot(here, here)
    misses = [(residuals(coef + share * step) - here) / share - move for share in (0.01, -0.01)]
    return (np.vecdot(misses, misses) > gain).all(0) & (1e-7 * value < gain) & (gain < value / 2)


def _rounded_away(residuals: Callable[[Array], Array], coef: Array) -> Array:
    """Whether a fit is perfect also at twice its coefficients, as when a logistic function has rounded to 1."""
    with np.errstate(all="ignore"):
        at_zero, further, here = ((residuals(factor * coef) ** 2).sum(-1) for factor in (0, 2, 1))
    return (further <= here) & (here < PERFECT * at_zero) & np.isfinite(at_zero)
