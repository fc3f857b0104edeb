"""What every estimator returns."""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...fields import Array
from .linalg import Span, gram, product, span, transpose

Problems = dict[str, Array]  # cause -> which replications it spoils
_FEW = 4  # targets whose loadings are kept


@dataclass(frozen=True, eq=False)
class Fit:
    """Estimates with their linear representation, ``error = bread @ instruments.coordinates(residuals)``.

    With several equations, the N residuals hold one equation's n observations after another's.
    A fit whose model implies the coefficients' covariance, as a likelihood does, gives `model_covariance`.
    """

    coef: Array  # (R, k)
    bread: Array  # (R, k, J)
    instruments: Span  # of (R, J, N) rows
    residuals: Array  # (R, N)
    equations: int = 1
    projected_regressors: Array | None = (
        None  # (R, k, J): the regressors' coordinates, unless they span the instruments
    )
    weights: Array | float = 1.0  # (R, n): the inverse variances that the instruments are weighted by
    model_covariance: Callable[[], Array] | None = None  # (R, k, k)

    @cached_property
    def rank(self) -> Array:
        """How many coefficients were estimated: those of dropped terms depend on no observation."""
        used = product(self.bread, self.instruments.transform) != 0
        return (used & np.asarray(self.instruments.rows.any(-1))[:, None]).any(-1).sum(-1)

    @cached_property
    def sum_of_squares(self) -> Array:
        return np.vecdot(self.residuals * self.weights, self.residuals)

    def unit_covariance(self, gradient: Array, loadings: Array) -> Array:
        """That of ``gradient @ coef``, if each weighted residual has variance one."""
        return gram(self._unweighted(loadings))

    @cached_property
    def hat_root(self) -> Array:
        """``(R, J, n)`` F for which F'F is the hat matrix; with instruments, that of the second stage."""
        basis = self._unweighted(self.instruments.basis)
        if self.projected_regressors is None:
            return span(basis).basis
        inner = product(transpose(self.projected_regressors), self.bread)
        values, vectors = np.linalg.eigh(np.nan_to_num(inner + transpose(inner)) / 2)
        return product(np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors), basis)

    @cached_property
    def leverage(self) -> Array:
        return (self.hat_root**2).sum(1)

    def _unweighted(self, rows: Array) -> Array:
        return rows if isinstance(self.weights, float) else rows / np.sqrt(self.weights)[:, None]

    @cached_property
    def variance_less_squares(self) -> Array:
        """The squared residuals' regression on the instruments, less those squares."""
        squares = self.residuals**2
        return self.instruments.fitted(squares) - squares

    def loadings(self, gradient: Array) -> Array:
        """The weight of each residual in the error of ``gradient @ coef``: ``(R, p, k) -> (R, p, N)``."""
        for known, found in self._latest:
            if known[:, : gradient.shape[1]].tobytes() == gradient.tobytes():
                return found[:, : gradient.shape[1]]
        found = self.instruments.expand(product(gradient, self.bread))
        if gradient.shape[1] <= _FEW:
            self._latest.append((gradient.copy(), found))
        return found

    @cached_property
    def _latest(self) -> deque[tuple[Array, Array]]:
        """Gradients with their loadings, which each variance needs, and each test of the leading targets."""
        return deque(maxlen=2)

    def influence(self, gradient: Array) -> Array:
        """Each observation's share of the error in ``gradient @ coef``: ``(R, p, k) -> (R, p, n)``."""
        return self.influence_of(self.loadings(gradient))

    def influence_of(self, loadings: Array) -> Array:
        shares = loadings * self.residuals[:, None]
        if self.equations == 1:
            return shares
        return shares.reshape(*shares.shape[:2], self.equations, -1).sum(2)


def rank_problems(found: Array, needed: Array | int, what: str, fix: str) -> Problems:
    """One cause for each way in which a rank falls short."""
    short = found < needed
    if not short.any():
        return {}
    needs = np.broadcast_to(needed, found.shape)
    return {
        f"{what} have rank {have}, but rank {need} is needed; {fix}": (found == have) & (needs == need)
        for have, need in sorted(set(zip(found[short], needs[short], strict=True)))
    }
