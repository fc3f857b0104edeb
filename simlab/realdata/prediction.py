"""What a fit gives beyond its report: predictions, residuals, and the covariance of its targets.

A prediction is the regression ``theta'x + h_1 + h_2 + ...`` at new values of the regressors: the mean of the outcome,
its quantile, or with instruments the structural function. To `core/inference/curves.py` it is a curve whose points
are the new rows, so it gets the method's variance and law, and is left empty by the same rules.

Absorbed effects hold the regression's level, and have no standard errors. New rows that name their levels get those
effects, as in a regression with dummies, and no error. Rows that do not get the mean effect. For the terms x, with
their weighted means in the sample, that is ``mean(y) + (x - mean(x))'b``, whose error is that of its second summand.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..aggregators.replications import Target
from ..core.batch import Batch
from ..core.composed import Composed, ComposedPlan, estimated
from ..core.estimators.adaptive.fit_rule import FitRule
from ..core.estimators.adaptive.method import AdaptivePlan
from ..core.estimators.two_step.method import TwoStepGmm
from ..core.inference.curves import curve_columns
from ..core.inference.scalars import Inference
from ..core.inference.unsupported import SupportCheck
from ..core.method import Curve, Output
from ..core.model.estimate import Estimate
from ..core.model.targets import CurveSettings
from ..core.sieves.additive import Points
from ..core.tests.base import FittedModel
from ..core.within import fitted_effects, row_weights
from ..errors import SimlabError
from ..fields import Array
from ..log import log
from ..runner.compute import checked_columns
from .estimation import ROW, Fitted
from .reading.column import Mask
from .reading.derived import DerivedTable
from .reading.table import Table
from .sample import Sample

_NAME = "prediction"
_HELD = 1 << 22  # numbers of gradients at one time


def in_one_step(fitted: Fitted, wanted: str) -> tuple[Composed, ComposedPlan]:
    """Return a fit's method and plan, at the dimension that any adaptive rule chose, or refuse what is `wanted`."""
    if isinstance(fitted.plan, AdaptivePlan):
        (chosen,) = fitted.plan.by_resolution.values()
        return chosen
    if isinstance(fitted.method, FitRule):
        (group,) = fitted.method.groups(fitted.batch, fitted.plan)
        return group.method, group.plan
    if not isinstance(fitted.method, Composed) or not isinstance(fitted.plan, ComposedPlan):
        raise SimlabError(
            f"method {fitted.method.name} has no {wanted}, as it is no model of one step; fit each step"
        )
    return fitted.method, fitted.plan


def regression(
    plan: ComposedPlan, estimate: Estimate, data: Mapping[str, Array], rows: int
) -> tuple[Array, Array]:
    """Return the regression or the density at m `rows` of variables, ``(1, m)``, and its gradient, ``(1, k, m)``."""
    values = np.zeros((1, rows))
    gradients = np.zeros((*estimate.coef.shape, rows))
    for name, coefficient in plan.fitting.model.coefficients.items():
        regressor = np.ones(rows) if name == plan.intercept else data[name]
        target = coefficient.linearise(estimate.functions, estimate.coef, {})
        values += target.value * regressor
        positions = np.flatnonzero(target.gradient[0])
        gradients[0, positions] += target.gradient[0, positions, None] * regressor
    for position, function in enumerate(plan.roles.functions):
        assert estimate.functions is not None
        points = [data[name] for name in function.arguments]
        of_function, its_gradients = estimate.functions.evaluate(position, estimate.coef, points, 0)
        values += of_function
        gradients += its_gradients
    return values, gradients


def _parts(
    data: Mapping[str, Array], rows: Array, estimate: Estimate
) -> list[tuple[Array, dict[str, Array]]]:
    """Cut some rows into parts whose gradients fit in memory, and return each with its variables."""
    count = 1 + len(rows) * estimate.coef.size // _HELD
    parts = [part for part in np.array_split(rows, count) if len(part)]
    return [(part, {name: values[part] for name, values in data.items()}) for part in parts]


# Predictions


