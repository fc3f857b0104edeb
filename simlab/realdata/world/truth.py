"""The truth and the errors of a world like a fit's data.

The truth
    It is the richer of the fit itself and the unpenalised fit at AIC's dimension, by the trace of the hat matrix.
    With the fit itself a line would always pass, and with a much richer one noise would pass for bias. So AIC's fit
    also takes the place of one by the default rule, whose further terms are mostly noise. And as the jumps of a
    piecewise fit are its sieve's and not the data's, a cubic spline at AIC's dimension takes its place.
The errors
    Each row keeps its own residual from that truth, so skew, heteroskedasticity and endogeneity carry over. The
    residuals are purged of the instruments' terms, those of AIC's largest candidate included, so that the moments
    hold exactly at small and large dimensions alike.
    Under `weights` and `absorb` those moments are the weighted ones of the swept terms, and each row keeps its effects.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from scipy import special

from ...core import keys
from ...core.batch import Batch
from ...core.composed import Composed, ComposedPlan, chosen_dimension, estimated
from ...core.design import Dimension
from ...core.estimators.adaptive.fit_rule import SieveRule, at_dimension, sieve_of
from ...core.estimators.parts.correction import CorrectedFit
from ...core.model.dimension import RULES
from ...core.model.estimate import Estimate
from ...core.numerics.linalg import span
from ...core.sieves.basis import Sieve
from ...core.within import row_weights, within
from ...errors import SimlabError
from ...fields import Array
from ..default_method import MAX_DIM

_ROWS_PER_PURGED_TERM = 4
_FIT_ITSELF = "The truth is the fit itself."


@dataclass(frozen=True)
class Truth:
    """The fit that serves as the truth, the ``(J, n)`` `terms` to purge its errors of, and a sentence on it."""

    plan: ComposedPlan
    estimate: Estimate
    terms: Array
    description: str = _FIT_ITSELF
    may_be_noise: bool = False


def truth_of(method: Composed, plan: ComposedPlan, batch: Batch, is_raised: bool) -> Truth:
    """Return the unpenalised fit at AIC's dimension if it is richer than a fit, or if that `is_raised` from it."""
    estimate = estimated(batch, plan.fitting)
    truth = Truth(plan, estimate, _instruments(estimate))
    if not plan.roles.functions:
        return truth

    sieve, locate = sieve_of(method), plan.fitting.model.locate
    df = within(batch, plan.roles).df
    unpenalised = keys.changed(method, {"penalty": 0.0, "ridge": 0.0, "bias_correction": "none"})
    has_jumps = sieve.family.jumps or sieve.degree == 0 or plan.fitting.model.correction == "plug_in"
    if has_jumps:
        sieve = Sieve("spline", knots="quantile")
        unpenalised = keys.changed(unpenalised, {"sieve": sieve})
    widest = at_dimension(unpenalised, min_dim=2, max_dim=sieve.max_dim if sieve.family.nested else MAX_DIM)
    try:
        choosing = SieveRule.of(widest, plan.roles, batch.n, locate).choosing(df).fitting
        aic_dim = int(np.max(chosen_dimension(batch, choosing).chosen))
        aic_plan = at_dimension(unpenalised, dim=aic_dim).plan(plan.roles, batch.n, locate)
    except SimlabError:
        return replace(
            truth, description="The truth is the fit itself, which has no AIC, so no sieve bias can show."
        )

    at_aic = estimated(batch, aic_plan.fitting)
    has_failed = any(failed.any() for failed in at_aic.problems.values())
    must_yield = has_jumps or is_raised
    if not has_failed and (must_yield or _effective_terms(at_aic) > _effective_terms(estimate) + 0.5):
        at_bic = choosing.estimator.solve(
            batch, chosen_dimension(batch, replace(choosing, rule=RULES["bic"]))
        )
        may_be_noise = not must_yield and _effective_terms(at_bic) <= _effective_terms(estimate) + 0.5
        kind = "a cubic spline" if has_jumps else "the fit"
        description = f"The truth is {kind} at AIC's dimension, {aic_dim}."
        if may_be_noise:
            description += (
                " BIC asks for no more terms than the fit has, so a bias here may be the data's noise."
            )
        terms = np.concatenate([truth.terms, _instruments(at_aic)])
        truth = Truth(aic_plan, at_aic, terms, description, may_be_noise)

    largest = choosing.estimator.solve(batch, Dimension(choosing.model.regressors.dim))
    terms = np.concatenate([truth.terms, _instruments(largest)])
    has_room = _ROWS_PER_PURGED_TERM * span(terms[None]).rank[0] <= df
    return replace(truth, terms=terms) if has_room else truth


