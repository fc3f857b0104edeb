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

A likelihood or a second step has no residuals, but J equations that sum over the rows: its scores or its moments.
`Equations` puts both questions to those. A unit is *lone* if some combination of the equations is zero in all other
units, which is a leverage of one in their span. The estimate sets that unit's sum to zero, and so hides its error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...fields import Array
from ..method import DIAGNOSTIC, Columns, Curve, Empty, Facts, Plan
from ..numerics.clusters import UNIT_LEVERAGE, Clusters
from ..numerics.fit import Fit
from ..numerics.linalg import Span, cross, gram, identity, product, project, span
from ..objectives.likelihood import Likelihood
from ..traits import CLUSTERED, LEVERAGE, UNCERTAINTY
from ..variances.base import Covariance
from ..variances.cluster import clusters_of
from .few_treated import with_effective_df
from .scalars import Inference

_EXACT = "the model fits the data exactly, so the residuals are rounding and give no standard error or test"
_ONE_UNIT = "the error rests on one {}, whose residuals hide it, so there is no standard error or test"
_FEWEST_CLUSTERS = 6  # for the jackknife's uniform band
_NO_BAND = f"fewer than {_FEWEST_CLUSTERS} clusters cannot support a uniform band, so there is none"
_NO_LAW = "Satterthwaite's degrees of freedom are too few for so many restrictions, so there is no joint test"
_REPLACED = "the two-way variance is not positive, so that of the clusters' intersections stands in"
_ROUNDING = 1e-11  # of the outcome's size
_UNSEEN = 1 / 3  # of the variance: more than this may not lie where the residuals cannot show it
_NOTABLE = 0.1  # of the variance: only if one row or cluster has more are the leverages computed
_NUDGE = (
    1e-3  # of a standard error: the move that shows a lone row's equations, which are zero at the estimate
)
_SUSPECT = 0.99  # a leverage at the estimate above which a unit may be lone
_ABSORBED = 0.75  # of a lone unit's error: the estimate hides it only if it takes up more
_POOLING_TESTS = ("sqlr.", "lr.")  # which take no spread from single rows
_ESTIMATES = ("estimate", "curve", "dim")  # the fields that always stand
_BAND_FIELDS = ("curve_se", "curve_terms", "curve_low", "curve_high")

Masks = dict[str, Array]  # target -> (R,), or (R, m) along a curve: where something holds of it


