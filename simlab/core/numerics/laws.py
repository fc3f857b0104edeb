"""Test statistics and the laws that they are compared with."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from ...fields import Array


@dataclass(frozen=True)
class Statistic:
    """A statistic in each replication.

    Without `df` it is a signed t ratio, normal or, given `terms`, Student's t. With `df` it is a quadratic
    form, chi-square or, given `terms` = M, such that ``(M - df + 1) / (M df) value`` is F(df, M - df + 1).
    Given a `denominator` instead, ``value / df`` is F(df, denominator). A bootstrap test carries its own `pvalue`.
    """

    value: Array
    df: Array | int | None = None
    terms: Array | None = None
    pvalue: Array | None = None
    denominator: Array | None = None

    def pvalues(self) -> Array:
        if self.pvalue is not None:
            return self.pvalue
        if self.df is None:
            tail = -np.abs(self.value)
            return 2 * (special.ndtr(tail) if self.terms is None else special.stdtr(self.terms, tail))
        value = np.maximum(self.value, 0)
        if self.denominator is not None:
            return special.fdtrc(self.df, self.denominator, value / self.df)
        if self.terms is None:
            return special.chdtrc(self.df, value)
        spare = self.terms - self.df + 1
        return special.fdtrc(self.df, spare, value * spare / (self.terms * self.df))


def critical_t(level: float, terms: Array | None = None) -> Array:
    """The half width, in standard errors, of a two-sided interval."""
    if terms is None:
        return special.ndtri((1 + level) / 2)
    distinct, index = np.unique(terms, return_inverse=True)
    return special.stdtrit(distinct, (1 + level) / 2)[index].reshape(np.shape(terms))
