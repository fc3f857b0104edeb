"""Two-way clusters: rows may depend on each other if they share either cluster (Cameron, Gelbach and Miller 2011).

The role `cluster` names two variables, such as firm and year. With V_1 and V_2 the one-way variances, and V_12 that
of their intersections, which both of those count::

    V = c (V_1 + V_2 - V_12)

G is the smaller number of clusters, in c and in the laws t(G - 1) and F(p, G - 1), as in pyfixest. `cr2` and `cr3`
correct each of the three terms by its own clusters.

A difference need not be positive. In the directions in which V is not, c V_12 stands in. These directions are the
eigenvectors of V relative to V_12, so the result does not depend on units, as a cut of V's own eigenvalues would. Nor
does it give any estimate a variance of zero.
"""

from dataclasses import dataclass

import numpy as np

from ...fields import Array
from ..batch import Batch
from ..method import Facts
from ..numerics.laws import Statistic
from ..numerics.linalg import Span, cross, gram, product, span
from ..roles import Roles
from ..traits import CLUSTERED
from .base import Covariance, Influence, Variance
from .cluster import Cluster, clusters_of

_ZERO = 1e-9  # a variance this small beside that of the intersections is rounding


class TwoWay(Cluster):
    """What `cluster` becomes if its role names two variables."""

    offers = (CLUSTERED,)  # and not SANDWICH, as a bootstrap's multipliers need independent units
    bands = "pointwise"
    tuned = True  # so that each point of a curve is made positive by itself, as a scalar is

    def __call__(self, influence: Influence) -> Covariance:
        batch, roles = influence.batch, influence.roles
        points = len(influence.values) // batch.count  # above 1 along a curve
        first, second = (self._term(influence, (name,))[0] for name in roles.clusters)
        both, sums = self._term(influence, roles.clusters)
        matrix, is_replaced = _made_positive(first + second - both, both, span(sums, both))

        counts = np.minimum(*(clusters_of(batch, name).counts for name in roles.clusters))
        factor = np.repeat(self._factor(influence, counts), points)
        counts = np.repeat(counts, points)
        return TwoWayCovariance(
            matrix * factor[:, None, None], counts - 1.0, factor=factor, clusters=counts, replaced=is_replaced
        )

    def _term(self, influence: Influence, names: tuple[str, ...]) -> tuple[Array, Array]:
        """Return the one-way variance for the intersections of some variables, with the clusters' sums."""
        clusters = clusters_of(influence.batch, *names)
        count, p, _ = influence.values.shape
        sums = clusters.sums(self._corrected_influence(influence, names)).reshape(count, p, -1)
        return clusters.gram(sums), sums

    def under(self, law: str) -> Variance | None:
        return None

    def facts(self, batch: Batch, roles: Roles) -> Facts:
        counts = [f"{clusters_of(batch, name).counts[0]:,} by {name}" for name in roles.clusters]
        return {"clusters": " and ".join(counts)}


@dataclass(frozen=True)
class TwoWayCovariance(Covariance):
    """A two-way covariance. It is no sum of G squares, so J may exceed G, and keeps the chi-square law."""

    def j_statistic(self, value: Array, df: int) -> Statistic:
        return Statistic(value * self.factor, df)


def _made_positive(matrix: Array, reference: Array, whitened: Span) -> tuple[Array, Array]:
    """Return ``(R, p, p)`` matrices with the `reference` wherever they are not positive, and which were not, ``(R,)``.

    The transform T of `whitened` turns the reference into the identity, but for the rows that it drops.
    """
    transform = whitened.transform
    relative = (
        cross(product(transform, matrix), transform) + np.eye(matrix.shape[1]) * ~whitened.kept[:, None]
    )
    values, vectors = np.linalg.eigh(np.nan_to_num(relative))
    shortfall = np.where(values < _ZERO, 1 - values, 0)
    directions = product(cross(reference, transform), vectors)
    return matrix + gram(directions * np.sqrt(shortfall)[:, None]), np.any(shortfall, axis=-1)
