"""Weighting a minimum distance criterion by the residuals' conditional variance, or by the moments' variance."""

from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np

from ....errors import SimlabError
from ....fields import Range, Trait, traits
from ...batch import Batch
from ...design import Design, Dimension, FunctionSieve
from ...keys import Fixed
from ...numerics.gauss_newton import Minimum
from ...numerics.linalg import Span, product, root, span, transpose
from ...objectives.distance import Distance
from ...objectives.smoothers import Squares
from ...objectives.weighted import Continuous, inverse_roots, optimally_weighted
from ...roles import Roles
from ...sieves.basis import Sieve
from ...traits import ONE_RESIDUAL, REGRESSION
from ...variances.base import Influence, Variance

_WEIGHTED = Trait("method.weighting=optimal or continuous")


@dataclass(frozen=True)
class Weighting:
    weighting: Literal["identity", "optimal", "continuous", "gmm"] = "identity"
    variance_dim: Annotated[int, Range(1, 20), _WEIGHTED] = 3
    of_moments: Fixed[Variance | None] = None

    def under(self, variance: Variance) -> "Weighting":
        if self.weighting == "gmm" and not variance.converges:
            raise SimlabError(
                f"method.weighting=gmm needs a variance that converges, unlike {variance.name}; use kernel"
            )
        return replace(self, of_moments=variance) if self.weighting == "gmm" else self

    @property
    def used(self) -> bool:
        return self.weighting != "identity"

    @property
    def offers(self) -> set[Trait]:
        return traits({_WEIGHTED: self.used and not self.of_moments})

    @property
    def bars(self) -> set[Trait]:
        """What a criterion no longer offers under it."""
        return traits({ONE_RESIDUAL: self.used}) | {*(REGRESSION if self.of_moments else ())}

    @property
    def effort(self) -> float:
        return {"identity": 1, "optimal": 3, "gmm": 3, "continuous": 30}[self.weighting]

    def applied(
        self, batch: Batch, plain: Distance, minimum: Minimum, roles: Roles
    ) -> tuple[Distance, Minimum]:
        """From the unweighted criterion and its minimum, with a variance that is a sum of polynomials."""
        if not self.used:
            return plain, minimum
        if self.of_moments:
            criterion = _by_moments(batch, plain, minimum, roles, self.of_moments)
            return criterion, criterion.minimise(start=minimum.coef)
        exogenous = roles.instruments or roles.regressors
        series = Design((), (FunctionSieve(exogenous, Sieve(), False),)).span(
            batch, Dimension(self.variance_dim)
        )
        if isinstance(plain, Squares):
            residuals = plain.residuals(minimum.coef).reshape(batch.count, plain.equations, -1)
            criterion = plain.generalised(inverse_roots(residuals, series))
            return criterion, criterion.minimise(start=minimum.coef)
        criterion = optimally_weighted(plain, minimum.coef, series)
        minimum = criterion.minimise(start=minimum.coef)
        if self.weighting == "continuous":
            criterion = Continuous.of(plain, minimum.coef, series)
            minimum = criterion.minimise()
        return criterion, minimum


def _by_moments(
    batch: Batch, plain: Distance, minimum: Minimum, roles: Roles, variance: Variance
) -> Distance:
    """Sieve GMM, weighted by the inverse of the moments' variance (Chen 2007, equations 2.13 and 2.14)."""
    fit, kept = plain.linearised(minimum.coef), plain.instruments.kept
    shares = fit.influence_of(fit.instruments.basis)
    shares = np.where(kept[..., None], shares, shares.sum(1, keepdims=True))  # for bandwidth rules
    found = variance(Influence(shares, batch, roles, fit))
    matrix = found.inverted() / np.reshape(found.factor, (-1, 1, 1))
    whitened = span(transpose(root(matrix)) * kept[..., None])
    whiten = np.where((whitened.kept == kept).all(-1)[:, None, None], whitened.transform, np.nan)
    return plain.reweighted(Span(plain.instruments.rows, product(whiten, plain.instruments.transform)), 1.0)
