"""Reading a DGP's params and functions."""

import ast
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from inspect import signature
from numbers import Integral, Real
from typing import Any

import numpy as np

from ..errors import SimlabError, shorten, unknown
from ..expressions import FUNCTIONS, Expression, Function, check_name, parse
from ..expressions.functions import RESERVED
from ..settings import number
from ..user.identity import sealed
from .draws import RESERVED_DRAWS
from .scope import Scope, entries_of, literal
from .vectors import MAX_SIZE, Expander, Mismatch

MAX_CALLS, MAX_FUNCTION_DEPTH = 1000, 20


def split_names(key: str | tuple[str, ...]) -> tuple[str, ...]:
    return key if isinstance(key, tuple) else tuple(part.strip() for part in key.split(","))


def expression_of(source: Any, where: str) -> Expression:
    """YAML takes a whole expression in square brackets for a list of its own."""
    if isinstance(source, list | tuple):
        source = f"[{', '.join(parse(item, where).text for item in source)}]"
    return parse(source, where)


def constant(value: Any, where: str, scope: Scope) -> float | list[float]:
    """A number or a vector of them, which may be an expression in the params."""
    if isinstance(value, list | tuple) or (isinstance(value, np.ndarray) and value.ndim):
        if not 0 < len(value) <= MAX_SIZE or any(
            isinstance(item, list | tuple | np.ndarray) for item in value
        ):
            raise SimlabError(f"{where}={shorten(value)} is not a vector; give 1 to {MAX_SIZE:,} numbers")
        return [x for item in value for x in entries_of(constant(item, where, scope))]
    if not isinstance(value, str) or (value.isidentifier() and value not in scope.vectors):
        return number(value, where, scope.numbers)
    expander = Expander(scope, parse(value, where))
    found = expander.expand()
    numbers = expander.numbers(entries_of(found), expander.source.tree)
    return numbers if isinstance(found, list) else numbers[0]


def stored(value: Any, found: float | list[float]) -> Any:
    """A constant as a store keeps it. A vector stays an expression, which is shorter than its entries."""
    return parse(value, "").text if isinstance(found, list) and isinstance(value, str) else found


def read_params(given: Mapping[str, Any], scope: Scope, python: bool) -> dict[str, Any]:
    """Adds them to the scope. A Python function takes whole numbers, and all that is no number, as they are."""
    params: dict[str, Any] = {}
    for name, value in given.items():
        where = f"dgp.params.{check_name(name, 'dgp.params')}"
        try:
            found = constant(value, where, scope)
        except SimlabError:
            if not python or (isinstance(value, Real) and not isinstance(value, bool)):
                raise
            params[name] = value if isinstance(value, str | bool) else sealed(value)
            scope.numbers |= {name: value} if isinstance(value, bool) else {}
            continue
        if isinstance(found, list):
            scope.vectors[name] = [literal(x) for x in found]
            params[name] = sealed(value) if python else stored(value, found)
        else:
            params[name] = scope.numbers[name] = (
                int(value) if python and isinstance(value, Integral) else found
            )
    return params


def read_functions(given: Mapping[str, Any], scope: Scope, key_name: str = "dgp.functions") -> None:
    work: dict[str, tuple[int, int]] = {}  # the calls that one evaluation makes, and how deep they nest
    called: set[str] = set()
    for key, body in given.items():
        head = re.fullmatch(r"\s*([^()]*?)\s*(?:\((.*)\))?\s*", key)
        name = check_name(head[1] if head else key, key_name)
        where = f"{key_name}.{name}"
        if name in (*RESERVED, *RESERVED_DRAWS, *scope.written, *called):
            raise SimlabError(f"{where}: the function {name} exists already; choose another name")
        arguments = tuple(check_name(x, where) for x in split_names(head[2])) if head and head[2] else ()
        if callable(body):
            scope.written[name] = scope.functions[name] = Function(arguments or _positional(body), body)
            continue
        arguments, expression = arguments or ("x",), expression_of(body, where)
        _check_names(expression, name, arguments, scope)
        called.update(expression.calls)
        inner = [work[call] for call in expression.calls if call in work]
        work[name] = 1 + sum(calls for calls, _ in inner), 1 + max((depth for _, depth in inner), default=0)
        if work[name][0] > MAX_CALLS or work[name][1] > MAX_FUNCTION_DEPTH:
            limits = f"{MAX_CALLS:,} calls, nested {MAX_FUNCTION_DEPTH} deep"
            raise SimlabError(f"{where}: functions may make at most {limits}; simplify it")
        expander, scalar = Expander(scope, expression, [*arguments, *scope.estimated]), None
        with suppress(Mismatch):
            scalar = expander.expand({x: ast.Name(x) for x in arguments})
        if expander.used_vectors or scalar is None:
            scope.vectorial.add(name)
        if isinstance(scalar, ast.expr):
            body = expander.expression(scalar) if name in scope.vectorial else expression
            scope.functions[name] = function_of(arguments, body, scope)
        scope.written[name] = Function(arguments, expression)


def _check_names(body: Expression, name: str, arguments: Sequence[str], scope: Scope) -> None:
    """A function of vectors is expanded only where it is called."""
    functions = [x for x in (*scope.written, *FUNCTIONS, *Expander.own) if x != name]
    variables = [*arguments, *scope.names(), *scope.estimated]
    for call in body.calls:
        if call not in functions:
            raise unknown("function", call, functions, body.where)
    for variable in body.names:
        if variable not in (*variables, "pi", *body.lags):
            raise unknown("variable", variable, variables, body.where)


def function_of(arguments: Sequence[str], body: Expression, scope: Scope) -> Function:
    numbers = {name: np.float64(value) for name, value in scope.numbers.items()}
    used = {call: scope.functions[call] for call in body.calls if call in scope.functions}
    return Function(tuple(arguments), body, numbers, used)


def _positional(function: Any) -> tuple[str, ...]:
    if isinstance(function, np.ufunc):
        return ("x", "z")[: function.nin]
    parameters = signature(function).parameters.values()
    return tuple(parameter.name for parameter in parameters if parameter.default is parameter.empty)
