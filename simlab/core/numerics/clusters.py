"""Clusters of observations: sums within them, and their blocks H_gg of the hat matrix.

Each replication may have other clusters, and another number G of them. So the work runs over all R n observations as
one long vector, in which a row's position is ``replication * n + row``. Blocks of one size are factorised together.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ...fields import Array
from .linalg import combine, gram, project, solve, transpose

UNIT_LEVERAGE = 1e-9  # a leverage this close to one is one
_MANY = 4096  # clusters, which are solved at one time


def inflation(leverage: Array, power: float) -> Array:
    """Return ``(1 - leverage)^-power``, and zero where the leverage is one."""
    remainder = 1 - leverage
    return np.where(remainder < UNIT_LEVERAGE, np.inf, remainder) ** -power


@dataclass(frozen=True)
class Clusters:
    """The clusters of each replication, numbered from 0 in the order of their labels."""

    codes: Array  # (R, n): the number of each row's cluster
    counts: Array  # (R,): G

    @classmethod
    def of(cls, labels: Array) -> "Clusters":
        """Number the distinct values in each row of ``(R, n)`` labels."""
        is_common = (labels == labels[:1]).all()  # as in most designs, which then need one sort
        distinct = labels[:1] if is_common else labels
        order = np.argsort(distinct)
        ordered = np.take_along_axis(distinct, order, -1)
        is_new = ordered[:, 1:] != ordered[:, :-1]
        codes = np.zeros(distinct.shape, np.intp)
        np.put_along_axis(codes, order[:, 1:], np.cumsum(is_new, -1), -1)
        return cls(np.broadcast_to(codes, labels.shape), np.broadcast_to(codes.max(-1) + 1, len(labels)))

    def intersected(self, other: "Clusters") -> "Clusters":
        """Return the groups of rows that share both clusters, in the order of these and then of the `other`."""
        return Clusters.of(self.codes * self.codes.shape[1] + other.codes)

    def taken(self, replications: Array) -> "Clusters":
        """Return the clusters of some replications."""
        return Clusters(self.codes[replications], self.counts[replications])

    def sums(self, values: Array) -> Array:
        """Add up within each cluster: ``(R, p, n) -> (R, p, G)``, with zeros beyond a replication's last cluster."""
        codes = self._codes_in_batch()
        shape = len(values), self.counts.max()
        sums = [np.bincount(codes, row.ravel(), shape[0] * shape[1]) for row in values.swapaxes(0, 1)]
        return np.stack([row.reshape(shape) for row in sums], 1)

    def gram(self, sums: Array) -> Array:
        """Return the sum of squares and products of the clusters' `sums`: ``(R, p, G) -> (R, p, p)``.

        The trailing zeros are left out, as their number depends on the other replications, and would move a last bit.
        Each replication may have several such arrays in a row, as for the points of a curve.
        """
        count, p, _ = sums.shape
        counts = np.repeat(self.counts, count // len(self.counts))
        squares = np.empty((count, p, p))
        for clusters in np.unique(counts):
            matches = counts == clusters
            squares[matches] = gram(sums[matches, :, :clusters])
        return squares

    def inflated(self, residuals: Array, hat_root: Array, power: float) -> Array:
        """Return each cluster's ``(R, n)`` residuals times ``(I - H_gg)^-power``, where ``H = hat_root' hat_root``."""
        return self.inflator(hat_root, power)(residuals)

    def inflator(self, hat_root: Array, power: float) -> Callable[[Array], Array]:
        """Factorise each ``I - H_gg``, and return `inflated` as a function of the residuals.

        The inverse is Moore and Penrose's, as a dummy for the cluster makes the matrix singular.
        """
        eigensystems = list(_eigensystems(hat_root, self._members_by_size()))

        def inflated(residuals: Array) -> Array:
            values = residuals.flatten()
            for members, eigenvalues, eigenvectors in eigensystems:
                block = values[members]
                growth = (inflation(eigenvalues, power) - 1) * project(eigenvectors, block)
                values[members] = block + combine(growth, eigenvectors)
            return values.reshape(residuals.shape)

        return inflated

    def left_out(self, residuals: Array, hat_root: Array) -> Array:
        """Return `inflated` for the power one: each cluster's errors of prediction from the others.

        If the clusters are many and none has much leverage, no block is singular, and to solve is ten times quicker.
        """
        is_quick = self.counts >= _MANY
        if is_quick.any():
            is_quick &= self.sums(np.einsum("rjn,rjn->rn", hat_root, hat_root)[:, None]).max((1, 2)) < 0.5
        if not is_quick.any():
            return self.inflated(residuals, hat_root, 1)
        errors = residuals.copy()
        for r, root in enumerate(hat_root):
            clusters = self.taken(np.array([r]))
            if not is_quick[r]:
                errors[r] = clusters.inflated(residuals[r, None], root[None], 1)
                continue
            for of_size in clusters._members_by_size():
                for members in np.array_split(of_size, 1 + len(of_size) // _MANY):
                    errors[r, members] = _solved(root[:, members].swapaxes(0, 1), residuals[r, members])
        return errors

    def high_leverage(self, hat_root: Array, limit: float) -> list[tuple[Array, Array]]:
        """Find the eigenvectors of every H_gg whose eigenvalue is above a limit.

        For each size m of cluster that has c of them, this lists the positions of their rows and their entries,
        both ``(c, m)``. No eigenvalue exceeds the trace of its block, which is the sum of its rows' leverages. That
        clears most clusters without a factorisation.
        """
        traces = self.sums((hat_root**2).sum(1, keepdims=True)).ravel()
        is_cleared = traces < 0.99 * limit  # with a margin for rounding
        if is_cleared.all():
            return []
        directions = []
        for members, eigenvalues, eigenvectors in _eigensystems(hat_root, self._members_by_size(~is_cleared)):
            cluster, position = np.nonzero(eigenvalues > limit)
            if len(cluster):
                directions.append((members[cluster], eigenvectors[cluster, position]))
        return directions

    def _codes_in_batch(self) -> Array:
        """Return ``(R n,)`` numbers of the rows' clusters, which no two replications share."""
        offsets = self.counts.max() * np.arange(len(self.codes))
        return (self.codes + offsets[:, None]).ravel()

    def _members_by_size(self, is_wanted: Array | None = None) -> Iterator[Array]:
        """Yield, for each size m, the ``(c, m)`` positions of the rows of the c clusters that have this size.

        `is_wanted` picks some clusters, by their numbers in the batch.
        """
        codes = self._codes_in_batch()
        order = np.argsort(codes, kind="stable")
        sizes = np.bincount(codes)
        starts = np.cumsum(sizes) - sizes
        if is_wanted is not None:
            sizes = np.where(is_wanted[: len(sizes)], sizes, 0)
        for size in np.unique(sizes[sizes > 0]):
            yield order[starts[sizes == size, None] + np.arange(size)]


def _solved(roots: Array, values: Array) -> Array:
    """Return ``(I - F'F)^-1`` times ``(c, m)`` values, for ``(c, J, m)`` roots F, by the smaller of two systems."""
    _, terms, size = roots.shape
    if size <= terms:
        return solve(np.eye(size) - gram(transpose(roots)), values[..., None])[..., 0]
    coordinates = solve(np.eye(terms) - gram(roots), project(roots, values)[..., None])[..., 0]
    return values + combine(coordinates, roots)


def _eigensystems(hat_root: Array, members_by_size: Iterator[Array]) -> Iterator[tuple[Array, Array, Array]]:
    """Yield the members of c clusters of one size m, with the eigenvalues and eigenvectors of their H_gg.

    The shapes are ``(c, m)``, ``(c, d)`` and ``(c, d, m)``. d is the smaller of m and the J rows of `hat_root`, as any
    further eigenvalues are zero.
    """
    terms = hat_root.shape[1]
    by_row = np.nan_to_num(transpose(hat_root)).reshape(-1, terms)
    for members in members_by_size:
        block = by_row[members]  # (c, m, J), and H_gg = block block'
        if members.shape[1] <= terms:
            eigenvalues, eigenvectors = np.linalg.eigh(gram(block))
        else:  # block' block is smaller, and has the same positive eigenvalues
            eigenvalues, inner_vectors = np.linalg.eigh(gram(transpose(block)))
            eigenvectors = block @ inner_vectors / np.sqrt(np.maximum(eigenvalues, 1e-12))[:, None]
        yield members, eigenvalues, transpose(eigenvectors)
