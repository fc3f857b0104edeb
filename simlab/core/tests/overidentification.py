"""Hansen's J test of the moments that a minimum distance estimate leaves over.

The sample moments are ``Q'e``, J numbers. To first order the coefficients move them only within the span of D, the
projected regressors. The rows of C span the J - k directions at right angles to it, so the estimate's error drops
out of ``C Q'e``. The statistic is Wald's for those combinations::

    J = (C Q'e)' V^-1 (C Q'e)

V is the method's variance, applied to the influence ``C q_i e_i``. So the test follows `method.variance`, and
`Covariance.j_statistic` gives its law, which is chi-square(J - k) for independent rows.

For linear residuals this equals the minimum of two-step efficient GMM, with no second fit. Under the classical
variance it is Sargan's statistic.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from ...fields import Array
from ..numerics.laws import Statistic
from ..numerics.linalg import gram, identity, quadratic_form, span
from ..objectives.distance import Distance
from ..traits import DISTANCE, OVERIDENTIFIED
from ..variances.base import Influence
from .base import FittedModel, Test
from .restricted import complement


class Overidentification(Test):
    """A Wald test of those combinations of the moments that no coefficient moves."""

    name = "overidentification"
    needs = (DISTANCE, OVERIDENTIFIED)
    takes = ("absorb", "weights")
    whole_model = True

    def powerless(self, fitted: FittedModel, level: float) -> dict[str, Array]:
        fit = fitted.estimate.fit
        is_exactly_identified = fit.instruments.rank <= fit.rank
        reason = (
            "the instruments in use leave no moment to test; add some, or give method.instrument_sieve.dim"
        )
        return {reason: is_exactly_identified} if is_exactly_identified.any() else {}

    def of_model(self, fitted: FittedModel) -> dict[str, Statistic]:
        estimate, fit = fitted.estimate, fitted.estimate.fit
        assert isinstance(estimate.objective, Distance)
        projected_regressors = fit.instruments.coordinates(
            estimate.objective.negative_jacobian(estimate.coef)
        )
        robust_covariance = gram(fit.influence_of(fit.instruments.basis))
        directions, df = complement(span(projected_regressors).basis, fit.instruments.kept, robust_covariance)

        # J - k differs between replications if a dimension is chosen, or if a term drops out.
        value, terms, pvalue = np.full((3, len(df)), np.nan)
        for count in np.unique(df[df > 0]):
            statistic = _j_statistic(fitted, directions[:, :count])
            matches = df == count
            value[matches] = statistic.value[matches]
            if statistic.terms is not None:
                terms[matches] = statistic.terms[matches]
            if statistic.pvalue is not None:
                pvalue[matches] = statistic.pvalue[matches]
        return {"j": Statistic(value, df, terms=_unless_missing(terms), pvalue=_unless_missing(pvalue))}


def _j_statistic(fitted: FittedModel, directions: Array) -> Statistic:
    """Return J with its law, for the ``(R, df, J)`` directions C."""
    fit = fitted.estimate.fit
    count, df, moments = directions.shape
    loadings = fit.instruments.expand(directions)
    influence = fit.influence_of(loadings)
    if fit.model_covariance:
        # The classical variance must get the covariance of the moments, and not of the coefficients. That of several
        # weighted equations is the identity, and that of one equation follows from its residuals.
        of_moments = partial(identity, count, moments) if fit.equations > 1 else None
        fit = replace(fit, model_covariance=of_moments)
    covariance = fitted.variance(
        Influence(influence, fitted.batch, fitted.model.roles, fit, directions, loadings)
    )
    value = quadratic_form(covariance.invertible_matrix(), influence.sum(-1))
    if fit.swept and not fitted.variance.uses_leverage:  # effects shrink the residuals at any n
        nested = fit.swept.nested_rank if covariance.clusters is not None else 0
        value *= 1 - (fit.absorbed_rank - nested - 1) / fitted.batch.n
    return covariance.j_statistic(value, df)


def _unless_missing(values: Array) -> Array | None:
    return None if np.isnan(values).all() else values
