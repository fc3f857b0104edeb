"""Test statistics, and the laws that they are compared with."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import special

from ...fields import Array
from . import fixed_b

Side = Literal["two_sided", "greater", "less"]  # the alternative: where the target lies, beside its null
SIGNS: dict[Side, int] = {"two_sided": 0, "greater": 1, "less": -1}  # the `side` that functions take


@dataclass(frozen=True)
class Statistic:
    """A statistic in each replication, ``(R,)``. The fields that are given decide its law, and are stored columns.

    ======================  ===================================================================
    Beside `value`          Law
    ======================  ===================================================================
    nothing                 A signed t ratio: standard normal
    `terms` = M             A signed t ratio: Student's t with M degrees of freedom
    `df`                    A quadratic form: chi-square
    `df`, `terms` = M       Hotelling's: ``(M - df + 1) / (M df) value`` is F(df, M - df + 1)
    `df`, `denominator`     ``value / df`` is F(df, denominator)
    `pvalue`                None is needed, as in a bootstrap test
    `terms`, `kernel`       That kernel's fixed-b law, with `terms` equivalent degrees of freedom
    ======================  ===================================================================
    """

    value: Array
    df: Array | int | None = None
    terms: Array | None = None
    pvalue: Array | None = None
    denominator: Array | None = None
    kernel: str | None = None

    def pvalues(self) -> Array:
        """Return the p-values. That of a t ratio is two-sided."""
        if self.pvalue is not None:
            return self.pvalue
        if self.kernel and self.terms is not None:
            wald, p = (self.value**2, 1) if self.df is None else (self.value, self.df)
            return fixed_b.pvalues(self.kernel, self.terms, wald, p)
        if self.df is None:
            lower_tail = -np.abs(self.value)
            if self.terms is None:
                return 2 * special.ndtr(lower_tail)
            return 2 * special.stdtr(self.terms, lower_tail)
        value = np.maximum(self.value, 0)
        if self.denominator is not None:
            return special.fdtrc(self.df, self.denominator, value / self.df)
        if self.terms is None:
            return special.chdtrc(self.df, value)
        denominator = self.terms - self.df + 1
        return special.fdtrc(self.df, denominator, value * denominator / (self.terms * self.df))

    def pvalues_towards(self, side: int) -> Array:
        """Return the p-values, of which those of a t ratio take only the tail on the `side` of the alternative."""
        if not side or self.df is not None or self.pvalue is not None:
            return self.pvalues()
        half = self.pvalues() / 2
        return np.where(side * self.value > 0, half, 1 - half)

    def signed(self, gaps: Array, side: int) -> "Statistic":
        """Return a quadratic form in one restriction as a t ratio, with the sign of ``(R, 1)`` `gaps`.

        Without a `side` nothing changes. A test with its own p-values must then supply one-sided ones.
        """
        if not side:
            return self
        ratio = np.copysign(np.sqrt(np.maximum(self.value, 0)), gaps[:, 0])
        terms = self.terms if self.denominator is None else self.denominator
        return replace(self, value=ratio, df=None, terms=terms, denominator=None, pvalue=None)


def towards(side: int, values: Array) -> Array:
    """Return how far some values lie from zero in the direction of the alternative, or in either if `side` is 0."""
    return side * values if side else np.abs(values)


def equal_tailed(level: float, side: int) -> float:
    """Return the level of the two-sided interval that shares an end with the interval of this `level` and `side`."""
    return 2 * level - 1 if side else level


def opened(side: int, low: Array, high: Array) -> tuple[Array, Array]:
    """Return intervals with their ends on the `side` of the alternative at infinity. An empty entry stays NaN."""
    return low - np.inf if side < 0 else low, high + np.inf if side > 0 else high


def critical_t(level: float, terms: Array | None = None, kernel: str | None = None) -> Array:
    """Return the half width of a two-sided interval in standard errors: normal, or Student's with `terms` as its df."""
    if terms is None:
        return special.ndtri((1 + level) / 2)
    if kernel:
        return np.sqrt(fixed_b.critical_value(kernel, terms, level))
    distinct, index = np.unique(terms, return_inverse=True)  # as each of Student's quantiles takes a search
    return special.stdtrit(distinct, (1 + level) / 2)[index].reshape(np.shape(terms))
