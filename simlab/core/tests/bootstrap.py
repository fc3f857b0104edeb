"""The bootstrap t whose variance is estimated anew in each draw (Chen and Pouzo 2015, equation B.34).

Tests by the generalised residual bootstrap (Chen and Pouzo 2015, section 5). One set of draws serves every null.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np

from ...fields import Array
from ..numerics.fit import Fit
from ..numerics.gauss_newton import least_squares_map
from ..numerics.laws import Statistic
from ..numerics.linalg import gram, product, quadratic_form, solve, transpose
from ..objectives.distance import Distance
from ..objectives.smoothers import Squares
from ..traits import DISTANCE, INDEPENDENT, NO_AVERAGE, REFITS
from .asymptotic import score_shares
from .base import RESAMPLES, AtNull, Resampled, Test, TestedRestrictions
from .resampling import Draw

_NEEDS = (REFITS, INDEPENDENT, NO_AVERAGE)


def _against(draws: Iterable[Array], statistic: Callable[[Array], Array]) -> AtNull:
    return Resampled(statistic, np.array(list(draws)))


def _wald(claim: TestedRestrictions, studentised: bool) -> AtNull:
    evidence, (values, rows) = claim.evidence, claim.estimated
    shares = evidence.estimate.fit.influence(rows)
    covariance = gram(shares)
    pairs = (
        (shares[:, :, None] * shares[:, None]).reshape(len(shares), -1, shares.shape[-1])
        if studentised
        else None
    )

    def statistics(coefs: Array, squares: Array) -> Array:
        if claim.restriction.linear:
            gaps = np.vecdot(rows, (coefs - evidence.estimate.coef)[:, :, None])
        else:
            gaps = np.array([claim.restriction.at(coef)[0] for coef in coefs]) - values
        own = squares if studentised else np.broadcast_to(covariance, (len(coefs), *covariance.shape))
        found = quadratic_form(own.reshape(-1, *covariance.shape[1:]), gaps.reshape(-1, gaps.shape[-1]))
        return found.reshape(len(coefs), -1)

    draws = np.concatenate([statistics(*run) for run in evidence.refits.estimates(pairs)])
    return Resampled(lambda null: quadratic_form(covariance, values - null), draws)


class Studentised(Test):
    """A Wald statistic with the robust variance, whose interval is symmetric."""

    inverts = "gap"

    def critical(self, claim: TestedRestrictions, at: AtNull | None, level: float) -> Array:
        assert isinstance(at, Resampled)
        return at.critical(level) * gram(claim.evidence.estimate.fit.influence(claim.estimated[1]))[:, 0, 0]


class BootstrapWald(Studentised):
    """Each draw keeps the sample's variance."""

    name, needs, offers = "bootstrap_wald", _NEEDS, (RESAMPLES,)

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        return _wald(claim, studentised=False)


class BootstrapT(Studentised):
    """Each draw's variance comes from its weights less one, times the residuals."""

    name, needs, offers = "bootstrap_t", _NEEDS, (RESAMPLES,)

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        return _wald(claim, studentised=True)


class BootstrapSqlr(Test):
    name, needs, offers = "bootstrap_sqlr", _NEEDS, (RESAMPLES,)
    inverts = "rise"

    def critical(self, claim: TestedRestrictions, at: AtNull | None, level: float) -> Array:
        assert isinstance(at, Resampled)
        return at.critical(level)

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        evidence, hypothesis, values = claim.evidence, claim.hypothesis, claim.estimated[0]

        def statistic(draw: Draw) -> Array:
            redrawn = hypothesis.of(draw.criterion)
            return redrawn.rise(redrawn.restricted(values, start=evidence.estimate.coef), draw.minimum)

        return _against(map(statistic, evidence.refits.draws()), hypothesis.sqlr)


class BootstrapScore(Test):
    name, needs, offers = "bootstrap_score", _NEEDS, (RESAMPLES,)

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        def at(null: Array) -> Statistic:
            shares = score_shares(claim, null)
            batch, total, covariance = claim.evidence.batch, shares.sum(-1), gram(shares)
            runs = claim.evidence.bootstrap.sums(batch.rngs(), batch.n, shares.__getitem__, shares.shape[1])
            gaps = (sums - total[..., None] for sums, _ in runs)
            draws = np.hstack([(gap * solve(covariance, gap)).sum(1) for gap in gaps]).T
            return _against(draws, lambda _: quadratic_form(covariance, total))(null)

        return at


def _draws(claim: TestedRestrictions) -> Iterator[Array]:
    evidence, criterion = claim.evidence, claim.evidence.estimate.objective
    assert isinstance(criterion, Distance)
    instruments, root = (
        evidence.estimate.fit.instruments,
        criterion.root if criterion.penalty_in_variance else None,
    )
    each = evidence.bootstrap.sample(evidence.batch.rngs(), evidence.batch.n)
    for draw, own in zip(evidence.refits.draws(), each, strict=True):
        coef, weights = draw.minimum.coef, np.tile(own, criterion.equations)
        slopes = criterion.negative_jacobian(coef)
        bread = least_squares_map(instruments.stable_coordinates(slopes * weights[:, None]), root)[0]
        if isinstance(criterion, Squares):  # whose weights multiply the squared residuals
            factor = least_squares_map(slopes * np.sqrt(weights)[:, None], root)[1].transform
            bread = product(transpose(factor), product(factor, slopes))
        fit = Fit(coef, bread, instruments, criterion.residuals(coef) * (weights - 1), criterion.equations)
        values, rows = claim.restriction.at(coef)
        yield quadratic_form(gram(fit.influence(rows)), values - claim.estimated[0])


class BootstrapFullT(Studentised):
    """The residuals, their slopes and the target's gradient are all the draw's own."""

    name, needs, offers = "bootstrap_full_t", (REFITS, DISTANCE, INDEPENDENT, NO_AVERAGE), (RESAMPLES,)

    def of_restrictions(self, claim: TestedRestrictions) -> AtNull:
        values, rows = claim.estimated
        covariance = gram(claim.evidence.estimate.fit.influence(rows))
        return Resampled(
            lambda null: quadratic_form(covariance, values - null), np.array(list(_draws(claim)))
        )
