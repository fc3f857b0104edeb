"""Fits under a null, the rise in the criterion that they cause, and intervals by inversion (Chen and Pouzo 2015).

Any criterion that offers REFITS can be minimised under linear constraints. That is all that is asked of it here.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ...fields import Array
from ..numerics.gauss_newton import Constraint, Minimum, Objective
from ..numerics.linalg import project, transpose
from ..objectives.distance import Linear

_LINEARISATIONS = 80  # at most, of a nonlinear restriction
_UNDAMPED = 5  # of those; later ones move only half way, which breaks any cycle
_WALK_STEPS = 60  # at most, towards the end of an interval
_GUESSED_STEPS = 6  # of those; later ones bisect
_UNBOUNDED = 1e3  # standard errors: an interval that reaches so far has no end


@dataclass(frozen=True)
class Restriction:
    """p functions phi of the coefficients.

    `at` maps ``(R, k)`` coefficients to the values of phi, ``(R, p)``, and its gradient, ``(R, p, k)``.
    """

    at: Callable[[Array], tuple[Array, Array]]
    linear: bool = False

    @classmethod
    def of_rows(cls, rows: Array, offset: Array | float = 0.0) -> "Restriction":
        """Return the linear restriction ``rows @ coef + offset``, for ``(R, p, k)`` rows."""
        return cls(lambda coef: (project(rows, coef) + offset, rows), linear=True)


@dataclass(frozen=True)
class RestrictedFits:
    """A criterion's minima under ``phi(b) = null``, for any ``(R, p)`` null.

    Attributes
    ----------
    criterion, minimum
        The criterion, and its minimum without the restriction.
    restriction, estimates, gradient
        phi, with its values and its gradient at that minimum.
    scale
        ``(R,)``: what a rise in the criterion is divided by, such as the mean squared residual.
    """

    criterion: Objective
    minimum: Minimum
    restriction: Restriction
    estimates: Array
    gradient: Array
    scale: Array
    _sqlr_by_null: dict[bytes, Array] = field(default_factory=dict, init=False)  # several tests ask for it

    def redrawn(self, criterion: Objective) -> "RestrictedFits":
        """Return the same for a bootstrap draw's criterion, with the sample's estimate and scale."""
        return replace(self, criterion=criterion)

    @property
    def quadratic(self) -> bool:
        """Whether a restricted fit has a closed form, and so needs no start."""
        return isinstance(self.criterion, Linear) and self.restriction.linear

    def fit(self, null: Array, start: Array | None = None) -> Minimum:
        """Return the minimum under the null. Its value is NaN where the null cannot be met.

        A nonlinear restriction is linearised at the estimate, and then at each new fit until it holds.
        """
        coef, values, gradient = self.minimum.coef, self.estimates, self.gradient
        if self.restriction.linear:
            return self.criterion.minimise(_tangent(null, coef, values, gradient), start=start)

        tolerance = 1e-7 * np.abs(null - values) + 1e-14 * project(np.abs(gradient), np.abs(coef))
        best = Minimum(coef * np.nan, np.full(len(coef), np.nan), np.zeros(len(coef), bool))
        for attempt in range(_LINEARISATIONS):
            trial = self.criterion.minimise(_tangent(null, coef, values, gradient), start=start)
            misses = np.abs(self.restriction.at(trial.coef)[0] - null)
            newly_holds = (misses <= tolerance).all(-1) & ~best.converged
            best = best.or_better(
                Minimum(trial.coef, np.where(newly_holds, trial.value, np.nan), newly_holds)
            )
            if (best.converged | np.isnan(trial.value)).all():
                break
            coef = trial.coef if attempt < _UNDAMPED else (coef + trial.coef) / 2
            start = coef
            values, gradient = self.restriction.at(coef)
        return best

    def sqlr(self, null: Array) -> Array:
        """Return the SQLR statistic, ``(R,)``: the rise in the criterion that the null causes, over the scale."""
        key = null.tobytes()
        if key not in self._sqlr_by_null:
            self._sqlr_by_null[key] = self.rise(self.fit(null), self.minimum)
        return self._sqlr_by_null[key]

    def rise(self, restricted: Minimum, free: Minimum) -> Array:
        """Return the rise from a free minimum to a restricted one, over the scale: ``(R,)``.

        If the restricted one is lower, the free search had stopped at a local minimum. It is run again from there.
        """
        lowest = free.value
        is_overtaken = restricted.value < free.value
        if is_overtaken.any():
            again = self.criterion.minimise(start=np.where(is_overtaken[:, None], restricted.coef, np.nan))
            lowest = np.where(is_overtaken, np.fmin(again.value, restricted.value), free.value)
        return (restricted.value - lowest) / self.scale

    def interval_end(
        self, side: int | Array, critical: Array, se: Array, start: Array | None = None
    ) -> tuple[Array, Array]:
        """Find the null at which a scalar's SQLR reaches its critical value, by a walk outwards from the estimate.

        Parameters
        ----------
        side
            -1 for the lower end, and 1 for the upper, in all replications or in each.
        critical, se
            ``(R,)``: the critical value, and the standard error, which sets the size of the steps.
        start
            ``(R, k)``: a fit that is known to be accepted, from which to walk instead. NaN skips a replication.

        Returns
        -------
        end
            ``(R,)``. It is infinite if SQLR stays lower for a thousand standard errors, and the edge of the
            target's range if the null cannot hold beyond it.
        accepted
            ``(R, k)``: the last fit that was accepted.
        """
        centre = self.estimates[:, 0]
        accepted = self.minimum.coef if start is None else start
        # The end's distance from the estimate lies between `inside` and `outside`.
        inside = side * (self.restriction.at(accepted)[0][:, 0] - centre)
        outside = np.full(len(se), np.inf)
        distance = se if start is None else inside + se / 50
        is_active = np.isfinite(distance)

        for step in range(_WALK_STEPS):
            null = (centre + side * np.where(is_active, distance, np.nan))[:, None]
            restricted = self.fit(null, start=accepted)
            if start is None and not self.quadratic:  # two starts, lest a local minimum cut the walk short
                restricted = self.fit(null).or_better(restricted)
            ratio = np.sqrt(self.rise(restricted, self.minimum)) / np.sqrt(critical)

            accepts = is_active & (ratio < 1)
            inside = np.where(accepts, distance, inside)
            outside = np.where(is_active & ~accepts, distance, outside)
            accepted = np.where(accepts[:, None], restricted.coef, accepted)

            has_arrived = np.abs(ratio - 1) < 1e-4
            is_active &= ~has_arrived & (outside - inside > 1e-3 * se) & (inside < _UNBOUNDED * se)
            if not is_active.any():
                break
            guess = distance / np.maximum(ratio, 0.7)  # exact if the criterion is quadratic
            is_trusted = (inside < guess) & (guess < outside) & (step < _GUESSED_STEPS)
            halfway = np.where(np.isinf(outside), 1.25 * inside, (inside + outside) / 2)
            distance = np.where(is_active, np.where(is_trusted, guess, halfway), distance)

        return centre + side * np.where(inside < _UNBOUNDED * se, distance, np.inf), accepted


def _tangent(null: Array, coef: Array, values: Array, gradient: Array) -> Constraint:
    """Return the linear constraint ``values + gradient @ (b - coef) = null`` on the coefficients b."""
    return Constraint(gradient, null - values + project(gradient, coef))


def complement(rows: Array, kept: Array, covariance: Array) -> tuple[Array, Array]:
    """Find the directions that are at right angles to ``(R, k, J)`` orthonormal rows, among the `kept` coordinates.

    A specification test looks in these directions, which its model cannot move. They lead the rows of the
    ``(R, J, J)`` result, and their number, ``(R,)``, is returned with it. They are the principal axes of the
    `covariance`, so that rounding cannot turn them.
    """
    eye = np.eye(kept.shape[1])
    projection = eye * kept[:, None] - transpose(rows) @ rows
    # The eigenvalues are then at least 1 in the complement, and 0 elsewhere.
    trace = np.trace(covariance, axis1=1, axis2=2)[:, None, None]
    spread = projection @ (eye + covariance / trace) @ projection
    is_finite = np.isfinite(spread).all((1, 2), keepdims=True)
    eigenvalues, eigenvectors = np.linalg.eigh(np.where(is_finite, spread, 0))
    largest_first = transpose(eigenvectors)[:, ::-1]
    return np.where(is_finite, largest_first, np.nan), (eigenvalues > 0.5).sum(-1)
