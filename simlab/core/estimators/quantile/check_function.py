"""Sieve quantile regression (``sieve_quantile``): a conditional quantile without instruments.

**The model** says that Xb is the quantile gamma of y given the regressors, where X holds the linear regressors and
each sieve's basis values. Without an unknown function, X holds an intercept, and this is linear quantile regression.

**The estimate** minimises Koenker and Bassett's check function, plus any penalty::

    sum of e_i (gamma - 1{e_i < 0})  +  n lambda b'Kb,        e = y - Xb.

The problem is convex, and `check_regression` solves it exactly by an interior point method.

**The influence function** is that of Powell's sandwich. With f_i the error's density at the curve in row i::

    H = sum of f_i X_i X_i'  +  2 n lambda K,        psi_i = g' H^-1 X_i (gamma - 1{e_i < 0}),

for a target with the gradient g. `powell_fit` computes it, with the kernel estimate of f_i from density.py.

The file ends with the scores by which ``aic``, ``bic`` and ``cv`` choose a dimension.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ....errors import SimlabError
from ....fields import Array, Positive, Probability, traits
from ...batch import Batch
from ...composed import Criterion, Estimator, register
from ...design import Dimension
from ...keys import Part
from ...model.dimension import Scores, masks
from ...model.estimate import Estimate
from ...model.model import Model
from ...numerics.fit import Fit
from ...numerics.gauss_newton import Minimum
from ...numerics.linalg import Span, combine, gram, product, project, span, transpose
from ...numerics.sample_quantiles import Quantiles
from ...objectives.distance import Linear
from ...roles import Roles
from ...traits import MODEL_VARIANCE, WEIGHS
from ...within import row_weights
from ..linear import linear_roles
from ..parts.penalty import Penalty
from ..parts.shapes import Shaping
from ..parts.system import System, additive_roles
from .check_kernels import interior_point
from .density import MAX_LEVERAGE, auto_bandwidth, kernel_density, local_scale, sparsity, tie_problems
from .search import robust_start, winsorised

_EXACT = 2e-6  # a residual below so many local scales is that of a row which the fit passes through

# The rows beyond the quantile that each term needs. With fewer, a fit follows the tail's noise.
_PILOT_ROWS = 10  # in the pilot fit that gives the sparsity
_CANDIDATE_ROWS = 4  # in a fit that aic or bic may choose


@dataclass(frozen=True)
class QuantileRegression(Criterion):
    """The keys of ``sieve_quantile``, and the steps from them to the estimate.

    Attributes
    ----------
    penalty : the keys that set lambda and K.
    quantile : gamma.
    bandwidth : of the density in the standard errors, in units of the residuals' `local_scale`.
    shaping : the keys that restrict the first function's shape, or penalise its total variation.
    """

    penalty: Part[Penalty] = Penalty()
    quantile: Probability = 0.5
    bandwidth: Positive | Literal["auto"] = "auto"
    shaping: Part[Shaping] = Shaping()

    def read(self, roles: Roles, method: str) -> Roles:
        return quantile_roles(roles, method, instrumented=False)

    def plan(self, model: Model) -> Estimator:
        refuse_function_keys(model, self.penalty, self.shaping)
        system = System(model, self.penalty, transformed=False)
        offers = {MODEL_VARIANCE} | traits({WEIGHS: not self.shaping.used}) | self.penalty.checked(model)
        if self.shaping.used and any(self.penalty.weights(model)):
            raise SimlabError(
                "sieve_quantile takes method.shape or .variation only without method.penalty; drop one"
            )
        return Estimator(
            solve=partial(self._solve, system),
            scores=Scores(
                partial(_likelihood_ratios, system, self.quantile),
                partial(_held_out_losses, system, self.quantile),
            ),
            offers=offers | self.shaping.checked(model),
            quantile=self.quantile,
            effort=14 * len(model.regressors.dims) ** 0.5,
        )

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        batch_system = system.at(batch, dimension)
        linear, functions = batch_system.linear, batch_system.functions
        weights = row_weights(batch, system.model.roles)
        minimum = check_regression(linear, self.quantile, batch_system.constant, weights)
        if self.shaping.used:
            minimum = self.shaping.corners(functions, batch.n).check_function_minimum(
                linear, self.quantile, minimum
            )

        scale = _residual_scale(linear, minimum.coef, self.quantile)
        bandwidth = auto_bandwidth(self.bandwidth, batch.n)
        linearise = partial(
            powell_fit, linear, quantile=self.quantile, bandwidth=bandwidth, scale=scale, weights=weights
        )
        problems = tie_problems(batch_system, minimum.coef, self.quantile, scale)
        problems |= self.shaping.problems(functions, linear.factor.kept)
        return batch_system.estimate(minimum, linearise=linearise, problems=problems)


def quantile_roles(roles: Roles, method: str, instrumented: bool) -> Roles:
    """Return the roles of a partially linear model, or of a linear one if there is no unknown function."""
    read = linear_roles if roles.linear and not roles.nonparametric else additive_roles
    return read(roles, method, instrumented)


def refuse_function_keys(model: Model, penalty: Penalty, shaping: Shaping) -> None:
    """Refuse a penalty or a shape in a linear model."""
    if not model.roles.functions and (penalty.penalty or penalty.ridge or shaping.used):
        raise SimlabError(
            "method.penalty, .ridge, .shape and .variation need an unknown function; drop them, or add the role "
            "nonparametric"
        )


def check_loss(residuals: Array, quantile: float) -> Array:
    """Return the sum of the check function over the residuals: ``(R, n) -> (R,)``."""
    return (residuals * (quantile - (residuals < 0))).sum(-1)


def check_regression(linear: Linear, quantile: float, constant: int, used: Array | None = None) -> Minimum:
    """Minimise the check function plus the penalty, by the interior point method of check_kernels.py.

    The unknown is the move from a robust start, in orthonormal terms, so that no units or origins matter.

    Parameters
    ----------
    linear : the criterion of least squares, for its y, X and penalty.
    constant : the position of the constant among the coefficients.
    used : (R, n), each row's weight. It is zero for the rows that cross-validation holds out.
    """
    start, _ = robust_start(linear, winsorised(linear.y), quantile, constant)
    transform = linear.factor.transform
    x = product(transform, linear.regressors)
    y = linear.residuals(start)

    size = Quantiles(np.abs(y))([0.9])
    size = np.where(size > 0, size, np.abs(y).mean(-1, keepdims=True) + 1e-300)
    y = np.clip(y, -1e7 * size, 1e7 * size)  # only the side on which a far observation lies matters
    if used is not None:
        x = x * used[:, None]
        y = y * used

    # The penalty's Hessian in the move, and its gradient at the start
    hessian, gradient = np.zeros(transform.shape), np.zeros(start.shape)
    if linear.root is not None:
        root = product(transform, linear.root)
        hessian = 2 * gram(root)
        gradient = 2 * project(root, combine(start, linear.root))
    dropped = np.eye(x.shape[1]) * ~linear.factor.kept[..., None]

    move, duality_gap = interior_point(x, y, hessian, hessian + dropped, gradient, size, quantile)
    return Minimum(
        coef=start + combine(move, transform),
        value=check_loss(y - combine(move, x), quantile),
        converged=duality_gap < 1e-6 * size[:, 0],
    )


def powell_fit(
    linear: Linear, coef: Array, quantile: float, bandwidth: float, scale: Array, weights: Array | None = None
) -> Fit:
    """Return the fit at `coef` with the influence function above, for residuals of this ``(R, 1)`` local `scale`.

    The fit passes through as many rows as it has terms, and these say nothing of the density. Without them, H would
    be nearly singular wherever data are sparse, and inflate every error. So each counts with the mean density, and
    with the standard deviation of gamma - 1{e < 0} in the place of its value.

    Every row's density is then multiplied by 1 - h_i, for its leverage in H. The errors would else be too small where
    few rows carry a term.

    Any ``(R, n)`` weights multiply each row's density and its score.
    """
    w = 1.0 if weights is None else weights
    residuals = linear.residuals(coef)
    exact = np.abs(residuals) < _EXACT * scale

    # With ties, more rows are exact than there are terms. They then share the terms' count, and the rest informs.
    share_fitted = np.minimum(linear.factor.rank / np.maximum(exact.sum(-1), 1), 1)
    informative = 1 - share_fitted[:, None] * exact
    density = informative * kernel_density(residuals, quantile, bandwidth, exact_fits=coef.shape[1])
    mean_density = (density.sum(-1) / informative.sum(-1))[:, None]
    density = w * (density + (1 - informative) * mean_density)

    _, whitened = _inverse_hessian(linear, density)
    leverage = density * (whitened.basis**2).sum(1)
    bread, whitened = _inverse_hessian(linear, density * (1 - np.minimum(leverage, MAX_LEVERAGE)))

    def classical_covariance() -> Array:
        """Return the covariance of b if the density is the same in all rows."""
        common_bread, common_whitened = _inverse_hessian(linear, w * mean_density)
        return (
            quantile * (1 - quantile) * gram(common_whitened.expand(common_bread) * np.atleast_2d(w)[:, None])
        )

    scores = np.where(exact, np.sqrt(quantile * (1 - quantile)), quantile - (residuals < 0))
    return Fit(coef, bread, whitened, w * scores, model_covariance=classical_covariance)


def _inverse_hessian(linear: Linear, density: Array) -> tuple[Array, Span]:
    """Return H^-1 X' in two factors: T', which is NaN if H is singular, and the span with the basis TX'.

    Here T'T = H^-1. To form that product would lose twice the digits.
    """
    kept = linear.factor.kept
    regressors = linear.instruments.rows * kept[..., None]
    hessian_root = regressors * np.sqrt(density)[:, None]
    if linear.root is not None and linear.penalty_in_variance:
        hessian_root = np.concatenate([hessian_root, np.sqrt(2) * linear.root * kept[..., None]], -1)
    factor = span(hessian_root)
    singular = factor.rank < kept.sum(-1)
    bread = np.where(singular[:, None, None], np.nan, transpose(factor.transform))
    return bread, Span(regressors, factor.transform)


def _residual_scale(linear: Linear, coef: Array, quantile: float) -> Array:
    """Return the `local_scale` of the residuals at a minimum, which passes through one row for each term."""
    return local_scale(linear.residuals(coef), quantile, exact_fits=linear.factor.rank)


# Scores for choosing a dimension


def _likelihood_ratios(system: System, quantile: float, batch: Batch) -> tuple[Array, Array]:
    """Return each candidate's likelihood ratio against the largest, and its rank, both ``(R, c)``.

    Koenker and Bassett's ratio is ``2 f (rise in the check loss) / (gamma (1 - gamma))``, with f from a pilot fit.
    It is infinite for a candidate that has too few rows beyond the quantile.
    """
    dims = system.model.regressors.dims
    weights = row_weights(batch, system.model.roles)
    w = 1.0 if weights is None else weights
    losses, ranks, scales = {}, {}, {}
    for dim in reversed(dims):  # the largest first, as the others share its work
        batch_system = system.at(batch, Dimension(dim))
        coef = check_regression(batch_system.linear, quantile, batch_system.constant, weights).coef
        losses[dim] = check_loss(w * _without_wild_outcomes(batch_system.linear).residuals(coef), quantile)
        ranks[dim] = batch_system.regressors.rank
        scales[dim] = _residual_scale(batch_system.linear, coef, quantile)

    pilot_dim = _largest_dim(system, quantile, batch.n, _PILOT_ROWS)
    rises = np.stack([losses[dim] - losses[dims[-1]] for dim in dims], 1)
    ratios = 2 * rises / (quantile * (1 - quantile) * sparsity(scales[pilot_dim], quantile))
    too_large = np.array(dims) > _largest_dim(system, quantile, batch.n, _CANDIDATE_ROWS)
    return np.where(too_large, np.inf, ratios), np.stack([ranks[dim] for dim in dims], 1)


def _held_out_losses(system: System, quantile: float, batch: Batch, independent: bool) -> Array:
    """Return each candidate's check loss on the folds, each at the fit to the other folds: ``(R, c)``."""
    folds = masks(batch, system.folds(batch, independent))
    dims = system.model.regressors.dims
    weights = row_weights(batch, system.model.roles)
    w = 1.0 if weights is None else weights
    losses = np.zeros((batch.count, len(dims)))
    for j in reversed(range(len(dims))):
        batch_system = system.at(batch, Dimension(dims[j]))
        clipped = _without_wild_outcomes(batch_system.linear)
        for held_out in folds:
            minimum = check_regression(
                batch_system.linear, quantile, batch_system.constant, w * (1 - held_out)
            )
            losses[:, j] += check_loss(clipped.residuals(minimum.coef) * held_out * w, quantile)
    return losses


