"""The key `roles`: what a method sees of a sample, and which true values it is scored against.

Roles are read in three steps:

1. `expand_roles` writes out their vectors, so that each role names scalar variables. It also sets the true
   coefficients and functions apart. Within it, `expand_models` writes out the known functions in a residual,
   a moment or a likelihood.
2. `read_roles` checks that they agree with each other, and gives the `Roles` of the core, which hold no true value.
3. `check_roles` checks them against the variables of a sample.

A fit of real data has no true values, and takes the same steps from `expand_models` on.
"""

import ast
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..core.roles import FirstStep, Roles, Unknown
from ..errors import SimlabError, shorten, unknown
from ..expressions import FUNCTIONS, Expression, Function, check_name, parse
from ..expressions.calculus import is_special, lowered
from ..expressions.trees import call_node
from ..fields import Named
from ..settings import convert
from .definitions import Constant, function_of, read_constant, split_names, stored_form
from .vectors import Bound, Expander, Scope, Value, entries_of, entry_names, name_nodes

RESERVED_TARGETS = ("functional", "joint", "sieve", "overidentification", "linearity", "constancy")
"""Results use these names, so no coefficient or function may."""

Unknowns = Mapping[str, Sequence[str]]
"""For each unknown function as it is written, the scalar ones that it stands for: h itself, or h1, h2, ..."""


@dataclass(frozen=True)
class RolesConfig:
    """The keys under `roles`, as docs/dgp.md describes them.

    `linear` and `parameters` map names to true values. `nonparametric` and `density` map arguments to the names
    of true functions.
    """

    outcome: str | None = None
    linear: Named[Any] = field(default_factory=Named)
    nonparametric: Named[Any] = field(default_factory=Named)
    instruments: tuple[str, ...] = ()
    parameters: Named[Any] = field(default_factory=Named)
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep = field(default_factory=FirstStep)
    density: Named[str] = field(default_factory=Named)
    cluster: tuple[str, ...] = ()
    loglik: tuple[Expression, ...] = ()
    time: str | None = None
    absorb: tuple[str, ...] = ()
    weights: str | None = None


@dataclass(frozen=True)
class ScalarRoles:
    """A DGP's roles with every vector written out.

    Attributes
    ----------
    config : the roles, in which each name is a scalar variable and each true value a number.
    functions : the true functions, of scalar arguments.
    stored : the roles `linear` and `parameters` as a store keeps them, with their vectors whole.
    """

    config: RolesConfig
    functions: dict[str, Function]
    stored: dict[str, Any]


# Step 1: vectors in roles


def expand_roles(config: RolesConfig, scope: Scope, variables: Collection[str]) -> ScalarRoles:
    """Return a DGP's roles with each vector replaced by its entries, and with their true values computed."""
    true_linear = _true_values(config.linear, "linear", scope)
    true_parameters = _true_values(config.parameters, "parameters", scope)
    linear = _scalar_coefficients(true_linear, scope)
    parameters = _scalar_parameters(true_parameters, scope, variables)

    nonparametric = _expand_unknowns(config.nonparametric, "nonparametric", scope)
    density = _expand_unknowns(config.density, "density", scope)

    first_step = config.first_step
    scalar_config = replace(
        config,
        outcome=_one_variable(config.outcome, "outcome", scope),
        cluster=_variables(config.cluster, "cluster", scope),
        time=_one_variable(config.time, "time", scope),
        linear=Named(linear),
        absorb=_variables(config.absorb, "absorb", scope),
        weights=_one_variable(config.weights, "weights", scope),
        parameters=Named(parameters),
        nonparametric=nonparametric.by_arguments,
        density=density.by_arguments,
        instruments=_variables(config.instruments, "instruments", scope),
        first_step=replace(
            first_step,
            outcome=_one_variable(first_step.outcome, "first_step.outcome", scope),
            instruments=_variables(first_step.instruments, "first_step.instruments", scope),
        ),
    )
    model_scope = _model_scope(scope, true_parameters, parameters)
    scalar_config = expand_models(scalar_config, model_scope, nonparametric.names | density.names)

    stored: dict[str, Any] = {"cluster": config.cluster[0]} if len(config.cluster) == 1 else {}
    for role, true_values in (("linear", true_linear), ("parameters", true_parameters)):
        given = getattr(config, role)
        if given:
            stored[role] = {name: stored_form(given[name], true_values[name]) for name in given}
    return ScalarRoles(scalar_config, nonparametric.functions | density.functions, stored)


