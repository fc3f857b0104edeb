"""Wald's test with the variance of the scores under the null (Lazarus, Lewis, Stock and Watson 2018).

The scores s_i are each observation's influence on the restrictions, at the fit under the null. For their sum S::

    S' V^-1 S

V is the method's variance of the demeaned scores, and the law is that of Wald's statistic under that variance. In a
linear model S is the estimate less the null, so only the residuals in V differ from Wald's test. The unrestricted fit
takes the slowest waves out of the scores, which makes a long-run variance too small, and the restricted one does not.
"""

from ...fields import Array
from ..numerics.laws import Statistic
from ..traits import NO_AVERAGE, REFITS
from ..variances.base import Influence
from .base import AtNull, Test, TestedRestrictions


class NullScores(Test):
    """The score test under any variance."""

    name = "null_scores"
    needs = (REFITS, NO_AVERAGE)
    takes = ("absorb", "weights")
    has_sides = True

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        fitted = tested.fitted

        def at_null(null: Array) -> Statistic:
            coef = tested.under_null.fit(null).coef
            _, gradient = tested.restriction.at(coef)
            fit = fitted.estimate.linearise(coef)
            loadings = fit.loadings(gradient)
            scores = fit.influence_of(loadings)
            demeaned = scores - scores.mean(-1, keepdims=True)
            influence = Influence(demeaned, fitted.batch, fitted.model.roles, fit, gradient, loadings)
            return tested.signed(fitted.variance(influence).wald(scores.sum(-1)), null)

        return at_null