class SupportCheck:
    """Finds the standard errors, intervals and tests that one batch's residuals cannot support."""

    def __init__(self, inference: Inference, plan: Plan, rare_dummies: tuple[str, ...] = ()) -> None:
        self._rare_dummies = rare_dummies
        self._inference = inference
        self._fitted = inference.fitted
        self._plan = plan
        self._scalar_is_rounding: Masks = {}
        self._scalar_rests_on_one: Masks = {}

    def covariance(self, names: tuple[str, ...]) -> Covariance:
        """Return `Inference.covariance`, and check a scalar at once, while the fit still holds its loadings.

        A rare dummy's gets the degrees of freedom of `few_treated.py`.
        """
        if len(names) > 1 or self._regression is None:
            return self._inference.covariance(names)
        self._check_scalar(names[0])
        covariance = self._inference.covariance(names)
        if names[0] not in self._rare_dummies:
            return covariance
        squares = self._loadings(self._inference.linearised(names[0]).gradient) ** 2
        clusters = self._groupings[0]
        return with_effective_df(covariance, clusters.sums(squares[:, None])[:, 0] if clusters else squares)

    def empty(self, columns: Columns) -> Empty:
        """Return, for each reason, the entries to leave empty among the columns of errors, intervals and tests."""
        exact: Masks = {}
        one_unit: Masks = {}
        for column in columns:
            target, _, field = column.rpartition("/")
            if field in _ESTIMATES or field.startswith(DIAGNOSTIC):
                continue
            if self._regression is None and self._scores is None:
                continue
            if target in self._exact_targets:
                exact[column] = self._exact_targets[target]
            if field in _BAND_FIELDS and target in self._points_on_one_unit:
                one_unit[column] = self._points_on_one_unit[target]
            elif target in self._targets_on_one_unit and not field.startswith(_POOLING_TESTS):
                one_unit[column] = self._targets_on_one_unit[target]

        empty = with_reasons(exact, one_unit, CLUSTERED in self._plan.offers)
        clusters = self._groupings[0]
        if clusters and self._fitted.variance.band_variance == "jackknife":
            is_too_few = clusters.counts < _FEWEST_CLUSTERS
            no_band = _if_any({column: is_too_few for column in columns if column.endswith("/band")})
            if no_band:
                empty[_NO_BAND] = no_band
        if self._fitted.variance.critical == "satterthwaite" and (no_law := _without_hotelling_law(columns)):
            empty[_NO_LAW] = no_law
        return empty

    def facts(self) -> Facts:
        """Return, for a fit of real data, the targets whose two-way variance was not positive."""
        if not self._plan.roles.second_cluster or UNCERTAINTY not in self._plan.offers:
            return {}
        members = {name: (name,) for name in self._plan.targets} | {"joint": self._inference.joint}
        names = [name for name in members if name in self._plan.reported]
        replaced = [name for name in names if self._inference.covariance(members[name]).replaced]
        return {"not_positive": f"{', '.join(replaced)} ({_REPLACED})"} if replaced else {}

    # The verdicts on all targets. Each leaves out those of which it holds in no replication.

    @cached_property
    def _exact_targets(self) -> Masks:
        """Where the whole fit is exact, or a target's standard error is rounding."""
        if self._scores:
            return _if_any(dict.fromkeys(self._plan.reported, self._scores.is_exact))
        if LEVERAGE not in self._plan.offers:
            return {}
        residuals = self._fitted.estimate.fit.residuals
        is_exact = np.vecdot(residuals, residuals) <= residuals.shape[1] * self._rounding**2
        is_rounding = self._of_scalars(self._scalar_is_rounding)
        return _if_any({name: is_exact | is_rounding.get(name, False) for name in self._plan.reported})

    @cached_property
    def _targets_on_one_unit(self) -> Masks:
        """Where the error of a scalar, of joint or of a shape rests on one row or cluster."""
        if self._scores and not self._scores.lone_units:
            return {}
        masks = self._of_scalars(self._scalar_rests_on_one)
        for name in self._inference.shapes:
            if name in self._plan.reported:
                masks[name] = self._some_combination_rests_on_one(self._inference.tested(name).gradient)
        return _if_any(masks)

    @cached_property
    def _points_on_one_unit(self) -> Masks:
        """The same for each point of a curve."""
        if self._fitted.estimate.functions is None:
            return {}
        if not (self._scores.lone_units if self._scores else self._all_directions):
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
        target = self._inference.linearised(name)
        if self._scores:
            self._scalar_rests_on_one[name] = self._scores.rests_on_one(target.gradient[:, None])[:, 0]
            return
        assert self._regression is not None
        variance = self._variance(name)
        if target.inner:  # the fit holds the loadings of a transform's argument
            slope, gradient = target.inner
            loadings = slope[:, None] * self._loadings(gradient)
        else:
            loadings = self._loadings(target.gradient)
        if LEVERAGE in self._plan.offers:
            unit_variance = np.vecdot(loadings * self._regression.weights, loadings)
            is_rounding = (unit_variance > 0) & (variance <= self._rounding**2 * unit_variance)
            self._scalar_is_rounding[name] = is_rounding
        self._scalar_rests_on_one[name] = self._rests_on_one(loadings)

    def _variance(self, name: str) -> Array:
        """Return a scalar's variance, ``(R,)``. One that serves only the joint test needs none apart from that."""
        joint = self._inference.joint
        if name in self._plan.reported or "joint" not in self._plan.reported:
            return self._inference.covariance((name,)).matrix[:, 0, 0]
        position = joint.index(name)
        return self._inference.covariance(joint).matrix[:, position, position]

    def _rests_on_one(self, loadings: Array) -> Array:
        """Return whether the error with these ``(R, n)`` loadings rests on one row or cluster: ``(R,)``."""
        count = len(loadings)
        if self._fitted.variance.selected.pools_residuals:
            return np.zeros(count, bool)
        squares = loadings**2
        total = squares.sum(-1)
        rests = np.zeros(count, bool)
        for clusters, high_leverage in zip(self._groupings, self._high_leverage, strict=True):
            by_unit = clusters.sums(squares[:, None])[:, 0] if clusters else squares
            is_notable = by_unit.max(-1) > _NOTABLE * total
            unseen = np.zeros(count)
            for directions in high_leverage.among(is_notable):
                unseen += np.bincount(directions.replications, directions.products(loadings) ** 2, count)
            rests |= is_notable & (unseen > _UNSEEN * total)
        return rests

    def _some_combination_rests_on_one(self, gradient: Array) -> Array:
        """Return whether any combination of ``(R, p, k)`` restrictions rests on a single direction: ``(R,)``."""
        if self._scores:  # of which each restriction is checked by itself
            return np.any(self._scores.rests_on_one(gradient), axis=1)
        rests = np.zeros(len(gradient), bool)
        if self._fitted.variance.selected.pools_residuals or not self._all_directions:
            return rests
        loadings = np.stack([self._loadings(row) for row in gradient.swapaxes(0, 1)], 1)
        basis = span(loadings).basis.swapaxes(0, 1)
        for directions in self._all_directions:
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
        if self._scores:
            return self._scores.rests_on_one(gradients.swapaxes(1, 2))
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
    def _scores(self) -> "_Scores | None":
        """The scores, if the criterion is a likelihood."""
        estimate = self._fitted.estimate
        if not isinstance(estimate.objective, Likelihood):
            return None
        is_pooled = self._fitted.variance.selected.pools_residuals
        return _Scores(estimate.objective, estimate.fit, self._groupings, is_pooled)

    @cached_property
    def _groupings(self) -> list[Clusters | None]:
        """The clusters of each variable that names some, or None for single rows. An error may rest on any."""
        if CLUSTERED not in self._plan.offers:
            return [None]
        return [clusters_of(self._fitted.batch, name) for name in self._plan.roles.clusters]

    @cached_property
    def _high_leverage(self) -> list["_HighLeverage"]:
        assert self._regression is not None
        limit = min(self._fitted.variance.max_leverage or 1, 1 - UNIT_LEVERAGE)
        return [_HighLeverage(self._regression, clusters, limit) for clusters in self._groupings]

    @cached_property
    def _all_directions(self) -> list["_Directions"]:
        return [
            directions for high_leverage in self._high_leverage for directions in high_leverage.everywhere()
        ]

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


