"""An estimated function on its grid of m points, with standard errors and uniform bands.

The curve's gradient in the k coefficients is G, k by m. For the coefficients' covariance V, the curve's is ``G'VG``.
That is held as a factor F, with ``F'F = G'VG``, so the standard errors are the lengths of the columns of F. A variance
that is tuned to its series, such as a kernel's, is applied to each point apart instead.

A uniform band is the estimate plus and minus c standard errors. c is the `level` quantile of the largest absolute
t ratio along the grid, in draws of ``sum of v_i psi_i`` with random multipliers v. Under a variance with degrees of
freedom nu, each draw is divided by the root of a chi-square(nu) over nu. A one-sided band takes signed t ratios.

For dependent rows such a band is too narrow. Near the edge of the data a point rests on a few clusters or spells of
time, which pull the fit towards themselves, so its standard error is both too small and noisy. The band fails if any
point does. With ``band_variance=jackknife``, V is therefore CR3 over the clusters or over blocks of time, which undoes
that pull, and nu counts the units that a point in effect rests on (see `variances/cluster.py`).

The columns are ``curve``, ``curve_se`` and ``curve_terms`` (nu), each ``(R, m)``, and ``band`` (c), ``(R,)``.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from numpy.random import Generator

from ...fields import Array
from ..method import Columns, Curve
from ..model.targets import CurveSettings
from ..numerics.clusters import Clusters
from ..numerics.laws import towards
from ..numerics.linalg import combine, gram, identity, product, root, transpose
from ..numerics.multipliers import Law, multipliers
from ..sieves.additive import Additive
from ..sieves.basis import nonzero
from ..tests.base import FittedModel
from ..traits import CLUSTERED, INDEPENDENT
from ..variances.base import Covariance, Influence
from ..variances.cluster import Jackknife, clusters_of
from ..variances.series import block_terms
from .scalars import Inference

_HELD = 1 << 22  # numbers of influence at one time
_DRAWN_AT_ONCE = 1 << 20  # t ratios at one time
_MOST_CANCELLED = 1e9  # which leaves a variance seven digits
_TERMS_PER_BLOCK = 2  # of the series variance, for each block of time
_FEWEST_BLOCKS = 8

_Variance = Callable[[Influence], Covariance]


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

    variance = inference.fitted.variance
    joint: _CurveCovariance
    if settings.bands == "uniform" and variance.band_variance == "jackknife":
        joint = _JackknifeCovariance(inference, gradients)
        se, variance_df = joint.standard_errors()
    elif variance.critical == "satterthwaite":  # whose degrees of freedom differ from point to point
        joint = _CurveCovariance(inference, gradients, variance.selected, variance.selected.tied_eigenvalues)
        se, _ = joint.standard_errors()
        variance_df = np.hstack(
            [variance.pointwise_df(part) for part in _point_influences(inference, gradients)]
        )
        joint.covariance = replace(joint.covariance, variance_df=_band_df(variance_df))
    else:
        is_tuned = variance.selected.tuned
        if settings.bands == "uniform" or not is_tuned:
            joint = _CurveCovariance(inference, gradients, variance, variance.selected.tied_eigenvalues)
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

    def __init__(
        self, inference: Inference, gradients: Array, variance: _Variance, tied_eigenvalues: bool
    ) -> None:
        fitted = inference.fitted
        self.fitted = fitted
        self.gradients = gradients
        self.influence = inference.influence(identity(*fitted.estimate.coef.shape))
        is_density = bool(fitted.model.roles.density)  # whose covariance is singular
        if is_density:
            self.influence = inference.influence(_free_coefficients(self.influence, gradients))
        self.covariance: Covariance = variance(self.influence)

        unique = is_density or tied_eigenvalues or fitted.model.has_two_fits  # which share some directions
        factor = product(root(self.covariance.matrix, unique), gradients)
        if not is_density:
            is_lost = _lost_to_cancellation(self.covariance.matrix, gradients, factor)
            if is_lost.any():
                stable = _stable_factor(inference, self.influence, gradients, variance, unique)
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
        rngs, side = self.fitted.batch.rngs(), self.fitted.side
        largest = np.empty((len(rngs), draws))
        if law == "gaussian":
            for r, unit in enumerate(unit_columns(self.factor)):
                largest[r] = largest_gaussian(unit, rngs[r], draws, side)
        else:
            for r, influence in enumerate(self._by_unit()):
                largest[r] = largest_multiplied(influence, self.gradients[r], law, rngs[r], draws, side)
        if self.covariance.variance_df is not None:  # the ratios are then multivariate t
            for r, df in enumerate(np.nan_to_num(self.covariance.variance_df, nan=1)):
                largest[r] /= np.sqrt(rngs[r].chisquare(df, draws) / df)
        return largest

    def _by_unit(self) -> list[Array]:
        return _by_independent_unit(self.influence, self.fitted)


class _JackknifeCovariance(_CurveCovariance):
    """The same by the jackknife over independent units, with degrees of freedom for each point."""

    def __init__(self, inference: Inference, gradients: Array) -> None:
        self._units = _independent_units(inference, gradients)
        self._jackknife = Jackknife(inference.fitted.estimate.fit, self._units)
        super().__init__(inference, gradients, self._jackknife, tied_eigenvalues=True)
        self._variance_df = None
        if inference.fitted.variance.critical != "normal":
            influences = _point_influences(inference, gradients)
            self._variance_df = np.hstack([self._jackknife.degrees_of_freedom(part) for part in influences])
            self.covariance = replace(self.covariance, variance_df=_band_df(self._variance_df))

    def standard_errors(self) -> tuple[Array, Array | None]:
        return super().standard_errors()[0], self._variance_df

    def _by_unit(self) -> list[Array]:
        sums = self._jackknife.sums(self.influence)
        return [sums[r, :, :count].copy() for r, count in enumerate(self._units.counts)]


def _band_df(variance_df: Array) -> Array:
    """Return the harmonic mean of the points' degrees of freedom, as a t law's tails grow with 1 / nu: ``(R,)``."""
    return 1 / (1 / variance_df).mean(-1)


def _independent_units(inference: Inference, gradients: Array) -> Clusters:
    """Return what the jackknife leaves out in turn: clusters, single rows, or equal blocks of time.

    The blocks are half as many as the terms M that the series variance takes at the curve's median point. So they
    are longer where the influence is more persistent.
    """
    fitted = inference.fitted
    if CLUSTERED in fitted.variance.offers:
        return clusters_of(fitted.batch, fitted.model.roles.cluster)
    count, n = len(gradients), fitted.model.n
    blocks = np.full(count, n)
    if INDEPENDENT not in fitted.variance.offers:
        terms = [
            block_terms(influence.values.reshape(-1, 1, n)).reshape(count, -1)
            for influence in _point_influences(inference, gradients)
        ]
        wanted = np.median(np.hstack(terms), -1) // _TERMS_PER_BLOCK
        blocks = np.minimum(np.maximum(wanted, _FEWEST_BLOCKS), n).astype(int)
    return Clusters(np.arange(n) * blocks[:, None] // n, blocks)


# Standard errors


def _point_influences(inference: Inference, gradients: Array) -> Iterator[Influence]:
    """Yield the influence on the curve's points, for as many of them at a time as memory allows."""
    m = gradients.shape[-1]
    parts = min(m, 1 + m * inference.fitted.estimate.fit.residuals.size // _HELD)
    for part in np.array_split(transpose(gradients), parts, axis=1):
        yield inference.influence(part)


def _tuned_errors(inference: Inference, gradients: Array) -> tuple[Array, Array | None]:
    """Return ``(R, m)`` standard errors and any degrees of freedom, each point with its own bandwidth or terms."""
    count = len(gradients)
    fitted = inference.fitted
    errors, variance_dfs = [], []
    for influence in _point_influences(inference, gradients):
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


def _stable_factor(
    inference: Inference, influence: Influence, gradients: Array, variance: _Variance, unique: bool
) -> Array:
    """Return F by way of combinations of the coefficients whose influences are orthonormal, so that none cancel."""
    values = np.nan_to_num(influence.values, posinf=0, neginf=0)
    lengths = nonzero(np.linalg.norm(values, axis=-1, keepdims=True))
    ridge = 1e-13 * identity(*values.shape[:2])  # which keeps the triangle invertible
    triangle = np.asarray(np.linalg.qr(transpose(np.concatenate([values / lengths, ridge], -1)), "r"))

    combinations = transpose(np.linalg.inv(triangle) / lengths)
    covariance = variance(inference.influence(combinations))
    gradients_in_combinations = product(triangle * transpose(lengths), gradients)
    return product(root(covariance.matrix, unique), gradients_in_combinations)


# Uniform bands


def critical_value(largest: Array, level: float) -> Array:
    """Return a band's half width in standard errors, from draws of the largest t ratio along the last axis."""
    return np.quantile(largest, level, axis=-1, method="higher")


def unit_columns(factor: Array) -> Array:
    """Scale the columns of F to length one, or to zero at the points where the estimate has no error."""
    lengths = np.sqrt((factor**2).sum(-2, keepdims=True))
    return factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)


