"""Least squares on a batch: the closed form of a linear problem, and Gauss-Newton steps for a nonlinear one.

The file begins with what all searches share: a `Minimum`, a linear `Constraint` as under a null hypothesis, and the
`Objective` that a test minimises again.

All replications take their steps together, but each decides by itself how far to go and when to stop. So no result
depends on the batch. No tolerance has units: each is a share of the criterion, or of its rounding error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from ...fields import Array
from .fit import Fit
from .linalg import Span, combine, cross, gram, product, project, solve, span, transpose
from .runaways import PERFECT, is_far, ran_away

Function = Callable[[Array], Array]  # of (R, k) coefficients
Part = Callable[
    [Array], tuple[Function, Function]
]  # from some replications to their function and its derivative

_NEAR = 1e-3  # a search whose step promises less than this share of the criterion has reached its valley
_TRUSTED = 1e-11  # a step that promises less than this share is taken untried, if at this pace it is the last
_MAX_STEPS = 200  # a search that still moves after so many creeps along a ridge
_CREEPING = 1e-6  # such a search may leave only this share of the gain that others may


@dataclass(frozen=True)
class Minimum:
    """Where each replication's search has ended."""

    coef: Array  # (R, k)
    value: Array  # (R,)
    converged: Array  # (R,)

    def replaced(self, mask: Array, other: "Minimum") -> "Minimum":
        """Return the `other` minimum in the replications of the ``(R,)`` mask, and this one in the rest."""
        return Minimum(
            np.where(mask[:, None], other.coef, self.coef),
            np.where(mask, other.value, self.value),
            np.where(mask, other.converged, self.converged),
        )

    def or_better(self, other: "Minimum") -> "Minimum":
        """Return the lower of two minima in each replication."""
        return self.replaced((other.value < self.value) | np.isnan(self.value), other)


@dataclass(frozen=True)
class Constraint:
    """The p linear restrictions ``rows @ coef = values``."""

    rows: Array  # (R, p, k)
    values: Array  # (R, p)

    def impose(self, coef: Array, inverse_hessian: Array) -> Array:
        """Return the constrained minimiser of a quadratic whose free minimiser is `coef`."""
        directions = product(self.rows, inverse_hessian)
        gaps = self.values - project(self.rows, coef)
        multipliers = solve(cross(directions, self.rows), gaps[..., None])[..., 0]
        return coef + combine(multipliers, directions)

    def nearest(self, coef: Array, factor: Array) -> Array:
        """Return what `impose` does, from a factor F, ``(R, k, k)``, of the inverse Hessian F'F.

        At ``coef + z @ F`` the quadratic has risen by |z|^2, so z is the shortest vector that meets the
        constraint. On a nearly dependent sieve this loses half as many digits as forming F'F would.
        """
        normals = cross(self.rows, factor)
        gaps = self.values - project(self.rows, coef)
        multipliers = solve(gram(normals), gaps[..., None])[..., 0]
        return coef + combine(combine(multipliers, normals), factor)


class Objective(Protocol):
    """A criterion that can be minimised again, as tests beyond Wald's need."""

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        """Return the minimum, perhaps under a constraint, or with each observation's part times its weight."""

    def scale(self, coef: Array) -> Array:
        """Return what a difference of minima is divided by, to be chi-square."""

    def linearised(self, coef: Array) -> Fit:
        """Return the fit at `coef`, which gives the influence function."""


