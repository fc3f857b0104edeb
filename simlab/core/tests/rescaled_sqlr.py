"""SQLR for a criterion that is not optimally weighted (Chen and Pouzo 2015, Theorem 4.3(1)).

Near its minimum a criterion is quadratic. So for the gaps d between the estimates and the null, SQLR is about
``d' V0^-1 d``, where the criterion's curvature implies V0. That is chi-square only if V0 is the estimates' true
covariance. The test puts the method's V in its place::

    SQLR (d' V^-1 d) / (d' V0^-1 d)

For one restriction the factor is just V0 / V. The law is that of Wald's statistic under the method's variance, which
may be one for dependent rows. For a linear model and a linear target the two statistics are equal.
"""

from dataclasses import replace

import numpy as np

from ...fields import Array
from ..numerics.gauss_newton import least_squares_map
from ..numerics.laws import Statistic, critical_t, equal_tailed
from ..numerics.linalg import cross, gram, product, quadratic_form
from ..numerics.newton import inverted
from ..objectives.distance import Distance
from ..objectives.likelihood import Likelihood
from ..traits import NO_AVERAGE, REFITS
from .base import AtNull, Test, TestedRestrictions


class RescaledSqlr(Test):
    """SQLR times the variance that it implies, over the method's."""

    name = "rescaled_sqlr"
    needs = (REFITS, NO_AVERAGE)
    takes = ("absorb", "weights")
    inverts = "rise"
    has_sides = True

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        implied = _implied_covariance(tested)
        covariance = tested.covariance()

        def at_null(null: Array) -> Statistic:
            gaps = tested.estimates - null
            gaps = np.where(gaps.any(-1, keepdims=True), gaps, 1)  # without a gap SQLR is 0, in any direction
            wald = covariance.wald(gaps)
            value = tested.under_null.sqlr(null) * wald.value / quadratic_form(implied, gaps)
            return tested.signed(replace(wald, value=value), null)

        return at_null

    def critical(self, tested: TestedRestrictions, at_null: AtNull, level: float) -> Array:
        covariance = tested.covariance()
        ratio = covariance.matrix / _implied_covariance(tested)
        level = equal_tailed(level, tested.fitted.side)
        return critical_t(level, covariance.variance_df, covariance.kernel) ** 2 * ratio[:, 0, 0]


def _implied_covariance(tested: TestedRestrictions) -> Array:
    """Return V0, ``(R, p, p)``: the criterion's scale times ``g' C^-1 g``.

    C is a likelihood's information. For a distance it is ``D'D``, plus the penalty.
    """
    estimate, gradient = tested.fitted.estimate, tested.gradient
    criterion = estimate.objective
    if isinstance(criterion, Likelihood):
        information = criterion.derivatives(estimate.coef)[1]
        inverse = inverted(information, criterion.free)[0]
        if criterion.axes is not None:  # the derivatives are then along these axes
            gradient = cross(gradient, criterion.axes)
        unscaled = cross(product(gradient, inverse), gradient)
    else:
        assert isinstance(criterion, Distance)
        jacobian = criterion.negative_jacobian(estimate.coef)
        projected_regressors = estimate.fit.instruments.stable_coordinates(jacobian)
        _, factor = least_squares_map(projected_regressors, criterion.root)
        unscaled = gram(cross(gradient, factor.transform))
    return unscaled * tested.under_null.scale[:, None, None]
