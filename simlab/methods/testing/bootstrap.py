"""Tests by the generalised residual bootstrap (Chen and Pouzo 2015, section 5). One set of draws serves every null."""

from collections.abc import Callable, Iterable

import numpy as np

from ...core.fields import Array
from ...core.hypotheses import bootstrap_pvalue
from ...core.laws import Statistic
from ...core.linalg import gram, project, quadratic_form
from ..traits import INDEPENDENT, NO_AVERAGE, REFITS
from .asymptotic import score_shares
from .base import RESAMPLES, AtNull, Claim, Test

_NEEDS = (REFITS, INDEPENDENT, NO_AVERAGE)


def _against(draws: Iterable[Array], statistic: Callable[[Array], Array]) -> AtNull:
    drawn = np.array(list(draws))

    def at(null: Array) -> Statistic:
        value = statistic(null)
        return Statistic(value, null.shape[1], pvalue=bootstrap_pvalue(value, drawn))

    return at


def _wald(claim: Claim, studentised: bool) -> AtNull:
    evidence, (values, rows) = claim.evidence, claim.estimated
    shares = evidence.estimate.fit.influence(rows)
    covariance, gaps = (
        gram(shares),
        (claim.restriction.at(refit.coef)[0] - values for refit in evidence.refits),
    )
    if studentised:
        pairs = zip(evidence.weights(), gaps, strict=True)
        draws = (quadratic_form(gram(shares * (weights - 1)[:, None]), gap) for weights, gap in pairs)
    else:
        draws = (quadratic_form(covariance, gap) for gap in gaps)
    return _against(draws, lambda null: quadratic_form(covariance, values - null))


class BootstrapWald(Test):
    """Each draw keeps the sample's variance."""

    name, needs, offers = "bootstrap_wald", _NEEDS, (RESAMPLES,)

    def of_claim(self, claim: Claim) -> AtNull:
        return _wald(claim, studentised=False)


class BootstrapT(Test):
    """Each draw's variance comes from its weights less one, times the residuals."""

    name, needs, offers = "bootstrap_t", _NEEDS, (RESAMPLES,)

    def of_claim(self, claim: Claim) -> AtNull:
        return _wald(claim, studentised=True)


class BootstrapSqlr(Test):
    name, needs, offers = "bootstrap_sqlr", _NEEDS, (RESAMPLES,)

    def of_claim(self, claim: Claim) -> AtNull:
        evidence, hypothesis, values = claim.evidence, claim.hypothesis, claim.estimated[0]
        draws = (
            hypothesis.rise(hypothesis.restricted(values, weights, evidence.estimate.coef), free, weights)
            for free, weights in zip(evidence.refits, evidence.weights(), strict=True)
        )
        return _against(draws, hypothesis.sqlr)


class BootstrapScore(Test):
    name, needs, offers = "bootstrap_score", _NEEDS, (RESAMPLES,)

    def of_claim(self, claim: Claim) -> AtNull:
        def at(null: Array) -> Statistic:
            shares = score_shares(claim, null)
            covariance = gram(shares)
            draws = (quadratic_form(covariance, project(shares, w - 1)) for w in claim.evidence.weights())
            return _against(draws, lambda _: quadratic_form(covariance, shares.sum(-1)))(null)

        return at
