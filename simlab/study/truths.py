"""The true values of what a plan estimates."""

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
from ..dgp.normalisation import TrueValues, equivalent
from ..dgp.population import Population
from ..dgp.truth import TrueFunction, within_support
from ..errors import SimlabError
from ..expressions import Function
from ..fields import Array
from ..user.estimator import PythonPlan


@dataclass(frozen=True)
class Truths:
    values: dict[str, float]
    errors: dict[str, float]  # of those that come from a census
    functions: Sequence[TrueFunction]
    warnings: Sequence[str]


def true_values(population: Population, plan: Plan) -> Truths:
    with np.errstate(all="ignore"):
        aim = _estimand(population, plan)
        found = _normalised(population, plan, aim.values)
        values, errors = _targets(population, plan, found)
        if aim.moved:
            moved = _targets(population, plan, _normalised(population, plan, aim.moved))[0]
            errors = {
                name: float(np.hypot(errors.get(name, 0), moved[name] - x)) for name, x in values.items()
            }
    for name, value in values.items():
        if not np.isfinite(value):
            raise SimlabError(
                f"the true value of {name} is {value}; change that target's point, range or expression"
            )
    errors = {name: error for name, error in errors.items() if error}
    return Truths(values, errors, list(found.functions.values()), aim.warnings)


def _estimand(population: Population, plan: Plan) -> Estimand:
    """What the plan's model estimates, before its functions are normalised."""
    fitted = plan.roles.of_first_step() if plan.roles.first_step else plan.roles
    stated = stated_values(population)
    if plan.written and fitted.written:  # a network writes out a regression, too
        return residual_estimand(population) if fitted.residual else Estimand(stated)
    if fitted.density:
        density = fitted.density[0]
        cut = within_support(stated.functions[density.name], population.pilot[density.arguments[0]])
        return Estimand(replace(stated, functions={**stated.functions, density.name: cut}))
    if not (fitted.outcome and fitted.regressors) or fitted.outcome != population.regression.outcome:
        return Estimand(stated)
    if isinstance(plan, PythonPlan) and not plan.quantile and not has_additive_error(population):
        return Estimand(stated)  # it may be, say, a probit, which estimates the stated index and no mean
    return estimand(population, plan.quantile)


def _targets(
    population: Population, plan: Plan, found: TrueValues
) -> tuple[dict[str, float], dict[str, float]]:
    values, errors, functions = {}, {}, list(found.functions.values())
    for name, target in plan.targets.items():
        if isinstance(target, Functional):
            values[name], errors[name] = population.value(target, functions[target.function])
        elif isinstance(target, WrittenTarget):
            value = partial(target.plugged, parameters=found.parameters, functions=found.callables())
            values[name], errors[name] = population.mean(value) if target.averaged else (value({}), 0.0)
        else:
            values[name] = found.parameters[name]
    return values, errors


def _normalised(population: Population, plan: Plan, aim: TrueValues) -> TrueValues:
    """In a sum, later functions take their locations, and the first the rest."""
    roles = plan.roles

    def of_plan(values: TrueValues) -> TrueValues:
        parameters = {name: values.parameters[name] for name in (*roles.linear, *roles.parameters)}
        return TrueValues(parameters, {own.name: values.functions[own.name] for own in roles.functions})

    stated, aim = of_plan(stated_values(population)), of_plan(aim)
    if plan.moments and aim != stated and not roles.density:
        aim = _second_step(population, plan, stated, aim)
    if not any(location.anchor for location in plan.locations):
        return aim
    data = _some_rows(population, plan)
    if plan.written:
        pins = zip(aim.functions.items(), plan.locations, strict=True)
        start = replace(aim, functions={name: _less_its_line(own, pin) for (name, own), pin in pins})
        points = tuple(Location() if np.isnan(pin.anchor or 0).any() else pin for pin in plan.locations)
        found = _kept(plan.written, data, aim, start, plan, points)
    else:
        gaps = aim.gaps(plan.locations)
        pairs = zip(aim.functions.items(), [gaps.sum(), *-gaps], strict=True)
        shifted = {name: replace(own, shift=own.shift + float(x)) for (name, own), x in pairs}
        found = replace(aim, functions=shifted)
    return _kept(plan.moments, data, aim, found, None) if plan.moments else found


def _some_rows(population: Population, plan: Plan) -> dict[str, Array]:
    return {name: population.landmarks(name).rows[:512] for name in plan.roles.variables}


def _second_step(population: Population, plan: Plan, stated: TrueValues, aim: TrueValues) -> TrueValues:
    """The parameters that go with a first step whose estimand is not the stated function.

    The DGP may state those of the estimand, or those of the stated function: the pilot's moments tell which.
    """
    moments = plan.moments
    assert moments is not None
    pilot = {name: population.pilot[name].ravel() for name in plan.roles.variables}

    def misfit(values: TrueValues) -> float:
        return max(map(t_ratio, moments(pilot, values.parameters, values.callables())))

    try:
        moved = _kept(moments, _some_rows(population, plan), stated, aim, None)
    except SimlabError:
        if misfit(stated) <= SIGNIFICANT < misfit(aim):
            raise SimlabError(
                f"the second step holds for the DGP's {plan.roles.functions[0].name}, but the first step estimates "
                "that plus its intercept or its error's mean or quantile; take that out of the first step's outcome"
            ) from None
        return aim
    return min(aim, moved, key=misfit)


def _less_its_line(truth: TrueFunction, location: Location) -> TrueFunction:
    """If it is pinned along a line, the function less its values there."""
    if not np.isnan(location.anchor or 0).any():
        return truth
    function, anchor = truth.function, location.anchor or ()

    def less(*points: Array) -> Array:
        return function(*points) - function(
            *(x if np.isnan(a) else a + 0 * x for x, a in zip(points, anchor, strict=True))
        )

    return replace(truth, function=Function(function.arguments, less))


def _kept(
    written: Plugged,
    data: Mapping[str, Array],
    stated: TrueValues,
    start: TrueValues,
    plan: Plan | None,
    locations: Sequence[Location] | None = None,
) -> TrueValues:
    def expressions(values: TrueValues) -> Array:
        return written(data, values.parameters, values.callables())

    found = equivalent(start, expressions, expressions(stated), locations)
    if found is None and plan:
        name = next(x.name for x, pin in zip(plan.roles.functions, plan.locations, strict=True) if pin.anchor)
        raise SimlabError(
            f"no true values that simlab can find take the normalisation of {name} and give the same model; "
            f"set method.functions.{name}.anchor and .level to a point of the DGP's {name}"
        )
    if found is None:
        raise SimlabError(
            "the first step identifies its functions only up to a constant, on which the second step depends; "
            "add an intercept among its parameters, or make the true functions meet the normalisation"
        )
    return found
