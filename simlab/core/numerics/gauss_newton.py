"""Gauss-Newton for a batch of nonlinear least-squares problems.

False minima: where a sum of squares only flattens out on its way to infinite coefficients.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...fields import Array
from .fit import Fit
from .linalg import Span, combine, cross, gram, product, project, solve, span, transpose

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


Function = Callable[[Array], Array]
Part = Callable[[Array], tuple[Function, Function]]  # a function and its derivative, for some replications
_NEAR = 1e-3  # of the criterion: a search that promises less has found its valley
_TRUSTED = 1e-11  # and a step that promises less is taken untried, if at this pace it is the last
_STEPS = 200  # a search that still moves after so many creeps along a ridge
_CREEPING = 1e-6  # and may leave only this share of the gain that others may


@dataclass(frozen=True)
class Constraint:
    """``rows @ coef = values``."""

    rows: Array  # (R, p, k)
    values: Array  # (R, p)

    def impose(self, coef: Array, inverse_hessian: Array) -> Array:
        """The constrained minimiser of a quadratic whose free minimiser is `coef`."""
        directions = product(self.rows, inverse_hessian)
        gap = self.values - project(self.rows, coef)
        return coef + combine(solve(cross(directions, self.rows), gap[..., None])[..., 0], directions)

    def nearest(self, coef: Array, factor: Array) -> Array:
        """The same from a factor F, ``(R, k, k)``, of the inverse Hessian F'F, which is never formed.

        At ``coef + z @ F`` the quadratic has risen by |z|^2, so z is the shortest vector that meets the
        constraint. On a nearly dependent sieve this loses half as many digits as F'F would.
        """
        normals = cross(self.rows, factor)
        gaps = self.values - project(self.rows, coef)
        return coef + combine(combine(solve(gram(normals), gaps[..., None])[..., 0], normals), factor)


@dataclass(frozen=True)
class Minimum:
    coef: Array  # (R, k)
    value: Array  # (R,)
    converged: Array  # (R,)

    def or_better(self, other: "Minimum") -> "Minimum":
        """Per replication, whichever of two minima is lower."""
        better = (other.value < self.value) | np.isnan(self.value)
        return Minimum(
            np.where(better[:, None], other.coef, self.coef),
            np.where(better, other.value, self.value),
            np.where(better, other.converged, self.converged),
        )


class Objective(Protocol):
    """A criterion that can be minimised again, as tests beyond Wald's need."""

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """The minimum, perhaps under a constraint, or with each observation's part times `weights`."""

    def scale(self, coef: Array) -> Array:
        """What a difference of minima is divided by, to be chi-square."""

    def linearised(self, coef: Array) -> Fit:
        """The fit at `coef`, with the ingredients of its variance."""


def least_squares_map(slopes: Array, root: Array | None = None) -> tuple[Array, Span]:
    """The matrix H, ``(R, k, J)``, such that ``H @ c`` minimises ``|c - slopes' b|^2 + |root' b|^2``.

    Coefficients that the problem does not determine are zero. The span's `inverse_gram` is the inverse of
    half the Hessian.
    """
    factor = span(slopes if root is None else np.concatenate([slopes, root], -1))
    return product(transpose(factor.transform), product(factor.transform, slopes)), factor


def _leap(step: Array, previous: Array, moved: Array, slopes: Array) -> Array:
    """Anderson acceleration, from the `previous` step and the move that was then made. NaN if it is wild.

    Where residuals remain at the minimum, Gauss-Newton's steps shrink only by a constant factor.
    """
    own, change = combine(step, slopes), combine(step - previous, slopes)
    share = np.vecdot(own, change) / np.maximum(np.vecdot(change, change), 1e-300)
    leap = step - share[:, None] * (moved + step - previous)
    reach = combine(leap, slopes)
    convex = np.vecdot(change, combine(moved, slopes)) < 0  # or the leap would make for a saddle
    sound = convex & (np.vecdot(reach, own) > 0) & (np.vecdot(reach, reach) < 25 * np.vecdot(own, own))
    return np.where(sound[:, None], leap, np.nan)


