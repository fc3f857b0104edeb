"""The true values of what a plan estimates.

A DGP states its coefficients and functions, but a method need not estimate those very ones. `true_values` goes
from one to the other in three steps.

1. The *estimand*. A regression for the mean or a quantile takes the error's mean or quantile into its function.
   `dgp.estimands` works that out.
2. The *normalisation*. If the model identifies a function only up to a constant or a scale, the method pins it
   at some location. The truth moves to the equivalent one with the same pin, by `dgp.normalisation`.
3. The *targets*. Each functional is evaluated at that truth: exactly if it can be, and else over a *census*, a
   very large sample, which leaves a small Monte Carlo error. A target that has the name of one of the DGP's
   `estimands` takes that value instead.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.method import Plan, Plugged
from ..core.sieves.additive import Location
from ..core.sieves.functionals import Functional
from ..core.written.targets import WrittenTarget
from ..dgp.estimands import (
    SIGNIFICANT,
    Estimand,
    estimand,
    has_additive_error,
    residual_estimand,
    stated_values,
    t_ratio,
)
from ..dgp.population import Population
from ..dgp.truth import TrueFunction, TrueValues, renormalised, within_support
from ..errors import SimlabError
from ..expressions import Function
from ..fields import Array
from ..user.estimator import PythonPlan

_COMPARED_ROWS = 512  # of the pilot, at which two sets of true values must give the same model


@dataclass(frozen=True)
class Truths:
    """What a cell's estimates are scored against.

    Attributes
    ----------
    values : the true value of each target.
    errors : the standard errors of those that come from a census.
    functions : the true functions, in the order of the plan's roles.
    warnings : what the user should know about them.
    """

    values: dict[str, float]
    errors: dict[str, float]
    functions: Sequence[TrueFunction]
    warnings: Sequence[str]


def true_values(population: Population, plan: Plan) -> Truths:
    """Return the true values of a plan's targets and functions in a DGP."""
    with np.errstate(all="ignore"):
        model_estimand = _estimand(population, plan)
        truth = _normalised(population, plan, model_estimand.values)
        values, errors = _target_values(population, plan, truth)
        if model_estimand.moved:  # it came from a census too, and this is it again, moved by that error
            moved_truth = _normalised(population, plan, model_estimand.moved)
            moved_values, _ = _target_values(population, plan, moved_truth)
            for name, value in values.items():
                errors[name] = float(np.hypot(errors[name], moved_values[name] - value))
    for name, value in values.items():
        if not np.isfinite(value):
            raise SimlabError(
                f"the true value of {name} is {value}; change that target's point, range or expression"
            )
    errors = {name: error for name, error in errors.items() if error}
    return Truths(values, errors, list(truth.functions.values()), model_estimand.warnings)


def _estimand(population: Population, plan: Plan) -> Estimand:
    """Return what the plan's model, or its first step, estimates before the functions are normalised."""
    roles = plan.roles.of_first_step() if plan.roles.first_step else plan.roles
    stated = stated_values(population)
    if plan.written and roles.written:  # a network writes out a regression, too
        return residual_estimand(population) if roles.residual else Estimand(stated)
    if roles.density:
        density = roles.density[0]
        observations = population.pilot[density.arguments[0]]
        truncated = within_support(stated.functions[density.name], observations)
        return Estimand(replace(stated, functions={**stated.functions, density.name: truncated}))
    if not (roles.outcome and roles.regressors) or roles.outcome != population.regression.outcome:
        return Estimand(stated)
    rows, pilot = population.process.fitted_rows, population.pilot
    if rows and rows.has_fits_errors(plan, population.errors(pilot), pilot):
        if plan.quantile == rows.quantile:
            return Estimand(stated)
        if not isinstance(plan, PythonPlan):
            raise _other_quantile(rows.quantile, plan.quantile)
    if isinstance(plan, PythonPlan) and not plan.quantile and not has_additive_error(population):
        return Estimand(stated)  # it may be, say, a probit, which estimates the stated index and no mean
    return estimand(population, plan.quantile)


def _other_quantile(fitted: float | None, wanted: float | None) -> SimlabError:
    """The errors of a fit's world are purged for its own mean or quantile. In any other, noise would pass for bias."""
    known, other = ("mean" if quantile is None else f"{quantile:g} quantile" for quantile in (fitted, wanted))
    return SimlabError(
        f"the world of this fit knows the true {known}, and not the {other} that the method estimates; "
        f"fit the {other}, and check that fit"
    )


def _target_values(
    population: Population, plan: Plan, truth: TrueValues
) -> tuple[dict[str, float], dict[str, float]]:
    """Return each target's value at some true values, and its standard error, which is 0 without a census."""
    functions = list(truth.functions.values())
    values = {}
    errors = dict.fromkeys(plan.targets, 0.0)
    for name, target in plan.targets.items():
        if name in population.process.estimands:
            values[name], errors[name] = population.named_estimand(name)
        elif isinstance(target, Functional):
            values[name], errors[name] = population.value(target, functions[target.function])
        elif isinstance(target, WrittenTarget):
            evaluate = partial(target.plugged, parameters=truth.parameters, functions=truth.callables())
            if target.averaged:
                values[name], errors[name] = population.mean(evaluate)
            else:
                values[name] = evaluate({})
        else:
            values[name] = truth.parameters[name]
    return values, errors


