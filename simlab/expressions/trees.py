"""Walking, rewriting and evaluating the syntax tree of an expression.

A tree is made of the nodes of Python's `ast` module, and holds only those that the whitelist in `syntax` lets
through. Parsed trees are cached and shared, so a rewrite builds new nodes and never changes one in place.
"""

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np

from .functions import OPERATORS

Scope = Mapping[str, Any]
"""Variables or functions, by their names."""

PI = np.float64(np.pi)  # the value of `pi`, unless a variable has that name


def evaluate(node: ast.expr, variables: Scope, functions: Scope) -> Any:
    """Return the value of a tree, whose variables are numbers or arrays that broadcast together.

    Operands are evaluated from left to right, but a call's named arguments before its others. In a DGP this order
    decides which draw gets which random numbers, so it must not change.
    """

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
            keywords = {str(keyword.arg): value(keyword.value) for keyword in node.keywords}
            return functions[callee(node)](*map(value, node.args), **keywords)
        case ast.UnaryOp():
            return OPERATORS[type(node.op)](value(node.operand))
        case ast.BoolOp():
            return reduce(OPERATORS[type(node.op)], map(value, node.values))
        case ast.Compare():  # a < b < c is (a < b) * (b < c)
            sides = [value(side) for side in (node.left, *node.comparators)]
            relations = [OPERATORS[type(relation)] for relation in node.ops]
            indicators = [holds(*pair) for holds, pair in zip(relations, pairwise(sides), strict=True)]
            return reduce(np.multiply, indicators)
    raise TypeError(f"{ast.unparse(node)} has a vector that is not written out")


def walk(node: ast.AST) -> Iterator[ast.AST]:
    """Yield a node and all below it, but for the names of called functions: each `ast.Name` is a variable."""
    yield node
    for child in ast.iter_child_nodes(node):
        if child is not getattr(node, "func", None):
            yield from walk(child)


def names_in(tree: ast.AST) -> set[str]:
    """Return the names of the variables that a tree reads."""
    return {node.id for node in walk(tree) if isinstance(node, ast.Name)}


def callee(call: ast.Call) -> str:
    """Return the name of the function that a node calls."""
    assert isinstance(call.func, ast.Name)
    return call.func.id


def call_arguments(call: ast.Call) -> list[ast.expr]:
    """Return all the arguments of a call: the unnamed ones, and then the named."""
    return [*call.args, *(keyword.value for keyword in call.keywords)]


def call_node(name: str, *arguments: ast.expr, **keywords: ast.expr) -> ast.Call:
    """Return the tree of ``name(*arguments, **keywords)``."""
    return ast.Call(ast.Name(name), list(arguments), [ast.keyword(*pair) for pair in keywords.items()])


def literal(number: float) -> ast.expr:
    """Return the tree of a number. A negative one is a negation, as it would be if it were parsed."""
    if number < 0:
        return ast.UnaryOp(ast.USub(), ast.Constant(-number))
    return ast.Constant(number)


def with_operands(node: ast.expr, change: Callable[[ast.expr], ast.expr]) -> ast.expr:
    """Return a copy of a scalar node, with `change` applied to each of its operands from left to right."""
    match node:
        case ast.BinOp():
            return ast.BinOp(change(node.left), node.op, change(node.right))
        case ast.UnaryOp():
            return ast.UnaryOp(node.op, change(node.operand))
        case ast.BoolOp():
            return ast.BoolOp(node.op, list(map(change, node.values)))
        case ast.Compare():
            return ast.Compare(change(node.left), node.ops, list(map(change, node.comparators)))
        case ast.Call():
            arguments = list(map(change, node.args))
            keywords = [ast.keyword(keyword.arg, change(keyword.value)) for keyword in node.keywords]
            return ast.Call(node.func, arguments, keywords)
    return node


def substitute(tree: ast.expr, replacements: Mapping[str, ast.expr]) -> ast.expr:
    """Return a copy of a scalar tree, with other trees in place of some of its variables."""
    if isinstance(tree, ast.Name):
        return replacements.get(tree.id, tree)
    return with_operands(tree, lambda operand: substitute(operand, replacements))
