"""The forms that only a model may hold: integrals, means over an unknown law, and what follows from a function.

Each becomes a call whose name starts with @, which no user can write, and a bound variable a call without arguments.
"""

import ast
from collections.abc import Collection, Mapping
from copy import deepcopy
from dataclasses import replace

from ..errors import SimlabError, shorten, unknown
from .syntax import Expression
from .trees import callee

_USAGE = {
    "integral": "integral(expression, s, low, high), with s the variable of integration",
    "expect": "expect(expression, u, G), with u the unobserved variable and G a name for its law",
    "pdf": "pdf(f, y), with f under the role density",
    "cdf": "cdf(f, y), with f under the role density",
    "derivative": "derivative(h, x), with h an unknown function",
}
_MOST_NESTED = 2


def special(kind: str, *words: object) -> str:
    return " ".join(map(str, (f"@{kind}", *words)))


def is_special(name: str) -> bool:
    return name.startswith("@")


def lowered(expression: Expression, functions: Mapping[str, int], densities: Collection[str]) -> Expression:
    """`functions` holds each unknown function's number of arguments."""

    def call(name: str, *operands: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(name), list(operands), [])

    def lower(node: ast.AST, bound: Mapping[str, int], depth: int) -> ast.AST:
        if isinstance(node, ast.Name) and node.id in bound:
            return call(special("bound", bound[node.id]))
        if isinstance(node, ast.Call) and (name := callee(node)) in _USAGE and name not in functions:
            return form(node, name, bound, depth)
        for field, value in ast.iter_fields(node):
            if isinstance(value, list):
                setattr(node, field, [lower(item, bound, depth) for item in value])
            elif isinstance(value, ast.expr) and field != "func":
                setattr(node, field, lower(value, bound, depth))
        return node

    def form(node: ast.Call, name: str, bound: Mapping[str, int], depth: int) -> ast.AST:
        def inner(child: ast.expr, variable: str | None = None) -> ast.expr:
            found = (
                lower(child, {**bound, variable: depth}, depth + 1)
                if variable
                else lower(child, bound, depth)
            )
            assert isinstance(found, ast.expr)
            return found

        if depth >= _MOST_NESTED and name in ("integral", "expect"):
            raise SimlabError(
                f"{expression.where}: integrals are nested over {_MOST_NESTED} deep; simplify it"
            )
        match name, [] if node.keywords else node.args:
            case "integral", [body, ast.Name(id=variable), low, high]:
                return call(special(name, depth), inner(body, variable), inner(low), inner(high))
            case "expect", [body, ast.Name(id=variable), ast.Name(id=law)] if (
                law in densities or law not in functions
            ):
                return call(special(name, depth, law), inner(body, variable))
            case "pdf" | "cdf" | "derivative", [ast.Name(id=function), *arguments]:
                allowed = functions if name == "derivative" else densities
                if function not in allowed:
                    raise unknown(
                        "function" if name == "derivative" else "density", function, allowed, expression.where
                    )
                if len(arguments) == functions[function]:
                    return call(
                        function if name == "pdf" else special(name, function), *map(inner, arguments)
                    )
        raise SimlabError(
            f"{expression.where}: {shorten(ast.unparse(node))} has the wrong arguments; use {_USAGE[name]}"
        )

    if not (_USAGE.keys() - functions.keys()) & set(expression.calls):
        return expression
    tree = lower(deepcopy(expression.tree), {}, 0)
    assert isinstance(tree, ast.expr)
    return replace(expression, tree=tree)
