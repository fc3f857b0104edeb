"""Whether an expression is a polynomial in one of its variables, and with which coefficients.

The expression is evaluated with a `_Polynomial` in place of that variable. Sums, products and whole powers carry
the coefficients along, and any other operation on it raises TypeError. The estimators of conditional moments use
this to find the exact minimiser of a criterion in one parameter.
"""

from itertools import zip_longest
from typing import Any

import numpy as np

from .syntax import Expression
from .trees import Scope

MAX_DEGREE = 6


def coefficients(expression: Expression, name: str, variables: Scope) -> tuple[Any, ...] | None:
    """Return the coefficients of the powers of `name`, lowest first, as numbers or arrays like the `variables`.

    The result is None if the expression does not hold `name`, or is no polynomial in it of at most `MAX_DEGREE`.
    """
    try:
        value = expression({**variables, name: _Polynomial(0.0, 1.0)})
    except TypeError:
        return None
    return value.coefs if isinstance(value, _Polynomial) else None


class _Polynomial:
    """A polynomial with these coefficients, lowest first, which may be arrays."""

    __array_ufunc__ = None  # makes NumPy's operators defer to this class, and its functions refuse it

    def __init__(self, *coefs: Any) -> None:
        if len(coefs) > MAX_DEGREE + 1:
            raise TypeError
        self.coefs = coefs

    def __add__(self, other: Any) -> "_Polynomial":
        pairs = zip_longest(self.coefs, _coefs_of(other), fillvalue=0.0)
        return _Polynomial(*(a + b for a, b in pairs))

    def __mul__(self, other: Any) -> "_Polynomial":
        other_coefs = _coefs_of(other)
        product: list[Any] = [0.0] * (len(self.coefs) + len(other_coefs) - 1)
        for i, a in enumerate(self.coefs):
            for j, b in enumerate(other_coefs):
                product[i + j] = product[i + j] + a * b
        return _Polynomial(*product)

    def __pow__(self, exponent: Any) -> "_Polynomial":
        if np.ndim(exponent) or exponent not in range(1, MAX_DEGREE + 1):
            raise TypeError
        return self if exponent == 1 else self * self ** (exponent - 1)

    def __neg__(self) -> "_Polynomial":
        return self * -1.0

    def __sub__(self, other: Any) -> "_Polynomial":
        return self + -other

    def __rsub__(self, other: Any) -> "_Polynomial":
        return -self + other

    def __truediv__(self, other: Any) -> "_Polynomial":
        return self * (1 / other)

    __radd__ = __add__
    __rmul__ = __mul__

    # Python would answer these two for any object, and so let a comparison pass for a constant.

    def __eq__(self, other: object) -> bool:
        raise TypeError

    def __bool__(self) -> bool:
        raise TypeError


def _coefs_of(operand: Any) -> tuple[Any, ...]:
    """The coefficients of a polynomial, or of a number or an array taken as one of degree 0."""
    return operand.coefs if isinstance(operand, _Polynomial) else (operand,)