def working_outcome(system: System, quantile: float, batch: Batch) -> Array:
    """Return ``Xb + (gamma - 1{e < 0}) / f``, ``(R, n)``, at a pilot fit of a system without instruments.

    Near the fit, the mean of this variable is the quantile of y. So a method for the mean, applied to it, takes one
    Newton step for the quantile. Quantile IV chooses its dimension that way.
    """
    pilot = system.at(batch, Dimension(_largest_dim(system, quantile, batch.n, _PILOT_ROWS)))
    linear = pilot.linear
    coef = check_regression(linear, quantile, pilot.constant).coef
    residuals = linear.residuals(coef)
    scale = _residual_scale(linear, coef, quantile)
    scores = np.where(np.abs(residuals) < _EXACT * scale, 0, quantile - (residuals < 0))
    return linear.fitted(coef) + scores * np.nan_to_num(sparsity(scale, quantile))


def _largest_dim(system: System, quantile: float, n: int, rows_per_term: int) -> int:
    """Return the largest candidate with so many rows beyond the quantile for each term, or else the smallest."""
    design, dims = system.model.regressors.design, system.model.regressors.dims
    rows = n * min(quantile, 1 - quantile)
    supported = [dim for dim in dims if (design.size(dim) - len(design.linear)) * rows_per_term <= rows]
    return max(supported, default=min(dims))


def _without_wild_outcomes(linear: Linear) -> Linear:
    """Clip y very far out. A wild outcome adds the same to every loss, and drowns their differences in rounding."""
    low, high = np.quantile(linear.y, [0.02, 0.98], axis=-1, keepdims=True)
    margin = np.where(high > low, 1e6 * (high - low), np.inf)
    return replace(linear, y=np.clip(linear.y, low - margin, high + margin))


register("sieve_quantile", QuantileRegression())
