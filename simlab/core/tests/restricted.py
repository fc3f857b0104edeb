"""Restricted fits, the rise in a criterion that they cause, and intervals by inversion (Chen and Pouzo 2015)."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...fields import Array
from ..numerics.gauss_newton import Constraint, Minimum, Objective
from ..numerics.linalg import project
from ..objectives.distance import Linear


@dataclass(frozen=True)
class Restriction:
    """p functions of the coefficients."""

    at: Callable[[Array], tuple[Array, Array]]  # their values (R, p) and gradient (R, p, k)
    linear: bool = False

    @classmethod
    def of_rows(cls, rows: Array, offset: Array | float = 0.0) -> "Restriction":
        return cls(lambda coef: (project(rows, coef) + offset, rows), True)


@dataclass(frozen=True)
class Hypothesis:
    """Restrictions on a fit, whose null values each test takes as ``(R, p)``."""

    criterion: Objective
    minimum: Minimum
    restriction: Restriction
    _rises: dict[bytes, Array] = field(default_factory=dict)

    @cached_property
    def estimate(self) -> tuple[Array, Array]:
        return self.restriction.at(self.minimum.coef)

    @cached_property
    def scale(self) -> Array:
        return self.criterion.scale(self.minimum.coef)

    def of(self, criterion: Objective) -> "Hypothesis":
        """For a bootstrap draw's criterion, with the sample's estimate and scale."""
        other = Hypothesis(criterion, self.minimum, self.restriction)
        vars(other).update(estimate=self.estimate, scale=self.scale)
        return other

    @property
    def quadratic(self) -> bool:
        """Whether a restricted fit is exact, and so needs no start."""
        return isinstance(self.criterion, Linear) and self.restriction.linear

    def restricted(self, null: Array, weights: Array | None = None, start: Array | None = None) -> Minimum:
        """The minimum under the null, or NaN. Nonlinear restrictions are linearised until they hold."""
        coef, (values, rows) = self.minimum.coef, self.estimate
        if self.restriction.linear:
            return self.criterion.minimise(
                Constraint(rows, null - values + project(rows, coef)), weights, start
            )
        tolerance = 1e-7 * np.abs(null - values) + 1e-14 * project(np.abs(rows), np.abs(coef))
        best = Minimum(coef * np.nan, np.full(len(coef), np.nan), np.zeros(len(coef), bool))
        for attempt in range(80):
            constraint = Constraint(rows, null - values + project(rows, coef))
            found = self.criterion.minimise(constraint, weights, start)
            holds = (np.abs(self.restriction.at(found.coef)[0] - null) <= tolerance).all(-1) & ~best.converged
            best = best.or_better(Minimum(found.coef, np.where(holds, found.value, np.nan), holds))
            if (best.converged | np.isnan(found.value)).all():
                break
            start = coef = found.coef if attempt < 5 else (coef + found.coef) / 2  # damp any cycle
            values, rows = self.restriction.at(coef)
        return best

    def sqlr(self, null: Array) -> Array:
        """The rise in the penalised criterion that the null causes, over the residuals' variance."""
        if (key := null.tobytes()) not in self._rises:
            self._rises[key] = self.rise(self.restricted(null), self.minimum)
        return self._rises[key]

    def rise(self, restricted: Minimum, free: Minimum, weights: Array | None = None) -> Array:
        overtaken = restricted.value < free.value
        if overtaken.any():  # the free search had stopped at a local minimum
            start = np.where(overtaken[:, None], restricted.coef, np.nan)
            again = self.criterion.minimise(weights=weights, start=start)
            value = np.where(overtaken, np.fmin(again.value, restricted.value), free.value)
            return (restricted.value - value) / self.scale
        return (restricted.value - free.value) / self.scale

    def end(self, side: int, critical: Array, se: Array, known: Array | None = None) -> tuple[Array, Array]:
        """The null on one side of a scalar estimate at which SQLR is `critical`, and the last accepted fit.

        The end is infinite if SQLR stays lower for a thousand standard errors, and the edge of the
        functional's range if the null cannot hold beyond it. The walk goes outwards, from the estimate or
        from a fit that is `known` to be accepted. Each fit also starts from the last accepted one, lest a
        local minimum cut the walk short.
        """
        centre, accepted = self.estimate[0][:, 0], self.minimum.coef if known is None else known
        inside = side * (self.restriction.at(accepted)[0][:, 0] - centre)
        outside, critical = np.full(len(se), np.inf), np.sqrt(critical)
        distance = se if known is None else inside + se / 50
        active = np.isfinite(distance)
        for attempt in range(60):
            null = (centre + side * np.where(active, distance, np.nan))[:, None]
            restricted = self.restricted(null, start=accepted)
            restricted = (
                self.restricted(null).or_better(restricted)
                if known is None and not self.quadratic
                else restricted
            )
            ratio = np.sqrt(self.rise(restricted, self.minimum)) / critical
            accepts = active & (ratio < 1)
            inside = np.where(accepts, distance, inside)
            outside = np.where(active & ~accepts, distance, outside)
            accepted = np.where(accepts[:, None], restricted.coef, accepted)
            active &= ~(np.abs(ratio - 1) < 1e-4) & (outside - inside > 1e-3 * se) & (inside < 1e3 * se)
            if not active.any():
                break
            guess = distance / np.maximum(ratio, 0.7)  # exact if the criterion is quadratic
            trusted = (inside < guess) & (guess < outside) & (attempt < 6)
            halfway = np.where(np.isinf(outside), 1.25 * inside, (inside + outside) / 2)
            distance = np.where(active, np.where(trusted, guess, halfway), distance)
        return centre + side * np.where(inside < 1e3 * se, distance, np.inf), accepted


def complement(rows: Array, kept: Array, covariance: Array) -> tuple[Array, Array]:
    """The directions among the `kept` coordinates that are at right angles to ``(R, k, J)`` orthonormal rows.

    They lead the ``(R, J, J)`` result, and their number is returned with it. They are the principal axes of
    the `covariance`, so that rounding cannot turn them.
    """
    eye = np.eye(kept.shape[1])
    rest = eye * kept[:, None] - rows.swapaxes(1, 2) @ rows
    spread = rest @ (eye + covariance / np.trace(covariance, axis1=1, axis2=2)[:, None, None]) @ rest
    finite = np.isfinite(spread).all((1, 2), keepdims=True)
    values, vectors = np.linalg.eigh(np.where(finite, spread, 0))
    return np.where(finite, vectors.swapaxes(1, 2)[:, ::-1], np.nan), (values > 0.5).sum(-1)
