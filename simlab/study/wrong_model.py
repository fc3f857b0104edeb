"""The variance of an estimate whose model is wrong, as a sieve of fixed dimension is.

It has two parts that standard errors leave out: the noise of the first stage, and that of estimated knots or weights.
"""

from collections.abc import Mapping
from math import sqrt
from typing import Any

import numpy as np

from ..core.composed import Composed, ComposedPlan
from ..core.estimators.quantile.iv import SmoothedQuantile
from ..core.model.estimate import Estimate
from ..core.numerics.linalg import combine, gram, product, project, solve, weighted_gram
from ..core.objectives.distance import Linear
from ..core.sieves.basis import KNOTS
from ..core.sieves.functionals import Linearised
from ..fields import Array
from .census import FOLDS
from .ranges import has_roughness_penalty, sieves_of


def true_influence(estimate: Estimate, misfit: Array | None, target: Linearised, widening: float) -> Array:
    """Return psi, ``(parts, rows)``. With instruments, the `misfit` is Pe.

    Two-stage least squares sets X'Pe to the penalty's slope, for the projection P on the instruments. Row i moves
    that by ``(PX)_i e_i + (X - PX)_i (Pe)_i``. Standard errors leave out the second term, as Pe vanishes in a right
    model. With v = (D'D + n lambda K)^-1 g, the loadings are l = PXv, and that term is ``(Xv - l)_i (Pe)_i``.
    """
    fit, criterion = estimate.fit, estimate.objective
    loadings = fit.loadings(target.gradient[:, None])
    influence = fit.influence_of(loadings)[:, 0]
    if misfit is not None and isinstance(criterion, Linear) and not criterion.standardised:
        v = project(criterion.factor.inverse_gram(), target.gradient)
        influence += (combine(v, criterion.regressors) - loadings[:, 0]) * misfit
    if isinstance(criterion, SmoothedQuantile):
        influence = _influence_in_quantile_iv(criterion, estimate.coef, target.gradient, widening)
    if target.averaging_influence is not None:
        influence += target.averaging_influence
    return influence


def _influence_in_quantile_iv(
    criterion: SmoothedQuantile, coef: Array, gradient: Array, widening: float
) -> Array:
    """Return ``l_i rho_i + (rho'_i X_i'v - l_i) (P rho)_i``, as above, for l = QDv and v = H^-1 g.

    H adds the sum of ``(P rho)_i rho''_i X_i X_i'`` to the usual Hessian. The derivatives of the smoothed indicator
    grow without bound as it narrows. So they are taken at the width that the method has at the cell's n.
    """
    linear, instruments = criterion.linear, criterion.instruments
    rho = criterion.residuals(coef)
    misfit = instruments.fitted(rho)
    width = widening * criterion.width
    t = linear.residuals(coef) / width
    height = (np.abs(t) < 1) * 0.75 / width / sqrt(criterion.quantile * (1 - criterion.quantile))
    slope, curvature = height * (1 - t * t), -2 * height * t / width

    transform = linear.factor.transform  # which takes the units out of the terms
    x = product(transform, linear.regressors)
    projected = product(transform, criterion.projected(coef))
    hessian = gram(projected) + weighted_gram(x, misfit * curvature)
    hessian += np.eye(x.shape[1]) * ~linear.factor.kept[..., None]
    if criterion.root is not None:
        hessian += gram(product(transform, criterion.root))
    v = solve(hessian, project(transform, gradient)[..., None])[..., 0]
    loadings = instruments.expand(combine(v, projected))
    return loadings * rho + (slope * combine(v, x) - loadings) * misfit


def has_estimated_tuning(method: Composed, plan: ComposedPlan) -> bool:
    """Tell whether the sieves, the penalty or the weights rest on a sample's quantiles or moments."""
    settings: Mapping[str, Any] = method.settings()
    if settings.get("weighting", "identity") != "identity" or settings.get("ridge"):
        return True
    if settings.get("bias_correction") in ("least_squares", "plug_in"):  # whose first fit tunes the second
        return True
    if has_roughness_penalty(method, plan):
        spans_quantiles = not settings["roughness"].over and settings["roughness"].central < 1
        if spans_quantiles or plan.roles.weights:  # which are scaled by their mean, unlike the penalty
            return True
    return any(
        (KNOTS in sieve.offers and sieve.knots != "even")
        or (sieve.mapping != "none" and sieve.standardise)
        or sieve.kind in ("hermite", "laguerre")
        for _, sieve in sieves_of(method, plan)
    )


def variance_from_tuning(refits: Array, influence: Array) -> Array:
    """Return the variance that the influence misses, from the ``(parts, folds)`` estimates without each fold.

    It is the jackknife's variance less that of the linear terms alone, so that most of its noise cancels.
    """
    linear = influence.reshape(len(influence), FOLDS, -1).sum(-1) * FOLDS / (FOLDS - 1)
    return (FOLDS - 1) * (refits.var(-1) - linear.var(-1))
