"""The operators and functions of the expression language, each with its derivative.

There are three tables. `OPERATORS` and `FUNCTIONS` give values, entry by entry on arrays. `DIFFERENTIALS` gives
the derivative of each as an expression of the same language, so that `graph` can differentiate it again.

A new function needs a line in `FUNCTIONS` and one in `DIFFERENTIALS`. Without the second it counts as a step
function, whose derivative is zero.
"""

import ast
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

# Operators


def _power(base: Any, exponent: Any) -> Any:
    """``base ** exponent``. Small whole powers of an array are products, which are many times faster than `pow`.

    The two round differently, so the samples of a DGP with ``x**3`` depend on this in their last digit.
    """
    if np.ndim(exponent) != 0 or not isinstance(base, np.ndarray) or exponent not in (3, 4, 5, 6):
        return base**exponent
    square = base * base
    if exponent == 3:
        return square * base
    if exponent == 4:
        return square * square
    return square * _power(base, exponent - 2)


def _indicator(relation: Callable[..., Any]) -> Callable[..., Any]:
    """The function that is 1 where a relation holds, 0 where it does not, and NaN where an operand is NaN."""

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


# The logistic law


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


# Student's t law

# A double exponential rule for integrals over (0, inf), which reaches far enough for df above 0.1.
_TAIL_STEP = 1 / 16
_TAIL_GRID = np.arange(-4, 5.8, _TAIL_STEP)
_TAIL_NODES = np.exp(np.pi / 2 * np.sinh(_TAIL_GRID))
_TAIL_WEIGHTS = _TAIL_STEP * np.pi / 2 * np.cosh(_TAIL_GRID) * _TAIL_NODES


def _t_log_density(x: Any, df: Any) -> Any:
    """The logarithm of the t density. `poch` is its ratio of gamma functions, which keeps its digits at large df."""
    return np.log(special.poch(df / 2, 0.5) / np.sqrt(np.pi * df)) - (df + 1) / 2 * np.log1p(x * x / df)


def _t_quantile(p: Any, df: Any) -> Any:
    """SciPy's t quantile with one Newton step, since older versions of SciPy give only half the digits."""
    tail = np.minimum(p, 1 - p)
    x = special.stdtrit(df, tail)
    with np.errstate(all="ignore"):
        step = (special.stdtr(df, x) - tail) / np.exp(_t_log_density(x, df))
        refined = np.where(np.isfinite(step), x - step, x)
        return np.abs(refined) * np.sign(p - 0.5)


def _t_cdf_in_df(x: Any, df: Any, order: int) -> Any:
    """The first or second derivative of the t distribution function in `df`, which has no closed form.

    With f the density and s = d log f / d df, the derivatives of f are f s and f (s^2 + ds / d df). Each is
    integrated over the tail beyond |x|, and the law's symmetry gives the sign.
    """
    start = np.abs(x)
    tail_scale = (df + x * x) / ((df + 1) * (start + 1))  # the distance over which the density falls off
    digammas = special.digamma((df + 1) / 2) - special.digamma(df / 2)
    trigammas = (special.polygamma(1, (df + 1) / 2) - special.polygamma(1, df / 2)) / 4
    total = 0.0
    for node, weight in zip(_TAIL_NODES, _TAIL_WEIGHTS, strict=True):
        point = start + tail_scale * node
        square = point * point
        ratio = (square - 1) / (df + square)
        score = (digammas - np.log1p(square / df) + ratio) / 2
        factor = score if order == 1 else score**2 + trigammas + (square / df - ratio) / (2 * (df + square))
        total = total + weight * factor * np.exp(_t_log_density(point, df))
    return -np.sign(x) * tail_scale * total


# Functions. They are lambdas so that each has a signature to check calls against, without NumPy's `out`.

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
"""The names that a user's function cannot take. It may hide those below, so add new ones there and break no DGP."""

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
    "tpdf": lambda x, df: np.exp(_t_log_density(x, df)),
    "logtpdf": lambda x, df: _t_log_density(x, df),
    "tcdf": lambda x, df: special.stdtr(df, x),
    "tppf": lambda p, df: _t_quantile(p, df),
    "tcdf_df": lambda x, df: _t_cdf_in_df(x, df, 1),
    "tcdf_df2": lambda x, df: _t_cdf_in_df(x, df, 2),
}

# Derivatives

# Those of the log t density at a: in a, and the first and second in its degrees of freedom b.
_T_SLOPE = "(-(b + 1) * a / (b + a * a))"
_T_SCORE = "((digamma((b + 1) / 2) - digamma(b / 2) - log1p(a * a / b) + (a * a - 1) / (b + a * a)) / 2)"
_T_CURVATURE = (
    "((polygamma(1, (b + 1) / 2) - polygamma(1, b / 2)) / 4"
    " + (a * a / b - (a * a - 1) / (b + a * a)) / (2 * (b + a * a)))"
)

# The differential of each operation: how its value f moves when its operands a, b and c move by da, db and dc.
# Whatever is not listed is a step function.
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
    "tcdf_df2": f"tpdf(a, b) * ({_T_SCORE} ** 2 + {_T_CURVATURE}) * da + sqrt(-1) * db",  # NaN for a third in df
}
