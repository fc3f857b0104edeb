"""Standard errors and tests that a sample cannot support, which are left empty.

An estimate's error is ``l'u``, for its loadings l and the model's errors u, and a sandwich estimates its variance
from the residuals. That fails in two ways.

- The model fits a row or a cluster by itself, as a dummy for one day or for the only treated state does. Its
  residuals are then zero whatever its errors were. Such a direction d is a row whose leverage is above
  `method.max_leverage`, or an eigenvector of a cluster's block of the hat matrix whose eigenvalue is. An error
  "rests on one unit" if the sum of ``(l'd)^2`` over these directions is more than a third of ``l'l``.
- The model fits the sample exactly. The residuals are then rounding, and a t ratio divides noise by noise.

Leverages cost more than a fit, so they are computed only in the replications where one row or cluster holds more than
a tenth of ``l'l``.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fields import Array
from ..method import DIAGNOSTIC, Columns, Curve, Empty, Plan
from ..numerics.clusters import UNIT_LEVERAGE, Clusters
from ..numerics.fit import Fit
from ..numerics.linalg import Span, identity, span
from ..traits import CLUSTERED, LEVERAGE, UNCERTAINTY
from ..variances.base import Covariance
from ..variances.cluster import clusters_of
from .scalars import Inference

_EXACT = "the model fits the data exactly, so the residuals are rounding and give no standard error or test"
_ONE_UNIT = "the error rests on one {}, whose residuals hide it, so there is no standard error or test"
_FEWEST_CLUSTERS = 6  # for the jackknife's uniform band
_NO_BAND = f"fewer than {_FEWEST_CLUSTERS} clusters cannot support a uniform band, so there is none"
_ROUNDING = 1e-11  # of the outcome's size
_UNSEEN = 1 / 3  # of the variance: more than this may not lie where the residuals cannot show it
_NOTABLE = 0.1  # of the variance: only if one row or cluster has more are the leverages computed
_ESTIMATES = ("estimate", "curve", "dim")  # the fields that always stand
_BAND_FIELDS = ("curve_se", "curve_terms", "curve_low", "curve_high")

Masks = dict[str, Array]  # target -> (R,), or (R, m) along a curve: where something holds of it


class SupportCheck:
    """Finds the standard errors, intervals and tests that one batch's residuals cannot support."""

    def __init__(self, inference: Inference, plan: Plan) -> None:
        self._inference = inference
        self._fitted = inference.fitted
        self._plan = plan
        self._scalar_is_rounding: Masks = {}
        self._scalar_rests_on_one: Masks = {}

    def covariance(self, names: tuple[str, ...]) -> Covariance:
        """Return `Inference.covariance`, and check a scalar at once, while the fit still holds its loadings."""
        if len(names) == 1 and self._regression is not None:
            self._check_scalar(names[0])
        return self._inference.covariance(names)

    def empty(self, columns: Columns) -> Empty:
        """Return, for each reason, the entries to leave empty among the columns of errors, intervals and tests."""
        exact: Masks = {}
        one_unit: Masks = {}
        for column in columns:
            target, _, field = column.rpartition("/")
            if field in _ESTIMATES or field.startswith(DIAGNOSTIC) or self._regression is None:
                continue
            if target in self._exact_targets:
                exact[column] = self._exact_targets[target]
            if field in _BAND_FIELDS and target in self._points_on_one_unit:
                one_unit[column] = self._points_on_one_unit[target]
            elif target in self._targets_on_one_unit and not field.startswith(
                "sqlr."
            ):  # which pools residuals
                one_unit[column] = self._targets_on_one_unit[target]

        empty: Empty = {}
        if exact:
            empty[_EXACT] = exact
        if one_unit:
            empty[_ONE_UNIT.format("cluster" if self._clusters else "row")] = one_unit
        if self._clusters and self._fitted.variance.band_variance == "jackknife":
            is_too_few = self._clusters.counts < _FEWEST_CLUSTERS
            no_band = _if_any({column: is_too_few for column in columns if column.endswith("/band")})
            if no_band:
                empty[_NO_BAND] = no_band
        return empty

    # The verdicts on all targets. Each leaves out those of which it holds in no replication.

    @cached_property
    def _exact_targets(self) -> Masks:
        """Where the whole fit is exact, or a target's standard error is rounding."""
        if LEVERAGE not in self._plan.offers:
            return {}
        residuals = self._fitted.estimate.fit.residuals
        is_exact = np.vecdot(residuals, residuals) <= residuals.shape[1] * self._rounding**2
        is_rounding = self._of_scalars(self._scalar_is_rounding)
        return _if_any({name: is_exact | is_rounding.get(name, False) for name in self._plan.reported})

    @cached_property
    def _targets_on_one_unit(self) -> Masks:
        """Where the error of a scalar, of joint or of a shape rests on one row or cluster."""
        masks = self._of_scalars(self._scalar_rests_on_one)
        for name in self._inference.shapes:
            if name in self._plan.reported:
                masks[name] = self._some_combination_rests_on_one(self._inference.tested(name).gradient)
        return _if_any(masks)

    @cached_property
    def _points_on_one_unit(self) -> Masks:
        """The same for each point of a curve."""
        if self._fitted.estimate.functions is None or not self._high_leverage.everywhere():
            return {}
        curves = {name: curve for name, curve in self._plan.curves.items() if name in self._plan.reported}
        return _if_any({name: self._points_rest_on_one(curve) for name, curve in curves.items()})

    def _of_scalars(self, verdicts: Masks) -> Masks:
        """Return one of `_check_scalar`'s verdicts for each scalar in use. joint fails if one of its members does."""
        if UNCERTAINTY not in self._plan.offers:
            return {}
        joint = self._inference.joint
        masks = {}
        for name in self._plan.targets:
            if name in self._plan.reported or name in joint:
                self._check_scalar(name)
                masks[name] = verdicts[name]
        if joint:
            masks["joint"] = np.any([masks[name] for name in joint], 0)
        return masks

    # The checks of one target

    def _check_scalar(self, name: str) -> None:
        """Record where a scalar's standard error is rounding, and where it rests on one row or cluster."""
        if name in self._scalar_rests_on_one:
            return
        assert self._regression is not None
        variance = self._inference.covariance((name,)).matrix[:, 0, 0]
        loadings = self._loadings(self._inference.linearised(name).gradient)
        if LEVERAGE in self._plan.offers:
            unit_variance = np.vecdot(loadings * self._regression.weights, loadings)
            is_rounding = (unit_variance > 0) & (variance <= self._rounding**2 * unit_variance)
            self._scalar_is_rounding[name] = is_rounding
        self._scalar_rests_on_one[name] = self._rests_on_one(loadings)

    def _rests_on_one(self, loadings: Array) -> Array:
        """Return whether the error with these ``(R, n)`` loadings rests on one row or cluster: ``(R,)``."""
        count = len(loadings)
        if self._fitted.variance.selected.pools_residuals:
            return np.zeros(count, bool)
        squares = loadings**2
        total = squares.sum(-1)
        by_unit = self._clusters.sums(squares[:, None])[:, 0] if self._clusters else squares
        is_notable = by_unit.max(-1) > _NOTABLE * total
        unseen = np.zeros(count)
        for directions in self._high_leverage.among(is_notable):
            unseen += np.bincount(directions.replications, directions.products(loadings) ** 2, count)
        return is_notable & (unseen > _UNSEEN * total)

    def _some_combination_rests_on_one(self, gradient: Array) -> Array:
        """Return whether any combination of ``(R, p, k)`` restrictions rests on a single direction: ``(R,)``."""
        rests = np.zeros(len(gradient), bool)
        if self._fitted.variance.selected.pools_residuals or not self._high_leverage.everywhere():
            return rests
        loadings = np.stack([self._loadings(row) for row in gradient.swapaxes(0, 1)], 1)
        basis = span(loadings).basis.swapaxes(0, 1)
        for directions in self._high_leverage.everywhere():
            # The largest share that a direction has of any combination is its squared projection on their span.
            unseen = np.sum([directions.products(row) ** 2 for row in basis], 0)
            rests[directions.replications[unseen > _UNSEEN]] = True
        return rests

    def _points_rest_on_one(self, curve: Curve) -> Array:
        """Return whether the error at each point of a curve rests on one row or cluster: ``(R, m)``."""
        estimate = self._fitted.estimate
        assert estimate.functions is not None
        _, gradients = estimate.functions.evaluate(
            curve.function, estimate.coef, curve.points, curve.derivative
        )
        by_point = np.moveaxis(gradients, -1, 0)
        return np.stack([self._rests_on_one(self._loadings(gradient)) for gradient in by_point], 1)

    # What the checks work from

    @cached_property
    def _regression(self) -> Fit | None:
        """The regression whose leverages count, if any. A quantile takes least squares on the same terms."""
        estimate = self._fitted.estimate
        if LEVERAGE in self._plan.offers:
            return estimate.fit
        return estimate.linear.linearised(estimate.coef) if estimate.linear else None

    @cached_property
    def _clusters(self) -> Clusters | None:
        if CLUSTERED not in self._plan.offers:
            return None
        return clusters_of(self._fitted.batch, self._plan.roles.cluster)

    @cached_property
    def _high_leverage(self) -> "_HighLeverage":
        assert self._regression is not None
        limit = min(self._fitted.variance.max_leverage or 1, 1 - UNIT_LEVERAGE)
        return _HighLeverage(self._regression, self._clusters, limit)

    @cached_property
    def _rounding(self) -> Array:
        """``(R,)``: residuals this small are rounding. Without an outcome, the largest term gives the size."""
        estimate = self._fitted.estimate
        if estimate.linear:
            y = estimate.linear.y
            return _ROUNDING * np.sqrt(np.vecdot(y, y) / y.shape[1])
        # A coefficient's loadings are about 1 / n over the size of its term.
        loadings = estimate.fit.loadings(identity(*estimate.coef.shape))
        inverse_sizes = np.sqrt(np.vecdot(loadings, loadings) * loadings.shape[-1])
        return _ROUNDING * np.where(inverse_sizes > 0, np.abs(estimate.coef) / inverse_sizes, 0).max(-1)

    def _loadings(self, gradient: Array) -> Array:
        """Return a scalar's loadings on the weighted errors, which have one spread: ``(R, k) -> (R, n)``."""
        fit = self._regression
        assert fit is not None
        loadings = fit.loadings(gradient[:, None])[:, 0]
        return loadings if isinstance(fit.weights, float) else loadings / np.sqrt(fit.weights)


