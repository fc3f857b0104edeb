"""What a fit gives beyond its report: predictions, residuals, and the covariance of its targets.

A prediction is the regression ``theta'x + h_1 + h_2 + ...`` at new values of the regressors: the mean of the outcome,
its quantile, or with instruments the structural function. To `core/inference/curves.py` it is a curve whose points
are the new rows, so it gets the method's variance and law, and is left empty by the same rules.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..aggregators.replications import Target
from ..core.batch import Batch
from ..core.composed import Composed, ComposedPlan, estimated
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
    data, is_known, outside = _regressors(fitted.sample, names, DerivedTable(table))

    estimate = estimated(fitted.batch, plan.fitting)
    columns = np.full((4, len(table)), np.nan)
    reasons: dict[str, None] = {}
    for rows, variables in _parts(data, np.flatnonzero(is_known), estimate):
        with np.errstate(all="ignore"):
            output = _as_curve(
                method, plan, fitted.batch, estimate, *regression(plan, estimate, variables, len(rows))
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
    table.refuse_undefined(~is_missing)

    for name in names:
        low, high = sample.data[name].min(), sample.data[name].max()
        rounding = 1e-7 * (high - low)
        is_beyond = (data[name] < low - rounding) | (data[name] > high + rounding)
        causes[f"{name} outside {low:g} to {high:g}"] = is_beyond & ~is_new
    counts = [f"{rows.sum():,} with {cause}" for cause, rows in causes.items() if rows.any()]
    if counts:
        log.warning(f"predict: some rows are marked as outside the data: {'; '.join(counts[:4])}")
    return data, ~(is_missing | is_new), np.any(list(causes.values()), 0)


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
        columns = {"residual": regression_residuals(plan, estimate, fitted.batch)}
    else:
        raise SimlabError(
            f"method {fitted.method.name} has no residuals here; they need the role outcome or residual"
        )
    positions = fitted.sample.positions[data[ROW]]
    order = np.argsort(positions)
    return positions[order], {name: values[order] for name, values in columns.items()}


def regression_residuals(plan: ComposedPlan, estimate: Estimate, batch: Batch) -> Array:
    """Return the outcome less the regression in a batch of one: ``(n,)``."""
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
