"""From a DGP's config to a `Process`, refusing whatever is wrong with it."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from inspect import signature
from numbers import Integral, Real
from typing import Annotated, Any

import numpy as np

from ..core.errors import SimlabError, shorten, unknown
from ..core.fields import Named, Range
from ..expressions import FUNCTIONS, Expression, Function, check_name, parse
from ..expressions.functions import RESERVED
from ..roles import FirstStep, Roles, Unknown
from ..settings import build, convert, number, plain
from ..user.identity import Sealed, held_generators, sealed
from .draws import NAMES, Draws, Shocks
from .equations import Equation
from .process import Process
from .python import PythonDraw

MAX_N, MAX_EQUATIONS, MAX_CALLS, MAX_FUNCTION_DEPTH = 10_000_000, 1000, 1000, 20
BURN_IN = 200
RESERVED_TARGETS = ("functional", "joint", "sieve", "overidentification", "linearity", "constancy")


@dataclass(frozen=True)
class RolesConfig:
    outcome: str | None = None
    linear: Named[Any] = field(default_factory=Named)
    nonparametric: Named[str] = field(default_factory=Named)
    instruments: tuple[str, ...] = ()
    parameters: Named[Any] = field(default_factory=Named)
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep = field(default_factory=FirstStep)
    density: Named[str] = field(default_factory=Named)
    cluster: str | None = None


@dataclass(frozen=True)
class DgpConfig:
    n: Annotated[int, Range(3, MAX_N)] = 500
    params: Named[Any] = field(default_factory=Named)
    functions: Named[Any] = field(default_factory=Named)
    draw: Any = None
    burn_in: Annotated[int, Range(0, MAX_N)] | None = None
    roles: RolesConfig = field(default_factory=RolesConfig)
    method: str | None = None


def split_names(key: str | tuple[str, ...]) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else tuple(part.strip() for part in key.split(","))


def read_process(raw: Mapping[str, Any]) -> Process:
    config = build(DgpConfig, raw, "dgp")
    constants: dict[str, Any] = {"n": config.n}
    params: dict[str, Any] = {}
    for name, value in config.params.items():
        check_name(name, "dgp.params")
        params[name] = _param(value, f"dgp.params.{name}", constants, callable(config.draw))
        constants |= {name: params[name]} if isinstance(params[name], int | float) else {}
    functions = _functions(config.functions, constants)
    draw = (
        PythonDraw(config.draw, params)
        if callable(config.draw)
        else _equations(config.draw, constants, functions)
    )
    lagged = not callable(draw) and any(equation.expression.lags for equation in draw)
    burn_in = config.burn_in if config.burn_in is not None else BURN_IN if lagged else 0

    truths = {
        role: {name: number(value, f"dgp.roles.{role}.{name}", constants) for name, value in given.items()}
        for role, given in (("linear", config.roles.linear), ("parameters", config.roles.parameters))
    }
    drawn = [] if callable(draw) else [name for equation in draw for name in equation.names]
    roles = read_roles(config.roles, constants, "dgp.roles.", drawn)
    for function in roles.functions:
        role = f"dgp.roles.{'density' if function in roles.density else 'nonparametric'}"
        if function.name not in functions:
            raise unknown("function", function.name, functions, role)
        if len(expected := functions[function.name].arguments) != len(function.arguments):
            counts = f"{len(expected)} argument(s), not {len(function.arguments)}"
            raise SimlabError(
                f"{role}: {function.name} has {counts}; write g(x, z) under functions and 'x, z': g here"
            )
    bodies = {f"{name}({', '.join(f.arguments)})": f.body for name, f in functions.items()}
    canonical = {
        "n": config.n,
        "params": params,
        "functions": {key: x if isinstance(x, Expression) else Sealed(x) for key, x in bodies.items()},
        "draw": draw.function if callable(draw) else {", ".join(e.names): e.expression for e in draw},
        "burn_in": burn_in,
        "roles": plain(config.roles, defaults=False)
        | {role: given for role, given in truths.items() if given},
    }
    coefficients = truths["linear"] | truths["parameters"]
    held_generators(canonical)  # so that the study knows all Python as it is before its first call
    del constants["n"]
    return Process(config.n, constants, functions, draw, burn_in, roles, coefficients, canonical)


def _param(value: Any, where: str, constants: Mapping[str, float], python: bool) -> Any:
    """A Python function may count with a whole number, and takes anything that is no number as it is."""
    if python and isinstance(value, Integral):
        return value if isinstance(value, bool) else int(value)
    if python and isinstance(value, str):
        try:
            return number(value, where, constants)
        except SimlabError:
            return value
    return sealed(value) if python and not isinstance(value, Real) else number(value, where, constants)


def _functions(given: Mapping[str, Any], constants: Mapping[str, float]) -> dict[str, Function]:
    functions: dict[str, Function] = {}
    work: dict[str, tuple[int, int]] = {}  # the calls that one evaluation makes, and how deep they nest
    numbers = {name: np.float64(value) for name, value in constants.items()}
    for key, body in given.items():
        head = re.fullmatch(r"\s*([^()]*?)\s*(?:\((.*)\))?\s*", key)
        name = check_name(head[1] if head else key, "dgp.functions")
        where = f"dgp.functions.{name}"
        if name in (*RESERVED, *NAMES, *functions):
            raise SimlabError(f"{where}: the function {name} exists already; choose another name")
        arguments = (
            tuple(check_name(part, where) for part in split_names(head[2])) if head and head[2] else ()
        )
        if callable(body):
            functions[name] = Function(arguments or _positional(body), body)
            continue
        arguments = arguments or ("x",)
        expression = parse(body, where).check([*arguments, *constants], {**FUNCTIONS, **functions})
        inner = [work[call] for call in expression.calls if call in work]
        work[name] = 1 + sum(calls for calls, _ in inner), 1 + max((depth for _, depth in inner), default=0)
        if work[name][0] > MAX_CALLS or work[name][1] > MAX_FUNCTION_DEPTH:
            limits = f"{MAX_CALLS:,} calls, nested {MAX_FUNCTION_DEPTH} deep"
            raise SimlabError(f"{where}: functions may make at most {limits}; simplify it")
        used = {call: functions[call] for call in expression.calls if call in functions}
        functions[name] = Function(arguments, expression, numbers, used)
    return functions


def _positional(function: Any) -> tuple[str, ...]:
    if isinstance(function, np.ufunc):
        return ("x", "z")[: function.nin]
    parameters = signature(function).parameters.values()
    return tuple(parameter.name for parameter in parameters if parameter.default is parameter.empty)


def _equations(
    given: Any, constants: Mapping[str, float], functions: Mapping[str, Function]
) -> list[Equation]:
    draw = convert(Named[Expression], given, "dgp.draw", {})
    if not 0 < len(draw) <= MAX_EQUATIONS:
        raise SimlabError(
            f"dgp.draw has {len(draw):,} equations; give 1 to {MAX_EQUATIONS:,}, such as x: normal()"
        )
    equations = [Equation(split_names(key), expression) for key, expression in draw.items()]
    everything = [name for equation in equations for name in equation.names]
    table, defined = {**FUNCTIONS, **Draws(Shocks([]), 0).table(), **functions}, list(constants)
    for equation in equations:
        expression, where = equation.expression, equation.expression.where
        for name in expression.names:
            if name in everything and name not in defined:
                raise SimlabError(f"{where}: {name} is not drawn yet; move it above, or write lag({name})")
        expression.check(defined, table, everything)
        joint = expression.text.startswith("mvnormal(") and getattr(expression.tree, "func", None) is not None
        if expression.calls.count("mvnormal") != joint or (len(equation.names) > 1 and not joint):
            raise SimlabError(
                f"{where}: {shorten(expression.text)} is not valid here; write a, b: mvnormal(cov) alone"
            )
        for name in equation.names:
            if check_name(name, "dgp.draw") in defined:
                raise SimlabError(f"{where}: {name} is defined already; choose another name")
            defined.append(name)
    return equations


def read_roles(
    config: RolesConfig, constants: Mapping[str, float], prefix: str, variables: Collection[str] = ()
) -> Roles:
    """The roles without their true values.

    An estimated parameter hides a param of the same name, and either, or one of the `variables`, hides pi.
    """
    constants = constants if "pi" in variables else {"pi": np.pi, **constants}
    unknowns = tuple(config.nonparametric.values())
    parameters = tuple(check_name(name, f"{prefix}parameters") for name in config.parameters)
    used = {name for expression in config.residual + config.moments for name in expression.names}
    nonparametric, density = (
        tuple(Unknown(name, split_names(key)) for key, name in role.items())
        for role in (config.nonparametric, config.density)
    )
    roles = Roles(
        outcome=config.outcome,
        linear=tuple(config.linear),
        nonparametric=nonparametric,
        instruments=tuple(dict.fromkeys(config.instruments)),
        parameters=parameters,
        residual=tuple(replace(x, unknowns=unknowns) for x in config.residual),
        moments=tuple(replace(x, unknowns=unknowns) for x in config.moments),
        first_step=config.first_step if config.first_step != FirstStep() else None,
        density=density,
        cluster=config.cluster,
        constants={name: np.float64(x) for name, x in constants.items() if name in used - set(parameters)},
    )
    _distinct(
        [*([roles.outcome] if roles.outcome else []), *roles.regressors], prefix, "has two roles; drop one"
    )
    targets = [
        *RESERVED_TARGETS,
        *roles.linear,
        *parameters,
        *(function.name for function in roles.functions),
    ]
    _distinct(
        targets, prefix, "names two things to estimate; give each coefficient and function its own name"
    )
    if roles.outcome in roles.instruments:
        raise SimlabError(f"{prefix}instruments: {roles.outcome} is the outcome; drop it")
    if density and (nonparametric or len(density) > 1 or len(density[0].arguments) > 1):
        raise SimlabError(
            f"{prefix}density takes one variable, and no nonparametric role beside it; drop the rest"
        )
    return roles


def _distinct(names: list[str], prefix: str, complaint: str) -> None:
    for position, name in enumerate(names):
        if name in names[:position]:
            raise SimlabError(f"{prefix.rstrip('.') or 'roles'}: {name} {complaint}")


def check_roles(roles: Roles, variables: Collection[str], prefix: str = "dgp.roles.") -> None:
    """Refuse roles that name variables or functions that do not exist."""
    functions = {**FUNCTIONS, **{f.name: Function(f.arguments, np.zeros_like) for f in roles.nonparametric}}
    for expression in roles.residual + roles.moments:
        expression.check([*variables, *roles.parameters, *roles.constants], functions)
    for name in roles.parameters:
        if name in variables:
            raise SimlabError(f"{prefix}parameters: {name} is also a variable; choose another name")
    named = {
        "outcome": [roles.outcome] if roles.outcome else [],
        "linear": roles.linear,
        "nonparametric": roles.regressors,
        "instruments": roles.instruments,
        "first_step": [roles.first_step.outcome, *roles.first_step.instruments] if roles.first_step else [],
        "cluster": [roles.cluster] if roles.cluster else [],
        "density": roles.variables,
    }
    for role, names in named.items():
        for name in names:
            if name not in variables:
                raise unknown("variable", name, variables, prefix + role)
    for name, values in variables.items() if isinstance(variables, Mapping) else ():
        if name in roles.variables and np.ndim(values) > 2:
            raise SimlabError(
                f"{prefix.rstrip('.')}: {name} is a matrix; give a role to single variables only"
            )
