"""Reading and checking roles that name scalar variables, for a DGP and for real data alike."""

from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import Any

import numpy as np

from ..core.roles import FirstStep, Roles, Unknown
from ..errors import SimlabError, unknown
from ..expressions import FUNCTIONS, Expression, Function, check_name
from ..expressions.calculus import is_special, lowered
from ..fields import Named
from ..settings import convert
from .definitions import split_names

RESERVED_TARGETS = ("functional", "joint", "sieve", "overidentification", "linearity", "constancy")


@dataclass(frozen=True)
class RolesConfig:
    outcome: str | None = None
    linear: Named[Any] = field(default_factory=Named)
    nonparametric: Named[Any] = field(default_factory=Named)
    instruments: tuple[str, ...] = ()
    parameters: Named[Any] = field(default_factory=Named)
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep = field(default_factory=FirstStep)
    density: Named[str] = field(default_factory=Named)
    cluster: str | None = None
    loglik: tuple[Expression, ...] = ()


def function_names(given: Any, where: str) -> tuple[str, ...]:
    """One function, or a list of functions of the same variables."""
    if not (names := convert(tuple[str, ...], given, where, {})):
        raise SimlabError(f"{where} names no function; give one from under functions")
    return names


def rewritten(config: RolesConfig, change: Callable[[Expression], Iterable[Expression]]) -> RolesConfig:
    """With each expression replaced by those that it changes into."""

    def changed(owner: Any, *roles: str) -> Any:
        return replace(owner, **{x: tuple(chain(*map(change, getattr(owner, x)))) for x in roles})

    step = changed(config.first_step, "residual", "loglik")
    return replace(changed(config, "residual", "moments", "loglik"), first_step=step)


def read_roles(
    config: RolesConfig, constants: Mapping[str, float], prefix: str, variables: Collection[str] = ()
) -> Roles:
    """The roles without their true values.

    An estimated parameter hides a param of the same name, and either, or one of the `variables`, hides pi.
    """
    nonparametric, density = (
        tuple(Unknown(x, split_names(key)) for key, own in role.items() for x in function_names(own, prefix))
        for role in (config.nonparametric, config.density)
    )
    unknowns = tuple(function.name for function in nonparametric + density)
    arities, densities = (
        {x.name: len(x.arguments) for x in nonparametric + density},
        [x.name for x in density],
    )
    config = rewritten(config, lambda x: [lowered(replace(x, unknowns=unknowns), arities, densities)])
    roles = Roles(
        outcome=config.outcome,
        linear=tuple(config.linear),
        nonparametric=nonparametric,
        instruments=tuple(dict.fromkeys(config.instruments)),
        parameters=tuple(check_name(name, f"{prefix}parameters") for name in config.parameters),
        residual=config.residual,
        moments=config.moments,
        first_step=config.first_step if config.first_step != FirstStep() else None,
        density=density,
        cluster=config.cluster,
        loglik=config.loglik,
    )
    _check_consistent(roles, prefix)
    used = {name for expression in roles.written for name in expression.names} - set(roles.parameters)
    constants = constants if "pi" in variables else {"pi": np.pi, **constants}
    return replace(roles, constants={name: np.float64(x) for name, x in constants.items() if name in used})


def _check_consistent(roles: Roles, prefix: str) -> None:
    step, outcome = roles.first_step or FirstStep(), [roles.outcome] if roles.outcome else []
    arguments = [name for function in roles.nonparametric for name in function.arguments]
    for function in roles.nonparametric:
        _distinct(list(function.arguments), prefix, "has two roles; drop one")
    # Only a written model can tell two functions of one variable apart.
    arguments = list(dict.fromkeys(arguments)) if roles.written else arguments
    _distinct([*outcome, *roles.linear, *arguments], prefix, "has two roles; drop one")
    targets = [*RESERVED_TARGETS, *roles.linear, *roles.parameters, *(x.name for x in roles.functions)]
    _distinct(
        targets, prefix, "names two things to estimate; give each coefficient and function its own name"
    )
    if roles.outcome in roles.instruments:
        raise SimlabError(f"{prefix}instruments: {roles.outcome} is the outcome; drop it")
    for role, loglik in (("loglik", roles.loglik), ("first_step.loglik", step.loglik)):
        if len(loglik) > 1:
            raise SimlabError(f"{prefix}{role} has {len(loglik)} expressions; give their sum as one")
    alone = not roles.nonparametric and len(roles.density) == 1
    if any(len(x.arguments) > 1 for x in roles.density) or (
        roles.density and not (alone or roles.loglik or step.loglik)
    ):
        raise SimlabError(
            f"{prefix}density takes one variable, and no other function beside it unless loglik is written; "
            "drop the rest"
        )


def _distinct(names: list[str], prefix: str, complaint: str) -> None:
    for position, name in enumerate(names):
        if name in names[:position]:
            raise SimlabError(f"{prefix.rstrip('.') or 'roles'}: {name} {complaint}")


def check_roles(roles: Roles, variables: Collection[str], prefix: str = "dgp.roles.") -> None:
    """Refuse roles that name variables or functions that do not exist."""
    functions = {**FUNCTIONS, **{f.name: Function(f.arguments, np.zeros_like) for f in roles.functions}}
    for expression in roles.written:
        own = {name: lambda *arguments: 0 for name in expression.calls if is_special(name)}
        expression.check([*variables, *roles.parameters, *roles.constants], functions | own)
    for name in roles.parameters:
        if name in variables:
            raise SimlabError(f"{prefix}parameters: {name} is also a variable; choose another name")
    step = roles.first_step or FirstStep()
    if roles.first_step and not (step.outcome or step.residual or step.loglik):
        raise SimlabError(f"{prefix}first_step has no model; give its outcome, residual or loglik")
    for name in step.parameters:
        if name not in roles.parameters:
            raise unknown("parameter", name, roles.parameters, f"{prefix}first_step.parameters")
    named = {
        "outcome": [roles.outcome] if roles.outcome else [],
        "linear": roles.linear,
        "nonparametric": roles.regressors,
        "instruments": roles.instruments,
        "first_step": [*filter(None, [step.outcome]), *step.instruments],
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
                f"{prefix.rstrip('.')}: {name} has over two axes, or the name {name}1 is in use; change that"
            )
