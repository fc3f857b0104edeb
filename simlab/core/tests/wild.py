"""The wild bootstrap, and the wild cluster bootstrap of Cameron, Gelbach and Miller (2008).

The wild bootstrap of a Wald statistic in least squares, with the null imposed and no refit.

A draw multiplies the restricted residuals of each unit, a row or a cluster, by one random number. Its
estimate and its residuals are linear in those numbers, so each unit's sums are formed once.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from numpy.random import Generator

from ...fields import Array, Range
from ..numerics.laws import Statistic
from ..numerics.linalg import combine, gram, quadratic_form, solve
from ..numerics.multipliers import Law, all_signs, multipliers
from ..traits import CLUSTERED, INDEPENDENT, LINEAR_TARGETS, NO_AVERAGE, ORDINARY, ROW_DRAWS, SANDWICH
from ..variances.cluster import clusters_of
from .base import AtNull, Evidence, Test, TestedRestrictions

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


_NEEDS = (ORDINARY, SANDWICH, NO_AVERAGE, LINEAR_TARGETS)


@dataclass(frozen=True)
class Wild(Test):
    """The null is imposed, and each draw's statistic has its own variance, of the method's kind."""

    name = "wild"
    needs = (INDEPENDENT, *_NEEDS)
    offers = (ROW_DRAWS,)
    draws: Annotated[int, Range(1, 1_000_000)] = 999
    weights: Law = "rademacher"

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        evidence, (values, rows) = claim.evidence, claim.estimated
        batch, roles, fit = evidence.batch, evidence.model.roles, evidence.estimate.fit
        clusters = clusters_of(batch, roles.cluster) if CLUSTERED in self.needs else None
        counts = clusters.counts if clusters else np.full(batch.count, batch.n)

        def summed(weights: Array, terms: Array) -> Array:
            return clusters.sums(weights[:, None] * terms) if clusters else weights[:, None] * terms

        loadings, basis = fit.loadings(rows), fit.instruments.basis
        each = [evidence.variance.part.inflated(batch, roles, fit, own) for own in loadings.swapaxes(0, 1)]
        inflated, overlaps = np.stack(each, 1), np.stack([summed(own, basis) for own in each], 1)

        def at(null: Array) -> Statistic:
            value, gaps = claim.covariance().wald(values - null).value, (values - null)[..., None]
            residuals = fit.residuals + combine(solve(gram(loadings), gaps)[..., 0], loadings)
            sums = [*(summed(residuals, terms) for terms in (loadings, inflated, basis)), overlaps]
            pvalues = [
                UnitSums(*(own[r, ..., :count].copy() for own in sums)).pvalue(self.weights, rng, self.draws)
                for r, (count, rng) in enumerate(zip(counts, batch.rngs(), strict=True))
            ]
            return Statistic(value, null.shape[1], pvalue=np.array(pvalues))

        return at


class WildCluster(Wild):
    name = "wild_cluster"
    needs = (CLUSTERED, *_NEEDS)

    def powerless(self, evidence: Evidence, level: float) -> dict[str, Array]:
        """Two of the 2^G patterns of signs give back the sample's own statistic."""
        counts = clusters_of(evidence.batch, evidence.model.roles.cluster).counts
        too_few = 2.0 ** (1.0 - counts) > 1 - level
        reason = (
            "so few clusters have too few patterns of signs to reject; set method.wild_cluster.weights=webb"
        )
        return {reason: too_few} if self.weights == "rademacher" and too_few.any() else {}
