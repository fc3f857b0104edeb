"""From a fit to its world.

A written model with finite parameters and no instruments needs neither a truth nor errors. Its estimate is the true
value in the world whose rows are the data as they stand.

Two-way clusters are refused. To draw both ways would add a dependence that the data may not have, and to draw one way
would lose the shocks to the slopes along the other, for which such errors are meant.
"""

from dataclasses import dataclass, replace

import numpy as np

from ...core.composed import Composed, ComposedPlan, estimated
from ...core.estimators.adaptive.fit_rule import FitRule
from ...core.model.estimate import Estimate
from ...core.numerics.effects import is_nested, level_codes
from ...core.within import within
from ...dgp.fitted_rows import FittedRows
from ...errors import SimlabError
from ..estimation import Fitted
from ..prediction import decomposed, in_one_step
from ..sample import model_variables
from .config import (
    Config,
    VariableNames,
    has_default_sieve,
    regression_config,
    study_method,
    without_empty,
    written_config,
)
from .curvature import bends
from .drawing import (
    block_length,
    cluster_starts,
    count_free_rows,
    counted_within,
    draws_blocks,
    how_drawn,
    refuse_rare_dummies,
    row_order,
    row_scores,
)
from .truth import Truth, purged_errors, truth_of


@dataclass(frozen=True)
class World:
    """A DGP's `config` without its key `resample`, the `rows` which that key gives, and a `description` in words.

    `may_be_noise` says that the truth is richer than the fit by AIC, but not by BIC.
    """

    config: Config
    rows: FittedRows
    description: str
    may_be_noise: bool


def world_of(fitted: Fitted) -> World:
    """Return the world of a fit, or refuse a fit for which none can be made."""
    method, plan = in_one_step(fitted, "check")
    batch, roles = fitted.batch, plan.roles
    estimate = estimated(batch, plan.fitting)
    _refuse_unsuited(method, plan, estimate)
    data = {name: batch.data[name][0] for name in roles.variables}
    is_time_series = draws_blocks(fitted)
    units = roles.cluster or (None if is_time_series else fitted.sample.units)  # which are drawn whole
    refuse_rare_dummies(roles, data, units)
    free_rows = count_free_rows(batch, roles, units)

    # The variables, and the equation that makes the outcome of them.
    names = VariableNames(roles)
    variables = {names[name]: values for name, values in data.items() if name != roles.outcome}
    landmarks = {names[name]: plan.fitting.model.locate(name) for name in model_variables(roles)}
    landmarks.pop(names[str(roles.outcome)], None)
    rows = FittedRows((), np.empty(0), "", fitted.content, landmarks=landmarks)
    is_raised = has_default_sieve(fitted) or isinstance(fitted.method, FitRule)
    if roles.written:
        truth = Truth(plan, estimate, np.empty((0, batch.n)))
        config = written_config(plan, estimate)
    else:
        with np.errstate(all="ignore"):
            truth = truth_of(method, plan, batch, is_raised)
        residuals, effects = decomposed(truth.plan, truth.estimate, batch)
        error = names.free("error")
        variables[error], smoothing = purged_errors(residuals, truth.terms, plan, batch, free_rows)
        if plan.intercept:  # as a regressor it has a true value, and so is checked
            variables[plan.intercept] = np.ones(batch.n)
        if roles.absorb:
            rows = replace(rows, effects=names.free("effects"))
            variables[str(rows.effects)] = effects
        rows = replace(rows, error=error, quantile=plan.quantile, smoothing=smoothing)
        config, rows = regression_config(truth.plan, truth.estimate, names, rows)
    label = names.label(roles.cluster) if roles.cluster else ""
    config["roles"] |= without_empty(
        absorb=names.all(roles.absorb),
        weights=names[roles.weights or ""],
        time=names[roles.time or ""],
        cluster=label,
    )
    config["method"] = study_method(fitted)

    # How they are drawn.
    order = row_order(fitted, data, units)
    groups = np.argsort(order)  # of rows that may depend on each other; so far each stands alone
    ordered = {name: values[order] for name, values in variables.items()}
    if units:
        starts = cluster_starts(data[units][order])
        nested = [names[name] for name in roles.absorb if is_nested(level_codes(data[name]), data[units])]
        labels = {name: counted_within(ordered[name], starts) for name in nested}
        labels |= {label: np.zeros(batch.n)} if label else {}
        ordered |= labels
        rows = replace(rows, starts=starts, nested=tuple(labels))
        groups = level_codes(data[units])
    elif is_time_series:
        block = block_length(ordered[rows.error] if rows.error else row_scores(estimate)[:, order])
        rows = replace(rows, block=block)
        groups //= block
    rows = replace(rows, names=tuple(ordered), values=np.array(list(ordered.values())))

    sentences = [how_drawn(rows, units), truth.description]
    if rows.error and plan.quantile is None and not roles.instruments:
        linear = {name: data[name] for name in roles.linear}
        curved = bends(within(batch, roles), linear, truth.terms, variables[rows.error], groups)
        if curved:
            sentences.append(
                f"The outcome bends in {' and '.join(curved)}, so the true coefficients are only those of the best "
                "linear fit; nonparametric= would follow the bend."
            )
    return World(config, rows, " ".join(sentences), truth.may_be_noise)


def _refuse_unsuited(method: Composed, plan: ComposedPlan, estimate: Estimate) -> None:
    roles = plan.roles
    if roles.second_cluster:
        raise SimlabError(
            "a check cannot draw two-way clusters without adding a dependence that the data may lack; "
            f"check a fit with cluster={roles.cluster} alone, or write a DGP with groups()"
        )
    if (
        roles.written
        and not (roles.functions or roles.instruments)
        and estimate.coef.size == len(roles.parameters)
    ):
        return
    if roles.written or estimate.linear is None or method.settings().get("smoother", "series") != "series":
        raise SimlabError(
            f"a check cannot make a world in which this model of {method.name} holds; it takes a regression with "
            "outcome= and no network or smoother, or a written model without functions and instruments"
        )
