"""Quantile restrictions: smoothed minimum distance with instruments, and the check function without."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .distance import Distance, Linear
from .fields import Array
from .kernels.quantile import descend
from .linalg import combine, gram, project, solve
from .optimise import Constraint, Minimum


@dataclass(frozen=True, kw_only=True)
class Quantile(Distance):
    """Residuals ``(quantile - 1{y <= coef @ x}) / sqrt(quantile (1 - quantile))``, smoothed.

    The indicator becomes an integrated Epanechnikov kernel. Searches start from the `pilot`, a penalised
    two-stage least squares fit, and narrow the bandwidth twice, down to `bandwidth` times the standard
    deviation of the pilot's residuals.
    """

    pilot: Linear
    quantile: float
    bandwidth: float
    constant: int  # the position of the intercept
    smoothed: bool = True  # false for the variance of an estimate that minimised the check function

    @cached_property
    def _x(self) -> Array:
        return self.pilot.slopes(self.pilot.y)

    @property
    def _spread(self) -> float:
        return np.sqrt(self.quantile * (1 - self.quantile))

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        """The pilot, moved to the quantile, and the last bandwidth ``(R, 1)``."""
        coef = self.pilot.minimise().coef.copy()
        residuals = self.pilot.residuals(coef)
        if self.quantile != 0.5:
            middle, wanted = np.quantile(residuals, [0.5, self.quantile], axis=-1)
            coef[:, self.constant] += wanted - middle
        return coef, self.bandwidth * residuals.std(-1, keepdims=True)

    @cached_property
    def _matrices(self) -> tuple[Array, Array]:
        count, k, _ = self._x.shape
        return self.instruments.basis, np.zeros((count, k, k)) if self.root is None else gram(self.root)

    def _position(self, coef: Array, width: Array) -> Array:
        return np.clip(self.pilot.residuals(coef) / width, -1, 1)

    def residuals(self, coef: Array) -> Array:
        t = self._position(coef, self._start[1] * (1 if self.smoothed else 1e-6))
        return (self.quantile - 0.5 + t * (0.75 - 0.25 * t * t)) / self._spread

    def slopes(self, coef: Array) -> Array:
        """From a kernel of three bandwidths, as a density needs more smoothing than a quantile."""
        width = 3 * self._start[1]
        density = 0.75 * (1 - self._position(coef, width) ** 2) / width
        return self._x * (density / self._spread)[:, None]

    def minimise(
        self, constraint: Constraint | None = None, weights: Array | None = None, start: Array | None = None
    ) -> Minimum:
        pilot, width = self._start
        coef, widths = (pilot, width * [4, 2, 1]) if start is None else (start, width)
        rows = np.empty((len(coef), 0, coef.shape[1]))
        if constraint:
            coef, rows = constraint.impose(coef, self._inverse_hessian), constraint.rows
        y = self.pilot.y
        weights = np.broadcast_to(np.ones(y.shape[1]), y.shape) if weights is None else weights
        coef, value = descend(coef, self._x, y, *self._matrices, weights, rows, self.quantile, widths)
        return Minimum(coef, value, np.isfinite(value))

    @cached_property
    def _inverse_hessian(self) -> Array:
        return self.pilot.factor.inverse_gram()


def check_regression(pilot: Linear, quantile: float, steps: int = 60) -> Minimum:
    """Minimise ``sum of check(y - coef @ x) + |root' coef|^2`` by Mehrotra's interior point method.

    The residual is split as ``u - v``, and the dual ``a`` stays inside ``(quantile - 1, quantile)``.
    """
    coef = pilot.minimise().coef
    x = pilot.slopes(coef) * pilot.factor.kept[..., None]
    penalty = np.zeros((len(x), x.shape[1], x.shape[1])) if pilot.root is None else 2 * gram(pilot.root)
    dropped = np.eye(x.shape[1]) * ~pilot.factor.kept[..., None]
    residuals = pilot.residuals(coef)
    size = np.abs(residuals).mean(-1, keepdims=True) + 1e-300
    u, v = np.maximum(residuals, 0) + size, np.maximum(-residuals, 0) + size
    s, z = np.full(u.shape, quantile), np.full(u.shape, 1 - quantile)  # the slacks of a

    def direction(target_u: Array | float, target_v: Array | float) -> tuple[Array, ...]:
        """A Newton step towards ``u s = target_u`` and ``v z = target_v``, and its feasible length."""
        gap = pilot.residuals(coef) - target_u / s + target_v / z
        pull = project(x, gap * weight + quantile - s) - project(penalty, coef)
        step = solve(hessian, pull[..., None])[..., 0]
        da = (gap - combine(step, x)) * weight
        du, dv = (target_u + u * da) / s - u, (target_v - v * da) / z - v
        steepest = np.maximum(np.maximum(-du / u, -dv / v), np.maximum(da / s, -da / z))
        return step, da, du, dv, 0.9995 / np.maximum(steepest.max(-1, keepdims=True), 0.9995)

    for _ in range(steps):
        mu = (u * s + v * z).mean(-1, keepdims=True) / 2
        active = mu > 1e-11 * size
        if not active.any():
            break
        weight = 1 / (u / s + v / z)
        hessian = gram(x * np.sqrt(weight)[:, None]) + penalty + dropped
        _, da, du, dv, length = direction(0.0, 0.0)
        ahead = (u + length * du) * (s - length * da) + (v + length * dv) * (z + length * da)
        centre = mu * (ahead.mean(-1, keepdims=True) / (2 * mu)) ** 3
        step, da, du, dv, length = direction(centre + du * da, centre - dv * da)
        moving = active & np.isfinite(length)
        coef, u, v, s, z = (
            np.where(moving, old + length * change, old)
            for old, change in ((coef, step), (u, du), (v, dv), (s, -da), (z, da))
        )
    return Minimum(coef, (quantile * u + (1 - quantile) * v).sum(-1), (mu < 1e-6 * size)[:, 0])
