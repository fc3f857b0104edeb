"""The classical tests: Wald, likelihood ratio and score (Chen and Pouzo 2015, sections 4 and A.5).

Each is of p restrictions ``phi(b) = null``, and is chi-square(p) in the limit. They treat the sieve as a parametric
model, which is right if its bias is negligible. A one-sided test takes the statistic's signed root, which is normal.
"""

import numpy as np

from ...fields import Array, Trait
from ..numerics.laws import Statistic, critical_t, equal_tailed
from ..numerics.linalg import gram, quadratic_form
from ..traits import CHI_SQUARE, INDEPENDENT, NO_AVERAGE, REFITS
from .base import AtNull, Test, TestedRestrictions

LIKELIHOOD = Trait(
    "a likelihood, which method sieve_m maximises", "use that method, also for a density, or the test sqlr"
)


class Wald(Test):
    """``(phi - null)' V^-1 (phi - null)`` at the estimate, where V and the law are those of the method's variance.

    For a scalar target it is not stored: the report forms the t ratio from the estimate and its standard error.
    """

    name = "wald"
    has_sides = True
    takes = ("absorb", "weights")

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        covariance = tested.covariance()
        return lambda null: tested.signed(covariance.wald(tested.estimates - null), null)


class Sqlr(Test):
    """The sieve quasi likelihood ratio: the rise in the penalised criterion that the null causes, over its scale.

    The scale is the mean squared residual, or 1 under optimal weighting. The law holds only if the residuals have
    one variance or are optimally weighted; `rescaled_sqlr.py` does without that.
    """

    name = "sqlr"
    takes = ("weights",)
    needs = (REFITS, INDEPENDENT, NO_AVERAGE, CHI_SQUARE)
    inverts = "rise"
    has_sides = True

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        return lambda null: tested.signed(Statistic(tested.under_null.sqlr(null), df=null.shape[1]), null)

    def critical(self, tested: TestedRestrictions, at_null: AtNull, level: float) -> Array:
        return np.full(tested.fitted.batch.count, critical_t(equal_tailed(level, tested.fitted.side)) ** 2)


class LikelihoodRatio(Sqlr):
    """Twice the fall in the log likelihood that the null causes. It is chi-square only if the likelihood is true."""

    name = "lr"
    needs = (LIKELIHOOD, INDEPENDENT, NO_AVERAGE, CHI_SQUARE)


class Score(Test):
    """The sieve score test, ``(sum of s_i)' (sum of s_i s_i')^-1 (sum of s_i)``, for the `restricted_scores` s."""

    name = "score"
    takes = ("weights",)
    needs = (REFITS, INDEPENDENT, NO_AVERAGE)
    has_sides = True

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        def at_null(null: Array) -> Statistic:
            scores = restricted_scores(tested, null)
            total = scores.sum(-1)  # to first order, the estimate less the null
            statistic = Statistic(quadratic_form(gram(scores), total), df=null.shape[1])
            return statistic.signed(total, tested.fitted.side)

        return at_null


def restricted_scores(tested: TestedRestrictions, null: Array) -> Array:
    """Return the sieve scores, ``(R, p, n)``: the influence on phi, with everything taken at the fit under the null."""
    coef = tested.under_null.fit(null).coef
    _, gradient = tested.restriction.at(coef)
    return tested.fitted.estimate.linearise(coef).influence(gradient)