def least_squares_map(projected: Array, root: Array | None = None) -> tuple[Array, Span]:
    """Return the bread ``A = (D'D + LL')^-1 D'``, such that b = Ac minimises ``|c - Db|^2 + |L'b|^2``.

    Parameters
    ----------
    projected : D', ``(R, k, J)``.
    root : L, ``(R, k, m)``.

    Returns
    -------
    A, ``(R, k, J)``, with zeros for the coefficients that the problem does not determine; and the span of the rows
    [D', L], whose transform T has T'T = (D'D + LL')^-1.
    """
    factor = span(projected if root is None else np.concatenate([projected, root], -1))
    return product(transpose(factor.transform), product(factor.transform, projected)), factor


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
    """Minimise ``|residuals(coef)|^2`` by Gauss-Newton steps, each halved until it descends.

    A replication stops when the gain that its next step promises is lost in rounding, or when no step descends. It has
    converged if that gain is then below 1% of the criterion.

    Parameters
    ----------
    residuals, derivative : from ``(R, k)`` to ``(R, m)``, and to the Jacobian ``(R, k, m)``.
    start : (R, k), which need not meet the `constraint`.
    bounds : the least and the greatest coefficients.
    slack : gives a further gain, ``(R,)``, that a converged search may leave.
    steps : a limit on the steps. A search that reaches the default limit is held to a far stricter test.
    part : lets the search go on with the unfinished replications alone.
    enough : a gain below which to stop.
    smooth : whether the criterion is. Its last steps are then accelerated, and a false minimum has not converged.
    """
    problem = _Problem(residuals, derivative, constraint, bounds)
    smooth = smooth and not bounds
    max_steps = _MAX_STEPS if steps is None else steps
    enough_gain = np.broadcast_to(enough, len(start))

    coef = start.copy()
    if constraint:
        coef = start + problem.proposal(start, residuals(start)).step
    vector = residuals(coef)
    first_value = (vector**2).sum(-1)
    ends = _Ends(*start.shape)

    # The arrays below hold the replications at these positions. Finished ones may be taken out.
    positions = np.arange(len(coef))
    active = np.isfinite(first_value)
    has_searched = np.ones(len(coef), bool)
    previous_coef = previous_step = coef
    for iteration in range(max_steps + 1):
        value = (vector**2).sum(-1)
        proposal = problem.proposal(coef, vector)
        step, gain, rounding, jacobian = proposal
        active &= gain > rounding + enough_gain[positions]

        end_coef, end_value = coef, value
        if smooth:
            next_gain = gain * (gain / ends.gain[positions])
            trusted = active & (gain < _TRUSTED * value) & (next_gain < rounding) & ~is_far(step, coef)
            active &= ~trusted
            end_coef = np.where(trusted[:, None], coef + step, coef)
            end_value = np.where(trusted, value - gain, value)
        ends.record(positions, has_searched, end_coef, end_value, proposal, active)
        if not active.any() or iteration == max_steps:
            break

        leap = np.full(step.shape, np.nan)
        near = active & (gain < _NEAR * value)
        if smooth and iteration > 0 and near.any():
            leap[near] = _anderson_leap(step, previous_step, coef - previous_coef, jacobian)[near]

        if part and not bounds and active.mean() <= 0.5:
            positions, coef, vector, leap = positions[active], coef[active], vector[active], leap[active]
            step, gain, rounding = step[active], gain[active], rounding[active]
            problem = problem.reduced(active, *part(positions))
            active = active[active]

        previous_coef, previous_step, has_searched = coef, step, active.copy()
        coef, vector, stalled = problem.line_search(coef, vector, step, leap, gain, rounding, active)
        active &= ~stalled

    allowed_gain = 1e-2 * ends.value + (slack(ends.coef) if slack else 0)
    if steps is None:
        allowed_gain = np.where(ends.unfinished, _CREEPING, 1) * allowed_gain
    allowed_gain += 100 * ends.rounding + 1e-16 * first_value * ~ends.unfinished
    converged = (ends.gain <= allowed_gain) & np.isfinite(ends.value)
    if smooth:
        next_step = np.where(converged[:, None], ends.step, 0)
        promise = np.divide(
            ends.gain, ends.value, out=np.zeros(len(start)), where=converged & (ends.value > 0)
        )
        may_be_perfect = ends.value < PERFECT * first_value
        converged &= ~ran_away(residuals, derivative, ends.coef, next_step, promise, may_be_perfect)
    return Minimum(ends.coef, ends.value, converged)


class _Proposal(NamedTuple):
    """The Gauss-Newton step from a point."""

    step: Array  # (R, k)
    gain: Array  # (R,): the fall in the criterion if the residuals were linear
    rounding: Array  # (R,): the least gain that rounding leaves visible
    jacobian: Array  # (R, k, m)


