"""The variance for observations that may depend on each other within clusters, but not between them.

The role `cluster` names the variable that groups the rows. With S_g the sum of psi_i over cluster g::

    V = c (sum over the G clusters of S_g S_g')

==================  ==========================================================================================
`correction`
==================  ==========================================================================================
`stata`             c = G / (G - 1) times (n - 1) / (n - k). k leaves out fixed effects nested in the clusters
`groups`            c = G / (G - 1)
`none`              c = 1
`cr2`, `cr3`        c = 1, and each cluster's residuals are first multiplied by ``(I - H_gg)^-1/2`` (Bell and
                    McCaffrey), or by ``(I - H_gg)^-1``. H_gg is the cluster's block of the hat matrix
==================  ==========================================================================================

A t ratio is t(G - 1), and a Wald statistic over p is F(p, G - 1). G may differ between replications. CR2 may take
the degrees of freedom of `satterthwaite.py` instead, and `two_way.py` serves a role that names two variables.
`numerics/clusters.py` holds the sums over clusters and the powers of ``I - H_gg``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar, Literal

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
from .satterthwaite import satterthwaite_df

_POWERS = {"cr2": 0.5, "cr3": 1.0}  # of the inverse of I - H_gg


@dataclass(frozen=True)
class Cluster(Variance):
    """The sum of squares of the clusters' total influences, with a `correction` for few clusters."""

    name = "cluster"
    offers: ClassVar[tuple[Trait, ...]] = (CLUSTERED, SANDWICH)
    tied_eigenvalues = True

    correction: Literal["stata", "groups", "none", "cr2", "cr3"] = "stata"

    def __call__(self, influence: Influence) -> Covariance:
        clusters = clusters_of(influence.batch, influence.roles.cluster)
        sums = clusters.sums(self._corrected_influence(influence, influence.roles.clusters))
        factor = self._factor(influence, clusters.counts)
        matrix = clusters.gram(sums) * factor[:, None, None]
        return Covariance(matrix, variance_df=clusters.counts - 1.0, factor=factor, clusters=clusters.counts)

    def _corrected_influence(self, influence: Influence, names: tuple[str, ...]) -> Array:
        """Return psi, ``(R, p, n)``, with the residuals of any CR2 or CR3 for the clusters of the named variables."""
        values = influence.values.reshape(influence.batch.count, -1, influence.n)  # see `Variance.tuned`
        if self.correction not in _POWERS:
            return values
        assert influence.fit is not None and influence.loadings is not None
        power = _POWERS[self.correction]
        change = _change_in_residuals(influence.batch, names, influence.fit, power)
        return values + influence.loadings * change[:, None]

    def _factor(self, influence: Influence, counts: Array) -> Array:
        """Return c, ``(R,)``, given each replication's number of clusters."""
        if self.correction not in ("stata", "groups"):
            return np.ones(len(counts))
        factor = counts / (counts - 1.0)
        if self.correction == "stata":
            nested = _nested_effects(influence.batch, influence.roles.clusters, influence.roles.linear)
            if influence.fit and influence.fit.swept:
                nested = nested + influence.fit.swept.nested_rank
            factor *= (influence.n - 1) / (influence.residual_df + nested)
        return factor

    def check(self, roles: Roles, n: int, size: int) -> None:
        if not roles.cluster:
            raise SimlabError(
                "method.variance=cluster needs the role cluster; name a variable in dgp.roles.cluster, "
                "or in fit a column, as cluster=COLUMN"
            )

    @property
    def further_needs(self) -> dict[str, Trait]:
        return {f"correction={self.correction}": LEVERAGE} if self.correction in _POWERS else {}

    def corrected(self, batch: Batch, roles: Roles, fit: Fit, residuals: Array) -> Array:
        if self.correction not in _POWERS:
            return residuals
        return _inflator(batch, roles.clusters, fit, _POWERS[self.correction])(residuals)

    def under(self, law: str) -> Variance | None:
        return self if law == "satterthwaite" and self.correction == "cr2" else None

    def satterthwaite_df(self, influence: Influence) -> Array:
        assert influence.fit is not None
        corrected = partial(self.corrected, influence.batch, influence.roles, influence.fit)
        return satterthwaite_df(influence, corrected, clusters_of(influence.batch, influence.roles.cluster))

    def facts(self, batch: Batch, roles: Roles) -> Facts:
        return {"clusters": int(clusters_of(batch, roles.cluster).counts[0])}


