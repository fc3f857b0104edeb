"""Standard errors and tests that a sample cannot support, which are left empty.

An estimate's error is ``l'u``, for its loadings l and the model's errors u, and a sandwich estimates its variance
from the residuals. That fails in two ways.

- The model fits a row or a cluster by itself, as a dummy for one day or for the only treated state does. Its
  residuals are then zero whatever its errors were.
- The model fits the sample exactly. The residuals are then rounding, and a t ratio divides noise by noise.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from ...fields import Array
from ..method import DIAGNOSTIC, Columns, Curve, Empty, Plan
from ..numerics.clusters import UNIT_LEVERAGE, Clusters
from ..numerics.fit import Fit
from ..numerics.linalg import identity, span, transpose
from ..traits import CLUSTERED, LEVERAGE, UNCERTAINTY
from ..variances.base import Covariance
from ..variances.cluster import clusters_of
from .scalars import Inference

_EXACT = "the model fits the data exactly, so the residuals are rounding and give no standard error or test"
_ONE_UNIT = "the error rests on one {}, whose residuals hide it, so there is no standard error or test"
_ROUNDING = 1e-11  # of the outcome's size
_UNSEEN = 1 / 3  # of the variance: more than this may not lie where the residuals cannot show it
_NOTABLE = 0.1  # of the variance: only if one row or cluster has more are the leverages computed
_ESTIMATES = ("estimate", "curve", "dim")
_BAND_FIELDS = ("curve_se", "curve_terms", "curve_low", "curve_high")


@dataclass(frozen=True, eq=False)
class Support:
    """What the residuals of one batch's estimate can and cannot show."""

    inference: Inference
    plan: Plan

    @cached_property
    def _fit(self) -> Fit | None:
        """The regression whose leverages count. A quantile takes those of least squares on the same terms."""
        estimate = self.inference.evidence.estimate
        if LEVERAGE in self.plan.offers:
            return estimate.fit
        return estimate.linear.linearised(estimate.coef) if estimate.linear else None

    @cached_property
    def _clusters(self) -> Clusters | None:
        batch = self.inference.evidence.batch
        return clusters_of(batch, self.plan.roles.cluster) if CLUSTERED in self.plan.offers else None

    @cached_property
    def _rounding(self) -> Array:
        """``(R,)``: residuals this small are rounding. Without an outcome, the largest term gives the size."""
        estimate = self.inference.evidence.estimate
        if estimate.linear:
            y = estimate.linear.y
            return _ROUNDING * np.sqrt(np.vecdot(y, y) / y.shape[1])
        loadings = estimate.fit.loadings(identity(*estimate.coef.shape))
        lengths = np.sqrt(np.vecdot(loadings, loadings) * loadings.shape[-1])
        return _ROUNDING * np.where(lengths > 0, np.abs(estimate.coef) / lengths, 0).max(-1)

    @cached_property
    def _fitted_directions(self) -> list[tuple[Array, Array]]:
        """The rows, or the combinations within a cluster, whose leverage is above the limit."""
        assert self._fit is not None
        limit = min(self.inference.evidence.variance.max_leverage or 1, 1 - UNIT_LEVERAGE)
        if self._clusters:
            return self._clusters.fitted_directions(self._fit.hat_root, limit)
        rows = np.flatnonzero(self._fit.leverage > limit)[:, None]
        return [(rows, np.ones(rows.shape))] if len(rows) else []

    def _loadings(self, gradient: Array) -> Array:
        """On errors of one spread: ``(R, k) -> (R, n)``."""
        assert self._fit is not None
        loadings = self._fit.loadings(gradient[:, None])[:, 0]
        return loadings if isinstance(self._fit.weights, float) else loadings / np.sqrt(self._fit.weights)

    def _rests_on_one(self, loadings: Array) -> Array:
        squares = loadings**2
        by_unit = self._clusters.sums(squares[:, None])[:, 0] if self._clusters else squares
        total = squares.sum(-1)
        is_notable = by_unit.max(-1) > _NOTABLE * total
        if self.inference.evidence.variance.part.pooled or not is_notable.any():
            return np.zeros(len(total), bool)
        unseen = np.zeros(len(total))
        for members, directions in self._fitted_directions:
            parts = np.vecdot(loadings.ravel()[members], directions) ** 2
            unseen += np.bincount(members[:, 0] // loadings.shape[1], parts, len(total))
        return is_notable & (unseen > _UNSEEN * total)

    def covariance(self, names: tuple[str, ...]) -> Covariance:
        """That of the inference. A scalar is checked at once, while the fit still holds its loadings."""
        if len(names) == 1 and self._fit is not None:
            self._of_scalar(names[0])
        return self.inference.covariance(names)

    @cached_property
    def _of_scalar(self) -> Callable[[str], tuple[Array, Array]]:
        return cache(self._check_scalar)

    def _check_scalar(self, name: str) -> tuple[Array, Array]:
        """Whether the target's standard error is rounding, and whether it rests on one row or cluster."""
        variance = self.inference.covariance((name,)).matrix[:, 0, 0]
        loadings = self._loadings(self.inference.linearised(name).gradient)
        is_rounding = np.zeros(len(variance), bool)
        if LEVERAGE in self.plan.offers:
            assert self._fit is not None
            length = np.vecdot(loadings * self._fit.weights, loadings)
            is_rounding = (length > 0) & (variance <= self._rounding**2 * length)
        return is_rounding, self._rests_on_one(loadings)

    def _of_restrictions(self, gradient: Array) -> Array:
        """Whether some combination of ``(R, p, k)`` restrictions rests on one row or cluster."""
        assert self._fit is not None
        rests = np.zeros(len(gradient), bool)
        if self.inference.evidence.variance.part.pooled or not self._fitted_directions:
            return rests
        loadings = np.stack([self._loadings(row) for row in gradient.swapaxes(0, 1)], 1)
        basis = span(loadings).basis.swapaxes(0, 1).reshape(gradient.shape[1], -1)
        for members, directions in self._fitted_directions:
            unseen = (np.vecdot(basis[:, members], directions) ** 2).sum(0)
            rests[members[unseen > _UNSEEN, 0] // loadings.shape[-1]] = True
        return rests

    def _of_curve(self, curve: Curve) -> Array | None:
        """``(R, m)``: the points whose errors rest on one row or cluster."""
        estimate = self.inference.evidence.estimate
        if estimate.functions is None or not self._fitted_directions:
            return None
        gradients = estimate.functions.evaluate(
            curve.function, estimate.coef, curve.points, curve.derivative
        )[1]
        return np.stack(
            [self._rests_on_one(self._loadings(x)) for x in transpose(gradients).swapaxes(0, 1)], 1
        )

    @cached_property
    def _by_target(self) -> dict[str, dict[str, Array]]:
        """For each reason, the replications in which it holds of each target, or of each point of a curve."""
        plan, joint = self.plan, self.inference.joint
        exact: dict[str, Array] = {}
        alone: dict[str, Array] = {}
        if UNCERTAINTY in plan.offers:
            for name in plan.targets:
                if name in plan.reported or name in joint:
                    exact[name], alone[name] = self._of_scalar(name)
        if joint:
            exact["joint"], alone["joint"] = (np.any([x[name] for name in joint], 0) for x in (exact, alone))
        for name in self.inference.shapes.keys() & plan.reported:
            alone[name] = self._of_restrictions(self.inference.claim(name).estimated[1])
        if LEVERAGE in plan.offers:
            residuals = self.inference.evidence.estimate.fit.residuals
            is_exact = np.vecdot(residuals, residuals) <= residuals.shape[1] * self._rounding**2
            exact = {name: is_exact | exact.get(name, False) for name in plan.reported}
        return {_EXACT: exact, self._one_unit: alone}

    @property
    def _one_unit(self) -> str:
        return _ONE_UNIT.format("cluster" if self._clusters else "row")

    @cached_property
    def _by_point(self) -> dict[str, Array]:
        curves = {
            name: self._of_curve(curve)
            for name, curve in self.plan.curves.items()
            if name in self.plan.reported
        }
        return {name: points for name, points in curves.items() if points is not None and points.any()}

    def empty(self, columns: Columns) -> Empty:
        """Among the columns of standard errors, intervals and tests, the entries to leave empty."""
        inferred = list(_inferred(columns))
        if not inferred or self._fit is None:
            return {}
        empty = {
            reason: {
                column: masks[target]
                for column, target, _ in inferred
                if target in masks and masks[target].any()
            }
            for reason, masks in self._by_target.items()
        }
        for column, target, field in inferred:
            if field.startswith("sqlr."):  # which pools the residuals
                empty[self._one_unit].pop(column, None)
            if field in _BAND_FIELDS and target in self._by_point:
                empty[self._one_unit][column] = self._by_point[target]
        return {reason: masks for reason, masks in empty.items() if masks}


def _inferred(columns: Columns) -> Iterator[tuple[str, str, str]]:
    """Each column that is no estimate or diagnostic, with its target and its field."""
    for column in columns:
        target, _, field = column.rpartition("/")
        if field not in _ESTIMATES and not field.startswith(DIAGNOSTIC):
            yield column, target, field
