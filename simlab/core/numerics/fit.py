"""What every estimator returns: the estimate with its linear representation, from which all variances start.

To first order, the error in the coefficients is ``A Q'e``: the bread A times the instruments' coordinates of the
residuals. For a target with the gradient g, that gives::

    loadings     l = Q A'g             the weight of each residual in the target's error
    influence    psi_i = l_i e_i       the error is about the sum of the psi_i

The robust variance is the sum of the psi_i^2. Other variances add the psi_i up within clusters, or weight their lags.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...fields import Array
from .effects import Absorbed
from .linalg import Span, gram, product, span, transpose

Problems = dict[str, Array]  # each cause of failure, with an (R,) mask of the replications that it spoils
_FEW_TARGETS = 4  # whose loadings are kept


@dataclass(frozen=True, eq=False)
class Fit:
    """An estimate on a batch, with the three factors of its error.

    Attributes
    ----------
    coef : b, ``(R, k)``.
    bread : A, ``(R, k, J)``.
    instruments : the span of ``(R, J, N)`` rows, whose basis is Q.
    residuals : e, ``(R, N)``, with one equation's n observations after another's.
    projected_regressors : D = Q'X, ``(R, k, J)``, unless the regressors are their own instruments.
    weights : ``(R, n)``, the inverse variances that the instruments are weighted by.
    model_covariance : returns the covariance of b that the model implies, ``(R, k, k)``, as in a likelihood.
    swept : any fixed effects that were swept out of the instruments and the residuals.
    """

    coef: Array
    bread: Array
    instruments: Span
    residuals: Array
    equations: int = 1
    projected_regressors: Array | None = None
    weights: Array | float = 1.0
    model_covariance: Callable[[], Array] | None = None
    swept: Absorbed | None = None

    def influence(self, gradient: Array) -> Array:
        """Return psi for p targets: ``(R, p, k) -> (R, p, n)``."""
        return self.influence_of(self.loadings(gradient))

    def influence_of(self, loadings: Array) -> Array:
        """Return psi from the loadings, with a row's equations added up: ``(R, p, N) -> (R, p, n)``."""
        influence = loadings * self.residuals[:, None]
        if self.equations == 1:
            return influence
        return influence.reshape(*influence.shape[:2], self.equations, -1).sum(2)

    def loadings(self, gradient: Array) -> Array:
        """Return l for p targets: ``(R, p, k) -> (R, p, N)``.

        The latest are kept, as each variance of a sweep asks for the same, and each test or check for some of them.
        """
        p = gradient.shape[1]
        for known_gradient, known_loadings in self._latest_loadings:
            for first in range(known_gradient.shape[1] - p + 1):
                targets = slice(first, first + p)
                if known_gradient[:, targets].tobytes() == gradient.tobytes():
                    return known_loadings[:, targets]
        loadings = self.instruments.expand(product(gradient, self.bread))
        if p <= _FEW_TARGETS:
            self._latest_loadings.append((gradient.copy(), loadings))
        return loadings

    @cached_property
    def _latest_loadings(self) -> deque[tuple[Array, Array]]:
        return deque(maxlen=2)

    # What some variances need beside the influence

    @cached_property
    def rank(self) -> Array:
        """The number of coefficients that were estimated, ``(R,)``. Those of dropped terms depend on no observation."""
        depends_on_instrument = product(self.bread, self.instruments.transform) != 0
        instrument_is_nonzero = np.asarray(self.instruments.rows.any(-1))
        return (depends_on_instrument & instrument_is_nonzero[:, None]).any(-1).sum(-1)

    @property
    def absorbed_rank(self) -> int:
        """The number of effects that were estimated beside those coefficients."""
        return self.swept.effects.rank if self.swept else 0

    @cached_property
    def sum_of_squares(self) -> Array:
        """The weighted sum of the squared residuals, ``(R,)``."""
        return np.vecdot(self.residuals * self.weights, self.residuals)

    def unit_covariance(self, gradient: Array, loadings: Array) -> Array:
        """Return the targets' covariance, ``(R, p, p)``, for uncorrelated weighted residuals of variance one."""
        return gram(self._unweighted(loadings))

    @cached_property
    def hat_root(self) -> Array:
        """F, ``(R, J, n)``, for which F'F is the hat matrix. Of absorbed effects it holds what clusters need."""
        terms = self.hat_root_of_terms
        if not self.swept or not self.swept.hat_root.size:
            return terms
        effects = self.swept.hat_root
        return np.concatenate([terms, np.broadcast_to(effects, (len(terms), *effects.shape[1:]))], 1)

    @cached_property
    def hat_root_of_terms(self) -> Array:
        """F without any absorbed effects. With instruments F'F is the second stage's hat matrix, Q DA Q'."""
        basis = self._unweighted(self.instruments.basis)
        if self.projected_regressors is None:
            return span(basis).basis
        second_stage = product(transpose(self.projected_regressors), self.bread)
        values, vectors = np.linalg.eigh(np.nan_to_num(second_stage + transpose(second_stage)) / 2)
        return product(np.sqrt(np.maximum(values, 0))[..., None] * transpose(vectors), basis)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of the hat matrix, with that of all absorbed effects: ``(R, n)``."""
        leverage = (self.hat_root_of_terms**2).sum(1)
        return leverage + self.swept.effects.leverage if self.swept else leverage

    @cached_property
    def variance_less_squares(self) -> Array:
        """The regression of the squared residuals on the instruments, less those squares: ``(R, N)``."""
        squares = self.residuals**2
        return self.instruments.fitted(squares) - squares

    def _unweighted(self, rows: Array) -> Array:
        """Return rows that multiply the residuals as rows that multiply the standardised residuals."""
        return rows if isinstance(self.weights, float) else rows / np.sqrt(self.weights)[:, None]


def rank_problems(rank: Array, needed: Array | int, what: str, fix: str) -> Problems:
    """Return one cause of failure for each pair of a `rank` and a higher `needed` rank, both ``(R,)``."""
    short = rank < needed
    if not short.any():
        return {}
    needs = np.broadcast_to(needed, rank.shape)
    return {
        f"{what} have rank {have}, but rank {need} is needed; {fix}": (rank == have) & (needs == need)
        for have, need in sorted(set(zip(rank[short], needs[short], strict=True)))
    }
