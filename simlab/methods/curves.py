"""The columns of an estimated function: its values on a grid, their errors, and bands."""

from dataclasses import replace

import numpy as np

from ..core.bands import uniform_critical_value
from ..core.fields import Array
from ..core.linalg import identity, product, root, transpose
from .base import Columns, Curve
from .inference import Inference
from .targets import CurveSettings
from .variances.base import Covariance

_BLOCK = 1 << 22  # numbers held at once


def curve_columns(
    inference: Inference, name: str, curve: Curve, settings: CurveSettings, level: float
) -> Columns:
    evidence, estimate = inference.evidence, inference.evidence.estimate
    assert estimate.functions is not None
    values, gradients = estimate.functions.evaluate(
        curve.function, estimate.coef, curve.points, curve.derivative
    )
    columns = {f"{name}/curve": values}
    if settings.bands == "none":
        return columns
    tuned = evidence.variance.part.tuned
    if settings.bands == "uniform" or not tuned:
        joint = evidence.variance(inference.influence(identity(*estimate.coef.shape)))
        singular = bool(evidence.model.roles.density or joint.most)  # it integrates to one; clusters are few
        factor = product(root(joint.matrix, singular), gradients)  # its Gram matrix is the curve's covariance
    se, terms = _tuned_errors(inference, gradients) if tuned else _errors(joint, factor)
    columns |= {f"{name}/curve_se": se} | ({} if terms is None else {f"{name}/curve_terms": terms})
    if settings.bands == "uniform":
        rngs = evidence.batch.rngs()
        columns[f"{name}/band"] = uniform_critical_value(factor, rngs, settings.draws, level, joint.terms)
    return columns


def _errors(joint: Covariance, factor: Array) -> tuple[Array, Array | None]:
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