def largest_gaussian(unit: Array, rng: Generator, draws: int, side: int = 0) -> Array:
    """Draw one sample's largest absolute t ratio with normal multipliers, given F's ``(k, m)`` `unit_columns`.

    Given the data, ``sum of v_i psi_i`` is then exactly normal with the covariance F'F. So a draw takes k random
    numbers, and not n.
    """
    step = _draws_at_once(unit)
    largest = []
    for start in range(0, draws, step):
        normals = rng.standard_normal((min(step, draws - start), len(unit)))
        largest.append(towards(side, normals @ unit).max(-1))
    return np.concatenate(largest)


def largest_multiplied(
    influence: Array, gradients: Array, law: Law, rng: Generator, draws: int, side: int = 0
) -> Array:
    """Draw the same with any law, from the ``(k, units)`` influence on the coefficients and ``(k, m)`` gradients."""
    se = np.sqrt(((np.linalg.qr(influence.T, "r") @ gradients) ** 2).sum(0))
    per_se = gradients / np.where(se > 1e-9 * se.max(), se, np.inf)
    step = _draws_at_once(per_se)
    largest = []
    for block in multipliers(law, rng, draws, influence.shape[1]):
        coefficient_errors = block @ influence.T
        for start in range(0, len(block), step):
            largest.append(towards(side, coefficient_errors[start : start + step] @ per_se).max(-1))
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
