"""Walking and interpreting an expression's tree. Nothing here reaches `eval`."""

import ast
from collections.abc import Iterator, Mapping
from functools import reduce
from typing import Any

import numpy as np

from .functions import OPERATORS

Scope = Mapping[str, Any]
PI = np.float64(np.pi)  # unless a variable has that name


def callee(call: ast.Call) -> str:
    assert isinstance(call.func, ast.Name)
    return call.func.id


def walk(node: ast.AST) -> Iterator[ast.AST]:
    """Every node but the names of called functions."""
    yield node
    for child in ast.iter_child_nodes(node):
        if child is not getattr(node, "func", None):
            yield from walk(child)


def evaluate(node: ast.expr, variables: Scope, functions: Scope) -> Any:
    def value(child: ast.expr) -> Any:
        return evaluate(child, variables, functions)

    match node:
        case ast.Name(id=name):
            return variables.get(name, PI) if name == "pi" else variables[name]
        case ast.Constant(value=int(number) | float(number)):
            return np.float64(number)  # so that overflow gives inf at once, and never a huge integer
        case ast.BinOp():
            return OPERATORS[type(node.op)](value(node.left), value(node.right))
        case ast.Call():
            keywords = {str(argument.arg): value(argument.value) for argument in node.keywords}
            return functions[callee(node)](*map(value, node.args), **keywords)
        case ast.UnaryOp():
            return OPERATORS[type(node.op)](value(node.operand))
        case ast.BoolOp():
            return reduce(OPERATORS[type(node.op)], map(value, node.values))
        case ast.Compare():
            sides = [value(side) for side in (node.left, *node.comparators)]
            return reduce(
                np.multiply, (OPERATORS[type(op)](*sides[j : j + 2]) for j, op in enumerate(node.ops))
            )
    raise TypeError(f"{ast.unparse(node)} has a vector that is not written out")
