"""The wild bootstrap of a Wald statistic in least squares, with the null imposed and no refit.

A draw multiplies the restricted residuals of each unit, a row or a cluster, by one random number. Its
estimate and its residuals are linear in those numbers, so each unit's sums are formed once.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from .fields import Array
from .linalg import quadratic_form
from .multipliers import Law, all_signs, multipliers

_TIE = 1e-9  # equal multipliers give back the sample's statistic, but for rounding


@dataclass(frozen=True)
class UnitSums:
    """Of one sample's G units, for p restrictions. U is an orthonormal basis of the k regressors."""

    gaps: Array  # (p, G): the loadings times the restricted residuals
    scores: Array  # (p, G): the same, for the loadings that the variance uses
    moves: Array  # (k, G): U times the restricted residuals
    overlaps: Array  # (p, k, G): the variance's loadings times U

    def statistics(self, draws: Array) -> Array:
        """For ``(B, G)`` multipliers, up to any constant factor of the variance."""
        gaps = draws @ self.gaps.T
        scores = (draws @ self.moves.T) @ self.overlaps
        scores -= draws * self.scores[:, None]
        if len(scores) == 1:
            return gaps[:, 0] ** 2 / np.vecdot(scores[0], scores[0])
        return quadratic_form(np.vecdot(scores[:, None], scores).transpose(2, 0, 1), gaps)

    def pvalue(self, law: Law, rng: Generator, draws: int) -> float:
        """Where there are no more patterns of signs than draws, each is used once."""
        units = self.gaps.shape[1]
        own = self.statistics(np.ones((1, units)))[0] * (1 - _TIE)
        if law == "rademacher" and units <= np.log2(draws + 1):
            return float(np.mean(~(self.statistics(all_signs(units)) < own)))
        below = sum(int((self.statistics(x) < own).sum()) for x in multipliers(law, rng, draws, units))
        return (1 + draws - below) / (1 + draws)
