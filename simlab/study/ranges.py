"""Sieves and penalties that span the sample's range, which has no limit if a variable is unbounded."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..core.composed import Composed, ComposedPlan
from ..core.sieves.basis import KNOTS, SUPPORT, Sieve
from ..fields import Array
from ..runner.cells import Cell


def sieves_of(method: Composed, plan: ComposedPlan) -> Iterator[tuple[Sequence[str], Sieve]]:
    """Yield each sieve with its variables: those of the functions, and then that of the instruments."""
    regressors, roles = plan.fitting.model.regressors, plan.roles
    for function in regressors.design.sieves:
        yield function.arguments, replace(function.sieve, dim=function.dim or regressors.dim)
    settings = method.settings()
    sieve = settings.get("instrument_sieve")
    if isinstance(sieve, Sieve) and not settings["instrument_terms"]:
        own = () if settings["expand_exogenous"] else roles.regressors
        yield [name for name in roles.instruments if name not in own], sieve


def has_roughness_penalty(method: Composed, plan: ComposedPlan) -> bool:
    penalty = getattr(method.criterion, "penalty", None)
    return bool(penalty and any(penalty.weights(plan.fitting.model)))


def unbounded_variables(method: Composed, plan: ComposedPlan) -> list[str]:
    """Return the variables whose range in the sample shapes the estimate, and still grows much beyond 1,000 rows."""
    settings: Mapping[str, Any] = method.settings()
    names: list[str] = []
    for variables, sieve in sieves_of(method, plan):
        has_no_even_knots = sieve.kind == "spline" and (KNOTS not in sieve.offers or sieve.knots != "even")
        if SUPPORT in sieve.offers and not sieve.support and not has_no_even_knots:
            names += variables
    if (
        has_roughness_penalty(method, plan)
        and not settings["roughness"].over
        and settings["roughness"].central == 1
    ):
        names += [name for function in plan.roles.functions for name in function.arguments]

    def is_unbounded(name: str) -> bool:
        landmarks = plan.fitting.model.locate(name)
        low, high = np.quantile(landmarks.rows, [0.001, 0.999])
        return high - low < 0.98 * (landmarks.most - landmarks.least)

    return list(filter(is_unbounded, dict.fromkeys(names)))


def within_typical_range(data: Mapping[str, Array], names: Sequence[str], cell: Cell) -> dict[str, Array]:
    """Clip some variables at the medians of their least and greatest values among n rows.

    The outcome moves with the true regression, so that each row keeps its error.
    """
    roles = cell.plan.roles
    tail = 1 - 0.5 ** (1 / cell.process.n)
    clipped = dict(data)
    for name in names:
        low, high = np.quantile(data[name], [tail, 1 - tail], axis=-1, keepdims=True)
        clipped[name] = np.clip(data[name], low, high)

    def regression(variables: Mapping[str, Array]) -> Any:
        total = sum(cell.process.coefficients[name] * variables[name] for name in roles.linear)
        for function, truth in zip(roles.functions, cell.functions, strict=True):
            total = total + truth([variables[name] for name in function.arguments])
        return total

    outcome = str(roles.outcome)
    clipped[outcome] = data[outcome] + (regression(clipped) - regression(data))
    return clipped