class Jackknife:
    """CR3 for any fit and any units, such as blocks of time. It serves uniform bands, and is no `method.variance`.

    To first order, a unit's corrected sum is the change in the estimates when that unit is left out. A fit of several
    equations has no hat matrix, and its sums stay as they are.
    """

    def __init__(self, fit: Fit, units: Clusters) -> None:
        self._units = units
        self._change = _residual_change(units, fit, _POWERS["cr3"]) if fit.equations == 1 else None

    def __call__(self, influence: Influence) -> Covariance:
        return Covariance(self._units.gram(self.sums(influence)))

    def sums(self, influence: Influence) -> Array:
        """Return each unit's corrected sum of psi, ``(R, p, G)``."""
        if self._change is None:
            return self._units.sums(influence.values)
        assert influence.loadings is not None
        return self._units.sums(influence.values + influence.loadings * self._change[:, None])

    def degrees_of_freedom(self, influence: Influence) -> Array:
        """Return Satterthwaite's degrees of freedom for each of p estimates, ``(R, p)``.

        If unit g has the share s_g of the squared loadings, the variance is as noisy as one from ``1 / sum of s_g^2``
        equal units. The estimate takes one of these, so G equal units give G - 1. The result is at least 1.
        """
        assert influence.loadings is not None
        count, p, n = influence.values.shape
        squares = (influence.loadings**2).reshape(count, p, -1, n).sum(2)  # over the equations
        effective = np.empty((count, p))
        for r, by_unit in enumerate(self._units.sums(squares)):
            sizes = by_unit[:, : self._units.counts[r]]
            noise = (sizes**2).sum(-1)
            is_fixed = noise == 0  # such an estimate has no error
            effective[r] = np.where(is_fixed, sizes.shape[1], sizes.sum(-1) ** 2 / (noise + is_fixed))
        return np.maximum(effective - 1, 1)


@shared
def clusters_of(batch: Batch, name: str | None, second: str | None = None) -> Clusters:
    """Return the clusters that the named variable forms in each sample, or refuse if one sample has only one.

    A second variable splits each of them by its values.
    """
    if second:
        return clusters_of(batch, name).intersected(Clusters.of(batch.data[second]))
    clusters = Clusters.of(batch.data[str(name)])
    if clusters.counts.min() < 2:
        raise SimlabError(f"the cluster {name} has one value in the whole sample; two or more are needed")
    return clusters


@shared
def _inflator(batch: Batch, names: tuple[str, ...], fit: Fit, power: float) -> Callable[[Array], Array]:
    return clusters_of(batch, *names).inflator(fit.hat_root, power)


@shared
def _change_in_residuals(batch: Batch, names: tuple[str, ...], fit: Fit, power: float) -> Array:
    return _residual_change(clusters_of(batch, *names), fit, power)


def _residual_change(clusters: Clusters, fit: Fit, power: float) -> Array:
    """Return what CR2 or CR3 adds to the residuals, ``(R, n)``. The hat matrix acts on the weighted ones."""
    scale = np.sqrt(fit.weights)
    inflated = clusters.left_out if power == 1 else partial(clusters.inflated, power=power)
    corrected = inflated(fit.residuals * scale, fit.hat_root) / scale
    return corrected - fit.residuals


@shared
def _nested_effects(batch: Batch, names: tuple[str, ...], regressors: tuple[str, ...]) -> Array:
    """Count the regressors that are fixed effects within the clusters of any of the named variables: ``(R,)``."""
    return np.any([_are_nested(batch, clusters_of(batch, name), regressors) for name in names], 0).sum(-1)


def _are_nested(batch: Batch, clusters: Clusters, regressors: tuple[str, ...]) -> Array:
    """Return which regressors are fixed effects within the clusters: ``(R, regressors)``.

    Each is zero outside one cluster, and together they cover half of the clusters or more. A cluster's residuals
    may already depend on each other in any way, so such an effect costs no degree of freedom, as in Stata's xtreg.
    """
    nested = np.zeros((batch.count, len(regressors)), bool)
    if 2 * len(regressors) < clusters.counts.min():
        return nested
    is_covered = np.zeros((batch.count, clusters.counts.max()), bool)
    for j, regressor in enumerate(regressors):
        is_nonzero = batch.data[regressor] != 0
        is_touched = clusters.sums(is_nonzero[:, None])[:, 0] > 0  # (R, G)
        nested[:, j] = is_touched.sum(-1) == 1
        is_covered |= is_touched & nested[:, j, None]
    return nested & (2 * is_covered.sum(-1) >= clusters.counts)[:, None]