def _if_any(masks: Masks) -> Masks:
    return {name: mask for name, mask in masks.items() if mask.any()}


@dataclass(frozen=True)
class _Directions:
    """c unit vectors of high leverage, each within m rows of one replication."""

    replications: Array  # (c,)
    rows: Array  # (c, m)
    entries: Array  # (c, m)

    def products(self, loadings: Array) -> Array:
        """Return each direction's product with its replication's loadings: ``(R, n) -> (c,)``."""
        return np.vecdot(loadings[self.replications[:, None], self.rows], self.entries)


class _HighLeverage:
    """The directions whose leverage is above a limit. A replication is examined when it is first asked about."""

    def __init__(self, fit: Fit, clusters: Clusters | None, limit: float) -> None:
        self._fit = fit
        self._clusters = clusters
        self._limit = limit
        self._is_examined = np.zeros(len(fit.coef), bool)
        self._directions: list[_Directions] = []

    def among(self, is_wanted: Array) -> list[_Directions]:
        """Return the directions of the wanted replications, with those of any that were examined before."""
        replications = np.flatnonzero(is_wanted & ~self._is_examined)
        if len(replications):
            self._directions += self._examine(replications)
            self._is_examined[replications] = True
        return self._directions

    def everywhere(self) -> list[_Directions]:
        """Return the directions of all replications."""
        return self.among(np.ones_like(self._is_examined))

    def _examine(self, replications: Array) -> list[_Directions]:
        hat_root = _hat_root(self._fit, replications)
        if self._clusters:
            by_size = self._clusters.taken(replications).high_leverage(hat_root, self._limit)
        else:
            positions = np.flatnonzero((hat_root**2).sum(1) > self._limit)[:, None]
            by_size = [(positions, np.ones(positions.shape))] if len(positions) else []
        directions = []
        for positions, entries in by_size:
            among_examined, rows = np.divmod(positions, hat_root.shape[-1])
            directions.append(_Directions(replications[among_examined[:, 0]], rows, entries))
        return directions


def _hat_root(fit: Fit, replications: Array) -> Array:
    """Return `Fit.hat_root` of some replications, without the work for the others where that can be left out."""
    if len(replications) == len(fit.coef):
        return fit.hat_root
    if type(fit.instruments) is not Span:  # its subclasses cannot be cut to some replications
        return fit.hat_root[replications]
    projected_regressors = fit.projected_regressors
    smaller = replace(
        fit,
        bread=fit.bread[replications],
        instruments=fit.instruments.taken(replications),
        projected_regressors=None if projected_regressors is None else projected_regressors[replications],
        weights=fit.weights if isinstance(fit.weights, float) else fit.weights[replications],
    )
    return smaller.hat_root