def predict(fitted: Fitted, table: Table) -> dict[str, Array]:
    """Return the columns estimate, se, low, high and outside, for each row of a table."""
    method, plan = in_one_step(fitted, "prediction")
    if plan.roles.written:
        raise SimlabError(
            "a written model names no outcome to predict; write the prediction under method.expressions, or see curve"
        )
    if method.testing.intervals != "wald":
        log.warning(
            f"predict gives Wald intervals, and not those of method.intervals={method.testing.intervals}"
        )
    names = [*plan.roles.linear, *(name for function in plan.roles.functions for name in function.arguments)]
    new_rows = DerivedTable(table)
    data, is_known, outside = _regressors(fitted.sample, names, new_rows)
    estimate = estimated(fitted.batch, plan.fitting)
    columns = np.full((4, len(table)), np.nan)

    if _names_its_effects(fitted.sample, table):
        effects, is_unseen = _effects_at(fitted, plan, estimate, new_rows)
        outside |= is_unseen
        for rows, variables in _parts(data, np.flatnonzero(is_known), estimate):
            columns[0, rows] = regression(plan, estimate, variables, len(rows))[0][0] + effects[rows]
    else:
        mean_effect, mean_gradient = _mean_effect(plan, estimate, fitted.batch)
        reasons: dict[str, None] = {}
        for rows, variables in _parts(data, np.flatnonzero(is_known), estimate):
            with np.errstate(all="ignore"):
                values, gradients = regression(plan, estimate, variables, len(rows))
                output = _as_curve(
                    method, plan, fitted.batch, estimate, values + mean_effect, gradients + mean_gradient
                )
            reasons |= dict.fromkeys(output.empty)
            columns[:, rows] = _with_intervals(fitted, output)
        for reason in reasons:
            log.warning(f"predict: in some rows {reason}")
    return dict(zip(("estimate", "se", "low", "high"), columns, strict=True)) | {"outside": outside}


def _regressors(sample: Sample, names: list[str], table: DerivedTable) -> tuple[dict[str, Array], Mask, Mask]:
    """Return the named variables in a table, the rows that have them all, and the rows that lie outside the sample."""
    data: dict[str, Array] = {}
    is_missing = np.zeros(len(table), bool)
    is_new = np.zeros(len(table), bool)
    causes = {}
    for term, coding in sample.codings.items():
        if not set(coding.variables).isdisjoint(names):
            variables, lacks_value, is_unseen = coding.applied(table)
            data |= variables
            is_missing |= lacks_value
            is_new |= is_unseen
            causes[f"a value of {term} that the fit has not seen, and no estimate"] = is_unseen
    for name in names:
        if name not in data:
            data[name] = table.numbers(table.resolve(name, "predict"))
            is_missing |= np.isnan(data[name])
    is_undefined = np.any([np.isinf(data[name]) for name in names], 0) & ~is_missing
    causes["an expression that has no finite value, and no estimate"] = is_undefined
    is_new |= is_undefined

    for name in names:
        low, high = sample.data[name].min(), sample.data[name].max()
        rounding = 1e-7 * (high - low)
        is_beyond = (data[name] < low - rounding) | (data[name] > high + rounding)
        causes[f"{name} outside {low:g} to {high:g}"] = is_beyond & ~is_new
    counts = [f"{rows.sum():,} with {cause}" for cause, rows in causes.items() if rows.any()]
    if counts:
        log.warning(f"predict: some rows are marked as outside the data: {'; '.join(counts[:4])}")
    return data, ~(is_missing | is_new), np.any(list(causes.values()), 0)


def _names_its_effects(sample: Sample, table: Table) -> bool:
    """Tell whether a table has the columns of the absorbed sets. Only the sum of their effects is identified."""
    sources = dict.fromkeys(name for labels in sample.labels.values() for name in labels.sources)
    absent = [name for name in sources if not table.matches(name)]
    is_silent = sources.keys() <= {*absent, *sample.sources}  # a trend needs the year, whatever is absorbed
    if not sources or (absent and is_silent):
        return False
    if absent:
        raise SimlabError(
            f"predict: the frame lacks {absent[0]}; give all of {', '.join(sources)} for each row's own effects, "
            "or none of them for the mean effect"
        )
    log.warning(
        f"predict: absorbed effects have no standard errors; without {' and '.join(sources)}, rows get the mean "
        "effect and an interval"
    )
    return True


