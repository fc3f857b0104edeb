"""The config of a world like a fit's data: the equation of its outcome, its roles, and the method to try in it."""

import keyword
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...config.access import Access
from ...config.catalogue import Catalogue
from ...config.tree import nested
from ...core.composed import ComposedPlan
from ...core.method import idle_settings
from ...core.model.estimate import Estimate
from ...core.roles import Roles
from ...core.sieves.additive import Functions
from ...dgp.fitted_rows import FittedRows
from ...expressions import Function
from ...fields import Array
from ...settings import flatten, plain
from ..default_method import MAX_DIM, MIN_DIM
from ..estimation import Fitted
from ..sample import model_variables

Config = dict[str, Any]

_POINTS_AT_ONCE = 1 << 14


class VariableNames:
    """Gives the name that each variable of a fit has in its world, and further names that none of them has.

    The outcome and the functions' arguments stand in an equation, and so must be identifiers. A linear regressor names
    a target, and keeps its name wherever it can.
    """

    def __init__(self, roles: Roles) -> None:
        self._roles = roles
        in_equation = [roles.outcome, *(name for name in roles.regressors if name not in roles.linear)]
        self._taken = {name.partition("[")[0] for name in roles.variables} | {
            "n",
            "pi",
            "lag",
            *roles.parameters,
        }
        self._changed = {}
        for name in roles.variables:
            is_reserved = name in ("n", "pi", "lag") or name.startswith(("#", "lag(")) or "${" in name
            is_unfit = is_reserved or (name in in_equation and name != _identifier(name))
            if name == roles.time or (is_unfit and not roles.written):
                self._changed[name] = self.free(name)

    def __getitem__(self, name: str) -> str:
        return self._changed.get(name, name)

    def all(self, names: Iterable[str]) -> list[str]:
        return [self[name] for name in names]

    def free(self, wish: str) -> str:
        """Return an identifier like the `wish` that nothing has yet."""
        name = _identifier(wish)
        while name in self._taken:
            name += "_"
        self._taken.add(name)
        return name

    def label(self, name: str) -> str:
        """Return the name of the labels that a variable gives. They are drawn anew, unlike its values in the model."""
        return self.free(name) if name in model_variables(self._roles) else self[name]


def _identifier(text: str) -> str:
    name = re.sub(r"\W+", "_", text, flags=re.ASCII).strip("_")
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"x_{name}"


@dataclass(frozen=True, eq=False)
class _FittedFunction:
    """One function of an estimate, to call at points of any shape."""

    functions: Functions
    coef: Array
    position: int

    def __call__(self, *points: Array) -> Array:
        arguments = np.array(np.broadcast_arrays(*points), float)
        flat = arguments.reshape(len(points), -1)
        parts = np.array_split(flat, 1 + flat.shape[1] // _POINTS_AT_ONCE, axis=1)
        values = [self.functions.evaluate(self.position, self.coef, list(part), 0)[0][0] for part in parts]
        return np.concatenate(values).reshape(arguments.shape[1:])


def regression_config(
    plan: ComposedPlan, estimate: Estimate, names: VariableNames, rows: FittedRows
) -> tuple[Config, FittedRows]:
    """Return the DGP whose true values are an estimate's, and the rows with the vector and functions for it."""
    roles = plan.roles
    params: Config = {}
    linear = {}
    for name, coefficient in plan.fitting.model.coefficients.items():
        param = linear[names[name]] = names.free(f"b_{name}")
        params[param] = float(coefficient.linearise(estimate.functions, estimate.coef, {}).value[0])
    summands = []
    if linear:
        regressors, coefficients = names.free("regressors"), names.free("b")
        params[coefficients] = list(linear.values())
        rows = replace(rows, vectors={regressors: tuple(linear)})
        summands.append(f"{regressors} @ {coefficients}")

    functions, nonparametric = {}, {}
    for position, function in enumerate(roles.functions):
        assert estimate.functions is not None
        arguments = names.all(function.arguments)
        listed = ", ".join(arguments)
        fitted_function = Function(
            tuple(arguments), _FittedFunction(estimate.functions, estimate.coef, position)
        )
        rows = replace(rows, functions={**rows.functions, f"fitted_{function.name}": fitted_function})
        functions[f"{function.name}({listed})"] = f"fitted_{function.name}({listed})"
        nonparametric[listed] = function.name
        summands.append(f"{function.name}({listed})")

    if rows.effects:
        summands.append(rows.effects)
    scale, outcome = names.free("scale"), names[str(roles.outcome)]
    config = {
        "params": params | {scale: 1},
        "functions": functions,
        "draw": {outcome: " + ".join([*summands, f"{scale} * {rows.error}"])},
        "roles": without_empty(
            outcome=outcome,
            linear=linear,
            nonparametric=nonparametric,
            instruments=names.all(roles.instruments),
        ),
    }
    return without_empty(**config), rows


def written_config(plan: ComposedPlan, estimate: Estimate) -> Config:
    """Return the DGP of a written model, whose true parameters are an estimate's."""
    roles = plan.roles
    parameters = dict(zip(roles.parameters, estimate.coef[0].tolist(), strict=True))
    return {
        "roles": without_empty(
            parameters=parameters, residual=plain(roles.residual), loglik=plain(roles.loglik)
        )
    }


def without_empty(**entries: object) -> Config:
    """Return those of the entries that hold something."""
    return {key: value for key, value in entries.items() if value}


def has_default_sieve(fitted: Fitted) -> bool:
    """Tell whether the rule of `default_method` chose the sieve. It leaves a note."""
    return "sieve" in fitted.diagnostics


def study_method(fitted: Fitted) -> Config:
    """Return the settings under which a study runs the fit's method, with the rule that chose its dimension.

    A study lays them over the method's file, so they also hold any default that the file would change.
    """
    method = fitted.method
    complete = flatten(plain(method))
    settings = flatten(plain(method, defaults=False))
    in_file = flatten(Catalogue(Access()).config("method", method.name)[0])
    for key, value in in_file.items():
        if complete.get(key, value) != value:
            settings[key] = complete[key]
    for key, value in flatten(fitted.defaults.config).items():
        words = re.findall(r"\w+", value) if isinstance(value, str) else []
        if "n" in words and "dim" not in words and not isinstance(complete.get(key, ""), str):
            settings[key] = value  # a number that follows n in a sweep
    if has_default_sieve(fitted):
        settings |= {"sieve.dim": "fit", "sieve.min_dim": MIN_DIM, "sieve.max_dim": MAX_DIM}
    if not fitted.plan.roles.functions:  # the defaults for a function would only draw warnings
        idle = idle_settings(method, fitted.plan, [f"method.{key}" for key in settings])
        settings = {key: value for key, value in settings.items() if not idle[f"method.{key}"]}
    return nested({key: value for key, value in settings.items() if value != {}})
