"""The columns of an estimated function: its values on a grid, their errors, and bands."""

from dataclasses import replace

import numpy as np

from ..core.additive import Additive
from ..core.bands import critical_value, largest_gaussian, largest_multiplied, unit_columns
from ..core.fields import Array
from ..core.linalg import combine, gram, identity, product, root, transpose
from ..core.sieves.basis import nonzero
from .base import Columns, Curve
from .inference import Inference
from .targets import CurveSettings
from .testing.base import Evidence
from .traits import CLUSTERED
from .variances.base import Covariance, Influence
from .variances.cluster import clusters_of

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
        if joint.terms is not None:  # the ratios are then multivariate t
            for own, rng, df in zip(largest, rngs, np.nan_to_num(joint.terms, nan=1), strict=True):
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
    shares, variance = np.nan_to_num(influence.shares, posinf=0, neginf=0), inference.evidence.variance
    lengths = nonzero(np.linalg.norm(shares, axis=-1, keepdims=True))
    invertible = np.concatenate([shares / lengths, 1e-13 * identity(*shares.shape[:2])], -1)
    upper = np.asarray(np.linalg.qr(transpose(invertible), "r"))
    joint = variance(inference.influence(transpose(np.linalg.inv(upper) / lengths)))
    return product(root(joint.matrix, variance.part.ties), product(upper * transpose(lengths), gradients))


def _free(influence: Influence, gradients: Array) -> Array:
    """The identity, without a coefficient that the mass of one fixes: its rounding would steer a band's draws."""
    sizes = (influence.shares**2).sum(-1, keepdims=True) * (gradients**2).sum(-1, keepdims=True)
    return np.eye(sizes.shape[1]) * ~(sizes < 1e-14 * sizes.sum(1, keepdims=True))


def _independent(influence: Influence, evidence: Evidence) -> list[Array]:
    """Each replication's shares, by row or by cluster."""
    if CLUSTERED not in evidence.variance.offers:
        return list(influence.shares)
    clusters = clusters_of(influence.batch, influence.roles.cluster)
    return [
        own[:, :count].copy()
        for own, count in zip(clusters.sums(influence.shares), clusters.counts, strict=True)
    ]


def _errors(joint: Covariance, factor: Array) -> tuple[Array, Array | None]:
    """The Gram matrix of the `factor` is the curve's covariance."""
    se = np.sqrt((factor**2).sum(1))
    return se, None if joint.terms is None else np.broadcast_to(joint.terms[:, None], se.shape)


def _tuned_errors(inference: Inference, gradients: Array) -> tuple[Array, Array | None]:
    """Each point has its own bandwidth or terms."""
    count, _, m = gradients.shape
    errors, terms = [], []
    blocks = min(m, 1 + m * inference.evidence.estimate.fit.residuals.size // _BLOCK)
    for block in np.array_split(transpose(gradients), blocks, axis=1):
        influence = inference.influence(block)
        shares = influence.shares.reshape(-1, 1, influence.shares.shape[-1])
        found = inference.evidence.variance(replace(influence, shares=shares))
        errors.append(np.sqrt(found.matrix.reshape(count, -1)))
        terms += [] if found.terms is None else [found.terms.reshape(count, -1)]
    return np.hstack(errors), np.hstack(terms) if terms else None
