"""Hansen's test of the moments that a minimum distance estimate leaves over."""

import numpy as np

from ...core.distance import Distance
from ...core.hypotheses import complement
from ...core.laws import Statistic
from ...core.linalg import gram, span
from ..traits import OVERIDENTIFIED
from ..variances.base import Influence
from .base import Evidence, Test


class Overidentification(Test):
    """A Wald test of those combinations of the moments that no coefficient moves, by the method's variance.

    For linear residuals it equals the minimum of two-step efficient GMM, with no second fit.
    """

    name = "overidentification"
    needs = (OVERIDENTIFIED,)
    whole_model = True

    def of_model(self, evidence: Evidence) -> dict[str, Statistic]:
        estimate, fit = evidence.estimate, evidence.estimate.fit
        assert isinstance(estimate.objective, Distance)
        moved = span(fit.instruments.coordinates(estimate.objective.slopes(estimate.coef)))
        spread = gram(fit.shares(fit.instruments.basis))
        axes, df = complement(moved.basis, fit.instruments.kept, spread)
        value, terms = np.full(len(df), np.nan), None
        for count in np.unique(df[df > 0]):
            loadings = fit.instruments.expand(axes[:, :count])
            shares = fit.shares(loadings)
            influence = Influence(shares, evidence.batch.data, evidence.model.roles, fit, loadings=loadings)
            found = evidence.variance(influence).wald(shares.sum(-1))
            value = np.where(df == count, found.value, value)
            if found.terms is not None:
                terms = np.where(df == count, found.terms, np.nan if terms is None else terms)
        return {"j": Statistic(value, df, terms)}
