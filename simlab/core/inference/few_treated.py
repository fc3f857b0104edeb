"""The default law of a t ratio for a dummy that marks only a few rows or clusters.

Its standard error rests on the residuals of those few, whatever the size of the sample, so the usual law makes the
interval far too short: with two treated rows it covers in 0.6. If unit g has the share s_g of the squared loadings, the
variance is as noisy as one from ``1 / sum of s_g^2`` equal units. The estimate takes one of these, so m treated units
give t(m - 1). The standard error itself stays as it is.
"""

from dataclasses import replace

import numpy as np

from ...fields import Array
from ..model.model import Model
from ..variances.base import Covariance, VarianceChoice

_FEW_ROWS = 20
_FEW_CLUSTERS = 10
_FEW_OF_ALL = 1 / 3  # of the units: with more, the dummy is no worse off than any other regressor


def rare_dummies(model: Model, variance: VarianceChoice) -> tuple[str, ...]:
    """Return the linear regressors that may get this law. A variance or a law that the user names keeps its own."""
    if variance.critical != "auto" or (variance.max_leverage or 1) == 1 or model.roles.second_cluster:
        return ()
    landmarks = {name: model.locate(name) for name in model.roles.linear}
    dummies = [name for name, x in landmarks.items() if x.support.discrete and x.levels == 2]
    if variance.variance == "cluster":  # only a sample tells how many clusters a dummy marks
        return tuple(dummies)
    if variance.variance not in ("robust", "hc1"):
        return ()
    shares = {name: np.mean(landmarks[name].rows == landmarks[name].most) for name in dummies}
    limit = min(_FEW_ROWS / model.n, _FEW_OF_ALL)
    return tuple(name for name, share in shares.items() if min(share, 1 - share) <= limit)


def with_effective_df(covariance: Covariance, by_unit: Array) -> Covariance:
    """Return a dummy's covariance with those degrees of freedom, given each unit's squared loadings, ``(R, G)``."""
    # Added up in order, so that the zeros beyond a replication's last cluster change no bit.
    total, of_squares = np.cumsum([by_unit, by_unit**2], -1)[..., -1]
    effective = total**2 / of_squares
    variance_df = np.fmax(effective - 1, 1)
    if covariance.clusters is not None and covariance.variance_df is not None:
        are_few = effective < np.minimum(_FEW_CLUSTERS + 1, _FEW_OF_ALL * covariance.clusters)
        variance_df = np.where(are_few, variance_df, covariance.variance_df)
    return replace(covariance, variance_df=variance_df)
