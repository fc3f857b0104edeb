"""Tests by the generalised residual bootstrap (Chen and Pouzo 2015, section 5).

A draw multiplies the residuals by weights w and minimises the criterion again, at b* (see `resampling.py`). In the
bootstrap's world the sample's estimate phi(b) is the truth, so each draw tests that value. With ``d = phi(b*) -
phi(b)``, the influence psi, and its robust variance V:

====================  ==================  =====================================================================
Test                  Statistic           A draw's statistic
====================  ==================  =====================================================================
`bootstrap_wald`      Wald's, with V      ``d' V^-1 d``
`bootstrap_t`         The same            ``d' V*^-1 d``, where ``V* = sum of (w_i - 1)^2 psi_i psi_i'``
`bootstrap_full_t`    The same            That, with psi formed anew at b* (their equation B.34)
`bootstrap_sqlr`      SQLR                The rise in the draw's criterion if phi must keep the sample's value
`bootstrap_score`     The score test's    The same form in ``sum of (w_i - 1) s_i``, for the restricted scores s
====================  ==================  =====================================================================

The p-value is ``(1 + draws that reach the statistic) / (1 + B)``. But for the score test, the draws do not depend on
the null, so one set serves every null and gives an interval.

A one-sided test counts only what lies on the side of its alternative: every statistic, the sample's and each draw's,
is made negative if its gap points the other way. So the test follows any skew or bias of the draws.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from ...fields import Array, Trait
from ..numerics.fit import Fit
from ..numerics.gauss_newton import least_squares_map
from ..numerics.laws import Statistic
from ..numerics.linalg import gram, product, quadratic_form, solve, transpose
from ..objectives.distance import Distance
from ..objectives.smoothers import Squares
from ..traits import DISTANCE, INDEPENDENT, NO_AVERAGE, REFITS
from .asymptotic import restricted_scores
from .base import RESAMPLES, AtNull, Test, TestedRestrictions


def bootstrap_pvalue(statistic: Array, draws: Array) -> Array:
    """Return the p-values of an ``(R,)`` statistic among ``(B, R)`` draws. A failed draw counts as reaching it."""
    reaching = ~(draws < statistic)
    return (1 + reaching.sum(0)) / (1 + len(draws))


def directed(side: int, statistics: Array, gaps: Array) -> Array:
    """Make those statistics negative whose gaps, with a last axis of p = 1, point away from a one-sided alternative."""
    return np.copysign(statistics, side * gaps[..., 0]) if side else statistics


def among_draws(value: Array, gaps: Array, draws: Array, side: int) -> Statistic:
    """Return an ``(R,)`` statistic of ``(R, p)`` gaps, with its p-value among ``(B, R)`` `directed` draws."""
    statistic = Statistic(value, df=gaps.shape[1]).signed(gaps, side)
    return replace(statistic, pvalue=bootstrap_pvalue(directed(side, value, gaps), draws))


@dataclass(frozen=True, eq=False)
class Resampled:
    """An `AtNull` whose law is that of some draws."""

    tested: TestedRestrictions
    statistic: Callable[[Array], Array]  # the null (R, p) -> (R,)
    draws: Array  # (B, R), `directed`

    def __call__(self, null: Array) -> Statistic:
        gaps = self.tested.estimates - null
        return among_draws(self.statistic(null), gaps, self.draws, self.tested.fitted.side)

    def critical(self, level: float) -> Array:
        """Return the largest statistic whose p-value is above 1 - level: ``(R,)``."""
        must_reach = int((1 - level) * (len(self.draws) + 1) + 1e-9)
        if not must_reach:
            return np.full(self.draws.shape[1], np.inf)
        ordered = np.sort(np.where(np.isnan(self.draws), np.inf, self.draws), 0)
        return ordered[-must_reach]


class _BootstrapTest(Test):
    """What all of these tests need and offer."""

    needs: ClassVar[tuple[Trait, ...]] = (REFITS, INDEPENDENT, NO_AVERAGE)
    offers = (RESAMPLES,)
    has_sides = True
    takes = ("weights",)


class _WaldTest(_BootstrapTest):
    """Wald's statistic with the robust variance, whose interval needs no search. A subclass supplies its draws."""

    inverts = "gap"

    def draw_statistics(self, tested: TestedRestrictions, influence: Array) -> Array:
        """Return the `directed` statistic of each draw, ``(B, R)``, given the sample's ``(R, p, n)`` influence."""
        raise NotImplementedError

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        influence = tested.fitted.estimate.fit.influence(tested.gradient)
        covariance = gram(influence)
        draws = self.draw_statistics(tested, influence)
        return Resampled(tested, lambda null: quadratic_form(covariance, tested.estimates - null), draws)

    def critical(self, tested: TestedRestrictions, at_null: AtNull, level: float) -> Array:
        assert isinstance(at_null, Resampled)
        variance = gram(tested.fitted.estimate.fit.influence(tested.gradient))[:, 0, 0]
        return at_null.critical(level) * variance


class BootstrapWald(_WaldTest):
    """Each draw keeps the sample's variance."""

    name = "bootstrap_wald"

    def draw_statistics(self, tested: TestedRestrictions, influence: Array) -> Array:
        covariance = gram(influence)
        statistics = []
        for coefs, _ in tested.fitted.refits.estimates(None):
            covariances = np.broadcast_to(covariance, (len(coefs), *covariance.shape))
            statistics.append(_wald_of_draws(tested, coefs, covariances))
        return np.concatenate(statistics)