@dataclass(frozen=True)
class _Problem:
    """The arguments of `gauss_newton` that describe the criterion, with the two halves of a step."""

    residuals: Function
    derivative: Function
    constraint: Constraint | None
    bounds: tuple[Array, Array] | None

    def proposal(self, coef: Array, vector: Array) -> _Proposal:
        """Return the step that minimises the linear approximation of the residuals, whose value is `vector`."""
        jacobian = self.derivative(coef)
        if self.bounds:  # a coefficient stays at its bound if descent would push it through
            low, high = self.bounds
            gradient = project(jacobian, vector)
            blocked = ((coef <= low) & (gradient > 0)) | ((coef >= high) & (gradient < 0))
            jacobian = jacobian * ~blocked[..., None]
        factor = span(jacobian)
        step = -factor.coefficients(vector)
        if self.constraint:
            step = self.constraint.nearest(coef + step, factor.transform) - coef
        squared_lengths = np.vecdot(jacobian, jacobian)
        gain = (combine(step, jacobian) ** 2).sum(-1)
        gain = np.where(np.isfinite(squared_lengths.sum(-1)), gain, np.nan)
        rounding = 1e-15 * (vector**2).sum(-1) + 1e-28 * (coef**2 * squared_lengths).sum(-1)
        return _Proposal(step, gain, rounding, jacobian)

    def line_search(
        self,
        coef: Array,
        vector: Array,
        step: Array,
        leap: Array,
        gain: Array,
        rounding: Array,
        active: Array,
    ) -> tuple[Array, Array, Array]:
        """Try any `leap` that is not NaN, then the `step`, then its halves, until the criterion falls.

        Returns the new coefficients, their residuals, and which of the `active` replications could not descend.
        """
        value = (vector**2).sum(-1)
        length = np.ones(len(coef))
        leaping = ~np.isnan(leap[:, 0])
        searching = active.copy()
        stalled = np.zeros(len(coef), bool)
        while searching.any():
            move = np.where(leaping[:, None], leap, length[:, None] * step)
            trial = np.where(searching[:, None], coef + move, coef)
            if self.bounds:
                trial = np.clip(trial, *self.bounds)
            trial_vector = self.residuals(trial)
            descends = searching & ((trial_vector**2).sum(-1) < value)
            coef = np.where(descends[:, None], trial, coef)
            vector = np.where(descends[:, None], trial_vector, vector)
            searching &= ~descends

            length = np.where(leaping, length, length / 2)
            leaping[:] = False
            stalled |= searching & ~(length * gain > 100 * rounding)
            searching &= ~stalled
        return coef, vector, stalled

    def reduced(self, kept: Array, residuals: Function, derivative: Function) -> "_Problem":
        """Return the problem of the `kept` replications, which have these functions."""
        constraint = self.constraint
        if constraint:
            constraint = Constraint(constraint.rows[kept], constraint.values[kept])
        return replace(self, residuals=residuals, derivative=derivative, constraint=constraint)


class _Ends:
    """The latest point of each of all the replications, with the step that was proposed from it."""

    def __init__(self, count: int, k: int) -> None:
        self.coef, self.step = np.zeros((count, k)), np.zeros((count, k))
        self.value, self.gain, self.rounding = np.full((3, count), np.nan)
        self.unfinished = np.zeros(count, bool)

    def record(
        self, positions: Array, changed: Array, coef: Array, value: Array, proposal: _Proposal, active: Array
    ) -> None:
        """Store the `changed` ones among the replications at these `positions`."""
        rows = positions[changed]
        self.coef[rows] = coef[changed]
        self.value[rows] = value[changed]
        self.step[rows] = proposal.step[changed]
        self.gain[rows] = proposal.gain[changed]
        self.rounding[rows] = proposal.rounding[changed]
        self.unfinished[rows] = active[changed]


def _anderson_leap(step: Array, previous_step: Array, previous_move: Array, jacobian: Array) -> Array:
    """Return a longer move in the place of the `step`, by Anderson acceleration. It is NaN where it would be wild.

    Where residuals remain at the minimum, Gauss-Newton's steps shrink only by a constant factor. The leap extrapolates
    from the last two steps to the point where the step would vanish. Lengths are those of the residuals' changes.
    """
    step_effect = combine(step, jacobian)
    change = combine(step - previous_step, jacobian)
    share = np.vecdot(step_effect, change) / np.maximum(np.vecdot(change, change), 1e-300)
    leap = step - share[:, None] * (previous_move + step - previous_step)

    leap_effect = combine(leap, jacobian)
    is_convex = np.vecdot(change, combine(previous_move, jacobian)) < 0  # or the leap would make for a saddle
    is_forward = np.vecdot(leap_effect, step_effect) > 0
    is_moderate = np.vecdot(leap_effect, leap_effect) < 25 * np.vecdot(step_effect, step_effect)
    return np.where((is_convex & is_forward & is_moderate)[:, None], leap, np.nan)
