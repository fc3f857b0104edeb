"""Variances for independent observations of any spread (Chen and Pouzo 2015, section 4.2)."""

from ...core.linalg import cross, gram
from ..traits import INDEPENDENT, ONE_RESIDUAL, SANDWICH
from .base import Covariance, Influence, Variance


class Robust(Variance):
    """The sum of the squared shares: HC0, and the sieve variance V1."""

    name = "robust"
    offers = (INDEPENDENT, SANDWICH)

    def __call__(self, influence: Influence) -> Covariance:
        return Covariance(gram(influence.shares))


class Conditional(Variance):
    """V2, where the squared residuals give way to their regression on the instruments."""

    name = "conditional"
    needs = (ONE_RESIDUAL,)
    bands = "none"

    def __call__(self, influence: Influence) -> Covariance:
        fit, loadings = influence.fit, influence.loadings
        assert fit is not None and loadings is not None
        return Covariance(
            gram(influence.shares) + cross(loadings * fit.variance_less_squares[:, None], loadings)
        )
