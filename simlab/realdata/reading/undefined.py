"""Why a calculation on the data has no finite value, as the log of a zero has none."""

import ast
from collections.abc import Sequence
from typing import Any

import numpy as np

from ...expressions.trees import callee
from .column import Mask


def complaint(node: ast.expr, operands: Sequence[Any], rows: Mask, place: str) -> str:
    """Of a call or an operation that fails in the `rows`, the first of which is at `place`."""
    values = [float(np.broadcast_to(operand, rows.shape)[rows.argmax()]) for operand in operands]
    name = callee(node) if isinstance(node, ast.Call) else ""
    if name == "log":
        cause = f"takes the log of {'zero' if values[0] == 0 else 'a negative number'}"
    elif name == "sqrt":
        cause = "takes the root of a negative number"
    elif (
        isinstance(node, ast.BinOp)
        and isinstance(node.op, ast.Div | ast.FloorDiv | ast.Mod)
        and not values[1]
    ):
        cause = "divides by zero"
    else:
        cause = f"has no finite value at {' and '.join(f'{value:g}' for value in values)}"
    return (
        f"{cause} in {place}"
        if rows.sum() == 1
        else f"{cause} in {place}, the first of {rows.sum():,} that fail"
    )
