"""The operators and functions of the expression language."""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from . import student


def _power(base: Any, exponent: Any) -> Any:
    """Small whole powers are products, which are many times faster than `pow`."""
    if np.ndim(exponent) == 0 and isinstance(base, np.ndarray) and exponent in (3, 4, 5, 6):
        square = base * base
        return square * (base if exponent == 3 else square if exponent == 4 else _power(base, exponent - 2))
    return base**exponent


def _decay(x: Any) -> Any:
    """``exp(-|x|)``, in a new array. A logit's search spends its time here, so this and its users work in place."""
    values = np.abs(x, out=np.empty(np.shape(x)))
    np.negative(values, out=values)
    return np.exp(values, out=values)


def _softplus(x: Any) -> Any:
    """``log(1 + exp(x))`` without overflow, and several times faster than `np.logaddexp`."""
    values = _decay(x)
    np.log1p(values, out=values)
    values += np.maximum(x, 0.0)
    return values[()]


def _logistic_pdf(x: Any) -> Any:
    """``exp(x) / (1 + exp(x))^2``. It is even, so it is taken on the side that cannot overflow."""
    values = _decay(x)
    values /= (1 + values) ** 2
    return values[()]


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
RESERVED = tuple(FUNCTIONS)
"""A user's function may hide any function but these, so that new ones break no DGP."""

FUNCTIONS |= {
    "expm1": lambda x: np.expm1(x),
    "softplus": _softplus,
    "logaddexp": lambda a, b: np.logaddexp(a, b),
    "logistic_pdf": _logistic_pdf,
    "logit": lambda p: special.logit(p),
    "sinh": lambda x: np.sinh(x),
    "cosh": lambda x: np.cosh(x),
    "arcsin": lambda x: np.arcsin(x),
    "arccos": lambda x: np.arccos(x),
    "arcsinh": lambda x: np.arcsinh(x),
    "arccosh": lambda x: np.arccosh(x),
    "arctanh": lambda x: np.arctanh(x),
    "erf": lambda x: special.erf(x),
    "erfc": lambda x: special.erfc(x),
    "lgamma": lambda x: special.gammaln(x),
    "lbeta": lambda a, b: special.betaln(a, b),
    "digamma": lambda x: special.digamma(x),
    "polygamma": lambda order, x: special.polygamma(order, np.positive(x)) + np.where(order % 1, np.nan, 0),
    "normppf": lambda p: special.ndtri(p),
    "lognormcdf": lambda x: special.log_ndtr(x),
    "invmills": lambda x: np.sqrt(2 / np.pi) / special.erfcx(-x / np.sqrt(2)),
    "tpdf": lambda x, df: np.exp(student.log_density(x, df)),
    "logtpdf": lambda x, df: student.log_density(x, df),
    "tcdf": lambda x, df: special.stdtr(df, x),
    "tppf": lambda p, df: student.quantile(p, df),
    "tcdf_df": lambda x, df: student.cdf_in_df(x, df, 1),
    "tcdf_df2": lambda x, df: student.cdf_in_df(x, df, 2),
}

# The log t density's derivatives at a: in a, and the first and second in its degrees of freedom b.
_T_SLOPE = "(-(b + 1) * a / (b + a * a))"
_T_SCORE = "((digamma((b + 1) / 2) - digamma(b / 2) - log1p(a * a / b) + (a * a - 1) / (b + a * a)) / 2)"
_T_BEND = (
    "((polygamma(1, (b + 1) / 2) - polygamma(1, b / 2)) / 4"
    " + (a * a / b - (a * a - 1) / (b + a * a)) / (2 * (b + a * a)))"
)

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
    "logistic": "logistic_pdf(a) * da",
    "logistic_pdf": "-f * tanh(a / 2) * da",
    "normcdf": "normpdf(a) * da",
    "normpdf": "-a * f * da",
    "norminv": "da / normpdf(f)",
    "min": "where(a <= b, da, db)",
    "max": "where(a >= b, da, db)",
    "where": "where(a, db, dc)",
    "expm1": "exp(a) * da",
    "softplus": "logistic(a) * da",
    "logaddexp": "logistic(a - b) * da + logistic(b - a) * db",
    "logit": "da / (a * (1 - a))",
    "sinh": "cosh(a) * da",
    "cosh": "sinh(a) * da",
    "arcsin": "da / sqrt((1 - a) * (1 + a))",
    "arccos": "-da / sqrt((1 - a) * (1 + a))",
    "arcsinh": "da / sqrt(a * a + 1)",
    "arccosh": "da / sqrt((a - 1) * (a + 1))",
    "arctanh": "da / ((1 - a) * (1 + a))",
    "erf": f"{2 / np.pi**0.5} * exp(-a * a) * da",
    "erfc": f"-{2 / np.pi**0.5} * exp(-a * a) * da",
    "lgamma": "digamma(a) * da",
    "lbeta": "digamma(a) * da + digamma(b) * db - digamma(a + b) * (da + db)",
    "digamma": "polygamma(1, a) * da",
    "polygamma": "polygamma(a + 1, b) * db",
    "normppf": "da / normpdf(f)",
    "lognormcdf": "invmills(a) * da",
    "invmills": "-f * (a + f) * da",
    "logtpdf": f"{_T_SLOPE} * da + {_T_SCORE} * db",
    "tpdf": f"f * ({_T_SLOPE} * da + {_T_SCORE} * db)",
    "tcdf": "tpdf(a, b) * da + tcdf_df(a, b) * db",
    "tppf": "(da - tcdf_df(f, b) * db) / tpdf(f, b)",
    "tcdf_df": f"tpdf(a, b) * {_T_SCORE} * da + tcdf_df2(a, b) * db",
    "tcdf_df2": f"tpdf(a, b) * ({_T_SCORE} ** 2 + {_T_BEND}) * da + sqrt(-1) * db",  # a third is not known
}