def _variables(names: Iterable[str], role: str, scope: Scope) -> tuple[str, ...]:
    """The scalar variables that some names stand for. Each may be a vector, or a part of one such as z[2:5]."""
    where = f"dgp.roles.{role}"
    variables = []
    for name in names:
        vector, bracket, _ = name.partition("[")
        if (vector.rstrip() if bracket else name) not in scope.vectors:
            variables.append(name)
            continue
        for entry in entries_of(Expander(scope, parse(name, where)).expand()):
            if not isinstance(entry, ast.Name):
                raise SimlabError(f"{where}: {shorten(name)} is not a variable; define it under draw")
            variables.append(entry.id)
    return tuple(variables)


def _one_variable(name: Any, role: str, scope: Scope) -> Any:
    """The scalar variable of a role that takes only one. A role that is left out stays so."""
    if not name:
        return name
    entries = _variables([name], role, scope)
    if len(entries) > 1:
        raise SimlabError(
            f"dgp.roles.{role}: {name} has {len(entries)} entries; name one, such as {entries[0]}"
        )
    return entries[0]


def _true_values(given: Mapping[str, Any], role: str, scope: Scope) -> dict[str, Constant]:
    return {name: read_constant(value, f"dgp.roles.{role}.{name}", scope) for name, value in given.items()}


def _scalar_coefficients(true_values: Mapping[str, Constant], scope: Scope) -> dict[str, float]:
    """The true coefficient of each scalar regressor. A vector of them has one each, or one for all."""
    coefficients: dict[str, float] = {}
    for key, value in true_values.items():
        where = f"dgp.roles.linear.{key}"
        names = _variables([key], f"linear.{key}", scope)
        values = value if isinstance(value, list) else [value] * len(names)
        if len(values) != len(names):
            regressors = "1 regressor" if len(names) == 1 else f"{len(names)} regressors"
            raise SimlabError(
                f"{where}: has {len(values)} coefficients for {regressors}; give one for all, or one for each"
            )
        for name in names:
            if name in coefficients:
                raise SimlabError(f"{where}: {name} is a regressor already; name it once")
        coefficients.update(zip(names, values, strict=True))
    return coefficients


def _scalar_parameters(
    true_values: Mapping[str, Constant], scope: Scope, variables: Collection[str]
) -> dict[str, float]:
    """The true value of each scalar parameter. A vector b gives the parameters b1, b2, ..."""
    drawn_vectors = [name for name, entries in scope.vectors.items() if isinstance(entries[0], ast.Name)]
    pairs: list[tuple[str, float]] = []
    for name, value in true_values.items():
        if name in variables or name in drawn_vectors:
            raise SimlabError(f"dgp.roles.parameters: {name} is also a variable; choose another name")
        if isinstance(value, list):
            pairs += zip(entry_names(name, len(value)), value, strict=True)
        else:
            pairs.append((name, value))
    parameters = dict(pairs)
    if len(parameters) < len(pairs):
        raise SimlabError("dgp.roles.parameters: an entry of a vector has another's name; rename one")
    return parameters


@dataclass
class _UnknownFunctions:
    """The functions of the role `nonparametric` or `density`, once their arguments are scalars.

    Attributes
    ----------
    by_arguments : the role itself, with the names of the functions of each tuple of arguments.
    names : the scalar functions that each written one stands for.
    functions : the true scalar functions.
    """

    by_arguments: Named[Any] = field(default_factory=Named)
    names: dict[str, list[str]] = field(default_factory=dict)
    functions: dict[str, Function] = field(default_factory=dict)


def _expand_unknowns(given: Mapping[str, Any], role: str, scope: Scope) -> _UnknownFunctions:
    expanded = _UnknownFunctions()
    for key, names in given.items():
        for name in _function_names(names, f"dgp.roles.{role}.{key}"):
            scalar_functions = _scalar_functions(name, split_names(key), role, scope)
            expanded.names[name] = list(scalar_functions)
            for scalar_name, (arguments, function) in scalar_functions.items():
                expanded.by_arguments.setdefault(arguments, []).append(scalar_name)
                expanded.functions[scalar_name] = function
    return expanded


