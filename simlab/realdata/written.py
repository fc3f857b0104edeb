"""The parts of a written model that the data alone make undefined, such as the log of a zero."""

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..core.roles import Roles
from ..errors import SimlabError, shorten
from ..expressions import FUNCTIONS, Expression
from ..expressions.trees import callee, evaluate, walk
from ..fields import Array
from .reading.column import Mask
from .reading.undefined import complaint

_BOUNDING = (
    "min",
    "max",
    "exp",
    "normcdf",
    "logistic",
    "tanh",
    "arctan",
    "sign",
)  # may be finite at infinity


def refuse_undefined(roles: Roles, data: Mapping[str, Array], place: Callable[[int], str]) -> None:
    """`data` holds ``(n,)`` columns, and `place` says where a row is in the file."""
    rows = np.ones(len(next(iter(data.values()))), bool)
    with np.errstate(all="ignore"):
        for expression in roles.written:
            _Check(expression, {**roles.constants, **data}, place).visit(expression.tree, rows, bounded=False)


def _operands(node: ast.expr) -> list[ast.expr]:
    if isinstance(node, ast.Call):
        return [*node.args, *(keyword.value for keyword in node.keywords)]
    return [child for child in ast.iter_child_nodes(node) if isinstance(child, ast.expr)]


@dataclass(frozen=True)
class _Check:
    expression: Expression
    known: Mapping[str, Array | float]
    place: Callable[[int], str]

    def values(self, node: ast.expr) -> Array | None:
        """None if it depends on something that is estimated."""
        for part in walk(node):
            if isinstance(part, ast.Name) and part.id not in self.known:
                return None
            if isinstance(part, ast.Call) and (
                callee(part) in self.expression.unknowns or callee(part) not in FUNCTIONS
            ):
                return None
        return np.asarray(evaluate(node, self.known, FUNCTIONS))

    def visit(self, node: ast.expr, rows: Mask, bounded: bool) -> None:
        """Only the `rows` use the node's value. An infinite one does no harm if it is `bounded` later."""
        values, operands = self.values(node), _operands(node)
        if values is not None:
            rows = rows & (np.isnan(values) if bounded else ~np.isfinite(values))
        if not rows.any():
            return
        name = callee(node) if isinstance(node, ast.Call) else ""
        if isinstance(node, ast.Call) and name == "where" and not node.keywords:
            self.visit(operands[0], rows, bounded=True)
            condition = self.values(operands[0])
            if condition is not None:
                self.visit(operands[1], rows & (condition != 0), bounded)
                self.visit(operands[2], rows & (condition == 0), bounded)
            return
        if values is None:
            bounded = bounded or name in _BOUNDING or isinstance(node, ast.Compare)
        for operand in operands:
            self.visit(operand, rows, bounded and values is None)
        if values is not None:
            raise self.error(node, rows)

    def error(self, node: ast.expr, rows: Mask) -> SimlabError:
        operands = _operands(node)
        cause = complaint(node, [self.values(x) for x in operands], rows, self.place(int(rows.argmax())))
        if isinstance(node, ast.Call) and callee(node) in ("log", "sqrt"):
            condition = f"{ast.unparse(operands[0])} {'>' if callee(node) == 'log' else '>='} 0"
        elif isinstance(node, ast.BinOp) and isinstance(node.op, ast.Div):
            condition = f"{ast.unparse(node.right)} != 0"
        else:
            condition = ""
        selection = f'"where={condition}"' if condition else "where="
        return SimlabError(
            f"{self.expression.where}: {shorten(ast.unparse(node))} {cause}; "
            f"change the model, or leave those rows out with {selection}"
        )
