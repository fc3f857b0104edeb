"""Finding out, by evaluating it, whether an expression is a polynomial in one of its variables."""

from itertools import zip_longest
from typing import Any

import numpy as np

from .syntax import Expression, Scope

MAX_DEGREE = 6


class _Polynomial:
    """Coefficients, lowest first. Whatever is not a sum, product or whole power raises TypeError."""

    __array_ufunc__ = None  # makes NumPy defer to the reflected operators, and its functions refuse

    def __init__(self, *coefs: Any) -> None:
        if len(coefs) > MAX_DEGREE + 1:
            raise TypeError
        self.coefs = coefs

    def __add__(self, other: Any) -> "_Polynomial":
        pairs = zip_longest(self.coefs, getattr(other, "coefs", (other,)), fillvalue=0.0)
        return _Polynomial(*(a + b for a, b in pairs))

    def __mul__(self, other: Any) -> "_Polynomial":
        others = getattr(other, "coefs", (other,))
        coefs: list[Any] = [0.0] * (len(self.coefs) + len(others) - 1)
        for i, a in enumerate(self.coefs):
            for j, b in enumerate(others):
                coefs[i + j] = coefs[i + j] + a * b
        return _Polynomial(*coefs)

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

    def __eq__(self, other: object) -> bool:
        raise TypeError

    def __bool__(self) -> bool:
        raise TypeError

    __radd__, __rmul__ = __add__, __mul__


def coefficients(expression: Expression, name: str, variables: Scope) -> tuple[Any, ...] | None:
    """The coefficients of the powers of `name`, lowest first, or None if it is no such polynomial."""
    try:
        return getattr(expression({**variables, name: _Polynomial(0.0, 1.0)}), "coefs", None)
    except TypeError:
        return None
