"""Groups of observations that may depend on each other, and residuals that are corrected for their leverage."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...fields import Array
from .linalg import combine, gram, project, transpose

UNIT_LEVERAGE = 1e-9  # a leverage this close to one is one


@dataclass(frozen=True)
class Clusters:
    """Each replication's own. They are numbered from 0 in the order of their labels."""

    codes: Array  # (R, n)
    counts: Array  # (R,)

    @classmethod
    def of(cls, labels: Array) -> "Clusters":
        distinct = labels[:1] if (labels == labels[:1]).all() else labels
        order = np.argsort(distinct)
        ordered, codes = np.take_along_axis(distinct, order, -1), np.zeros(distinct.shape, np.intp)
        np.put_along_axis(codes, order[:, 1:], np.cumsum(ordered[:, 1:] != ordered[:, :-1], -1), -1)
        return cls(np.broadcast_to(codes, labels.shape), np.broadcast_to(codes.max(-1) + 1, len(labels)))

    def _numbered_throughout(self) -> Array:
        """``(R n,)`` codes that no two replications share."""
        return (self.codes + self.counts.max() * np.arange(len(self.codes))[:, None]).ravel()

    def sums(self, values: Array) -> Array:
        """``(R, p, n) -> (R, p, G)``, with zeros beyond a replication's own clusters."""
        codes, shape = self._numbered_throughout(), (len(values), self.counts.max())
        each = [np.bincount(codes, row.ravel(), shape[0] * shape[1]) for row in values.swapaxes(0, 1)]
        return np.stack([sums.reshape(shape) for sums in each], 1)

    def gram(self, sums: Array) -> Array:
        """Without those zeros, which would let the other replications move the last bit."""
        found = np.empty((*sums.shape[:2], sums.shape[1]))
        for count in np.unique(self.counts):
            own = self.counts == count
            found[own] = gram(sums[own, :, :count])
        return found

    def by_size(self) -> Iterator[Array]:
        """For each size m, the ``(clusters, m)`` positions of their members among all R n observations."""
        codes = self._numbered_throughout()
        order, sizes = np.argsort(codes, kind="stable"), np.bincount(codes)
        starts = np.cumsum(sizes) - sizes
        for size in np.unique(sizes[sizes > 0]):
            yield order[starts[sizes == size, None] + np.arange(size)]

    def _spectra(self, hat_root: Array) -> Iterator[tuple[Array, Array, Array]]:
        """For each size m of cluster: the members, and the eigenvalues and eigenvectors of each ``H_gg``.

        ``H = hat_root' hat_root``. The shapes are ``(c, m)``, ``(c, d)`` and ``(c, d, m)``, where d is the smaller
        of m and the number of terms.
        """
        columns = np.nan_to_num(transpose(hat_root)).reshape(self.codes.size, -1)
        for members in self.by_size():
            block = columns[members]
            if block.shape[1] <= block.shape[2]:
                values, vectors = np.linalg.eigh(gram(block))
            else:
                values, vectors = np.linalg.eigh(gram(transpose(block)))
                vectors = block @ vectors / np.sqrt(np.maximum(values, 1e-12))[:, None]
            yield members, values, transpose(vectors)

    def inflated(self, residuals: Array, hat_root: Array, power: float) -> Array:
        """Each cluster's residuals times ``(I - H_gg)^-power``.

        The inverse is Moore and Penrose's, as a cluster's own dummy makes the matrix singular.
        """
        flat = residuals.flatten()
        for members, values, directions in self._spectra(hat_root):
            e = flat[members]
            flat[members] = e + combine((inflation(values, power) - 1) * project(directions, e), directions)
        return flat.reshape(residuals.shape)

    def fitted_directions(self, hat_root: Array, leverage: float) -> list[tuple[Array, Array]]:
        """The eigenvectors of any ``H_gg`` above a `leverage`, by size m: their members and entries, ``(c, m)``."""
        found = []
        for members, values, directions in self._spectra(hat_root):
            cluster, position = np.nonzero(values > leverage)
            found += [(members[cluster], directions[cluster, position])] * bool(len(cluster))
        return found


def inflation(leverage: Array, power: float) -> Array:
    """``(1 - leverage)^-power``, and zero where the leverage is one."""
    spare = 1 - leverage
    return np.where(spare < UNIT_LEVERAGE, np.inf, spare) ** -power