def _effects_at(
    fitted: Fitted, plan: ComposedPlan, estimate: Estimate, table: DerivedTable
) -> tuple[Array, Mask]:
    """Return the sum of the effects in each of a table's rows, and the rows for which the sample gives none.

    Those have a new level, or join levels that no chain of rows connects. To find the latter, random effects are added
    up in the sample and estimated again: they give their own sum back only where it is identified.
    """
    batch, roles = fitted.batch, plan.roles
    sets = [batch.data[name][0].astype(int) for name in roles.absorb]
    applied = [fitted.sample.labels[name].applied(table) for name in roles.absorb]

    def at_new_rows(effects: Sequence[Array]) -> Array:
        total = np.zeros(len(table))
        for effect, codes, (new_codes, _) in zip(effects, sets, applied, strict=True):
            of_level = np.full(codes.max() + 2, np.nan)  # the last stands for a new level
            of_level[codes] = effect[0]
            total += of_level[new_codes]
        return total

    rng = np.random.default_rng(0)
    trial = [rng.normal(size=(1, codes.max() + 1))[:, codes] for codes in sets]
    estimated_trial = fitted_effects(batch, roles, np.sum(trial, 0))
    is_identified = np.abs(at_new_rows(estimated_trial) - at_new_rows(trial)) < 1e-5
    is_unseen = ~is_identified & ~np.any([is_missing for _, is_missing in applied], 0)
    if is_unseen.any():
        log.warning(
            f"predict: {is_unseen.sum():,} rows are marked as outside the data, which do not tell their effects of "
            f"{' and '.join(roles.absorb)}"
        )
    effects = fitted_effects(batch, roles, _less_regression(plan, estimate, batch)[None])
    return np.where(is_identified, at_new_rows(effects), np.nan), is_unseen


def _mean_effect(plan: ComposedPlan, estimate: Estimate, batch: Batch) -> tuple[float, Array]:
    """Return the weighted mean of any absorbed effects, and its gradient in the coefficients, ``(1, k, 1)``."""
    mean, gradient = 0.0, np.zeros((*estimate.coef.shape, 1))
    if not plan.roles.absorb:
        return mean, gradient
    weights = row_weights(batch, plan.roles)
    shares = (np.ones(batch.n) if weights is None else weights[0]) / batch.n
    data = {name: batch.data[name][0] for name in plan.roles.regressors}
    for rows, variables in _parts(data, np.arange(batch.n), estimate):
        values, gradients = regression(plan, estimate, variables, len(rows))
        mean += (batch.data[str(plan.roles.outcome)][0, rows] - values[0]) @ shares[rows]
        gradient -= gradients @ shares[rows, None]
    return mean, gradient


@dataclass(frozen=True)
class _Evaluated:
    """Stands for a model's functions, of which the only one has been evaluated already."""

    values: Array
    gradients: Array

    def evaluate(
        self, function: int, coef: Array, points: Points | None, derivative: int
    ) -> tuple[Array, Array]:
        return self.values, self.gradients

    def breaks(self, function: int) -> Array:
        return np.empty((1, 0))


def _as_curve(
    method: Composed, plan: ComposedPlan, batch: Batch, estimate: Estimate, values: Array, gradients: Array
) -> Output:
    """Return the columns of a curve with these values and gradients, and the entries to leave empty."""
    at_rows = replace(estimate, functions=_Evaluated(values, gradients), linearise=lambda coef: estimate.fit)
    inference = _inference(method, plan, batch, at_rows)
    curve = Curve(function=0, derivative=0, points=(), weights=np.empty(0))
    columns = curve_columns(inference, _NAME, curve, CurveSettings(bands="pointwise"), method.testing.level)
    support = SupportCheck(inference, replace(plan, targets={}, curves={_NAME: curve}, reported=(_NAME,)))
    return Output(columns, empty=support.empty(columns))


def _with_intervals(fitted: Fitted, output: Output) -> Array:
    """Return a curve's estimates, standard errors and intervals: ``(4, m)``."""
    columns = checked_columns(output, 1, np.float64)
    fields = {name.rpartition("/")[2]: columns[name] for name in output.columns}
    target = Target(_NAME, fields, np.ones(1, bool), next(iter(fitted.targets.values())).record)
    return np.vstack([target["curve"], target["curve_se"], *target.interval(fitted.level, "curve_")])