class BootstrapT(_WaldTest):
    """Each draw has its own variance, from the sample's influence times its weights less one."""

    name = "bootstrap_t"

    def draw_statistics(self, tested: TestedRestrictions, influence: Array) -> Array:
        count, p, n = influence.shape
        outer_products = (influence[:, :, None] * influence[:, None]).reshape(count, p * p, n)
        runs = tested.fitted.refits.estimates(outer_products)
        return np.concatenate([_wald_of_draws(tested, coefs, covariances) for coefs, covariances in runs])


def _wald_of_draws(tested: TestedRestrictions, coefs: Array, covariances: Array) -> Array:
    """Return ``d' V^-1 d``, ``(b, R)``, for b draws' ``(b, R, k)`` coefficients and their p-by-p matrices V."""
    if tested.restriction.linear:
        moves = coefs - tested.fitted.estimate.coef
        gaps = np.vecdot(tested.gradient, moves[:, :, None])
    else:
        gaps = np.array([tested.restriction.at(coef)[0] for coef in coefs]) - tested.estimates
    draws, count, p = gaps.shape
    statistics = quadratic_form(covariances.reshape(-1, p, p), gaps.reshape(-1, p)).reshape(draws, count)
    return directed(tested.fitted.side, statistics, gaps)


class BootstrapFullT(_WaldTest):
    """Each draw has its own variance, with the residuals, their Jacobian and the gradient all taken at b*."""

    name = "bootstrap_full_t"
    needs = (REFITS, DISTANCE, INDEPENDENT, NO_AVERAGE)

    def draw_statistics(self, tested: TestedRestrictions, influence: Array) -> Array:
        fitted = tested.fitted
        criterion = fitted.estimate.objective
        assert isinstance(criterion, Distance)
        all_weights = fitted.bootstrap.sample(fitted.batch.rngs(), fitted.batch.n)
        statistics = []
        for draw, weights in zip(fitted.refits.draws(), all_weights, strict=True):
            coef = draw.minimum.coef
            fit = _fit_of_draw(criterion, fitted.estimate.fit, coef, weights)
            values, gradient = tested.restriction.at(coef)
            gaps = values - tested.estimates
            statistics.append(
                directed(fitted.side, quadratic_form(gram(fit.influence(gradient)), gaps), gaps)
            )
        return np.array(statistics)


def _fit_of_draw(criterion: Distance, sample_fit: Fit, coef: Array, weights: Array) -> Fit:
    """Linearise a draw's criterion at its minimiser. The fit's residuals are ``(w - 1) rho(b*)``."""
    weights = np.tile(weights, criterion.equations)
    instruments = sample_fit.instruments
    jacobian = criterion.negative_jacobian(coef)
    root = criterion.root if criterion.penalty_in_variance else None
    if isinstance(criterion, Squares):  # whose weights multiply the squared residuals
        _, factor = least_squares_map(jacobian * np.sqrt(weights)[:, None], root)
        bread = product(transpose(factor.transform), product(factor.transform, jacobian))
    else:
        bread, _ = least_squares_map(instruments.stable_coordinates(jacobian * weights[:, None]), root)
    return Fit(coef, bread, instruments, criterion.residuals(coef) * (weights - 1), criterion.equations)


class BootstrapSqlr(_BootstrapTest):
    """SQLR with bootstrap critical values, which hold also if the criterion is not optimally weighted."""

    name = "bootstrap_sqlr"
    inverts = "rise"

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        under_null, refits = tested.under_null, tested.fitted.refits
        side = tested.fitted.side
        if refits.at_once and tested.restriction.linear:
            draws = directed(side, *refits.linear_rises(tested.gradient)) / under_null.scale
            return Resampled(tested, under_null.sqlr, draws)
        rises = []
        for draw in refits.draws():
            redrawn = under_null.redrawn(draw.criterion)
            restricted = redrawn.fit(tested.estimates, start=tested.fitted.estimate.coef)
            rise = redrawn.rise(restricted, draw.minimum)
            if side:
                rise = directed(side, rise, tested.restriction.at(draw.minimum.coef)[0] - tested.estimates)
            rises.append(rise)
        return Resampled(tested, under_null.sqlr, np.array(rises))

    def critical(self, tested: TestedRestrictions, at_null: AtNull, level: float) -> Array:
        assert isinstance(at_null, Resampled)
        return at_null.critical(level)


class BootstrapScore(_BootstrapTest):
    """The score test with bootstrap critical values. A draw only reweights the scores, and fits nothing."""

    name = "bootstrap_score"

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        batch, bootstrap, side = tested.fitted.batch, tested.fitted.bootstrap, tested.fitted.side

        def at_null(null: Array) -> Statistic:
            p = null.shape[1]
            scores = restricted_scores(tested, null)
            total = scores.sum(-1)
            covariance = gram(scores)
            draws = []
            for sums, _ in bootstrap.sums(batch.rngs(), batch.n, lambda r: scores[r], width=p):
                centred = np.moveaxis(sums - total, 0, -1)  # (R, p, b)
                draws.append(directed(side, (centred * solve(covariance, centred)).sum(1).T, sums - total))
            return among_draws(quadratic_form(covariance, total), total, np.concatenate(draws), side)

        return at_null
