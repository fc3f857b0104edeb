"""A vector in a role stands for its entries: a DGP's roles as scalars, with their true values."""

import ast
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..errors import SimlabError, shorten, unknown
from ..expressions import Expression, Function, parse
from ..fields import Named
from .definitions import constant, function_of, split_names, stored
from .models import expand_models
from .roles import RolesConfig, function_names
from .scope import Scope, entries_of, entry_names
from .vectors import Expander


@dataclass(frozen=True)
class Casting:
    roles: RolesConfig
    functions: dict[str, Function]  # the true ones, of scalar arguments
    truths: dict[str, Any]  # the roles linear and parameters, as a store keeps them


def _entries(names: Iterable[str], scope: Scope, where: str) -> list[str]:
    """Each name may also be a vector, or a part of one such as z[2:5]."""
    found = []
    for name in names:
        if re.split(r"\s*\[", name)[0] not in scope.vectors:
            found.append(name)
            continue
        entries = entries_of(Expander(scope, parse(name, where)).expand())
        if not all(isinstance(entry, ast.Name) for entry in entries):
            raise SimlabError(f"{where}: {shorten(name)} is not a variable; define it under draw")
        found += [entry.id for entry in entries]
    return found


def _single(name: Any, scope: Scope, role: str) -> Any:
    found = _entries([name], scope, f"dgp.roles.{role}") if name else [name]
    if len(found) > 1:
        raise SimlabError(f"dgp.roles.{role}: {name} has {len(found)} entries; name one, such as {found[0]}")
    return found[0]


def _linear(given: Mapping[str, float | list[float]], scope: Scope) -> dict[str, float]:
    found: dict[str, float] = {}
    for key, truth in given.items():
        where = f"dgp.roles.linear.{key}"
        names = _entries([key], scope, where)
        if isinstance(truth, list) and len(truth) != len(names):
            counts = f"{len(truth)} coefficients for {len(names)} regressor{'s' * (len(names) > 1)}"
            raise SimlabError(f"{where}: has {counts}; give one for all, or one for each")
        if twice := [name for name in names if name in found]:
            raise SimlabError(f"{where}: {twice[0]} is a regressor already; name it once")
        found |= zip(names, truth if isinstance(truth, list) else [truth] * len(names), strict=True)
    return found


def _unknowns(role: str, key: Any, name: str, scope: Scope) -> dict[str, tuple[list[str], Function]]:
    """One function of all the entries, or else h1, h2, ... if the function takes them one by one."""
    where, given = f"dgp.roles.{role}", split_names(key)
    if name not in scope.written:
        raise unknown("function", name, scope.written, where)
    parts = [_entries([part], scope, where) for part in given]
    arguments, written = [entry for part in parts for entry in part], scope.written[name]
    vectors = [part in scope.vectors or len(own) > 1 for part, own in zip(given, parts, strict=True)]
    if name in scope.vectorial and len(given) == len(written.arguments) and any(vectors):
        assert isinstance(written.body, Expression)
        expander, nodes = (
            Expander(scope, written.body, arguments),
            [[ast.Name(x) for x in part] for part in parts],
        )
        operands: list[Any] = [own if vector else own[0] for own, vector in zip(nodes, vectors, strict=True)]
        if not isinstance(body := expander.written_out(name, operands), list):
            return {name: (arguments, function_of(arguments, expander.expression(body), scope))}
    elif name in scope.functions and len(arguments) == len(written.arguments):
        return {name: (arguments, scope.functions[name])}
    elif name in scope.functions and len(given) == len(written.arguments) == 1:
        names = entry_names(name, len(arguments))
        if taken := [own for own in names if own in scope.written]:
            raise SimlabError(
                f"{where}: {name} of each entry needs the name {taken[0]}; rename that function"
            )
        return {own: ([x], scope.functions[name]) for own, x in zip(names, arguments, strict=True)}
    if len(given) == len(written.arguments) and name in scope.vectorial:
        raise SimlabError(
            f"{where}: {name} of {', '.join(given)} is not one number; give it a vector, and sum"
        )
    counts = f"{len(written.arguments)} argument(s), not {len(arguments)}"
    raise SimlabError(f"{where}: {name} has {counts}; write g(x, z) under functions and 'x, z': g here")


def cast(config: RolesConfig, scope: Scope, variables: Collection[str]) -> Casting:
    written = {"linear": config.linear, "parameters": config.parameters}
    values = {
        role: {name: constant(x, f"dgp.roles.{role}.{name}", scope) for name, x in own.items()}
        for role, own in written.items()
    }
    linear, truths = _linear(values["linear"], scope), values["parameters"]
    vectors = {name: entry_names(name, len(x)) for name, x in truths.items() if isinstance(x, list)}
    parameters = [
        pair for x in truths for pair in zip(vectors.get(x, [x]), entries_of(truths[x]), strict=True)
    ]
    drawn = [*variables, *(name for name, own in scope.vectors.items() if isinstance(own[0], ast.Name))]
    if taken := [name for name in truths if name in drawn]:
        raise SimlabError(f"dgp.roles.parameters: {taken[0]} is also a variable; choose another name")
    if len(dict(parameters)) < len(parameters):
        raise SimlabError("dgp.roles.parameters: an entry of a vector has another's name; rename one")

    functions: dict[str, Function] = {}
    unknowns: dict[str, list[str]] = {}
    changes: dict[str, Any] = {"nonparametric": Named(), "density": Named()}
    for role, found in changes.items():
        for key, given in getattr(config, role).items():
            for name in function_names(given, f"dgp.roles.{role}.{key}"):
                own = _unknowns(role, key, name, scope)
                unknowns[name] = list(own)
                for scalar, (arguments, function) in own.items():
                    functions[scalar] = function
                    found.setdefault(tuple(arguments), []).append(scalar)

    inside = replace(
        scope,
        numbers={x: value for x, value in scope.numbers.items() if x not in (*truths, *dict(parameters))},
        vectors={x: value for x, value in scope.vectors.items() if x not in truths},
        estimated=[*truths, *dict(parameters)],
    )
    inside.vectors |= {name: [ast.Name(x) for x in own] for name, own in vectors.items()}
    step = config.first_step
    roles = replace(
        config,
        outcome=_single(config.outcome, scope, "outcome"),
        cluster=_single(config.cluster, scope, "cluster"),
        linear=Named(linear),
        parameters=Named(parameters),
        instruments=tuple(_entries(config.instruments, scope, "dgp.roles.instruments")),
        first_step=replace(
            step,
            outcome=_single(step.outcome, scope, "first_step.outcome"),
            instruments=tuple(_entries(step.instruments, scope, "dgp.roles.first_step.instruments")),
        ),
        **changes,
    )
    kept = {role: {x: stored(own[x], values[role][x]) for x in own} for role, own in written.items() if own}
    return Casting(expand_models(roles, inside, unknowns), functions, kept)
