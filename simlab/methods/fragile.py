"""The estimates of a fit whose sandwich standard errors cannot be trusted."""

from collections.abc import Iterator

import numpy as np

from ..core.fields import Array
from ..core.fit import Fit
from ..core.linalg import identity
from .base import Facts, Plan
from .inference import Inference
from .traits import CLUSTERED, LEVERAGE, SANDWICH
from .variances.cluster import clusters_of

_LEAST_SHARE = 0.25  # of the variance, which the residuals must show
_LISTED = 4
_BLOCK = 1 << 12  # rows


def _gradients(inference: Inference, plan: Plan) -> Iterator[tuple[str, Array]]:
    """``(m, k)`` for each reported target, at its m points."""
    estimate = inference.evidence.estimate
    for name in plan.reported:
        if name in plan.targets:
            yield name, inference.linearised(name).gradient
        elif estimate.functions and (curve := plan.curves.get(name)):
            own = estimate.functions.evaluate(curve.function, estimate.coef, curve.points, curve.derivative)
            yield name, own[1][0].T


def _instruments_leverage(fit: Fit) -> Array:
    """``(1, n)``: it bounds that of a second stage, and takes no further copy of the rows."""
    rows, transform = fit.instruments.rows[0], fit.instruments.transform[0]
    blocks = np.array_split(rows, 1 + rows.shape[1] // _BLOCK, axis=1)
    return np.hstack([((transform @ x) ** 2).sum(0) for x in blocks])[None] / fit.weights


def _loadings(fit: Fit) -> Array:
    """``(k, n)``: of the coefficients, on errors of one spread."""
    found = fit.loadings(identity(*fit.coef.shape))[0]
    return found if isinstance(fit.weights, float) else found / np.sqrt(fit.weights)


def fragile_errors(inference: Inference, plan: Plan) -> Facts:
    """Those that rest on a row or cluster that the model fits almost exactly, such as the only treated one.

    Under independent errors of one spread, the sandwich's mean over the true variance is
    ``1 - sum of l_g' H_gg l_g / l'l``, for the loadings l and the hat matrix H.
    """
    if LEVERAGE not in plan.offers or SANDWICH not in plan.offers:
        return {}
    fit, clustered = inference.evidence.estimate.fit, CLUSTERED in plan.offers
    if clustered:
        loadings = _loadings(fit)
        hidden = clusters_of(inference.evidence.batch, plan.roles.cluster).within(fit.hat_root[0], loadings)
    else:
        bound = _instruments_leverage(fit)
        if bound.max() <= 1 - _LEAST_SHARE:
            return {}
        loadings = _loadings(fit)
        hidden = loadings * (bound if fit.slopes is None else fit.leverage) @ loadings.T
    excess, found = hidden - (1 - _LEAST_SHARE) * (loadings @ loadings.T), []
    for name, rows in _gradients(inference, plan):
        if count := np.count_nonzero(np.vecdot(rows @ excess, rows) > 0):
            found.append(name if name in plan.targets else f"{name} at {count} of {len(rows)} points")
    names = ", ".join(found[:_LISTED]) + f" and {len(found) - _LISTED} more" * (len(found) > _LISTED)
    reason = f"each rests on about one {'cluster' if clustered else 'row'}, whose residuals hide its error"
    return {"unreliable_errors": f"{names} ({reason})"} if found else {}
