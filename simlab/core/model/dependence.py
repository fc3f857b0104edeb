"""What dependent rows change besides the standard errors: the first-stage F and the choice of a dimension."""

import numpy as np

from ...fields import Array
from ..batch import Batch
from ..numerics.fit import Fit
from ..numerics.linalg import Span, combine, identity, product, quadratic_form, span, transpose
from ..roles import Roles
from ..traits import INDEPENDENT
from ..variances.base import Covariance, Influence, VarianceChoice


def regression_fit(y: Array, regressors: Span) -> Fit:
    """Least squares of ``(R, n)`` y."""
    coef = combine(regressors.coordinates(y), regressors.transform)
    return Fit(coef, transpose(regressors.transform), regressors, y - regressors.fitted(y))


def _covariance(
    batch: Batch, roles: Roles, variance: VarianceChoice, fit: Fit, gradient: Array
) -> Covariance:
    """Of ``gradient @ coef``."""
    loadings = fit.loadings(gradient)
    return variance(Influence(fit.influence_of(loadings), batch, roles, fit, gradient, loadings))


def design_effect(batch: Batch, roles: Roles, variance: VarianceChoice, fit: Fit, terms: slice) -> Array:
    """By how much dependence inflates the variance of the coefficients of some `terms`, and at least 1: ``(R,)``.

    It is ``trace(V V0^-1) / p`` for p terms with the covariance V, or V0 if the rows were independent. A rise in
    the deviance, divided by it, again has the mean of a chi-square (Rao and Scott's first-order correction), so
    that AIC and BIC keep their prices.
    """
    rows = identity(*fit.coef.shape)[:, terms]
    if not rows.shape[1]:
        return np.ones(batch.count)
    standardised = span(fit.influence(rows))
    gradient = product(standardised.transform, rows)
    variances = [
        _covariance(batch, roles, variance, fit, x[:, None]).matrix[:, 0, 0] for x in gradient.swapaxes(0, 1)
    ]
    total = np.where(standardised.kept, np.stack(variances, 1), 0).sum(-1)
    return np.fmax(total / standardised.rank, 1)


def first_stage_f(
    batch: Batch, roles: Roles, variance: VarianceChoice, name: str, instruments: Span, included: Span | None
) -> Array:
    """The F statistic of the q excluded instruments in the regression of a variable on all instruments: ``(R,)``.

    For independent rows it is the classical one. Otherwise it is Wald's statistic under the method's variance over
    q, and NaN if there are too few clusters for q restrictions.
    """
    x = batch.data[name]
    if INDEPENDENT in variance.offers:
        full, partial = (((x - s.fitted(x) if s else x) ** 2).sum(-1) for s in (instruments, included))
        excluded = np.maximum(instruments.rank - (included.rank if included else 0), 1)
        return (partial - full) / excluded / (full / (batch.n - instruments.rank))

    held = included.rows if included else instruments.rows[:, :0]
    both = span(np.concatenate([held, instruments.rows], 1))
    is_excluded = both.kept & (np.arange(both.kept.shape[1]) >= held.shape[1])
    first = np.argsort(~is_excluded, kind="stable")
    rows = np.take_along_axis(identity(*is_excluded.shape), first[..., None], 1)
    fit, counts = regression_fit(x, both), is_excluded.sum(-1)
    statistics = np.full(batch.count, np.nan)
    for q in np.unique(counts[counts > 0]):
        covariance = _covariance(batch, roles, variance, fit, rows[:, :q])
        f = quadratic_form(covariance.matrix, product(rows[:, :q], fit.coef[..., None])[..., 0]) / q
        if covariance.hotelling and covariance.variance_df is not None:
            f *= np.where(
                covariance.variance_df >= q, (covariance.variance_df - q + 1) / covariance.variance_df, np.nan
            )
        supported = True if covariance.clusters is None else covariance.clusters > q
        statistics = np.where((counts == q) & supported, f, statistics)
    return statistics
