"""Damped Newton steps for a batch of smooth criteria, such as likelihoods.

Each step minimises the criterion's quadratic approximation, and a line search then shortens or lengthens it. Where
steps keep falling short, a multiple of the Hessian's diagonal is added to it, the *damping*. Each replication has its
own damping and stops by itself, and no tolerance has units.

A vanishing gain does not show a minimum. On the way to infinity, as under separation, the gains vanish too, but the
curvature keeps falling. So a search has converged only if a last, full step leaves the Hessian positive and as it was.
"""

from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from ...fields import Array
from .gauss_newton import Constraint, Minimum
from .linalg import cross, product, project, transpose
from .matrix_kernels import inverse_positive

Bounds = tuple[Array, Array]  # the least and the greatest coefficients
_SMALL = 1e-10  # a gain that ends a search, as a share of the sum of the sizes of the observations' parts
_MAX_TRIALS = 70  # in one line search


class Smooth(Protocol):
    """A criterion with two derivatives."""

    @property
    def axes(self) -> Array | None:
        """The directions, ``(R, k, k)`` rows, along which the Hessian is taken. None stands for the coefficients."""

    @property
    def free(self) -> Array:
        """Which coefficients may move, ``(R, k)``."""

    def value(self, coef: Array) -> tuple[Array, Array]:
        """Return the criterion, and the sum of the sizes of its parts, which decides its rounding error."""

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Return half of its gradient and half of its Hessian."""


class _Proposal(NamedTuple):
    """Newton's step from a point."""

    step: Array  # (R, k)
    gain: Array  # (R,): the fall in the criterion if it were quadratic
    log_determinant: Array  # (R,): of the Hessian, and NaN unless that is positive definite
    inverse_hessian: Array  # (R, k, k)


@dataclass(frozen=True)
class Newton:
    """A search for the minimum of `problem`. Call it with a start, which need not meet the `constraint`.

    Attributes
    ----------
    steps : the most that it takes.
    enough : (R,), a gain below which a search has converged. It is for criteria that are sure to have a minimum.
    """

    problem: Smooth
    constraint: Constraint | None = None
    bounds: Bounds | None = None
    steps: int = 100
    enough: Array | None = None

    def __call__(self, start: Array) -> Minimum:
        coef = self._feasible(start) if self.constraint else start
        value, size = self.problem.value(coef)
        active = np.isfinite(value)
        converged = np.zeros(len(coef), bool)
        closing = np.zeros(len(coef), bool)  # whether the previous step was small, full and undamped
        damping = np.zeros(len(coef))
        previous_log_determinant = np.zeros(len(coef))
        for _ in range(self.steps):
            step, gain, log_determinant, _ = self._proposal(coef, damping)
            if self.enough is not None:
                converged |= active & (gain <= self.enough) & (damping < 1e-5)
                active &= ~converged

            is_small = gain <= _SMALL * size
            same_curvature = np.abs(log_determinant - previous_log_determinant) < 0.05
            if self.constraint is not None:  # the Hessian need not be positive across the constraint
                same_curvature |= np.isnan(log_determinant)
            converged |= active & closing & is_small & same_curvature
            active &= ~(closing & is_small) & np.isfinite(gain)
            if not active.any():
                break

            # A small step is taken whole, as rounding would hide its gain from a line search.
            is_small &= active
            closing = is_small & (damping == 0)
            previous_log_determinant = log_determinant
            length = is_small * np.minimum(self._room(coef, step), 1)
            searching = active & ~is_small
            if searching.any():
                length = np.where(is_small, length, self._line_search(coef, step, gain, value, searching))

            active &= (length > 0) | (damping < 1)
            damping = _next_damping(damping, length, np.isnan(log_determinant), is_small)
            coef = np.where(active[:, None], self._moved(coef, step, length), coef)
            value, size = self.problem.value(coef)
        return Minimum(coef, value, converged & np.isfinite(value))

    def _proposal(self, coef: Array, damping: Array) -> _Proposal:
        """Return the step. A coefficient that it would push through its bound is held, and the step is found anew."""
        gradient, hessian = self.problem.derivatives(coef)
        free, axes = self.problem.free, self.problem.axes
        for _ in range(1 if self.bounds is None else 3):
            inverse, log_determinant = inverted(hessian, free, damping)
            if axes is not None:
                inverse = product(product(transpose(axes), inverse), axes)
            step = -project(inverse, gradient)
            if self.constraint:  # which `coef` meets already
                step = Constraint(self.constraint.rows, 0 * self.constraint.values).impose(step, inverse)
            if self.bounds is not None:
                low, high = self.bounds
                blocked = ((coef <= low) & (step < 0)) | ((coef >= high) & (step > 0))
                free = free & ~blocked
                step = np.where(blocked, 0, step)
        return _Proposal(step, -(gradient * step).sum(-1), log_determinant, inverse)

    def _line_search(self, coef: Array, step: Array, gain: Array, value: Array, active: Array) -> Array:
        """Return the multiple of the step to take, ``(R,)``, which is 0 if none descends.

        A step that does not descend is shortened. One that gains more than it promised is doubled.
        """
        room = self._room(coef, step) * (1 + 1e-12)
        length = np.minimum(room, 1)
        best_length, best_value = np.zeros(len(coef)), value
        trying = active.copy()
        for _ in range(_MAX_TRIALS):
            trial_value, _ = self.problem.value(
                self._moved(coef, step, np.where(trying, length, best_length))
            )
            descends = trying & (trial_value < best_value)
            best_length = np.where(descends, length, best_length)
            best_value = np.where(descends, trial_value, best_value)

            lengthen = descends & (length >= 1) & (value - trial_value > 1.15 * gain) & (2 * length < room)
            shorten = (best_length == 0) & (length * gain > 1e-15 * np.abs(value))
            trying &= lengthen | shorten
            if not trying.any():
                break
            shrinkage = np.where(np.isfinite(trial_value), 0.4, 0.1)
            length = np.where(lengthen, 2 * length, length * shrinkage)
        return best_length

    def _feasible(self, start: Array) -> Array:
        """Return the better of two nearest points that meet the constraint: by the curvature, and by plain distance."""
        assert self.constraint is not None
        inverse_hessian = self._proposal(start, np.zeros(len(start))).inverse_hessian
        free_identity = self.problem.free[:, None] * np.eye(start.shape[1])
        by_curvature = self._within_bounds(self.constraint.impose(start, inverse_hessian))
        by_distance = self._within_bounds(self.constraint.impose(start, free_identity))
        curvature_value, _ = self.problem.value(by_curvature)
        distance_value, _ = self.problem.value(by_distance)
        distance_wins = (distance_value < curvature_value) | np.isnan(curvature_value)
        return np.where(distance_wins[:, None], by_distance, by_curvature)

    def _within_bounds(self, coef: Array) -> Array:
        """Return the coefficients, with NaN for any that is out of bounds."""
        if self.bounds is None:
            return coef
        low, high = self.bounds
        return np.where((coef < low) | (coef > high), np.nan, coef)

    def _room(self, coef: Array, step: Array) -> Array:
        """Return the largest multiple of the step that stays within the bounds, ``(R,)``."""
        if self.bounds is None:
            return np.full(len(coef), np.inf)
        low, high = self.bounds
        bound_ahead = np.where(step > 0, high, low)
        return np.where(step == 0, np.inf, (bound_ahead - coef) / step).min(-1)

    def _moved(self, coef: Array, step: Array, length: Array) -> Array:
        moved = coef + length[:, None] * step
        return moved if self.bounds is None else np.clip(moved, *self.bounds)


