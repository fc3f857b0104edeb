"""Test statistics, and the laws that they are compared with."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...fields import Array
from . import fixed_b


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


def critical_t(level: float, terms: Array | None = None, kernel: str | None = None) -> Array:
    """Return the half width of a two-sided interval in standard errors: normal, or Student's with `terms` as its df."""
    if terms is None:
        return special.ndtri((1 + level) / 2)
    if kernel:
        return np.sqrt(fixed_b.critical_value(kernel, terms, level))
    distinct, index = np.unique(terms, return_inverse=True)  # as each of Student's quantiles takes a search
    return special.stdtrit(distinct, (1 + level) / 2)[index].reshape(np.shape(terms))
