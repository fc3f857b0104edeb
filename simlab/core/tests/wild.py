"""The wild bootstrap, and the wild cluster bootstrap of Cameron, Gelbach and Miller (2008).

They test linear restrictions in least squares by Wald's statistic, with the null imposed. A unit is a row, or a
cluster. A draw keeps the restricted fit, and multiplies each unit's restricted residuals u by one random number v_g::

    y* = (restricted fit) + v u

Its statistic has its own variance, of the method's kind. No draw needs a fit, since its estimate and its residuals
are linear in v. For the loadings l and an orthonormal basis Q of the regressors::

    gap* = l'(v u),    e* = v u - QQ'(v u)

So a few sums within each unit are formed once, in `UnitSums`. The p-value is ``(1 + draws that reach the statistic) /
(1 + B)``. If the G units have no more than B + 1 patterns of Rademacher signs, each is used once instead.
"""

from dataclasses import dataclass, replace
from typing import Annotated, ClassVar

import numpy as np
from numpy.random import Generator

from ...fields import Array, Range
from ..numerics.laws import Statistic
from ..numerics.linalg import combine, gram, quadratic_form, solve
from ..numerics.multipliers import Law, all_signs, multipliers
from ..traits import CLUSTERED, INDEPENDENT, LINEAR_TARGETS, NO_AVERAGE, ORDINARY, ROW_DRAWS, SANDWICH
from ..variances.cluster import clusters_of
from .base import AtNull, FittedModel, Test, TestedRestrictions
from .bootstrap import directed

_NEEDS = (ORDINARY, SANDWICH, NO_AVERAGE, LINEAR_TARGETS)
_TIE = 1e-9  # equal multipliers give back the sample's statistic, but for rounding


@dataclass(frozen=True)
class Wild(Test):
    """The wild bootstrap with one multiplier for each row. `draws` is B, and `weights` is the multipliers' law."""

    name = "wild"
    needs = (INDEPENDENT, *_NEEDS)
    offers = (ROW_DRAWS,)
    has_sides = True
    takes: ClassVar[tuple[str, ...]] = ("weights",)

    draws: Annotated[int, Range(1, 1_000_000)] = 999
    weights: Law = "rademacher"

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        fitted = tested.fitted
        batch, fit = fitted.batch, fitted.estimate.fit
        basis = fit.hat_root if fit.swept else fit.instruments.basis
        loadings = fit.loadings(tested.gradient)

        # The variance's correction for leverage is symmetric, so it may act on the loadings, once, and not on the
        # residuals of every draw.
        variance = fitted.variance.selected
        corrected = [
            variance.corrected(batch, fitted.model.roles, fit, row) for row in loadings.swapaxes(0, 1)
        ]
        corrected_loadings = np.stack(corrected, 1)
        overlaps = np.stack([self._by_unit(fitted, row[:, None] * basis) for row in corrected], 1)

        def at_null(null: Array) -> Statistic:
            gaps = tested.estimates - null
            value = tested.covariance().wald(gaps).value
            lagrange = solve(gram(loadings), gaps[..., None])[..., 0]
            restricted_residuals = (fit.residuals + combine(lagrange, loadings))[:, None]
            sums = UnitSums(
                gaps=self._by_unit(fitted, restricted_residuals * loadings),
                influence=self._by_unit(fitted, restricted_residuals * corrected_loadings),
                coordinates=self._by_unit(fitted, restricted_residuals * basis),
                overlaps=overlaps,
            )
            pvalues = np.empty(batch.count)
            for r, (units, rng) in enumerate(zip(self._units(fitted), batch.rngs(), strict=True)):
                pvalues[r] = sums.of_replication(r, units).pvalue(self.weights, rng, self.draws, fitted.side)
            return replace(tested.signed(Statistic(value, df=null.shape[1]), null), pvalue=pvalues)

        return at_null

    def _units(self, fitted: FittedModel) -> Array:
        """Return each replication's number of units G."""
        return np.full(fitted.batch.count, fitted.batch.n)

    def _by_unit(self, fitted: FittedModel, values: Array) -> Array:
        """Add up within each unit: ``(R, p, n) -> (R, p, G)``."""
        return values


class WildCluster(Wild):
    """The wild bootstrap with one multiplier for each cluster."""

    name = "wild_cluster"
    needs = (CLUSTERED, *_NEEDS)
    takes = ("absorb", "weights")

    def _units(self, fitted: FittedModel) -> Array:
        return clusters_of(fitted.batch, fitted.model.roles.cluster).counts

    def _by_unit(self, fitted: FittedModel, values: Array) -> Array:
        return clusters_of(fitted.batch, fitted.model.roles.cluster).sums(values)

    def powerless(self, fitted: FittedModel, level: float) -> dict[str, Array]:
        """Two of the 2^G patterns of signs give back the sample's statistic, so no p-value is below 2^(1 - G).

        For a one-sided test only one does.
        """
        too_few = (1 if fitted.side else 2) * 0.5 ** self._units(fitted) > 1 - level
        if self.weights != "rademacher" or not too_few.any():
            return {}
        reason = (
            "so few clusters have too few patterns of signs to reject; set method.wild_cluster.weights=webb"
        )
        return {reason: too_few}


@dataclass(frozen=True)
class UnitSums:
    """The sums within each of G units from which any draw's statistic follows.

    The shapes are those of one sample. A batch's sums lead with R, and `of_replication` takes one of them. c stands
    for the loadings with the variance's correction for leverage.
    """

    gaps: Array  # (p, G): of l u
    influence: Array  # (p, G): of c u
    coordinates: Array  # (k, G): of Q u
    overlaps: Array  # (p, k, G): of c Q

    def of_replication(self, r: int, units: int) -> "UnitSums":
        """Return one sample's sums. They are copied, so that BLAS sees the same layout in any batch."""
        parts = self.gaps, self.influence, self.coordinates, self.overlaps
        return UnitSums(*(part[r, ..., :units].copy() for part in parts))

    def statistics(self, draws: Array, side: int = 0) -> Array:
        """Return Wald's statistic for ``(B, G)`` multipliers, but for any constant factor of the variance."""
        gaps = draws @ self.gaps.T  # (B, p)
        # Each unit's sum of c e*, (p, B, G). Its sign is reversed, which the squares do not see.
        influence = (draws @ self.coordinates.T) @ self.overlaps
        influence -= draws * self.influence[:, None]
        if len(influence) == 1:
            return directed(side, gaps[:, 0] ** 2 / np.vecdot(influence[0], influence[0]), gaps)
        covariances = np.vecdot(influence[:, None], influence).transpose(2, 0, 1)
        return quadratic_form(covariances, gaps)

    def pvalue(self, law: Law, rng: Generator, draws: int, side: int = 0) -> float:
        """Return the p-value of the sample's statistic, which is that of multipliers that are all one."""
        units = self.gaps.shape[1]
        observed = self.statistics(np.ones((1, units)), side)[0]
        observed *= 1 - np.sign(observed) * _TIE
        if law == "rademacher" and units <= np.log2(draws + 1):
            return float(np.mean(~(self.statistics(all_signs(units), side) < observed)))
        below = 0
        for block in multipliers(law, rng, draws, units):
            below += int((self.statistics(block, side) < observed).sum())
        return (1 + draws - below) / (1 + draws)
