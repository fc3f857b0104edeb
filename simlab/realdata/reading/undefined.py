"""Calculations that have no finite value in some rows of the data, as the log of a zero has none.

In a role such a row is an error. For a written model, `refuse_undefined` raises it before any solver fails obscurely.
In ``where`` it gets a note. All take their words from `why_undefined`.
"""

import ast
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...errors import SimlabError, shorten
from ...expressions import FUNCTIONS, Expression
from ...expressions.trees import callee, evaluate, walk
from ...fields import Array
from .column import Mask

_FINITE_AT_INFINITY = ("min", "max", "exp", "normcdf", "logistic", "tanh", "arctan", "sign")


def why_undefined(node: ast.expr, operands: Sequence[Any], rows: Mask, place: str) -> str:
    """Say why a call or an operation fails in the `rows`, the first of which is at `place` in the file."""
    values = [float(np.broadcast_to(operand, rows.shape)[rows.argmax()]) for operand in operands]
    function = _function_name(node)
    divides = isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div | ast.FloorDiv | ast.Mod)
    if function == "log":
        cause = "takes the log of zero" if values[0] == 0 else "takes the log of a negative number"
    elif function == "sqrt":
        cause = "takes the root of a negative number"
    elif divides and values[1] == 0:
        cause = "divides by zero"
    else:
        cause = "has no finite value at " + " and ".join(f"{value:g}" for value in values)
    if rows.sum() == 1:
        return f"{cause} in {place}"
    return f"{cause} in {place}, the first of {rows.sum():,} that fail"


def refuse_undefined(
    expression: Expression, known: Mapping[str, Array | float], n: int, place: Callable[[int], str]
) -> None:
    """Refuse a written model if the data alone make a part of it undefined.

    Parameters
    ----------
    known
        The ``(n,)`` variables and the constants, by name.
    place
        Says where the row at a position is in the file.
    """
    with np.errstate(all="ignore"):
        _Search(expression, known, place).visit(expression.tree, np.ones(n, bool), allow_infinite=False)


@dataclass(frozen=True)
class _Search:
    """A walk down an expression, to the innermost part that is undefined in a row which uses it."""

    expression: Expression
    known: Mapping[str, Array | float]
    place: Callable[[int], str]

    def visit(self, node: ast.expr, rows: Mask, allow_infinite: bool) -> None:
        """Check a node in the `rows` that use its value. An infinite value is harmless in max(b, log(z)), say."""
        values = self.values(node)
        if values is not None:
            rows = rows & (np.isnan(values) if allow_infinite else ~np.isfinite(values))
        if not rows.any():
            return

        function = _function_name(node)
        if isinstance(node, ast.Call) and function == "where" and not node.keywords:
            self.visit_branches(node, rows, allow_infinite)
        elif values is None:
            bounds_its_operands = function in _FINITE_AT_INFINITY or isinstance(node, ast.Compare)
            for operand in _operands(node):
                self.visit(operand, rows, allow_infinite or bounds_its_operands)
        else:
            for operand in _operands(node):
                self.visit(operand, rows, allow_infinite=False)
            raise self.error(node, rows)  # No operand is at fault, so the node itself is.

    def visit_branches(self, call: ast.Call, rows: Mask, allow_infinite: bool) -> None:
        """Check each branch of where(condition, a, b) in the rows that take it."""
        condition, if_true, if_false = call.args
        self.visit(condition, rows, allow_infinite=True)
        holds = self.values(condition)
        if holds is not None:
            self.visit(if_true, rows & (holds != 0), allow_infinite)
            self.visit(if_false, rows & (holds == 0), allow_infinite)

    def values(self, node: ast.expr) -> Array | None:
        """Return the values of a node, or None if they depend on something that is estimated."""
        for part in walk(node):
            if isinstance(part, ast.Name) and part.id not in self.known:
                return None
            if isinstance(part, ast.Call):
                function = callee(part)
                if function in self.expression.unknowns or function not in FUNCTIONS:
                    return None
        return np.asarray(evaluate(node, self.known, FUNCTIONS))

    def error(self, node: ast.expr, rows: Mask) -> SimlabError:
        operands = [self.values(operand) for operand in _operands(node)]
        cause = why_undefined(node, operands, rows, self.place(int(rows.argmax())))
        return SimlabError(
            f"{self.expression.where}: {shorten(ast.unparse(node))} {cause}; "
            f"change the model, or leave those rows out with {selection(node)}"
        )


def selection(node: ast.expr, spell: Callable[[ast.expr], str] = ast.unparse) -> str:
    """Return the setting that would keep only the rows in which a node is defined, as far as it is evident."""
    operands = [spell(operand) for operand in _operands(node)]
    if _function_name(node) == "log":
        return f'"where={operands[0]} > 0"'
    if _function_name(node) == "sqrt":
        return f'"where={operands[0]} >= 0"'
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
        return f'"where={operands[1]} != 0"'
    return "where="


def _function_name(node: ast.expr) -> str:
    return callee(node) if isinstance(node, ast.Call) else ""


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]
