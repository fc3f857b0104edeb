"""MacKinnon and White's (1985) corrections of the robust variance, for residuals that are too small.

Variances for independent observations of any spread (Chen and Pouzo 2015, section 4.2).
"""

from typing import ClassVar

from ...fields import Array
from ..batch import Batch
from ..numerics.clusters import inflation
from ..numerics.fit import Fit
from ..numerics.linalg import cross, gram
from ..roles import Roles
from ..traits import INDEPENDENT, LEVERAGE, ONE_RESIDUAL, SANDWICH
from .base import Covariance, Influence, Variance


class Robust(Variance):
    """The sum of the squared shares: HC0, and the sieve variance V1."""

    name = "robust"
    offers = (INDEPENDENT, SANDWICH)

    def __call__(self, influence: Influence) -> Covariance:
        return Covariance(gram(influence.values))


class Conditional(Variance):
    """V2, where the squared residuals give way to their regression on the instruments."""

    name = "conditional"
    needs = (ONE_RESIDUAL,)
    bands = "none"

    def __call__(self, influence: Influence) -> Covariance:
        fit, loadings = influence.fit, influence.loadings
        assert fit is not None and loadings is not None
        return Covariance(
            gram(influence.values) + cross(loadings * fit.variance_less_squares[:, None], loadings)
        )


class Hc1(Robust):
    name = "hc1"

    def __call__(self, influence: Influence) -> Covariance:
        factor = influence.n / influence.residual_df
        return Covariance(gram(influence.values) * factor[:, None, None], factor=factor)


class Hc2(Robust):
    """Each residual is divided by one less its leverage, to a `power`."""

    name = "hc2"
    needs = (LEVERAGE,)
    power: ClassVar[float] = 0.5

    def inflated(self, batch: Batch, roles: Roles, fit: Fit, values: Array) -> Array:
        return values * inflation(fit.leverage, self.power)

    def __call__(self, influence: Influence) -> Covariance:
        fit, loadings = influence.fit, influence.loadings
        assert fit is not None and loadings is not None
        gains = inflation(fit.leverage, self.power)[:, None]
        return Covariance(gram(influence.values + fit.influence_of(loadings * (gains - 1))))


class Hc3(Hc2):
    name = "hc3"
    power = 1.0
