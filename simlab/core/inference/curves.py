"""An estimated function on its grid of m points, with standard errors and uniform bands.

The curve's gradient in the k coefficients is G, k by m. For the coefficients' covariance V, the curve's is ``G'VG``.
That is held as a factor F, with ``F'F = G'VG``, so the standard errors are the lengths of the columns of F. A variance
that is tuned to its series, such as a kernel's, is applied to each point apart instead.

A uniform band is the estimate plus and minus c standard errors. c is the `level` quantile of the largest absolute
t ratio along the grid, in draws of ``sum of v_i psi_i`` with random multipliers v. Under a variance with degrees of
freedom nu, each draw is divided by the root of a chi-square(nu) over nu.

The columns are ``curve``, ``curve_se`` and ``curve_terms`` (nu), each ``(R, m)``, and ``band`` (c), ``(R,)``.
"""

from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ...fields import Array
from ..method import Columns, Curve
from ..model.targets import CurveSettings
from ..numerics.linalg import combine, gram, identity, product, root, transpose
from ..numerics.multipliers import Law, multipliers
from ..sieves.additive import Additive
from ..sieves.basis import nonzero
from ..tests.base import FittedModel
from ..traits import CLUSTERED
from ..variances.base import Covariance, Influence
from ..variances.cluster import clusters_of
from .scalars import Inference

_HELD = 1 << 22  # numbers of influence at one time
_DRAWN_AT_ONCE = 1 << 20  # t ratios at one time
_MOST_CANCELLED = 1e9  # which leaves a variance seven digits


def curve_columns(
    inference: Inference, name: str, curve: Curve, settings: CurveSettings, level: float
) -> Columns:
    """Return the columns of one function, or of its derivative."""
    estimate = inference.fitted.estimate
    assert estimate.functions is not None
    arguments = curve.function, estimate.coef, curve.points, curve.derivative
    if settings.bands == "none" and isinstance(estimate.functions, Additive):  # which can skip the gradients
        return {f"{name}/curve": estimate.functions.values(*arguments)}
    values, gradients = estimate.functions.evaluate(*arguments)
    columns = {f"{name}/curve": values}
    if settings.bands == "none":
        return columns

    is_tuned = inference.fitted.variance.selected.tuned
    if settings.bands == "uniform" or not is_tuned:
        joint = _CurveCovariance(inference, gradients)
    se, variance_df = _tuned_errors(inference, gradients) if is_tuned else joint.standard_errors()
    columns[f"{name}/curve_se"] = se
    if variance_df is not None:
        columns[f"{name}/curve_terms"] = variance_df
    if settings.bands == "uniform":
        columns[f"{name}/band"] = critical_value(
            joint.largest_t_ratios(settings.weights, settings.draws), level
        )
    return columns


class _CurveCovariance:
    """The covariance of a curve's m points, by way of that of the k coefficients.

    Attributes
    ----------
    gradients
        ``(R, k, m)``: G.
    influence, covariance
        Those of the coefficients.
    factor
        F, ``(R, k, m)``. A band's draws multiply its rows by random numbers, so rounding must not choose among the
        many such factors. Where it could, the unique symmetric root is taken.
    """

    def __init__(self, inference: Inference, gradients: Array) -> None:
        fitted = inference.fitted
        self.fitted = fitted
        self.gradients = gradients
        self.influence = inference.influence(identity(*fitted.estimate.coef.shape))
        is_density = bool(fitted.model.roles.density)  # whose covariance is singular
        if is_density:
            self.influence = inference.influence(_free_coefficients(self.influence, gradients))
        self.covariance: Covariance = fitted.variance(self.influence)

        unique = is_density or fitted.variance.selected.tied_eigenvalues
        factor = product(root(self.covariance.matrix, unique), gradients)
        if not is_density:
            is_lost = _lost_to_cancellation(self.covariance.matrix, gradients, factor)
            if is_lost.any():
                stable = _stable_factor(inference, self.influence, gradients)
                factor = np.where(is_lost[:, None, None], stable, factor)
        if (
            fitted.model.formulas and fitted.model.formulas.has_latent_parameters
        ):  # rounding may mirror a network's unit
            factor = root(gram(transpose(factor)), unique=True)
        self.factor = factor

    def standard_errors(self) -> tuple[Array, Array | None]:
        """Return the standard errors, and any degrees of freedom, both ``(R, m)``."""
        se = np.sqrt((self.factor**2).sum(1))
        variance_df = self.covariance.variance_df
        return se, None if variance_df is None else np.broadcast_to(variance_df[:, None], se.shape)

    def largest_t_ratios(self, law: Law, draws: int) -> Array:
        """Draw the largest absolute t ratio along the curve, with multipliers of some law: ``(R, draws)``."""
        rngs = self.fitted.batch.rngs()
        largest = np.empty((len(rngs), draws))
        if law == "gaussian":
            for r, unit in enumerate(unit_columns(self.factor)):
                largest[r] = largest_gaussian(unit, rngs[r], draws)
        else:
            for r, influence in enumerate(_by_independent_unit(self.influence, self.fitted)):
                largest[r] = largest_multiplied(influence, self.gradients[r], law, rngs[r], draws)
        if self.covariance.variance_df is not None:  # the ratios are then multivariate t
            for r, df in enumerate(np.nan_to_num(self.covariance.variance_df, nan=1)):
                largest[r] /= np.sqrt(rngs[r].chisquare(df, draws) / df)
        return largest