def with_reasons(exact: Masks, one_unit: Masks, is_clustered: bool) -> Empty:
    """Return the columns' masks for an exact fit and for an error that rests on one unit, each under its reason."""
    by_reason = {
        _EXACT: _if_any(exact),
        _ONE_UNIT.format("cluster" if is_clustered else "row"): _if_any(one_unit),
    }
    return {reason: masks for reason, masks in by_reason.items() if masks}


def _without_hotelling_law(columns: Columns) -> Masks:
    """Return where a stored test of p restrictions has no more than p - 1 degrees of freedom, and so no F law."""
    masks = {}
    for column, terms in columns.items():
        test = column.removesuffix(".terms")
        if f"{test}.df" in columns:  # a one-sided test is a t ratio, and has none
            masks[f"{test}.value"] = masks[column] = terms <= columns[f"{test}.df"] - 1
    return _if_any(masks)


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
        if self._fit.swept and not self._clusters:  # a row needs only the diagonal of the hat matrix
            root = np.sqrt(self._fit.leverage[replications, None])
            return _directions_above(self._limit, root, replications, None)
        return _directions_above(
            self._limit, _hat_root(self._fit, replications), replications, self._clusters
        )


def _directions_above(
    limit: float, hat_root: Array, replications: Array, clusters: Clusters | None
) -> list[_Directions]:
    """Return the directions whose leverage is above a limit, given the `hat_root` of just these replications."""
    if clusters:
        by_size = clusters.taken(replications).high_leverage(hat_root, limit)
    else:
        positions = np.flatnonzero(np.einsum("rjn,rjn->rn", hat_root, hat_root) > limit)[:, None]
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
    if type(fit.instruments) is not Span or fit.swept:  # which cannot be cut to some replications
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


