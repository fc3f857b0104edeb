"""The sieve likelihood ratio.

The three classical tests, with chi-square laws (Chen and Pouzo 2015, sections 4 and A.5).
"""

import numpy as np

from ...fields import Array, Trait
from ..numerics.laws import Statistic, critical_t
from ..numerics.linalg import gram, quadratic_form
from ..traits import CHI_SQUARE, INDEPENDENT, NO_AVERAGE, REFITS
from .base import AtNull, Test, TestedRestrictions


class Wald(Test):
    """Every method stores estimates with their errors, from which the reports form this test."""

    name = "wald"


class Sqlr(Test):
    """The rise in the criterion that the null causes."""

    name = "sqlr"
    needs = (REFITS, INDEPENDENT, NO_AVERAGE, CHI_SQUARE)
    inverts = "rise"

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        return lambda null: Statistic(claim.hypothesis.sqlr(null), null.shape[1])

    def critical(self, claim: TestedRestrictions, at: AtNull | None, level: float) -> Array:
        return np.full(claim.evidence.batch.count, critical_t(level) ** 2)


def score_shares(claim: TestedRestrictions, null: Array) -> Array:
    """The observations' sieve scores at the restricted fit: ``(R, p, n)``."""
    coef = claim.hypothesis.restricted(null).coef
    return claim.evidence.estimate.linearise(coef).influence(claim.restriction.at(coef)[1])


class Score(Test):
    name = "score"
    needs = (REFITS, INDEPENDENT, NO_AVERAGE)

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        def at(null: Array) -> Statistic:
            shares = score_shares(claim, null)
            return Statistic(quadratic_form(gram(shares), shares.sum(-1)), null.shape[1])

        return at


LIKELIHOOD = Trait(
    "a likelihood, which method sieve_m maximises", "use that method, also for a density, or the test sqlr"
)


class LikelihoodRatio(Sqlr):
    """Twice the fall in the log likelihood that the null causes. It is chi-square only if the likelihood is true."""

    name = "lr"
    needs = (LIKELIHOOD, INDEPENDENT, NO_AVERAGE, CHI_SQUARE)