# Standard errors


def _tuned_errors(inference: Inference, gradients: Array) -> tuple[Array, Array | None]:
    """Return ``(R, m)`` standard errors and any degrees of freedom, each point with its own bandwidth or terms."""
    count, _, m = gradients.shape
    fitted = inference.fitted
    blocks = min(m, 1 + m * fitted.estimate.fit.residuals.size // _HELD)
    errors, variance_dfs = [], []
    for block in np.array_split(transpose(gradients), blocks, axis=1):
        influence = inference.influence(block)
        one_point_each = influence.values.reshape(-1, 1, influence.n)  # as so many more replications
        covariance = fitted.variance(replace(influence, values=one_point_each))
        errors.append(np.sqrt(covariance.matrix.reshape(count, -1)))
        if covariance.variance_df is not None:
            variance_dfs.append(covariance.variance_df.reshape(count, -1))
    return np.hstack(errors), np.hstack(variance_dfs) if variance_dfs else None


def _free_coefficients(influence: Influence, gradients: Array) -> Array:
    """Return the identity, ``(R, k, k)``, with a zero for a density's coefficient that its mass of one fixes.

    That coefficient's influence is all rounding, which would steer a band's draws.
    """
    sizes = (influence.values**2).sum(-1, keepdims=True) * (gradients**2).sum(-1, keepdims=True)
    is_fixed = sizes < 1e-14 * sizes.sum(1, keepdims=True)
    return np.eye(sizes.shape[1]) * ~is_fixed


def _lost_to_cancellation(covariance: Array, gradients: Array, factor: Array) -> Array:
    """Return the replications in which a point's variance is a small difference of the coefficients' large ones.

    A term that one observation barely touches can have a variance of 1e19, whose rounding swamps all others.
    """
    coefficient_errors = np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2)))
    without_cancelling = combine(coefficient_errors, np.abs(gradients)) ** 2
    return (without_cancelling > _MOST_CANCELLED * (factor**2).sum(1)).any(-1)


def _stable_factor(inference: Inference, influence: Influence, gradients: Array) -> Array:
    """Return F by way of combinations of the coefficients whose influences are orthonormal, so that none cancel."""
    variance = inference.fitted.variance
    values = np.nan_to_num(influence.values, posinf=0, neginf=0)
    lengths = nonzero(np.linalg.norm(values, axis=-1, keepdims=True))
    ridge = 1e-13 * identity(*values.shape[:2])  # which keeps the triangle invertible
    triangle = np.asarray(np.linalg.qr(transpose(np.concatenate([values / lengths, ridge], -1)), "r"))

    combinations = transpose(np.linalg.inv(triangle) / lengths)
    covariance = variance(inference.influence(combinations))
    gradients_in_combinations = product(triangle * transpose(lengths), gradients)
    return product(root(covariance.matrix, variance.selected.tied_eigenvalues), gradients_in_combinations)


# Uniform bands


def critical_value(largest: Array, level: float) -> Array:
    """Return a band's half width in standard errors, from draws of the largest t ratio along the last axis."""
    return np.quantile(largest, level, axis=-1, method="higher")


def unit_columns(factor: Array) -> Array:
    """Scale the columns of F to length one, or to zero at the points where the estimate has no error."""
    lengths = np.sqrt((factor**2).sum(-2, keepdims=True))
    return factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)


def largest_gaussian(unit: Array, rng: Generator, draws: int) -> Array:
    """Draw one sample's largest absolute t ratio with normal multipliers, given F's ``(k, m)`` `unit_columns`.

    Given the data, ``sum of v_i psi_i`` is then exactly normal with the covariance F'F. So a draw takes k random
    numbers, and not n.
    """
    step = _draws_at_once(unit)
    largest = []
    for start in range(0, draws, step):
        normals = rng.standard_normal((min(step, draws - start), len(unit)))
        largest.append(np.abs(normals @ unit).max(-1))
    return np.concatenate(largest)


def largest_multiplied(influence: Array, gradients: Array, law: Law, rng: Generator, draws: int) -> Array:
    """Draw the same with any law, from the ``(k, units)`` influence on the coefficients and ``(k, m)`` gradients."""
    se = np.sqrt(((np.linalg.qr(influence.T, "r") @ gradients) ** 2).sum(0))
    per_se = gradients / np.where(se > 1e-9 * se.max(), se, np.inf)
    step = _draws_at_once(per_se)
    largest = []
    for block in multipliers(law, rng, draws, influence.shape[1]):
        coefficient_errors = block @ influence.T
        for start in range(0, len(block), step):
            largest.append(np.abs(coefficient_errors[start : start + step] @ per_se).max(-1))
    return np.concatenate(largest)


def _draws_at_once(gradients: Array) -> int:
    return max(1, _DRAWN_AT_ONCE // max(gradients.shape))


def _by_independent_unit(influence: Influence, fitted: FittedModel) -> list[Array]:
    """Return each replication's influence by row, or under a cluster variance by cluster: ``(k, units)``."""
    if CLUSTERED not in fitted.variance.offers:
        return list(influence.values)
    clusters = clusters_of(influence.batch, influence.roles.cluster)
    sums = clusters.sums(influence.values)
    return [sums[r, :, :count].copy() for r, count in enumerate(clusters.counts)]
