"""What every estimator returns."""

from dataclasses import dataclass, field

import numpy as np

from .fields import Array
from .linalg import Span, product

Problems = dict[str, Array]  # cause -> which replications it spoils


@dataclass(frozen=True)
class Fit:
    """Estimates with their linear representation, ``error = bread @ instruments @ residuals``.

    With several equations, the N residuals hold one equation's n observations after another's.
    """

    coef: Array  # (R, k)
    bread: Array  # (R, k, J)
    instruments: Array  # (R, J, N)
    residuals: Array  # (R, N)
    equations: int = 1
    problems: Problems = field(default_factory=dict)

    def influence(self, gradient: Array, residuals: Array | None = None) -> Array:
        """Each observation's share of the error in ``gradient @ coef``: ``(R, p, k) -> (R, p, n)``."""
        shares = product(product(gradient, self.bread), self.instruments)
        shares *= (self.residuals if residuals is None else residuals)[:, None]
        if self.equations == 1:
            return shares
        return shares.reshape(*shares.shape[:2], self.equations, -1).sum(2)


def rank_problems(found: Array, needed: Array, what: str, fix: str) -> Problems:
    """One cause for each way in which a rank falls short."""
    short = found < needed
    if not short.any():
        return {}
    needed = np.broadcast_to(needed, found.shape)
    return {
        f"{what} have rank {have}, but rank {need} is needed; {fix}": (found == have) & (needed == need)
        for have, need in sorted(set(zip(found[short], needed[short], strict=True)))
    }


def first_stage_f(x: Array, instruments: Span, included: Span) -> Array:
    """The F statistic of the excluded instruments in the regression of x, ``(R, n)``, on all of them."""
    full, partial = (((x - s.fitted(x[:, None])[:, 0]) ** 2).sum(-1) for s in (instruments, included))
    excluded = np.maximum(instruments.rank - included.rank, 1)
    return (partial - full) / excluded / (full / (x.shape[-1] - instruments.rank))
