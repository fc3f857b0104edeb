"""The columns of an estimated function: its values on a grid, their errors, and bands.

Pointwise bands from inverting a test.

Uniform confidence bands.
"""

from collections.abc import Sequence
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
from ..sieves.functionals import Functional
from ..tests.base import Evidence, Test
from ..tests.restricted import Hypothesis
from ..traits import CLUSTERED
from ..variances.base import Covariance, Influence
from ..variances.cluster import clusters_of
from .scalars import Inference

_DRAWN_AT_ONCE = 1 << 20  # t ratios at one time


def _draws_at_once(unit: Array) -> int:
    return max(1, _DRAWN_AT_ONCE // max(unit.shape))


def unit_columns(factor: Array) -> Array:
    """Of length one, or zero at the points where the estimate has no error."""
    lengths = np.sqrt((factor**2).sum(-2, keepdims=True))
    return factor / np.where(lengths > 1e-9 * lengths.max(-1, keepdims=True), lengths, np.inf)


def largest_gaussian(unit: Array, rng: Generator, draws: int) -> Array:
    """Draws of the largest absolute t ratio, whose correlations are the products of the `unit` columns.

    Given the data, sums of influences times N(0, 1) multipliers are exactly normal with the sieve
    covariance, so a draw takes k numbers and not n.
    """
    step = _draws_at_once(unit)
    blocks = (rng.standard_normal((min(step, draws - start), len(unit))) for start in range(0, draws, step))
    return np.concatenate([np.abs(block @ unit).max(-1) for block in blocks])


def largest_multiplied(shares: Array, gradients: Array, law: Law, rng: Generator, draws: int) -> Array:
    """The same by any law, for ``(k, units)`` shares of the coefficients' errors and ``(k, m)`` gradients."""
    lengths = np.sqrt(((np.linalg.qr(shares.T, "r") @ gradients) ** 2).sum(0))
    unit = gradients / np.where(lengths > 1e-9 * lengths.max(), lengths, np.inf)
    step, largest = _draws_at_once(unit), []
    for block in multipliers(law, rng, draws, shares.shape[1]):
        sums = block @ shares.T
        largest += [np.abs(sums[start : start + step] @ unit).max(-1) for start in range(0, len(sums), step)]
    return np.concatenate(largest)


def critical_value(largest: Array, level: float) -> Array:
    return np.quantile(largest, level, axis=-1, method="higher")


_SWEEPS, _GAIN = 6, 5e-3  # a sweep must widen the band by so many standard errors for another to follow


def inverted_band(
    inference: Inference, name: str, curve: Curve, errors: Array, test: Test, level: float
) -> Columns:
    """At each point of the grid, the interval that the test accepts."""
    points = (
        Functional(curve.function, (), (np.ones(1), [x[j : j + 1] for x in curve.points]), curve.derivative)
        for j in range(errors.shape[1])
    )
    claims = [inference.claim_of(inference.restriction([point])) for point in points]
    critical = np.array([test.critical(claim, test.of_restrictions(claim), level) for claim in claims])
    if test.inverts == "gap":
        centre = np.array([claim.estimated[0][:, 0] for claim in claims])
        low, high = centre - np.sqrt(critical), centre + np.sqrt(critical)
    else:
        low, high = _envelope([claim.hypothesis for claim in claims], critical, errors.T)
    return {f"{name}/curve_low": low.T, f"{name}/curve_high": high.T}


def _envelope(points: Sequence[Hypothesis], critical: Array, errors: Array) -> Array:
    """``(2, m, R)``: the lower and upper ends.

    A fit that is accepted at one point bounds the band at every point whose critical value is as large. So
    each end is searched again from the pooled fit that reaches furthest there, which carries a better local
    minimum along the grid.
    """
    ends = [(side, j) for side in (-1, 1) for j in range(len(points))]
    found = [points[j].end(side, critical[j], errors[j]) for side, j in ends]
    values, fits = (np.array(part) for part in zip(*found, strict=True))
    limits, everyone = np.tile(critical, (2, 1)), np.arange(values.shape[1])
    searching = np.full(len(everyone), not points[0].quadratic)
    tried = np.full(values.shape, -np.inf)
    for sweep in range(_SWEEPS if searching.any() else 0):
        before = values.copy()
        for place, (side, j) in list(enumerate(ends))[:: -1 if sweep % 2 else 1]:
            rows = points[j].estimate[1][:, 0]
            reach = np.where(limits <= critical[j], side * (fits * rows).sum(-1), -np.inf)
            best = np.nan_to_num(reach, nan=-np.inf).argmax(0)
            new = searching & (reach[best, everyone] > tried[place] + _GAIN * errors[j])
            if not new.any():
                continue
            start = fits[best, everyone]
            value, fit = points[j].end(side, critical[j], errors[j], np.where(new[:, None], start, np.nan))
            wider = new & (side * value > side * values[place])
            values[place], fits[place] = (
                np.where(wider, value, values[place]),
                np.where(wider[:, None], fit, fits[place]),
            )
            tried[place] = np.where(new, side * (fit * rows).sum(-1), tried[place])
        searching &= (np.abs(values - before) > _GAIN * np.tile(errors, (2, 1))).any(0)
    return values.reshape(2, len(points), -1)


_BLOCK = 1 << 22  # numbers held at once
_MOST_CANCELLED = 1e9  # which leaves a variance seven digits


def curve_columns(
    inference: Inference, name: str, curve: Curve, settings: CurveSettings, level: float
) -> Columns:
    evidence, estimate = inference.evidence, inference.evidence.estimate
    assert estimate.functions is not None
    where = curve.function, estimate.coef, curve.points, curve.derivative
    if settings.bands == "none" and isinstance(estimate.functions, Additive):
        return {f"{name}/curve": estimate.functions.values(*where)}
    values, gradients = estimate.functions.evaluate(*where)
    columns = {f"{name}/curve": values}
    if settings.bands == "none":
        return columns
    tuned = evidence.variance.part.tuned
    if settings.bands == "uniform" or not tuned:
        influence = inference.influence(identity(*estimate.coef.shape))
        density = bool(evidence.model.roles.density)  # whose covariance is singular
        influence = inference.influence(_free(influence, gradients)) if density else influence
        joint = evidence.variance(influence)
        factor = product(root(joint.matrix, density or evidence.variance.part.ties), gradients)
        if not density and (lost := _cancelled(joint.matrix, gradients, factor)).any():
            factor = np.where(lost[:, None, None], _rebased(inference, influence, gradients), factor)
        if evidence.model.formulas and evidence.model.formulas.hidden:  # rounding may mirror a unit
            factor = root(gram(transpose(factor)), unique=True)
    se, terms = _tuned_errors(inference, gradients) if tuned else _errors(joint, factor)
    columns |= {f"{name}/curve_se": se} | ({} if terms is None else {f"{name}/curve_terms": terms})
    if settings.bands == "uniform":
        rngs, draws = evidence.batch.rngs(), settings.draws
        if settings.weights == "gaussian":
            largest = [
                largest_gaussian(own, rng, draws) for own, rng in zip(unit_columns(factor), rngs, strict=True)
            ]
        else:
            each = zip(_independent(influence, evidence), gradients, rngs, strict=True)
            largest = [largest_multiplied(x, own, settings.weights, rng, draws) for x, own, rng in each]
        if joint.variance_df is not None:  # the ratios are then multivariate t
            for own, rng, df in zip(largest, rngs, np.nan_to_num(joint.variance_df, nan=1), strict=True):
                own /= np.sqrt(rng.chisquare(df, draws) / df)
        columns[f"{name}/band"] = critical_value(np.array(largest), level)
    return columns


def _cancelled(covariance: Array, gradients: Array, factor: Array) -> Array:
    """The replications in which a point's variance is a small difference of the coefficients' large ones.

    A term that one observation barely touches can have a variance of 1e19, whose rounding swamps all others.
    """
    sizes = combine(np.sqrt(np.abs(np.diagonal(covariance, axis1=1, axis2=2))), np.abs(gradients))
    return (sizes**2 > _MOST_CANCELLED * (factor**2).sum(1)).any(-1)


def _rebased(inference: Inference, influence: Influence, gradients: Array) -> Array:
    """The factor, from combinations of the coefficients whose shares are orthonormal, so that nothing cancels."""
    shares, variance = np.nan_to_num(influence.values, posinf=0, neginf=0), inference.evidence.variance
    lengths = nonzero(np.linalg.norm(shares, axis=-1, keepdims=True))
    invertible = np.concatenate([shares / lengths, 1e-13 * identity(*shares.shape[:2])], -1)
    upper = np.asarray(np.linalg.qr(transpose(invertible), "r"))
    joint = variance(inference.influence(transpose(np.linalg.inv(upper) / lengths)))
    return product(root(joint.matrix, variance.part.ties), product(upper * transpose(lengths), gradients))


def _free(influence: Influence, gradients: Array) -> Array:
    """The identity, without a coefficient that the mass of one fixes: its rounding would steer a band's draws."""
    sizes = (influence.values**2).sum(-1, keepdims=True) * (gradients**2).sum(-1, keepdims=True)
    return np.eye(sizes.shape[1]) * ~(sizes < 1e-14 * sizes.sum(1, keepdims=True))


def _independent(influence: Influence, evidence: Evidence) -> list[Array]:
    """Each replication's shares, by row or by cluster."""
    if CLUSTERED not in evidence.variance.offers:
        return list(influence.values)
    clusters = clusters_of(influence.batch, influence.roles.cluster)
    return [
        own[:, :count].copy()
        for own, count in zip(clusters.sums(influence.values), clusters.counts, strict=True)
    ]


def _errors(joint: Covariance, factor: Array) -> tuple[Array, Array | None]:
    """The Gram matrix of the `factor` is the curve's covariance."""
    se = np.sqrt((factor**2).sum(1))
    return se, None if joint.variance_df is None else np.broadcast_to(joint.variance_df[:, None], se.shape)


def _tuned_errors(inference: Inference, gradients: Array) -> tuple[Array, Array | None]:
    """Each point has its own bandwidth or terms."""
    count, _, m = gradients.shape
    errors, terms = [], []
    blocks = min(m, 1 + m * inference.evidence.estimate.fit.residuals.size // _BLOCK)
    for block in np.array_split(transpose(gradients), blocks, axis=1):
        influence = inference.influence(block)
        shares = influence.values.reshape(-1, 1, influence.values.shape[-1])
        found = inference.evidence.variance(replace(influence, values=shares))
        errors.append(np.sqrt(found.matrix.reshape(count, -1)))
        terms += [] if found.variance_df is None else [found.variance_df.reshape(count, -1)]
    return np.hstack(errors), np.hstack(terms) if terms else None
