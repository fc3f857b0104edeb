"""The true values of what a plan estimates."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.additive import Location
from ..core.errors import SimlabError
from ..core.fields import Array
from ..core.functionals import Functional
from ..dgp.normalisation import TrueValues, equivalent
from ..dgp.population import Population
from ..dgp.truth import TrueFunction
from ..expressions import Function
from ..methods.base import Plan, Plugged
from ..methods.written_targets import WrittenTarget


@dataclass(frozen=True)
class Truths:
    values: dict[str, float]
    errors: dict[str, float]  # of those that come from a census
    functions: Sequence[TrueFunction]
    warnings: Sequence[str]


def true_values(population: Population, plan: Plan) -> Truths:
    offset = population.error_quantile(plan.quantile) if plan.quantile else None
    with np.errstate(all="ignore"):
        found = _normalised(population, plan, offset.value if offset else 0.0)
        values, errors = _targets(population, plan, found)
        if offset and offset.error:
            moved = _targets(population, plan, _normalised(population, plan, offset.value + offset.error))[0]
            errors = {
                name: float(np.hypot(errors.get(name, 0), moved[name] - x)) for name, x in values.items()
            }
    for name, value in values.items():
        if not np.isfinite(value):
            raise SimlabError(
                f"the true value of {name} is {value}; change that target's point, range or expression"
            )
    warnings = []
    if offset and not offset.constant:
        warnings.append(
            f"the error's {plan.quantile:g} quantile varies with the exogenous variables, "
            "so the DGP's function is not that quantile's curve; bias and size are measured against it"
        )
    if not offset and (mean := _mean_error(population, plan)):
        warnings.append(
            f"the error has a mean of about {mean:.3g}, which the estimate of {plan.roles.functions[0].name} takes "
            "in, and which then counts as its bias; subtract it in the DGP"
        )
    errors = {name: error for name, error in errors.items() if error}
    return Truths(values, errors, list(found.functions.values()), warnings)


def _mean_error(population: Population, plan: Plan) -> float:
    roles, own = plan.roles, population.process.roles
    additive = roles.nonparametric and not plan.written and population.has_errors
    return population.error_mean if additive and roles.linear == own.linear else 0.0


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


def _normalised(population: Population, plan: Plan, offset: float) -> TrueValues:
    """In a sum, later functions take their locations, and the first the rest with the error's `offset`."""
    process, roles = population.process, plan.roles
    parameters = {name: process.coefficients[name] for name in (*roles.linear, *roles.parameters)}
    found = stated = TrueValues(parameters, {own.name: population.function(own) for own in roles.functions})
    pinned = any(location.anchor for location in plan.locations)
    if not pinned and not offset:
        return stated
    data = {name: population.landmarks(name).rows[:512] for name in roles.variables}
    if plan.written:
        pins = zip(stated.functions.items(), plan.locations, strict=True)
        start = replace(stated, functions={name: _less_its_line(own, pin) for (name, own), pin in pins})
        points = tuple(Location() if np.isnan(pin.anchor or 0).any() else pin for pin in plan.locations)
        found = _kept(plan.written, data, stated, start, plan, points)
    else:
        shifts = [0.0, *-stated.gaps(plan.locations)] if pinned else [0.0] * len(roles.functions)
        shifts[0] = offset - sum(shifts)
        pairs = zip(stated.functions.items(), shifts, strict=True)
        found = replace(stated, functions={name: replace(own, shift=float(x)) for (name, own), x in pairs})
    return _kept(plan.moments, data, stated, found, None) if plan.moments else found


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
