"""The key `weighting`: a second fit of a minimum distance criterion, weighted by an inverse variance.

Each choice starts from the residuals of the unweighted fit.

optimal
    Estimate their conditional variance Sigma(x) by a regression on polynomials, and refit with the weight
    1 / Sigma(x). Without instruments, this is generalised least squares.
continuous
    Go on from the optimal fit, with a Sigma(x) that moves with the coefficients.
gmm
    Estimate the variance of the moments Q'rho by the method's own `variance`, and refit with its inverse. That
    allows for clusters and for time series (Chen 2007, equations 2.13 and 2.14). The default for a time series does
    not converge, so the kernel variance gives its weights.

The criteria of the first two are in ../../objectives/weighted.py.
"""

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
from ...traits import ABSORBS, ONE_RESIDUAL, REGRESSION, WEIGHS
from ...variances.base import Influence, Variance
from ...variances.kernel import Kernel
from ...variances.series import Series
from ...within import absorbed

_WEIGHTED = Trait("method.weighting=optimal or continuous")


@dataclass(frozen=True)
class Weighting:
    """The keys of the weights.

    Attributes
    ----------
    variance_dim : the polynomial terms for each exogenous variable in the regression for Sigma(x).
    moment_variance : the method's variance, under ``gmm``. It is no key.
    """

    weighting: Literal["identity", "optimal", "continuous", "gmm"] = "identity"
    variance_dim: Annotated[int, Range(1, 20), _WEIGHTED] = 3
    moment_variance: Fixed[Variance | None] = None

    def applied(
        self, batch: Batch, unweighted: Distance, minimum: Minimum, roles: Roles
    ) -> tuple[Distance, Minimum]:
        """Return the weighted criterion and its minimum, from the `unweighted` criterion and its `minimum`."""
        if not self.used:
            return unweighted, minimum
        if self.moment_variance:
            criterion = _gmm_weighted(batch, unweighted, minimum, roles, self.moment_variance)
            return criterion, criterion.minimise(start=minimum.coef)

        exogenous = roles.instruments or roles.regressors
        polynomials = Design((), (FunctionSieve(exogenous, Sieve(), interactions=False),))
        series = polynomials.span(batch, Dimension(self.variance_dim))
        if isinstance(unweighted, Squares):
            residuals = unweighted.residuals(minimum.coef).reshape(batch.count, unweighted.equations, -1)
            criterion = unweighted.generalised(inverse_roots(residuals, series))
        else:
            criterion = optimally_weighted(unweighted, minimum.coef, series)
        minimum = criterion.minimise(start=minimum.coef)

        if self.weighting == "continuous":
            criterion = Continuous.of(unweighted, minimum.coef, series)
            minimum = criterion.minimise()
        return criterion, minimum

    def under(self, variance: Variance) -> "Weighting":
        """Return these keys with the method's variance, if they need it."""
        if self.weighting != "gmm":
            return self
        if isinstance(variance, Series) and variance.terms == "block_cpe":  # the default for a time series
            return replace(self, moment_variance=Kernel())
        if not variance.converges:
            raise SimlabError(
                f"method.weighting=gmm needs a variance that converges, unlike {variance.name}; use kernel"
            )
        return replace(self, moment_variance=variance)

    @property
    def used(self) -> bool:
        return self.weighting != "identity"

    @property
    def offers(self) -> set[Trait]:
        return traits({_WEIGHTED: self.used and not self.moment_variance})

    @property
    def bars(self) -> set[Trait]:
        """The traits that a criterion no longer offers under these weights."""
        if self.moment_variance:
            return {ONE_RESIDUAL, *REGRESSION}
        return {ONE_RESIDUAL, ABSORBS, WEIGHS} if self.used else set()

    @property
    def effort(self) -> float:
        """The time that it takes, in unweighted fits."""
        return {"identity": 1, "optimal": 3, "gmm": 3, "continuous": 30}[self.weighting]


def _gmm_weighted(
    batch: Batch, unweighted: Distance, minimum: Minimum, roles: Roles, variance: Variance
) -> Distance:
    """Return the criterion ``m' V^-1 m``, for the moments m = Q'rho and their variance V at the `minimum`.

    The weights go into the instruments, whose basis becomes Q V^(-1/2). It is NaN where V is singular.
    """
    instruments = unweighted.instruments
    kept = instruments.kept
    fit = replace(unweighted.linearised(minimum.coef), swept=absorbed(batch, roles))
    influence = fit.influence_of(fit.instruments.basis)
    # A dropped instrument has a row of zeros, from which a rule could choose no bandwidth.
    influence = np.where(kept[..., None], influence, influence.sum(1, keepdims=True))
    covariance = variance(Influence(influence, batch, roles, fit))
    matrix = covariance.invertible_matrix() / np.reshape(covariance.factor, (-1, 1, 1))

    whitened = span(transpose(root(matrix)) * kept[..., None])
    has_full_rank = (whitened.kept == kept).all(-1)
    whitener = np.where(has_full_rank[:, None, None], whitened.transform, np.nan)
    return unweighted.reweighted(Span(instruments.rows, product(whitener, instruments.transform)), 1.0)