# Likelihoods and second steps


@dataclass(frozen=True)
class LoneUnits:
    """The c combinations of one replication's J equations that are each zero outside one row or cluster."""

    replication: int
    combinations: Array  # (c, J)
    disturbances: Array  # (c, J): the direction in which that unit's error moves the sums of the equations


@dataclass(frozen=True)
class Equations:
    """The J equations that k coefficients solve, as near as they can.

    Attributes
    ----------
    at
        Gives each row's equations at any coefficients: ``(R, k) -> (R, J, n)``.
    coef, errors
        ``(R, k)``: the estimate and its standard errors, which only set the size of a move.
    """

    at: Callable[[Array], Array]
    coef: Array
    errors: Array

    def is_exact(self, scores: Array) -> Array:
        """Return where the ``(R, J, n)`` scores are below what rounding the coefficients does to them: ``(R,)``."""
        has_tiny_error = np.any(self.errors <= _ROUNDING * np.abs(self.coef), axis=1, where=self.coef != 0)
        if not has_tiny_error.any():
            return has_tiny_error
        changes = self.at(self.coef * (1 + _ROUNDING)) - self.at(self.coef)
        return has_tiny_error & np.all(np.vecdot(scores, scores) <= np.vecdot(changes, changes), axis=1)

    def lone_units(self, is_suspect: Array, clusters: Clusters | None) -> list[LoneUnits]:
        """Return the lone rows or clusters of the replications that `may_have_lone_unit` has picked."""
        replications = np.flatnonzero(is_suspect)
        if not len(replications):
            return []
        uneven = np.sqrt(
            np.arange(self.coef.shape[1]) + 2
        )  # so that the moves of two coefficients do not cancel
        move = uneven / uneven[-1] * np.maximum(_NUDGE * self.errors, _ROUNDING * np.abs(self.coef))
        nudged = span(self.at(self.coef + np.nan_to_num(move))[replications])
        lone = []
        for directions in _directions_above(1 - UNIT_LEVERAGE, nudged.basis, replications, clusters):
            for replication in np.unique(directions.replications):
                position = np.searchsorted(replications, replication)
                is_here = directions.replications == replication
                rows, entries = directions.rows[is_here], directions.entries[is_here]
                coordinates = np.vecdot(nudged.basis[position][:, rows], entries).T
                disturbances = np.vecdot(nudged.rows[position][:, rows], entries).T
                lone.append(LoneUnits(replication, coordinates @ nudged.transform[position], disturbances))
        return lone


def may_have_lone_unit(equations: Span, count: Array | int, clusters: Clusters | None) -> Array:
    """Return where the span of `count` equations at the estimate calls for `Equations.lone_units`: ``(R,)``.

    A lone row's equation is either zero there, which lowers the rank, or nearly so, which leaves its leverage high.
    """
    is_suspect = np.array(equations.rank < count)
    if clusters is None:  # no row has more leverage than one with the largest entry of every equation
        largest = np.maximum(equations.rows.max(-1), -equations.rows.min(-1))
        bound = project(np.abs(equations.transform), largest)
        if np.all(np.vecdot(bound, bound) < 0.9 * _SUSPECT):
            return is_suspect
    for directions in _directions_above(_SUSPECT, equations.basis, np.arange(len(is_suspect)), clusters):
        is_suspect[directions.replications] = True
    return is_suspect


