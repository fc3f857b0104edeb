"""What every estimator returns."""

from dataclasses import dataclass

import numpy as np

from .fields import Array
from .linalg import Span, product

Problems = dict[str, Array]  # cause -> which replications it spoils


@dataclass(frozen=True)
class Fit:
    """Estimates with their linear representation, ``error = bread @ instruments.coordinates(residuals)``.

    With several equations, the N residuals hold one equation's n observations after another's.
    """

    coef: Array  # (R, k)
    bread: Array  # (R, k, J)
    instruments: Span  # of (R, J, N) rows
    residuals: Array  # (R, N)
    equations: int = 1

    def loadings(self, gradient: Array) -> Array:
        """The weight of each residual in the error of ``gradient @ coef``: ``(R, p, k) -> (R, p, N)``."""
        return self.instruments.expand(product(gradient, self.bread))

    def influence(self, gradient: Array) -> Array:
        """Each observation's share of the error in ``gradient @ coef``: ``(R, p, k) -> (R, p, n)``."""
        shares = self.loadings(gradient)
        shares *= self.residuals[:, None]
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


def first_stage_f(x: Array, instruments: Span, included: Span) -> Array:
    """The F statistic of the excluded instruments in the regression of x, ``(R, n)``, on all of them."""
    full, partial = (((x - s.fitted(x)) ** 2).sum(-1) for s in (instruments, included))
    excluded = np.maximum(instruments.rank - included.rank, 1)
    return (partial - full) / excluded / (full / (x.shape[-1] - instruments.rank))