def _next_damping(damping: Array, length: Array, is_indefinite: Array, is_small: Array) -> Array:
    """Raise the damping after a short step whose quadratic approximation was in doubt, and else let it die away."""
    is_poor = (length < 0.3) & ((damping > 0) | is_indefinite | (length == 0))
    lowered = np.where(is_small | (damping < 1e-9), 0, damping / 5)
    return np.where(is_poor, np.maximum(10 * damping, 1e-4), lowered)


def inverted(hessian: Array, free: Array, damping: Array | None = None) -> tuple[Array, Array]:
    """Return the inverse of a Hessian over the `free` coefficients, with zeros elsewhere, and its log determinant.

    A Hessian that is not positive definite has the log determinant NaN. Its eigenvalues are made positive, which
    gives a step that descends.
    """
    both_free = free[:, None] & free[..., None]
    diagonal = np.abs(np.diagonal(hessian, axis1=1, axis2=2))
    damped = 0 if damping is None else damping[:, None] * diagonal
    added_diagonal = np.where(free, damped, 1)
    hessian = np.where(both_free, hessian, 0) + added_diagonal[:, None] * np.eye(free.shape[1])
    inverse, log_determinant = inverse_positive(hessian)

    indefinite = np.isnan(log_determinant) & np.isfinite(hessian).all((1, 2))
    if indefinite.any():
        curvatures = np.where(free, diagonal, 1)[indefinite]
        units = np.where(curvatures > 0, curvatures, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(hessian[indefinite] * units[:, None] * units[..., None])
        roots = vectors * units[..., None] / np.sqrt(np.maximum(np.abs(values), 1e-6))[:, None]
        inverse[indefinite] = cross(roots, roots)
    return np.where(both_free, inverse, 0), log_determinant
