"""Variances for observations that depend on each other within clusters, and not between them."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...errors import SimlabError
from ...fields import Array, Trait
from ..batch import Batch, shared
from ..method import Facts
from ..numerics.clusters import Clusters
from ..numerics.fit import Fit
from ..roles import Roles
from ..traits import CLUSTERED, LEVERAGE, SANDWICH
from .base import Covariance, Influence, Variance

_POWERS = {"cr2": 0.5, "cr3": 1.0}


@shared
def clusters_of(batch: Batch, name: str | None) -> Clusters:
    clusters = Clusters.of(batch.data[str(name)])
    if clusters.counts.min() < 2:
        raise SimlabError(f"the cluster {name} has one value in the whole sample; two or more are needed")
    return clusters


@shared
def _nested_effects(batch: Batch, name: str | None, regressors: tuple[str, ...]) -> Array:
    """How many regressors are fixed effects within the clusters: ``(R,)``.

    Each is zero outside one cluster, and together they cover half of the clusters or more. A cluster's residuals
    may already depend on each other in any way, so such an effect costs no degree of freedom, as in Stata's xtreg.
    """
    clusters = clusters_of(batch, name)
    if 2 * len(regressors) < clusters.counts.min():
        return np.zeros(batch.count)
    nested, covered = np.zeros(batch.count), np.zeros((batch.count, clusters.counts.max()), bool)
    for regressor in regressors:
        touched = clusters.sums((batch.data[regressor] != 0)[:, None])[:, 0] > 0
        is_nested = touched.sum(-1) == 1
        nested += is_nested
        covered |= touched & is_nested[:, None]
    return nested * (2 * covered.sum(-1) >= clusters.counts)


@shared
def _rise(batch: Batch, name: str | None, fit: Fit, power: float) -> Array:
    """What the correction adds to the residuals."""
    scale = np.sqrt(fit.weights)
    return (
        clusters_of(batch, name).inflated(fit.residuals * scale, fit.hat_root, power) / scale - fit.residuals
    )


@dataclass(frozen=True)
class Cluster(Variance):
    """The sum over clusters of their squared shares, with a `correction` for few clusters."""

    name = "cluster"
    offers = (CLUSTERED, SANDWICH)
    ties = True
    correction: Literal["stata", "groups", "none", "cr2", "cr3"] = "stata"

    @property
    def further_needs(self) -> dict[str, Trait]:
        return {f"correction={self.correction}": LEVERAGE} if self.correction in _POWERS else {}

    def check(self, roles: Roles, n: int, size: int) -> None:
        if not roles.cluster:
            raise SimlabError(
                "method.variance=cluster needs the role cluster; name a variable in dgp.roles.cluster, "
                "or in fit a column, as cluster=COLUMN"
            )

    def __call__(self, influence: Influence) -> Covariance:
        batch, name, shares, fit = influence.batch, influence.roles.cluster, influence.values, influence.fit
        clusters = clusters_of(batch, name)
        if self.correction in _POWERS:
            assert fit is not None and influence.loadings is not None
            rise = _rise(batch, name, fit, _POWERS[self.correction])
            shares = shares + influence.loadings * rise[:, None]
        spare, factor = clusters.counts - 1.0, np.ones(batch.count)
        if self.correction in ("stata", "groups"):
            factor *= clusters.counts / spare
        if self.correction == "stata":
            factor *= (influence.n - 1) / (
                influence.residual_df + _nested_effects(batch, name, influence.roles.linear)
            )
        matrix = clusters.gram(clusters.sums(shares)) * factor[:, None, None]
        return Covariance(matrix, spare, factor=factor, clusters=clusters.counts)

    def inflated(self, batch: Batch, roles: Roles, fit: Fit, values: Array) -> Array:
        power = _POWERS.get(self.correction)
        return clusters_of(batch, roles.cluster).inflated(values, fit.hat_root, power) if power else values

    def facts(self, batch: Batch, roles: Roles) -> Facts:
        return {"clusters": int(clusters_of(batch, roles.cluster).counts[0])}
