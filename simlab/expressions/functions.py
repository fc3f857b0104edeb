"""The operators and functions of the expression language."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special


def _power(base: Any, exponent: Any) -> Any:
    """Small whole powers are products, which are many times faster than `pow`."""
    if np.ndim(exponent) == 0 and isinstance(base, np.ndarray) and exponent in (3, 4, 5, 6):
        square = base * base
        return square * (base if exponent == 3 else square if exponent == 4 else _power(base, exponent - 2))
    return base**exponent


def _indicator(relation: Callable[..., Any]) -> Callable[..., Any]:
    """1 where the relation holds and 0 where not; an undefined operand stays undefined."""

    def apply(*operands: Any) -> Any:
        result = relation(*operands) * 1.0
        for operand in map(np.asarray, operands):
            if operand.dtype.kind == "f" and np.isnan(operand).any():
                result = np.where(np.isnan(operand), np.nan, result)
        return result

    return apply


OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: lambda x: x,
    ast.Not: _indicator(np.logical_not),
    ast.And: _indicator(np.logical_and),
    ast.Or: _indicator(np.logical_or),
    ast.Lt: _indicator(operator.lt),
    ast.LtE: _indicator(operator.le),
    ast.Gt: _indicator(operator.gt),
    ast.GtE: _indicator(operator.ge),
    ast.Eq: _indicator(operator.eq),
    ast.NotEq: _indicator(operator.ne),
}

# Lambdas, so that each has a signature to check calls against and hides NumPy's `out` argument.
FUNCTIONS: dict[str, Callable[..., Any]] = {
    "exp": lambda x: np.exp(x),
    "log": lambda x: np.log(x),
    "log1p": lambda x: np.log1p(x),
    "sqrt": lambda x: np.sqrt(x),
    "abs": lambda x: np.abs(x),
    "sign": lambda x: np.sign(x),
    "sin": lambda x: np.sin(x),
    "cos": lambda x: np.cos(x),
    "tan": lambda x: np.tan(x),
    "tanh": lambda x: np.tanh(x),
    "arctan": lambda x: np.arctan(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
    "normcdf": lambda x: special.ndtr(x),
    "normpdf": lambda x: np.exp(-x * x / 2) / np.sqrt(2 * np.pi),
    "norminv": lambda p: special.ndtri(p),
    "floor": lambda x: np.floor(np.round(x, 12)),  # so that floor(1000 ** (1 / 3)) is 10
    "ceil": lambda x: np.ceil(np.round(x, 12)),
    "round": lambda x: np.floor(x + 0.5),
    "min": lambda a, b: np.minimum(a, b),
    "max": lambda a, b: np.maximum(a, b),
    "where": lambda condition, a, b: np.where(np.isnan(condition), np.nan, np.where(condition, a, b)),
}

# How an operation's value f moves with its operands a, b and c. Whatever is not listed is a step function.
DIFFERENTIALS: dict[str | type, str] = {
    ast.Add: "da + db",
    ast.Sub: "da - db",
    ast.Mult: "da * b + a * db",
    ast.Div: "(da - f * db) / b",
    ast.Mod: "da - (a // b) * db",
    ast.Pow: "b * a ** (b - 1) * da + f * log(a + (a == 0)) * db",
    ast.USub: "-da",
    ast.UAdd: "da",
    "exp": "f * da",
    "log": "da / a",
    "log1p": "da / (1 + a)",
    "sqrt": "da / (2 * f)",
    "abs": "sign(a) * da",
    "sin": "cos(a) * da",
    "cos": "-sin(a) * da",
    "tan": "(1 + f * f) * da",
    "tanh": "(1 - f * f) * da",
    "arctan": "da / (1 + a * a)",
    "logistic": "f * logistic(-a) * da",
    "normcdf": "normpdf(a) * da",
    "normpdf": "-a * f * da",
    "norminv": "da / normpdf(f)",
    "min": "where(a <= b, da, db)",
    "max": "where(a >= b, da, db)",
    "where": "where(a, db, dc)",
}