def _function_names(given: Any, where: str) -> tuple[str, ...]:
    """The name of one function, or of several functions of the same variables."""
    names = convert(tuple[str, ...], given, where, {})
    if not names:
        raise SimlabError(f"{where} names no function; give one from under functions")
    return names


def _scalar_functions(
    name: str, given: Sequence[str], role: str, scope: Scope
) -> dict[str, tuple[Any, Function]]:
    """What the function `name` of the `given` variables stands for, each with its tuple of scalar arguments.

    That is one function of all their entries, or else h1, h2, ... if the function takes them one by one.
    """
    where = f"dgp.roles.{role}"
    if name not in scope.written:
        raise unknown("function", name, scope.written, where)
    written = scope.written[name]
    counts_agree = len(given) == len(written.arguments)

    values: list[Value] = []
    scalars: tuple[str, ...] = ()
    for variable in given:
        entries = _variables([variable], role, scope)
        is_vector = variable in scope.vectors or len(entries) > 1
        values.append(name_nodes(entries) if is_vector else ast.Name(entries[0]))
        scalars += entries
    gets_vector = any(isinstance(value, list) for value in values)

    if name in scope.vectorial and counts_agree and gets_vector:
        assert isinstance(written.body, Expression)
        expander = Expander(scope, written.body, scalars)
        body = expander.written_out(name, values)
        if not isinstance(body, list):
            return {name: (scalars, function_of(scalars, expander.expression(body), scope))}
    elif name in scope.functions and len(scalars) == len(written.arguments):
        return {name: (scalars, scope.functions[name])}
    elif name in scope.functions and counts_agree and len(given) == 1:
        additive = {}
        for entry_name, scalar in zip(entry_names(name, len(scalars)), scalars, strict=True):
            if entry_name in scope.written:
                raise SimlabError(
                    f"{where}: {name} of each entry needs the name {entry_name}; rename that function"
                )
            additive[entry_name] = (scalar,), scope.functions[name]
        return dict(additive)

    if name in scope.vectorial and counts_agree:
        raise SimlabError(
            f"{where}: {name} of {', '.join(given)} is not one number; give it a vector, and sum"
        )
    counts = f"{len(written.arguments)} argument(s), not {len(scalars)}"
    raise SimlabError(f"{where}: {name} has {counts}; write g(x, z) under functions and 'x, z': g here")


# Step 1, continued: residuals, moments and likelihoods


def expand_models(config: RolesConfig, scope: Scope, unknowns: Unknowns) -> RolesConfig:
    """Return the roles with the vectors and known functions in their expressions written out.

    A vector gives one expression for each entry. No true value gets in: inside a known function too, a parameter
    or an unknown function stands for its estimate.
    """

    def expanded(expression: Expression) -> list[Expression]:
        expander = _ModelExpander(scope, expression, unknowns)
        return [expander.expression(tree) for tree in entries_of(expander.expand())]

    return _with_expressions(config, expanded)


def _model_scope(scope: Scope, true_values: Mapping[str, Constant], scalars: Collection[str]) -> Scope:
    """The scope inside a written model, where a parameter hides the param that holds its true value."""
    estimated = [*true_values, *scalars]
    numbers = {name: value for name, value in scope.numbers.items() if name not in estimated}
    vectors = {name: entries for name, entries in scope.vectors.items() if name not in true_values}
    for name, value in true_values.items():
        if isinstance(value, list):
            vectors[name] = name_nodes(entry_names(name, len(value)))
    return replace(scope, numbers=numbers, vectors=vectors, estimated=estimated)


