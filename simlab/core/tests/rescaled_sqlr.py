"""SQLR for a criterion that is not optimally weighted (Chen and Pouzo 2015, Theorem 4.3(1))."""

from dataclasses import replace

import numpy as np

from ...fields import Array
from ..numerics.gauss_newton import least_squares_map
from ..numerics.laws import Statistic, critical_t
from ..numerics.linalg import cross, gram, product, quadratic_form
from ..numerics.newton import inverted
from ..objectives.distance import Distance
from ..objectives.likelihood import Likelihood
from ..traits import NO_AVERAGE, REFITS
from .base import AtNull, Test, TestedRestrictions


def _implied(claim: TestedRestrictions) -> Array:
    """The covariance, ``(R, p, p)``, under which SQLR would be chi-square as it is."""
    estimate, rows = claim.evidence.estimate, claim.estimated[1]
    criterion = estimate.objective
    if isinstance(criterion, Likelihood):
        inverse = inverted(criterion.derivatives(estimate.coef)[1], criterion.free)[0]
        rows = rows if criterion.axes is None else cross(rows, criterion.axes)
        implied = cross(product(rows, inverse), rows)
    else:
        assert isinstance(criterion, Distance)
        slopes = estimate.fit.instruments.stable_coordinates(criterion.negative_jacobian(estimate.coef))
        implied = gram(cross(rows, least_squares_map(slopes, criterion.root)[1].transform))
    return implied * claim.hypothesis.scale[:, None, None]


class RescaledSqlr(Test):
    """SQLR times the variance that it implies, over the method's own.

    For several restrictions that ratio is taken in the direction from the null to the estimate.
    """

    name = "rescaled_sqlr"
    needs = (REFITS, NO_AVERAGE)
    inverts = "rise"

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        implied, covariance = _implied(claim), claim.covariance()

        def at(null: Array) -> Statistic:
            gaps = claim.estimated[0] - null
            gaps = np.where(gaps.any(-1, keepdims=True), gaps, 1)
            wald = covariance.wald(gaps)
            return replace(
                wald, value=claim.hypothesis.sqlr(null) * wald.value / quadratic_form(implied, gaps)
            )

        return at

    def critical(self, claim: TestedRestrictions, at: AtNull | None, level: float) -> Array:
        covariance = claim.covariance()
        return critical_t(level, covariance.variance_df) ** 2 * (covariance.matrix / _implied(claim))[:, 0, 0]
