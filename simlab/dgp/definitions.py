"""Reading a DGP's `params` and `functions` into a `Scope`, where its equations and roles then find them.

Both are read in the order in which they are written, and each may use those above it. A fit of real data reads
its known functions in the same way.
"""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten, unknown
from ..expressions import FUNCTIONS, Expression, Function, check_name, parse
from ..expressions.functions import RESERVED
from ..expressions.trees import literal
from ..settings import number
from ..user.identity import sealed
from .draws import RESERVED_DRAWS
from .vectors import MAX_SIZE, Expander, Mismatch, Scope, entries_of

MAX_CALLS = 1000  # that one evaluation of a function makes
MAX_FUNCTION_DEPTH = 20

Constant = float | list[float]
"""The value of a param or of a true coefficient: a number, or a vector of them."""


def split_names(key: str | tuple[str, ...]) -> tuple[str, ...]:
    """Return the names in a key such as ``"x, z"``. Names that are split already stay as they are."""
    if isinstance(key, tuple):
        return key
    return tuple(name.strip() for name in key.split(","))


def expression_of(source: Any, where: str) -> Expression:
    """Parse a value of a config. YAML reads an expression in square brackets as a list, which is joined again."""
    if isinstance(source, list | tuple):
        items = [parse(item, where).text for item in source]
        source = f"[{', '.join(items)}]"
    return parse(source, where)


# Params


def read_params(given: Mapping[str, Any], scope: Scope, python: bool) -> dict[str, Any]:
    """Add the params to the scope, and return them as a store keeps them.

    If the DGP is a `python` function, the result is also what that function gets. It takes whole numbers, vectors
    and all that is no number as they were given.
    """
    params: dict[str, Any] = {}
    for name, value in given.items():
        check_name(name, "dgp.params")
        try:
            constant = read_constant(value, f"dgp.params.{name}", scope)
        except SimlabError:
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if is_number or not python:
                raise
            params[name] = value if isinstance(value, str | bool) else sealed(value)
            if isinstance(value, bool):
                scope.numbers[name] = value
            continue
        if isinstance(constant, list):
            scope.vectors[name] = [literal(entry) for entry in constant]
            params[name] = sealed(value) if python else stored_form(value, constant)
        else:
            params[name] = int(value) if python and isinstance(value, Integral) else constant
            scope.numbers[name] = params[name]
    return params


def read_constant(value: Any, where: str, scope: Scope) -> Constant:
    """Return a number or a vector, which may be given as an expression in the params or as a list of such."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        is_nested = any(isinstance(item, list | tuple | np.ndarray) for item in value)
        if is_nested or not 0 < len(value) <= MAX_SIZE:
            raise SimlabError(f"{where}={shorten(value)} is not a vector; give 1 to {MAX_SIZE:,} numbers")
        return [entry for item in value for entry in entries_of(read_constant(item, where, scope))]
    if not isinstance(value, str) or (value.isidentifier() and value not in scope.vectors):
        return number(value, where, scope.numbers)
    expander = Expander(scope, parse(value, where))
    expanded = expander.expand()
    numbers = expander.numbers(entries_of(expanded), expander.source.tree)
    return numbers if isinstance(expanded, list) else numbers[0]


def stored_form(given: Any, constant: Constant) -> Any:
    """Return a constant as a store keeps it. A vector stays the expression that it was given as, which is shorter."""
    if isinstance(constant, list) and isinstance(given, str):
        return parse(given, "").text
    return constant


# Functions


def read_functions(given: Mapping[str, Any], scope: Scope, key_name: str = "dgp.functions") -> None:
    """Add the user's functions to the scope. Each key is a name, as in ``h``, or has arguments, as in ``g(x, z)``."""
    costs: dict[str, tuple[int, int]] = {}  # the calls that one evaluation makes, and how deep they nest
    called: set[str] = set()  # a function cannot hide a built-in one that an earlier function has used
    for key, body in given.items():
        name, argument_list = _split_head(key)
        check_name(name, key_name)
        where = f"{key_name}.{name}"
        if name in (*RESERVED, *RESERVED_DRAWS, *scope.written, *called):
            raise SimlabError(f"{where}: the function {name} exists already; choose another name")
        arguments = tuple(check_name(argument, where) for argument in argument_list)
        if callable(body):
            function = Function(arguments or _required_arguments(body), body)
            scope.written[name] = scope.functions[name] = function
            continue
        arguments = arguments or ("x",)
        expression = expression_of(body, where)
        _check_names(name, arguments, expression, scope)
        called.update(expression.calls)
        costs[name] = _checked_cost(expression, costs)
        _add_function(name, arguments, expression, scope)


