"""The wild bootstrap, and the wild cluster bootstrap of Cameron, Gelbach and Miller (2008)."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ...core.fields import Array, Range
from ...core.laws import Statistic
from ...core.linalg import combine, gram, solve
from ...core.multipliers import Law
from ...core.wild import UnitSums
from ..traits import CLUSTERED, INDEPENDENT, LINEAR_TARGETS, NO_AVERAGE, ORDINARY, ROW_DRAWS, SANDWICH
from ..variances.cluster import clusters_of
from .base import AtNull, Claim, Evidence, Test

_NEEDS = (ORDINARY, SANDWICH, NO_AVERAGE, LINEAR_TARGETS)


@dataclass(frozen=True)
class Wild(Test):
    """The null is imposed, and each draw's statistic has its own variance, of the method's kind."""

    name = "wild"
    needs = (INDEPENDENT, *_NEEDS)
    offers = (ROW_DRAWS,)
    draws: Annotated[int, Range(1, 1_000_000)] = 999
    weights: Law = "rademacher"

    def of_claim(self, claim: Claim) -> AtNull:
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