class _ModelExpander(Expander):
    """Expands a residual, a moment or a likelihood. Names and calls that it does not know wait for `check_roles`."""

    def __init__(self, scope: Scope, expression: Expression, unknowns: Unknowns) -> None:
        super().__init__(scope, expression, None)
        self.unknowns = unknowns

    def call(self, name: str, node: ast.Call, bound: Bound) -> Value:
        """Return a call, expanded. An unknown function stays a call, and is never replaced by the true one."""
        scalar_functions = self.unknowns.get(name, ())
        if not scalar_functions and name in (*self.scope.written, *FUNCTIONS, *self.builtins):
            return super().call(name, node, bound)
        arguments = self.arguments(node, bound)
        if not scalar_functions or node.keywords:
            return self.call_by_entry(name, node, arguments)
        entries = [entry for argument in arguments for entry in entries_of(argument)]
        if len(scalar_functions) == 1:
            return call_node(name, *entries)
        if len(entries) != len(scalar_functions):
            size = len(scalar_functions)
            raise self.error(f"needs a vector of {size} entries, as under nonparametric", node)
        return [call_node(*pair) for pair in zip(scalar_functions, entries, strict=True)]

    def user_call(self, name: str, node: ast.Call, arguments: Sequence[Value]) -> Value:
        """Return a known function's body, since a method gets no functions from the DGP."""
        if not isinstance(self.scope.written[name].body, Expression):
            raise self.error("calls Python, which a model cannot; write the function as an expression", node)
        return self.written_out(name, arguments)

    def repeatable(self, tree: ast.expr) -> ast.expr:
        """Return the tree itself. Computing ``h(0)`` as a constant would let the true h into the model."""
        return tree


def _with_expressions(
    config: RolesConfig, change: Callable[[Expression], Iterable[Expression]]
) -> RolesConfig:
    """The roles with each residual, moment and likelihood replaced by those that it changes into."""

    def changed(expressions: Iterable[Expression]) -> tuple[Expression, ...]:
        return tuple(new for expression in expressions for new in change(expression))

    step = config.first_step
    return replace(
        config,
        first_step=replace(step, residual=changed(step.residual), loglik=changed(step.loglik)),
        residual=changed(config.residual),
        moments=changed(config.moments),
        loglik=changed(config.loglik),
    )


# Step 2: the roles that a method sees


def read_roles(
    config: RolesConfig, constants: Mapping[str, float], prefix: str, variables: Collection[str] = ()
) -> Roles:
    """Return scalar roles without their true values, and refuse any that contradict each other.

    Parameters
    ----------
    constants : known numbers. The result keeps those that its expressions read. A parameter hides one of them.
    prefix : what comes before a role's name in an error.
    variables : those of the data. One of them, like a constant or a parameter, may take the name pi.
    """
    nonparametric = _unknowns(config.nonparametric, prefix)
    density = _unknowns(config.density, prefix)
    functions = nonparametric + density

    def with_calculus(expression: Expression) -> list[Expression]:
        expression = replace(expression, unknowns=tuple(function.name for function in functions))
        argument_counts = {function.name: len(function.arguments) for function in functions}
        return [lowered(expression, argument_counts, [function.name for function in density])]

    config = _with_expressions(config, with_calculus)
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
        cluster=config.cluster[0] if config.cluster else None,
        loglik=config.loglik,
        second_cluster=config.cluster[1] if config.cluster[1:] else None,
        time=config.time,
        absorb=tuple(dict.fromkeys(config.absorb)),
        weights=config.weights,
    )
    if len(set(roles.clusters)) < len(config.cluster):
        raise SimlabError(
            f"{prefix}cluster={','.join(config.cluster)}: name one variable, or two different ones"
        )
    if roles.time and not roles.cluster:
        raise SimlabError(
            f"{prefix}time orders the rows within the units of a panel; name those in {prefix}cluster"
        )
    _check_distinct(roles, prefix)
    _check_likelihoods(roles, prefix)

    if "pi" not in variables:
        constants = {"pi": np.pi, **constants}
    read = {name for expression in roles.written for name in expression.names} - set(roles.parameters)
    used = {name: np.float64(value) for name, value in constants.items() if name in read}
    return replace(roles, constants=used)


def _unknowns(role: Mapping[str, Any], prefix: str) -> tuple[Unknown, ...]:
    unknowns = []
    for arguments, names in role.items():
        unknowns += [Unknown(name, split_names(arguments)) for name in _function_names(names, prefix)]
    return tuple(unknowns)