def function_of(arguments: Sequence[str], body: Expression, scope: Scope) -> Function:
    """Return a scalar expression as a function that is ready to call, with the params and functions it needs."""
    called = {name: scope.functions[name] for name in body.calls if name in scope.functions}
    return Function(tuple(arguments), body, scope.constants(), called)


def _split_head(key: str) -> tuple[str, tuple[str, ...]]:
    """The name in a key such as ``g(x, z)``, and its arguments if it lists any."""
    head = re.fullmatch(r"\s*([^()]*?)\s*(?:\((.*)\))?\s*", key)
    if head is None:
        return key, ()
    name, arguments = head.groups()
    return name, split_names(arguments) if arguments else ()


def _required_arguments(function: Callable[..., Any]) -> tuple[str, ...]:
    """The names of a Python function's arguments that have no default."""
    if isinstance(function, np.ufunc):
        return ("x", "z")[: function.nin]
    parameters = signature(function).parameters.values()
    return tuple(parameter.name for parameter in parameters if parameter.default is parameter.empty)


def _check_names(name: str, arguments: Sequence[str], body: Expression, scope: Scope) -> None:
    """Refuse unknown names in a function's body now, since one that takes vectors is expanded only when called."""
    functions = [other for other in (*scope.written, *FUNCTIONS, *Expander.builtins) if other != name]
    variables = [*arguments, *scope.names(), *scope.estimated]
    for called in body.calls:
        if called not in functions:
            raise unknown("function", called, functions, body.where)
    for variable in body.names:
        if variable not in (*variables, "pi", *body.lags):
            raise unknown("variable", variable, variables, body.where)


def _checked_cost(body: Expression, costs: Mapping[str, tuple[int, int]]) -> tuple[int, int]:
    """The calls and the depth of one evaluation. Functions that each call the last twice would never finish."""
    inner = [costs[name] for name in body.calls if name in costs]
    calls = 1 + sum(inner_calls for inner_calls, _ in inner)
    depth = 1 + max((inner_depth for _, inner_depth in inner), default=0)
    if calls > MAX_CALLS or depth > MAX_FUNCTION_DEPTH:
        limits = f"{MAX_CALLS:,} calls, nested {MAX_FUNCTION_DEPTH} deep"
        raise SimlabError(f"{body.where}: functions may make at most {limits}; simplify it")
    return calls, depth


def _add_function(name: str, arguments: tuple[str, ...], body: Expression, scope: Scope) -> None:
    """Add a function to the scope. Trying it on scalars shows whether it needs or uses vectors."""
    expander = Expander(scope, body, [*arguments, *scope.estimated])
    try:
        at_scalars = expander.expand({argument: ast.Name(argument) for argument in arguments})
    except Mismatch:
        at_scalars = None
    if expander.used_vectors or at_scalars is None:
        scope.vectorial.add(name)
    if isinstance(at_scalars, ast.expr):
        scalar_body = expander.expression(at_scalars) if name in scope.vectorial else body
        scope.functions[name] = function_of(arguments, scalar_body, scope)
    scope.written[name] = Function(arguments, body)