class _Scores:
    """The check of a likelihood. A lone unit's share of a variance is measured under the inverse Hessian."""

    def __init__(
        self, likelihood: Likelihood, fit: Fit, groupings: list[Clusters | None], is_pooled: bool
    ) -> None:
        self._likelihood = likelihood
        self._fit = fit
        scores = fit.instruments.rows
        if not likelihood.free.all():
            scores = scores * likelihood.free[..., None]
        outer_products = gram(scores)
        variances = np.vecdot(product(fit.bread, outer_products), fit.bread)
        equations = Equations(self._at, fit.coef, np.sqrt(np.abs(variances)))

        self.is_exact = equations.is_exact(scores)
        self.lone_units: list[LoneUnits] = []
        for clusters in [] if is_pooled else groupings:
            is_suspect = may_have_lone_unit(span(scores, outer_products), likelihood.free.sum(-1), clusters)
            self.lone_units += equations.lone_units(is_suspect & ~self.is_exact, clusters)

    def rests_on_one(self, gradient: Array) -> Array:
        """Return whether the errors of p targets rest on one unit: ``(R, p, k) -> (R, p)``."""
        axes = self._likelihood.axes
        along_axes = gradient if axes is None else cross(gradient, axes)
        total = np.vecdot(product(gradient, self._fit.bread), along_axes)
        unseen = np.zeros(total.shape)
        for replication, shifts in self._shifts:
            unseen[replication] += ((along_axes[replication] @ shifts.T) ** 2).sum(-1)
        return unseen > _UNSEEN * np.abs(total)

    @cached_property
    def _shifts(self) -> list[tuple[int, Array]]:
        """For each of `lone_units`, its replication and the ``(c, k)`` errors that it hides, along the axes."""
        likelihood, coef = self._likelihood, self._fit.coef
        hessian = likelihood.derivatives(coef)[1]
        of_data = -likelihood.summand.hessian(coef, None, likelihood.axes)  # a penalty may decide the rest
        shifts = []
        for units in self.lone_units:
            directions = units.combinations
            curvature = np.vecdot(directions @ hessian[units.replication], directions)
            from_unit = np.vecdot(directions @ of_data[units.replication], directions)
            is_hidden = (curvature > 0) & (from_unit > _ABSORBED * curvature)
            shifts.append((units.replication, directions[is_hidden] / np.sqrt(curvature[is_hidden, None])))
        return shifts

    def _at(self, coef: Array) -> Array:
        likelihood = self._likelihood
        return likelihood.summand.scores(coef, likelihood.axes) * likelihood.free[..., None]


class MomentCheck:
    """The check of GMM, whose error is about the ``(R, p, J)`` `bread` times the mean of the moments.

    Moments do not say how large a lone unit's error is. One of G units errs about sqrt(G) times as much as their
    mean, so it is taken to shift the parameter that it moves most by that many of its standard errors.
    """

    def __init__(
        self,
        equations: Equations,
        lone_units: list[LoneUnits],
        bread: Array,
        jacobian: Array,
        unit_counts: Array,
    ) -> None:
        self._shifts = []
        errors = np.maximum(equations.errors, _ROUNDING * np.abs(equations.coef))
        for units in lone_units:
            replication = units.replication
            shifts = units.disturbances @ bread[replication].T
            absorbed = np.vecdot(units.combinations @ jacobian[replication], shifts)
            shifts = shifts[absorbed > _ABSORBED]
            largest = np.abs(shifts / errors[replication]).max(-1, keepdims=True)
            self._shifts.append((replication, shifts / largest * np.sqrt(unit_counts[replication])))

    def rests_on_one(self, gradient: Array, variance: Array) -> Array:
        """Return whether a target with this ``(R, p)`` gradient and ``(R,)`` variance rests on one unit: ``(R,)``."""
        unseen = np.zeros(len(gradient))
        for replication, shifts in self._shifts:
            unseen[replication] += ((shifts @ gradient[replication]) ** 2).sum()
        return unseen > _UNSEEN * (unseen + variance)
