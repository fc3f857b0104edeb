"""Damped Newton steps for a batch of smooth problems. No tolerance has units."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...fields import Array
from .gauss_newton import Constraint, Minimum
from .linalg import cross, product, project, transpose
from .matrix_kernels import inverse_positive

Bounds = tuple[Array, Array]
_SMALL = 1e-10  # a gain, beside the sum of the sizes of the observations' parts


class Smooth(Protocol):
    """A criterion, whose curvature is taken along the rows of `axes` if there are any."""

    @property
    def axes(self) -> Array | None: ...

    @property
    def free(self) -> Array:
        """``(R, k)``: the coefficients that may move."""

    def value(self, coef: Array) -> tuple[Array, Array]:
        """With the sum of the sizes of its parts, which decides its rounding error."""

    def derivatives(self, coef: Array) -> tuple[Array, Array]:
        """Half of its gradient and of its Hessian."""


def inverted(hessian: Array, free: Array, damping: Array | None = None) -> tuple[Array, Array]:
    """The inverse over the `free` coefficients, and the log determinant, which is NaN unless it is positive.

    A Hessian that is not positive has its eigenvalues made so, which gives a step that descends.
    """
    pairs, diagonal = free[:, None] & free[..., None], np.abs(np.diagonal(hessian, axis1=1, axis2=2))
    added = np.where(free, 0 if damping is None else damping[:, None] * diagonal, 1)
    hessian = np.where(pairs, hessian, 0) + added[:, None] * np.eye(free.shape[1])
    inverse, logdet = inverse_positive(hessian)
    if (bent := np.isnan(logdet) & np.isfinite(hessian).all((1, 2))).any():
        own = np.where(free, diagonal, 1)[bent]
        units = np.where(own > 0, own, np.inf) ** -0.5
        values, vectors = np.linalg.eigh(hessian[bent] * units[:, None] * units[..., None])
        roots = vectors * units[..., None] / np.sqrt(np.maximum(np.abs(values), 1e-6))[:, None]
        inverse[bent] = cross(roots, roots)
    return np.where(pairs, inverse, 0), logdet


def in_coefficients(matrix: Array, axes: Array | None) -> Array:
    """An inverse Hessian, from the axes to the coefficients."""
    return matrix if axes is None else product(product(transpose(axes), matrix), axes)


def _room(coef: Array, step: Array, bounds: Bounds | None) -> Array:
    """The longest multiple of the step that stays in bounds."""
    if bounds is None:
        return np.full(len(coef), np.inf)
    return np.where(step == 0, np.inf, (np.where(step > 0, *bounds[::-1]) - coef) / step).min(-1)


@dataclass(frozen=True)
class Newton:
    problem: Smooth
    constraint: Constraint | None = None
    bounds: Bounds | None = None
    steps: int = 100
    enough: Array | None = None  # a gain at which to stop, where a prior makes sure that there is a minimum

    def _proposal(self, coef: Array, damping: Array) -> tuple[Array, Array, Array, Array]:
        """The step, the gain that it promises, the log determinant, and the inverse Hessian."""
        (gradient, hessian), free = self.problem.derivatives(coef), self.problem.free
        for _ in range(1 if self.bounds is None else 3):  # hold what a step would push through its bound
            inverse, logdet = inverted(hessian, free, damping)
            inverse = in_coefficients(inverse, self.problem.axes)
            step = -project(inverse, gradient)
            if self.constraint:
                step = Constraint(self.constraint.rows, 0 * self.constraint.values).impose(step, inverse)
            if self.bounds is not None:
                pushed = ((coef <= self.bounds[0]) & (step < 0)) | ((coef >= self.bounds[1]) & (step > 0))
                free, step = free & ~pushed, np.where(pushed, 0, step)
        return step, -(gradient * step).sum(-1), logdet, inverse

    def _moved(self, coef: Array, step: Array, length: Array) -> Array:
        moved = coef + length[:, None] * step
        return moved if self.bounds is None else np.clip(moved, *self.bounds)

    def _feasible(self, start: Array) -> Array:
        """The nearest point that meets the constraint, by the curvature or else in the coefficients that it names."""
        assert self.constraint is not None
        near = self.constraint.impose(start, self._proposal(start, np.zeros(len(start)))[3])
        plain = self.constraint.impose(start, self.problem.free[:, None] * np.eye(start.shape[1]))
        found = [
            x if self.bounds is None else np.where((x < self.bounds[0]) | (x > self.bounds[1]), np.nan, x)
            for x in (near, plain)
        ]
        values = [self.problem.value(x)[0] for x in found]
        return np.where(((values[1] < values[0]) | np.isnan(values[0]))[:, None], *found[::-1])

    def _searched(
        self, coef: Array, step: Array, gain: Array, value: Array, active: Array
    ) -> tuple[Array, Array]:
        """How far along the step to go, 0 if nothing descends, and the value there."""
        room = _room(coef, step, self.bounds) * (1 + 1e-12)
        length, best, trying = np.minimum(room, 1), np.zeros(len(coef)), active.copy()
        first = value
        for _ in range(70):
            tried = self.problem.value(self._moved(coef, step, np.where(trying, length, best)))[0]
            lower = trying & (tried < value)
            best, value = np.where(lower, length, best), np.where(lower, tried, value)
            further = lower & (length >= 1) & (first - tried > 1.15 * gain) & (2 * length < room)
            trying &= further | ((best == 0) & (length * gain > 1e-15 * np.abs(first)))
            if not trying.any():
                break
            length = np.where(further, 2 * length, length * np.where(np.isfinite(tried), 0.4, 0.1))
        return best, value

    def __call__(self, start: Array) -> Minimum:
        """A minimum is found if the last, full step leaves the curvature positive and as it was.

        On the way to infinity, as under separation, the gains vanish too, but the curvature keeps falling.
        """
        coef = self._feasible(start) if self.constraint else start
        value, size = self.problem.value(coef)
        active, closing = np.isfinite(value), np.zeros(len(coef), bool)
        converged, damping, before = closing.copy(), np.zeros(len(coef)), np.zeros(len(coef))
        for _ in range(self.steps):
            step, gain, logdet, _ = self._proposal(coef, damping)
            if self.enough is not None:
                converged |= active & (gain <= self.enough) & (damping < 1e-5)
                active &= ~converged
            settled = (np.abs(logdet - before) < 0.05) | (self.constraint is not None and np.isnan(logdet))
            converged |= active & closing & settled & (gain <= _SMALL * size)
            active &= ~(closing & (gain <= _SMALL * size)) & np.isfinite(gain)
            if not active.any():
                break
            small = active & (gain <= _SMALL * size)
            closing, before = small & (damping == 0), logdet
            length = small * np.minimum(_room(coef, step, self.bounds), 1)
            if (active & ~small).any():
                length = np.where(small, length, self._searched(coef, step, gain, value, active & ~small)[0])
            active &= (length > 0) | (damping < 1)
            bent = (length < 0.3) & ((damping > 0) | np.isnan(logdet) | (length == 0))
            damping = np.where(
                bent, np.maximum(10 * damping, 1e-4), np.where(small | (damping < 1e-9), 0, damping / 5)
            )
            coef = np.where(active[:, None], self._moved(coef, step, length), coef)
            value, size = self.problem.value(coef)
        return Minimum(coef, value, converged & np.isfinite(value))
