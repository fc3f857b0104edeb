"""Hansen's test of the moments that a minimum distance estimate leaves over."""

from dataclasses import replace
from functools import partial

import numpy as np

from ..numerics.laws import Statistic
from ..numerics.linalg import gram, identity, quadratic_form, span
from ..objectives.distance import Distance
from ..traits import DISTANCE, OVERIDENTIFIED
from ..variances.base import Influence
from .base import Evidence, Test
from .restricted import complement


class Overidentification(Test):
    """A Wald test of those combinations of the moments that no coefficient moves, by the method's variance.

    For linear residuals it equals the minimum of two-step efficient GMM, with no second fit.
    """

    name = "overidentification"
    needs = (DISTANCE, OVERIDENTIFIED)
    whole_model = True

    def of_model(self, evidence: Evidence) -> dict[str, Statistic]:
        estimate, fit = evidence.estimate, evidence.estimate.fit
        assert isinstance(estimate.objective, Distance)
        moved = span(fit.instruments.coordinates(estimate.objective.negative_jacobian(estimate.coef)))
        spread = gram(fit.influence_of(fit.instruments.basis))
        axes, df = complement(moved.basis, fit.instruments.kept, spread)
        value, terms, pvalue = np.full((3, len(df)), np.nan)
        unit = partial(identity, *axes.shape[:2])  # the covariance of weighted equations' moments
        moments = (
            replace(fit, model_covariance=unit if fit.equations > 1 else None)
            if fit.model_covariance
            else fit
        )
        for count in np.unique(df[df > 0]):
            loadings = fit.instruments.expand(axes[:, :count])
            shares = fit.influence_of(loadings)
            own = evidence.variance(
                Influence(shares, evidence.batch, evidence.model.roles, moments, axes[:, :count], loadings)
            )
            found = own.of_moments(quadratic_form(own.inverted(), shares.sum(-1)), count)
            value = np.where(df == count, found.value, value)
            terms = terms if found.terms is None else np.where(df == count, found.terms, terms)
            pvalue = pvalue if found.pvalue is None else np.where(df == count, found.pvalue, pvalue)
        return {"j": Statistic(value, df, *(None if np.isnan(x).all() else x for x in (terms, pvalue)))}