def _normalised(population: Population, plan: Plan, truth: TrueValues) -> TrueValues:
    """Return the true values that give the same model as `truth`, and that meet the plan's normalisation."""
    stated = _restricted_to(plan, stated_values(population))
    truth = _restricted_to(plan, truth)
    if plan.moments and truth != stated and not plan.roles.density:
        truth = _with_second_step(population, plan, stated, truth)
    if not any(location.anchor for location in plan.locations):
        return truth

    rows = _compared_rows(population, plan)
    pinned = (
        _pinned_in_model(plan.written, rows, plan, truth) if plan.written else _pinned_in_sum(plan, truth)
    )
    if not plan.moments:
        return pinned
    with_parameters = _equivalent_values(plan.moments, rows, truth, start=pinned)
    if with_parameters is None:
        raise SimlabError(
            "the first step identifies its functions only up to a constant, on which the second step depends; "
            "add an intercept among its parameters, or make the true functions meet the normalisation"
        )
    return with_parameters


def _restricted_to(plan: Plan, values: TrueValues) -> TrueValues:
    """Return the true values of the plan's unknowns, in its order."""
    roles = plan.roles
    parameters = {name: values.parameters[name] for name in (*roles.linear, *roles.parameters)}
    functions = {function.name: values.functions[function.name] for function in roles.functions}
    return TrueValues(parameters, functions)


def _pinned_in_sum(plan: Plan, truth: TrueValues) -> TrueValues:
    """Shift each later function of a sum to its location, and the first by as much the other way.

    Absorbed effects take up any constant, so the first function then has a location too.
    """
    gaps = truth.gaps(plan.locations)
    shifts = list(-gaps) if plan.roles.absorb else [gaps.sum(), *-gaps]
    functions = {}
    for (name, function), shift in zip(truth.functions.items(), shifts, strict=True):
        functions[name] = replace(function, shift=function.shift + float(shift))
    return replace(truth, functions=functions)


def _pinned_in_model(model: Plugged, rows: Mapping[str, Array], plan: Plan, truth: TrueValues) -> TrueValues:
    """Pin the functions of a written model, in which other unknowns may have to make up for that in any way.

    A function that is pinned along a line meets that at once, by losing its values on the line. One that is
    pinned at a point is left to the search.
    """
    functions = {}
    point_locations = []
    for (name, function), location in zip(truth.functions.items(), plan.locations, strict=True):
        anchor = location.anchor or ()
        is_line = np.isnan(anchor).any()
        functions[name] = _minus_values_on_line(function, anchor) if is_line else function
        point_locations.append(Location() if is_line else location)
    pinned = _equivalent_values(
        model, rows, truth, replace(truth, functions=functions), tuple(point_locations)
    )
    if pinned is None:
        name = next(name for name, location in zip(functions, plan.locations, strict=True) if location.anchor)
        raise SimlabError(
            f"no true values that simlab can find take the normalisation of {name} and give the same model; "
            f"set method.functions.{name}.anchor and .level to a point of the DGP's {name}"
        )
    return pinned


def _minus_values_on_line(truth: TrueFunction, anchor: Sequence[float]) -> TrueFunction:
    """Return ``h(x, z) - h(x, a)`` for the anchor ``(NaN, a)``, in which NaN marks an argument that is free."""
    function = truth.function

    def difference(*points: Array) -> Array:
        on_line = [
            values if np.isnan(fixed) else fixed + 0 * values
            for values, fixed in zip(points, anchor, strict=True)
        ]
        return function(*points) - function(*on_line)

    return replace(truth, function=Function(function.arguments, difference))


def _with_second_step(
    population: Population, plan: Plan, stated: TrueValues, truth: TrueValues
) -> TrueValues:
    """Give the second step's parameters their values when the first step's `truth` is not the `stated` function.

    The DGP may state the parameters that go with either. The moments of the pilot sample tell which it is.
    """
    moments = plan.moments
    assert moments is not None
    pilot = {name: population.pilot[name].ravel() for name in plan.roles.variables}

    def misfit(values: TrueValues) -> float:
        """The largest t ratio among the means of the moments."""
        return max(map(t_ratio, moments(pilot, values.parameters, values.callables())))

    try:
        adjusted = _equivalent_values(moments, _compared_rows(population, plan), stated, start=truth)
    except SimlabError:
        adjusted = None
    if adjusted is not None:
        return min(truth, adjusted, key=misfit)
    if misfit(stated) <= SIGNIFICANT < misfit(truth):
        raise SimlabError(
            f"the second step holds for the DGP's {plan.roles.functions[0].name}, but the first step estimates "
            "that plus its intercept or its error's mean or quantile; take that out of the first step's outcome"
        )
    return truth


def _equivalent_values(
    model: Plugged,
    rows: Mapping[str, Array],
    original: TrueValues,
    start: TrueValues,
    locations: Sequence[Location] | None = None,
) -> TrueValues | None:
    """Search from `start` for values at which a model's expressions are what they are at the `original` ones.

    With `locations` the functions move to meet them, and without, only the parameters move. None means no success.
    """

    def expressions(values: TrueValues) -> Array:
        return model(rows, values.parameters, values.callables())

    return renormalised(start, expressions, expressions(original), locations)


def _compared_rows(population: Population, plan: Plan) -> dict[str, Array]:
    return {name: population.landmarks(name).rows[:_COMPARED_ROWS] for name in plan.roles.variables}