def gauss_newton(
    residuals: Function,
    derivative: Function,
    start: Array,
    constraint: Constraint | None = None,
    bounds: tuple[Array, Array] | None = None,
    slack: Function | None = None,
    steps: int | None = None,
    part: Part | None = None,
    enough: Array | float = 0.0,
    smooth: bool = False,
) -> Minimum:
    """Minimise ``|residuals(coef)|^2``, halving steps that do not descend. No tolerance has units.

    `start` need not meet the `constraint`. Each replication stops on its own, when the gain that a step
    promises is lost in rounding or below `enough`, or no step descends. It has converged if that gain is then
    small beside the criterion, or below ``slack(coef)``. With `part`, stopped replications soon cost nothing.
    A `smooth` criterion gets its last steps hastened, and has not converged on a plateau. A search that its
    caller limits to some `steps` is not taken to creep.
    """

    def proposal(coef: Array, current: Array) -> tuple[Array, Array, Array, Array]:
        """The step, the gain that it promises, the least gain that rounding leaves visible, and the slopes."""
        slopes = derivative(coef)
        if bounds:
            pull = project(slopes, current)
            slopes = (
                slopes * ~(((coef <= bounds[0]) & (pull > 0)) | ((coef >= bounds[1]) & (pull < 0)))[..., None]
            )
        factor = span(slopes)
        step = -combine(factor.coordinates(current), factor.transform)
        if constraint:
            step = constraint.nearest(coef + step, factor.transform) - coef
        sizes = np.vecdot(slopes, slopes)
        gain = np.where(np.isfinite(sizes.sum(-1)), (combine(step, slopes) ** 2).sum(-1), np.nan)
        return step, gain, 1e-15 * (current**2).sum(-1) + 1e-28 * (coef**2 * sizes).sum(-1), slopes

    coef = start + proposal(start, residuals(start))[0] if constraint else start.copy()
    current = residuals(coef)
    first = value = (current**2).sum(-1)
    active, held = np.isfinite(value), np.arange(len(coef))
    coefs, (values, gains, leasts), unfinished = coef.copy(), np.full((3, len(coef)), np.nan), active.copy()
    step, before, live = coef, coef, np.ones(len(coef), bool)
    smooth, everyones, last = smooth and not bounds, (residuals, derivative), np.zeros(coef.shape)
    most, creeping = (_STEPS, _CREEPING) if steps is None else (steps, 1)
    for iteration in range(most + 1):
        previous, (step, gain, least, slopes) = step, proposal(coef, current)
        active &= gain > least + np.broadcast_to(enough, len(coefs))[held]
        trusted = active & smooth & (gain < _TRUSTED * value) & (gain * (gain / gains[held]) < least)
        trusted &= ~is_far(step, coef)
        active, own = active & ~trusted, held[live]
        coefs[own] = np.where(trusted[:, None], coef + step, coef)[live]
        values[own], unfinished[own] = np.where(trusted, value - gain, value)[live], active[live]
        last[own], gains[own], leasts[own] = step[live], gain[live], least[live]
        if not active.any() or iteration == most:
            break
        near = active & (gain < _NEAR * value) & (smooth and iteration > 0)
        leap = _leap(step, previous, coef - before, slopes) if near.any() else step
        leaping = near & ~np.isnan(leap[:, 0])
        if part and not bounds and active.mean() <= 0.5:
            constraint = constraint and Constraint(constraint.rows[active], constraint.values[active])
            held, coef, current, value, step, leap, leaping, gain, least, active = [
                x[active] for x in (held, coef, current, value, step, leap, leaping, gain, least, active)
            ]
            residuals, derivative = part(held)
        before, live, searching, length = coef, active.copy(), active.copy(), np.ones(len(coef))
        while searching.any():
            move = np.where(leaping[:, None], leap, length[:, None] * step)
            trial = np.where(searching[:, None], coef + move, coef)
            trial = np.clip(trial, *bounds) if bounds else trial
            tried = residuals(trial)
            lower = searching & ((tried**2).sum(-1) < value)
            coef, current = np.where(lower[:, None], trial, coef), np.where(lower[:, None], tried, current)
            searching, length = searching & ~lower, np.where(leaping, length, length / 2)
            leaping = np.zeros(len(coef), bool)
            stalled = searching & ~(length * gain > 100 * least)
            active, searching = active & ~stalled, searching & ~stalled
        value = (current**2).sum(-1)
    allowed = np.where(unfinished, creeping, 1) * (1e-2 * values + (slack(coefs) if slack else 0))
    allowed += 100 * leasts + 1e-16 * first * ~unfinished
    converged = (gains <= allowed) & np.isfinite(values)
    if smooth:
        last[~converged] = 0
        promise = np.divide(gains, values, out=np.zeros(len(coefs)), where=converged & (values > 0))
        converged &= ~ran_away(*everyones, coefs, last, promise, exact=values < PERFECT * first)
    return Minimum(coefs, values, converged)