def _instruments(estimate: Estimate) -> Array:
    """Return Q', ``(J, n)``. In least squares it spans the regressors."""
    assert estimate.linear is not None
    return estimate.linear.instruments.basis[0]


def _effective_terms(estimate: Estimate) -> float:
    """Return the trace of the hat matrix, which is the number of terms unless there is a penalty."""
    assert estimate.linear is not None
    if isinstance(estimate.fit, CorrectedFit):
        return float(estimate.fit.rank[0])
    return float(estimate.linear.linearised(estimate.coef).leverage.sum())


def purged_errors(
    residuals: Array, terms: Array, plan: ComposedPlan, batch: Batch, free_rows: int
) -> tuple[Array, float]:
    """Return errors whose weighted mean or quantile is zero given ``(J, n)`` terms, and any smoothing that they need.

    For the mean, the terms are weighted and swept already, and the errors are the residuals of a regression on them.
    Fitting has shrunk those. With A absorbed effects, they are multiplied by ``sqrt(free_rows / (n - A - J))``.
    """
    spanned = span(terms[None])
    basis = spanned.basis[0, spanned.kept[0]]
    of_batch = row_weights(batch, plan.roles)
    weights = np.ones(batch.n) if of_batch is None else of_batch[0]
    if plan.quantile is not None:
        return _purged_at_quantile(residuals, basis, weights, plan.quantile)
    weighted = residuals * np.sqrt(weights)
    errors = (weighted - basis @ weighted @ basis) / np.sqrt(weights)
    return errors * np.sqrt(free_rows / (within(batch, plan.roles).df - len(basis))), 0.0


def _purged_at_quantile(
    residuals: Array, basis: Array, weights: Array, quantile: float
) -> tuple[Array, float]:
    """Return errors whose `quantile` gamma is zero given ``(J, n)`` terms, and the smoothing s that this assumes.

    No errors with a step for a distribution can meet a quantile's J moments. So a sample adds s times a normal draw,
    where s is the residuals' spread times ``n^(-1/3)``. For the terms q_i, the errors ``u_i = e_i - q_i'c`` then need::

        sum of w_i q_i (Phi(-u_i / s) - gamma) = 0,

    which is the first-order condition of a quantile regression whose check function is smoothed in the same way.
    """
    n = len(residuals)
    smoothing = float(np.subtract(*np.quantile(residuals, [0.75, 0.25])) / 1.349 * n ** (-1 / 3))
    if not smoothing > 1e-9 * residuals.std():
        raise SimlabError(
            "half of the residuals are equal, so a check has no density at the quantile; fit a mean"
        )
    standardised = residuals / smoothing

    def criterion(coef: Array) -> tuple[float, Array]:
        u = standardised - coef @ basis
        slopes = quantile - special.ndtr(-u)
        return float(weights @ (u * slopes + _normal_density(u))), -basis @ (weights * slopes)

    def hessian(coef: Array) -> Array:
        return basis * (weights * _normal_density(standardised - coef @ basis)) @ basis.T

    start = np.zeros(len(basis))
    coef = scipy.optimize.minimize(criterion, start, method="trust-exact", jac=True, hess=hessian, tol=1e-7).x
    return residuals - smoothing * (coef @ basis), smoothing


def _normal_density(u: Array) -> Array:
    return np.exp(-u * u / 2) / np.sqrt(2 * np.pi)
