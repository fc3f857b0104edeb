"""What dependent rows change besides the standard errors: the first-stage F, and the choice of a dimension.

Both compare sums of squares, whose usual laws hold only for independent rows. For clusters and time series they are
corrected with the method's variance.
"""

import numpy as np

from ...fields import Array
from ..batch import Batch
from ..numerics.effects import Absorbed
from ..numerics.fit import Fit
from ..numerics.linalg import Span, combine, identity, product, quadratic_form, span, transpose
from ..roles import Roles
from ..traits import INDEPENDENT
from ..variances.base import Covariance, Influence, VarianceChoice
from ..within import absorbed


def design_effect(batch: Batch, roles: Roles, variance: VarianceChoice, fit: Fit, terms: slice) -> Array:
    """Return the factor by which dependence inflates the variance of some `terms`' coefficients: ``(R,)``.

    It is ``trace(V V0^-1) / p``, and at least 1, for p terms whose covariance is V, and would be V0 if the rows were
    independent. A rise in the deviance, divided by it, again has the mean of a chi-square (Rao and Scott's
    first-order correction), so that AIC and BIC keep their prices.
    """
    selection = identity(*fit.coef.shape)[:, terms]
    if not selection.shape[1]:
        return np.ones(batch.count)
    # In combinations of the coefficients for which V0 is the identity, the trace is the sum of their variances.
    standardised = span(fit.influence(selection))
    combinations = product(standardised.transform, selection)
    variances = np.empty(standardised.kept.shape)
    for j in range(selection.shape[1]):
        variances[:, j] = _covariance(batch, roles, variance, fit, combinations[:, j : j + 1]).matrix[:, 0, 0]
    trace = np.where(standardised.kept, variances, 0).sum(-1)
    return np.fmax(trace / standardised.rank * (1 - fit.absorbed_rank / batch.n), 1)


def first_stage_f(
    batch: Batch, roles: Roles, variance: VarianceChoice, name: str, instruments: Span, included: Span | None
) -> Array:
    """Return the F statistic of the q excluded instruments in the regression of a variable on all: ``(R,)``.

    `included` spans the instruments that are regressors too. For independent rows the statistic is the classical
    one. Otherwise it is Wald's under the method's variance, over q, and NaN if there are too few clusters or series
    terms for q restrictions.
    """
    regressor = batch.transformed(name)
    if INDEPENDENT in variance.offers:
        return _classical_f(regressor, instruments, included, batch.df)

    # With the included instruments first, the excluded ones are the later rows that add a direction.
    included_rows = included.rows if included else instruments.rows[:, :0]
    ordered = span(np.concatenate([included_rows, instruments.rows], 1))
    is_excluded = ordered.kept & (np.arange(ordered.kept.shape[1]) >= included_rows.shape[1])
    excluded_first = np.argsort(~is_excluded, kind="stable")
    selection = np.take_along_axis(identity(*is_excluded.shape), excluded_first[..., None], 1)

    fit = regression_fit(regressor, ordered, absorbed(batch, roles))
    counts = is_excluded.sum(-1)
    statistics = np.full(batch.count, np.nan)
    for q in np.unique(counts[counts > 0]):
        covariance = _covariance(batch, roles, variance, fit, selection[:, :q])
        coefficients = product(selection[:, :q], fit.coef[..., None])[..., 0]
        statistics = np.where(counts == q, _wald_f(covariance, coefficients), statistics)
    return statistics


def regression_fit(y: Array, regressors: Span, swept: Absorbed | None = None) -> Fit:
    """Return the least squares fit of ``(R, n)`` y, from which any effects have been `swept`."""
    coef = combine(regressors.coordinates(y), regressors.transform)
    return Fit(coef, transpose(regressors.transform), regressors, y - regressors.fitted(y), swept=swept)


def _classical_f(regressor: Array, instruments: Span, included: Span | None, n: int) -> Array:
    squares = ((regressor - instruments.fitted(regressor)) ** 2).sum(-1)
    restricted_residuals = regressor - included.fitted(regressor) if included else regressor
    restricted_squares = (restricted_residuals**2).sum(-1)
    q = np.maximum(instruments.rank - (included.rank if included else 0), 1)
    return (restricted_squares - squares) / q / (squares / (n - instruments.rank))


def _wald_f(covariance: Covariance, coefficients: Array) -> Array:
    """Return Wald's statistic for ``(R, q)`` coefficients on the scale of its F law, or NaN where it has none."""
    q = coefficients.shape[1]
    f = quadratic_form(covariance.matrix, coefficients) / q
    variance_df = covariance.variance_df
    if covariance.hotelling and variance_df is not None and not covariance.kernel:
        f *= np.where(variance_df >= q, (variance_df - q + 1) / variance_df, np.nan)
    if covariance.clusters is not None:
        f = np.where(covariance.clusters > q, f, np.nan)
    return f


def _covariance(
    batch: Batch, roles: Roles, variance: VarianceChoice, fit: Fit, gradient: Array
) -> Covariance:
    """Return the covariance of ``gradient @ coef``, by the method's variance."""
    loadings = fit.loadings(gradient)
    influence = Influence(fit.influence_of(loadings), batch, roles, fit, gradient, loadings)
    is_law_costly = (
        variance.critical == "satterthwaite"
    )  # and neither an F nor a design effect should follow it
    return variance.selected(influence) if is_law_costly else variance(influence)
