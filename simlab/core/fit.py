"""What every estimator returns."""

from dataclasses import dataclass
from functools import cached_property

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

    @cached_property
    def variance_less_squares(self) -> Array:
        """The squared residuals' regression on the instruments, less those squares."""
        squares = self.residuals**2
        return self.instruments.fitted(squares) - squares

    def loadings(self, gradient: Array) -> Array:
        """The weight of each residual in the error of ``gradient @ coef``: ``(R, p, k) -> (R, p, N)``."""
        return self.instruments.expand(product(gradient, self.bread))

    def influence(self, gradient: Array) -> Array:
        """Each observation's share of the error in ``gradient @ coef``: ``(R, p, k) -> (R, p, n)``."""
        return self.shares(self.loadings(gradient))

    def shares(self, loadings: Array) -> Array:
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


def first_stage_f(x: Array, instruments: Span, included: Span | None) -> Array:
    """The F statistic of the excluded instruments in the regression of x, ``(R, n)``, on all of them."""
    full, partial = (((x - s.fitted(x) if s else x) ** 2).sum(-1) for s in (instruments, included))
    excluded = np.maximum(instruments.rank - (included.rank if included else 0), 1)
    return (partial - full) / excluded / (full / (x.shape[-1] - instruments.rank))
