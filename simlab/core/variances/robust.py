"""Variances for independent observations whose errors may have any spread.

With the influence ``psi_i = l_i e_i``, for loadings l, residuals e and leverages h:

===============  ============================================================================================
`robust`         ``sum of psi_i psi_i'``: HC0, and the sieve variance V1 of Chen and Pouzo (2015, section 4.2)
`hc1`            That times n / (n - k)
`hc2`, `hc3`     That with each e_i^2 divided by 1 - h_i, or by its square
`conditional`    That with each e_i^2 replaced by its fitted value from the instruments: their V2
===============  ============================================================================================

Residuals are smaller than errors, so HC0 is too small in a small sample. HC1 to HC3 are MacKinnon and White's (1985)
corrections. A t ratio is normal under all five, unless HC2 takes the degrees of freedom of `satterthwaite.py`.
"""

from functools import partial
from typing import ClassVar

from ...fields import Array
from ..batch import Batch
from ..numerics.clusters import inflation
from ..numerics.fit import Fit
from ..numerics.linalg import cross, gram
from ..roles import Roles
from ..traits import INDEPENDENT, LEVERAGE, ONE_RESIDUAL, SANDWICH
from .base import Covariance, Influence, Variance
from .satterthwaite import satterthwaite_df


class Robust(Variance):
    """HC0: ``V = sum of psi_i psi_i'``."""

    name = "robust"
    offers = (INDEPENDENT, SANDWICH)

    def __call__(self, influence: Influence) -> Covariance:
        return Covariance(gram(influence.values))


class Hc1(Robust):
    """HC0 times n / (n - k), where k counts the coefficients in use."""

    name = "hc1"

    def __call__(self, influence: Influence) -> Covariance:
        factor = influence.n / influence.residual_df
        return Covariance(gram(influence.values) * factor[:, None, None], factor=factor)


class Hc2(Robust):
    """HC0 with each residual divided by ``(1 - h_i)^power``. A row whose leverage is one counts for nothing."""

    name = "hc2"
    needs = (LEVERAGE,)
    power: ClassVar[float] = 0.5

    def __call__(self, influence: Influence) -> Covariance:
        fit, loadings = influence.fit, influence.loadings
        assert fit is not None and loadings is not None
        # The correction is added to psi, so that the part of a sample average stays as it is.
        growth = inflation(fit.leverage, self.power) - 1
        correction = fit.influence_of(loadings * growth[:, None])
        return Covariance(gram(influence.values + correction))

    def corrected(self, batch: Batch, roles: Roles, fit: Fit, residuals: Array) -> Array:
        return residuals * inflation(fit.leverage, self.power)

    def under(self, law: str) -> Variance | None:
        return self if law == "satterthwaite" and self.power == 0.5 else None

    def satterthwaite_df(self, influence: Influence) -> Array:
        assert influence.fit is not None
        corrected = partial(self.corrected, influence.batch, influence.roles, influence.fit)
        return satterthwaite_df(influence, corrected, None)


class Hc3(Hc2):
    """HC0 with each residual divided by ``1 - h_i``, which approximates the jackknife."""

    name = "hc3"
    power = 1.0


class Conditional(Variance):
    """``V = sum of l_i l_i' s_i``, where s is the regression of the squared residuals on the instruments.

    Some s_i may be negative, and in a rare sample so is V, which fails the replication.
    """

    name = "conditional"
    needs = (ONE_RESIDUAL,)
    bands = "none"

    def __call__(self, influence: Influence) -> Covariance:
        fit, loadings = influence.fit, influence.loadings
        assert fit is not None and loadings is not None
        # HC0 plus the sum of l l' (s - e^2), so that the part of a sample average stays as it is.
        correction = cross(loadings * fit.variance_less_squares[:, None], loadings)
        return Covariance(gram(influence.values) + correction)
