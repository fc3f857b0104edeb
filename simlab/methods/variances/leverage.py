"""MacKinnon and White's (1985) corrections of the robust variance, for residuals that are too small."""

from typing import ClassVar

from ...core.clusters import inflation
from ...core.fields import Array
from ...core.fit import Fit
from ...core.linalg import gram
from ...roles import Roles
from ..batch import Batch
from ..traits import LEVERAGE
from .base import Covariance, Influence
from .robust import Robust


class Hc1(Robust):
    name = "hc1"

    def __call__(self, influence: Influence) -> Covariance:
        factor = influence.n / influence.spare
        return Covariance(gram(influence.shares) * factor[:, None, None], factor=factor)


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
        return Covariance(gram(influence.shares + fit.shares(loadings * (gains - 1))))


class Hc3(Hc2):
    name = "hc3"
    power = 1.0
