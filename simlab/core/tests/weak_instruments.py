"""Tests of linear IV coefficients whose size does not depend on the strength of the instruments.

`reduced_form.py` defines S, K and their symbols. Where a null leaves some endogenous coefficients free, S is
minimised over them. With df = L less their number:

================  ==================================  ==============================================================
Test              Statistic                           Law
================  ==================================  ==============================================================
`anderson_rubin`  S                                   Chi-square(df), which bounds it if the nuisance is weak
`kleibergen`      K, minimised over the nuisance      Chi-square(p)
`clr`             ``(S - s + sqrt((S - s)^2 +         That of the same form in K ~ chi-square(p) and S - K ~
                  4 K s)) / 2``, for a strength s     chi-square(df - p), given s
================  ==================================  ==============================================================

Under the classical variance, `clr` is the likelihood ratio: S less its minimum without the null. For one endogenous
regressor that is the form above. For several, the law above bounds its own. None of the tests uses the method's
estimate, so `tsls`, `liml` and the jackknife give the same.

References
----------
Anderson and Rubin (1949); Stock and Wright (2000); Kleibergen (2002, 2005, 2021); Moreira (2003); Guggenberger,
Kleibergen and Mavroeidis (2019); Londschien and Buehlmann (2024).
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

import numpy as np
from scipy import special

from ...errors import SimlabError
from ...fields import Array, Trait
from ..numerics.laws import Statistic
from ..numerics.linalg import project
from ..numerics.quadrature import unit_rule
from ..traits import CLUSTERED, INDEPENDENT, LINEAR_TARGETS, SANDWICH, UNCERTAINTY
from ..variances.base import VarianceChoice
from .base import EMPTY, AtNull, Test, TestedRestrictions
from .reduced_form import ReducedForm

LINEAR_IV = Trait(
    "a linear IV regression for the mean", "use method tsls, liml, jive1 or jive2, or the test wald"
)

_NODES = 64  # of the integral that gives a conditional p-value
_GRID = np.linspace(-np.pi / 2, np.pi / 2, 25)  # an odd number of angles, at which a set is first looked for
_HELD = 1 << 21  # numbers of Omega at one time


class _WeakTest(Test):
    """What these tests share. A subclass supplies `statistic`."""

    needs: ClassVar[tuple[Trait, ...]] = (LINEAR_IV, LINEAR_TARGETS)
    offers = (UNCERTAINTY,)
    takes = ("absorb", "weights")

    def statistic(self, form: ReducedForm, constraints: Array) -> Statistic:
        """Return the statistic for the null that puts ``(R, p, d)`` constraints on theta."""
        raise NotImplementedError

    def check(self, variance: VarianceChoice) -> None:
        is_long_run = variance.offers.isdisjoint((INDEPENDENT, CLUSTERED))
        if not (SANDWICH in variance.offers or is_long_run or variance.selected.name == "classical"):
            cause = (
                "two-way clusters" if CLUSTERED in variance.offers else f"method.variance={variance.variance}"
            )
            raise SimlabError(
                f"{self.name} has no form for {cause}; use classical, robust to hc3, clusters of one variable, "
                "kernel or series"
            )
        if variance.critical not in ("auto", "normal", "t"):
            raise SimlabError(
                f"{self.name} has no law for method.critical={variance.critical}; drop it, as the test's own law "
                "allows for few clusters, and for few terms of method.variance=series"
            )

    def of_restrictions(self, tested: TestedRestrictions) -> AtNull:
        form = ReducedForm.of(tested)
        return lambda null: self.statistic(form, form.constraints(null))

    def accepted(self, tested: TestedRestrictions, level: float) -> Array:
        """Invert the test. A null is written as an angle, which reaches both infinities at a right angle.

        The p-value is found on a grid of angles, to which the efficient estimate and the turning points of the
        classical S are added. So no piece of a classical set can be missed. A search then refines each crossing.
        """
        from scipy.optimize.elementwise import find_root

        form = ReducedForm.of(tested)
        count = len(form.sums)
        gradient = form.gradient[:, 0]
        scale = np.linalg.norm(gradient[:, :-1], axis=-1)
        direction = gradient[:, :-1] / scale[:, None]

        def margin(angles: Array, replications: Array) -> Array:
            """Return the p-value's excess over 1 - level on the normal scale, where it is nearly linear."""
            rows = np.column_stack([np.cos(angles)[:, None] * direction[replications], np.sin(angles)])
            step = max(_HELD // form.covariance[0].size, 1)
            parts = [slice(first, first + step) for first in range(0, len(angles), step)]
            pvalues = [self.statistic(form.taken(replications[x]), rows[x, None]).pvalues() for x in parts]
            return special.ndtri(np.concatenate(pvalues).clip(1e-300, 1 - 1e-15)) + special.ndtri(level)

        no_null = form.gradient[:, :0]
        landmarks = np.concatenate([form.efficient(no_null)[:, :1], form.liml(no_null)[1][:, 1:2]], 1)
        at_landmarks = np.arctan(-project(landmarks[..., :-1], direction) / landmarks[..., -1])
        angles = np.sort(np.hstack([np.tile(_GRID, (count, 1)), np.nan_to_num(at_landmarks)]))
        margins = margin(angles.ravel(), np.arange(count).repeat(angles.shape[1])).reshape(angles.shape)

        # Entry j of `ends` is the crossing before angle j, if there is one. The first and the last are infinite.
        is_crossed = np.diff(margins > 0, prepend=False, append=False)
        ends = np.full(is_crossed.shape, np.nan)
        ends[is_crossed[:, 0], 0] = -np.inf
        ends[is_crossed[:, -1], -1] = np.inf
        r, j = np.nonzero(is_crossed[:, 1:-1])
        if len(r):
            bracket = angles[r, j], angles[r, j + 1]
            crossing = find_root(margin, bracket, args=(r,), tolerances={"xatol": 1e-12, "fatol": 1e-8}).x
            ends[r, j + 1] = (form.estimates[:, 0] - gradient[:, -1])[r] + scale[r] * np.tan(crossing)
        has_failed = np.isnan(margins).any(-1) | (np.isnan(ends) & is_crossed).any(-1)
        pieces = np.sort(ends).reshape(count, -1, 2)
        pieces = np.where(np.isnan(pieces), EMPTY, pieces)
        return np.where(has_failed[:, None, None], np.nan, pieces)


@dataclass(frozen=True)
class AndersonRubin(_WeakTest):
    """The test that the residuals under the null are unrelated to the instruments.

    If it is `conditional`, its law is that of Guggenberger, Kleibergen and Mavroeidis, given the strength of the
    nuisance. That wastes less power where the nuisance is weakly identified.
    """

    name = "anderson_rubin"
    inverts = "set"

    conditional: bool = False

    def check(self, variance: VarianceChoice) -> None:
        super().check(variance)
        if self.conditional and (variance.selected.name != "classical" or variance.critical == "t"):
            raise SimlabError(
                "method.anderson_rubin.conditional=true holds only for errors of one variance, and has no F form; "
                "set method.variance=classical without method.critical=t, or drop it"
            )

    def statistic(self, form: ReducedForm, constraints: Array) -> Statistic:
        if self.conditional and form.nuisance:
            roots = form.roots(constraints)
            return Statistic(roots[:, 0], form.df, pvalue=gkm_pvalue(roots[:, 0], form.df, roots[:, -1]))
        return form.law(form.anderson_rubin(form.efficient(constraints)[:, 0]), form.df)


@dataclass(frozen=True)
class Kleibergen(_WeakTest):
    """The score test, which spends no degrees of freedom on further instruments.

    With ``nuisance=estimated``, K is taken at the efficient estimate under the null, and rejects too often if the
    nuisance is weakly identified. So by default it is `minimised` from there, as by Londschien and Buehlmann.
    """

    name = "kleibergen"

    nuisance: Literal["minimised", "estimated"] = "minimised"

    def statistic(self, form: ReducedForm, constraints: Array) -> Statistic:
        axes = form.efficient(constraints)
        whole = form.anderson_rubin(axes[:, 0])
        if self.nuisance == "minimised" and form.nuisance:
            axes = form.descended(ReducedForm.score, axes)
        is_overidentified = form.df > form.tested  # if not, K is S, but for where D vanishes
        return form.law(np.where(is_overidentified, form.score(axes[:, 0]), whole), form.tested)


@dataclass(frozen=True)
class Clr(_WeakTest):
    """The conditional likelihood ratio. If it is not `conditional` its law is chi-square(p), as if all were strong."""

    name = "clr"
    inverts = "set"

    conditional: bool = True

    def statistic(self, form: ReducedForm, constraints: Array) -> Statistic:
        is_classical = form.residual_df is not None and form.units is None
        ratio, strength = (_likelihood_ratio if is_classical else _quasi_likelihood_ratio)(form, constraints)
        statistic = Statistic(ratio, form.tested)
        if not self.conditional:
            return statistic
        return replace(statistic, pvalue=clr_pvalue(ratio, form.tested, form.df - form.tested, strength))


def _likelihood_ratio(form: ReducedForm, constraints: Array) -> tuple[Array, Array]:
    """Return the classical likelihood ratio and the strength s, which is Kleibergen's (2021) beside a nuisance."""
    restricted = form.roots(constraints)[:, 0]
    free = form.roots(constraints[:, :0])
    if form.nuisance or form.tested == 1:
        strength = free[:, 0] + free[:, 1] - restricted
    else:
        strength = form.strength(form.efficient(constraints)[:, 0])
    return np.maximum(restricted - free[:, 0], 0), np.maximum(strength, 0)


def _quasi_likelihood_ratio(form: ReducedForm, constraints: Array) -> tuple[Array, Array]:
    """Return Kleibergen's (2005) form of the likelihood ratio, and the strength s.

    Under a law for few clusters or terms, K and S - K are first replaced by the chi-squares with their p-values.
    """
    theta = form.efficient(constraints)[:, 0]
    p, spare = form.tested, form.df - form.tested
    whole = form.anderson_rubin(theta)
    score = np.where(spare > 0, form.score(theta), whole).clip(0, whole)
    rest = whole - score
    if form.units is not None:
        of_rest = form.law(rest, spare, spent=score, spent_df=p).pvalues()
        rest = np.where(spare > 0, special.chdtri(spare, np.maximum(of_rest, 1e-300)), 0)
        score = special.chdtri(p, np.maximum(form.law(score, p).pvalues(), 1e-300))
    strength = form.strength(theta)
    excess = score + rest - strength
    root = np.sqrt(excess**2 + 4 * score * strength)
    # The second form is the first without its cancellation, for strong instruments.
    return np.where(excess > 0, (excess + root) / 2, 2 * score * strength / (root - excess)), strength


# Conditional laws


def clr_pvalue(ratio: Array, p: int, spare: Array, strength: Array) -> Array:
    """Return the chance that the likelihood ratio exceeds a value z, given the strength s. All arrays are ``(R,)``.

    It does so if ``A + B z / (z + s) > z``, for A ~ chi-square(p) and B ~ chi-square(`spare`).
    """
    df = np.maximum(spare, 1)
    total = np.maximum(ratio + strength, 1e-300)

    def chance_given(b: Array) -> Array:
        return special.chdtrc(p, ratio[:, None] * (1 - b / total[:, None]))

    highest = np.minimum(total, _far_tail(df) + ratio)
    pvalue = _chi_square_integral(chance_given, df, np.zeros(len(df)), highest) + special.chdtrc(df, total)
    return np.where(spare > 0, np.minimum(pvalue, 1), special.chdtrc(p, ratio))


def gkm_pvalue(least: Array, df: Array, largest: Array) -> Array:
    """Return the chance that the least root exceeds its value, given the largest, t. All arrays are ``(R,)``.

    Its density at u is taken to be that of a chi-square times ``sqrt(t - u)``.
    """

    def mass_above(low: Array) -> Array:
        highest = np.minimum(largest, _far_tail(df) + low)
        return _chi_square_integral(lambda u: np.sqrt(1 - u / largest[:, None]), df, low, highest)

    return np.minimum(mass_above(least) / mass_above(np.zeros(len(df))), 1)


def _far_tail(df: Array) -> Array:
    """Return a value that a chi-square exceeds with a chance below exp(-30), by Laurent and Massart's bound."""
    return df + 2 * np.sqrt(30 * df) + 60


def _chi_square_integral(function: Callable[[Array], Array], df: Array, low: Array, high: Array) -> Array:
    """Integrate a function of ``(R, nodes)`` values u against the chi-square density, between ``(R,)`` limits.

    Gauss and Legendre's rule runs over the angle in ``u = high sin^2(angle)``, which smooths a root at either end.
    """
    nodes, weights = unit_rule(_NODES)
    first = np.arcsin(np.sqrt(low / high))[:, None]
    angles = first + (np.pi / 2 - first) * nodes
    u = high[:, None] * np.sin(angles) ** 2
    half = df[:, None] / 2
    u_times_density = np.exp(half * np.log(u / 2) - u / 2 - special.gammaln(half))
    integrand = function(u) * u_times_density * 2 / np.tan(angles)
    return (integrand * weights * (np.pi / 2 - first)).sum(-1)