def _inference(method: Composed, plan: ComposedPlan, batch: Batch, estimate: Estimate) -> Inference:
    model = FittedModel(batch, plan.fitting.model, estimate, method.variance, method.testing.bootstrap)
    return Inference(model, plan.targets, (), {})


# Residuals


def residuals(fitted: Fitted) -> tuple[Array, dict[str, Array]]:
    """Return the places of the rows used, in rising order, and their residuals under the name of each equation."""
    _, plan = in_one_step(fitted, "residuals")
    roles, formulas = plan.roles, plan.fitting.model.formulas
    estimate = estimated(fitted.batch, plan.fitting)
    data = {name: values[0] for name, values in fitted.batch.data.items()}
    if roles.residual and formulas:
        columns = dict(zip(map(str, roles.residual), _written(plan, estimate, data), strict=True))
    elif roles.outcome and not roles.written:
        columns = {"residual": decomposed(plan, estimate, fitted.batch)[0]}
    else:
        raise SimlabError(
            f"method {fitted.method.name} has no residuals here; they need the role outcome or residual"
        )
    positions = fitted.sample.positions[data[ROW]]
    order = np.argsort(positions)
    return positions[order], {name: values[order] for name, values in columns.items()}


def decomposed(plan: ComposedPlan, estimate: Estimate, batch: Batch) -> tuple[Array, Array]:
    """Return a regression's residuals and the sum of its absorbed effects, both ``(n,)`` and in the outcome's units."""
    remainder = _less_regression(plan, estimate, batch)
    effects = sum(fitted_effects(batch, plan.roles, remainder[None]), np.zeros((1, batch.n)))[0]
    return remainder - effects, effects


def _less_regression(plan: ComposedPlan, estimate: Estimate, batch: Batch) -> Array:
    """Return the outcome less the linear terms and the functions in a batch of one: ``(n,)``."""
    data = {name: batch.data[name][0] for name in plan.roles.regressors}
    parts = _parts(data, np.arange(batch.n), estimate)
    values = [regression(plan, estimate, variables, len(rows))[0][0] for rows, variables in parts]
    return batch.data[str(plan.roles.outcome)][0] - np.concatenate(values)


def _written(plan: ComposedPlan, estimate: Estimate, data: Mapping[str, Array]) -> Array:
    """Return the written residuals at the estimate: ``(equations, n)``."""

    def at(position: int, *points: Array, order: int = 0) -> Array:
        assert estimate.functions is not None
        return estimate.functions.evaluate(position, estimate.coef, np.broadcast_arrays(*points), order)[0]

    formulas = plan.fitting.model.formulas
    assert formulas is not None
    functions = {
        function.name: partial(at, position) for position, function in enumerate(plan.roles.functions)
    }
    return formulas.plugged(data, dict(zip(plan.roles.parameters, estimate.coef[0], strict=False)), functions)


# The covariance


def covariance(fitted: Fitted) -> tuple[list[str], Array]:
    """Return the names of the targets that are numbers, and their covariance.

    A long-run variance chooses its bandwidth for each target by itself. So the joint estimate gives only the
    correlations, and the diagonal always holds the squares of the reported standard errors.
    """
    rows = fitted.estimates()
    if not rows:
        raise SimlabError("no target of this fit is a number; add one to method.targets")
    names = tuple(row.target for row in rows)
    with np.errstate(all="ignore"):
        if isinstance(fitted.method, TwoStepGmm):
            matrix = fitted.method.covariance(fitted.batch, fitted.plan, names).matrix[0]
        else:
            method, plan = in_one_step(fitted, "covariance")
            inference = _inference(method, plan, fitted.batch, estimated(fitted.batch, plan.fitting))
            matrix = inference.covariance(names).matrix[0]
        errors = np.array([row.se for row in rows])
        scale = np.where(errors == 0, 0, errors / np.sqrt(matrix.diagonal()))
    return list(names), matrix * np.outer(scale, scale)