def _check_distinct(roles: Roles, prefix: str) -> None:
    """Refuse a variable with two roles, and a name for two things to estimate."""

    def refuse_repeats(names: Sequence[str], complaint: str) -> None:
        for position, name in enumerate(names):
            if name in names[:position]:
                raise SimlabError(f"{prefix.rstrip('.') or 'roles'}: {name} {complaint}")

    arguments: list[str] = []
    for function in roles.nonparametric:
        refuse_repeats(function.arguments, "has two roles; drop one")
        arguments += function.arguments
    if roles.written:  # only a written model can tell two functions of one variable apart
        arguments = list(dict.fromkeys(arguments))
    refuse_repeats([*_if_given(roles.outcome), *roles.linear, *arguments], "has two roles; drop one")

    functions = [function.name for function in roles.functions]
    refuse_repeats(
        [*RESERVED_TARGETS, *roles.linear, *roles.parameters, *functions],
        "names two things to estimate; give each coefficient and function its own name",
    )
    if roles.outcome in roles.instruments:
        raise SimlabError(f"{prefix}instruments: {roles.outcome} is the outcome; drop it")
    for name in roles.absorb:
        if name in (roles.outcome, *roles.regressors, *roles.instruments):
            raise SimlabError(
                f"{prefix}absorb: {name} has another role, of which its effects leave nothing; drop one"
            )


def _check_likelihoods(roles: Roles, prefix: str) -> None:
    """Refuse several likelihoods, and a density that no method could estimate."""
    first_step = roles.first_step or FirstStep()
    for role, loglik in (("loglik", roles.loglik), ("first_step.loglik", first_step.loglik)):
        if len(loglik) > 1:
            raise SimlabError(f"{prefix}{role} has {len(loglik)} expressions; give their sum as one")
    if not roles.density:
        return
    is_univariate = all(len(density.arguments) == 1 for density in roles.density)
    can_be_estimated = len(roles.functions) == 1 or roles.loglik or first_step.loglik
    if not (is_univariate and can_be_estimated):
        raise SimlabError(
            f"{prefix}density takes one variable, and no other function beside it unless loglik is written; "
            "drop the rest"
        )


def _if_given(name: str | None) -> list[str]:
    return [name] if name else []


# Step 3: the roles against a sample


def check_roles(roles: Roles, variables: Collection[str], prefix: str = "dgp.roles.") -> None:
    """Refuse roles that name variables or functions that do not exist.

    If `variables` is a batch of samples and not only their names, a matrix in a scalar's role is refused too.
    """
    _check_expressions(roles, variables)
    for name in roles.parameters:
        if name in variables:
            raise SimlabError(f"{prefix}parameters: {name} is also a variable; choose another name")
    first_step = roles.first_step or FirstStep()
    if roles.first_step and not (first_step.outcome or first_step.residual or first_step.loglik):
        raise SimlabError(f"{prefix}first_step has no model; give its outcome, residual or loglik")
    for name in first_step.parameters:
        if name not in roles.parameters:
            raise unknown("parameter", name, roles.parameters, f"{prefix}first_step.parameters")

    names_by_role = {
        "outcome": _if_given(roles.outcome),
        "linear": roles.linear,
        "nonparametric": roles.regressors,
        "instruments": roles.instruments,
        "first_step": [*_if_given(first_step.outcome), *first_step.instruments],
        "cluster": roles.clusters,
        "time": _if_given(roles.time),
        "absorb": roles.absorb,
        "weights": _if_given(roles.weights),
        "density": roles.variables,  # all others have been checked by now
    }
    for role, names in names_by_role.items():
        for name in names:
            if name not in variables:
                raise unknown("variable", name, variables, prefix + role)
    if isinstance(variables, Mapping):
        for name, values in variables.items():
            if name in roles.variables and np.ndim(values) > 2:
                raise SimlabError(
                    f"{prefix.rstrip('.')}: {name} has over two axes, or the name {name}1 is in use; change that"
                )
            if name == roles.weights and isinstance(values, np.ndarray) and values.min() < 0:
                raise SimlabError(f"{prefix}weights: {name} can be {values.min():.3g}; keep it at 0 or above")


def _check_expressions(roles: Roles, variables: Collection[str]) -> None:
    """Check the names and calls in each expression. Nothing is evaluated, so stand-ins serve as the functions."""
    unknowns = {function.name: Function(function.arguments, np.zeros_like) for function in roles.functions}
    for expression in roles.written:
        calculus = {name: lambda *arguments: 0 for name in expression.calls if is_special(name)}
        expression.check([*variables, *roles.parameters, *roles.constants], FUNCTIONS | unknowns | calculus)
