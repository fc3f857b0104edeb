"""Shape-preserving splines: a spline is monotone if its B-spline coefficients are."""

from typing import Any

import numpy as np

from .distance import Linear
from .fields import Array
from .linalg import project


def monotone(criterion: Linear, first: int, size: int, sign: int) -> tuple[Array, Array]:
    """Minimise with the spline in rows ``first : first + size`` increasing (sign 1) or decreasing (-1).

    The free minimiser is projected on the cone in the Hessian's metric, by nonnegative least squares on
    the dual. Returns the coefficients, and which replications have every inner piece determined.
    """
    from scipy.optimize import nnls

    coef, factor = criterion.minimise().coef.copy(), criterion.factor
    steps = sign * np.diff(np.eye(coef.shape[1])[first : first + size], axis=0)
    steps[:, first] = 0  # the constant stands for the first B-spline, so the others are measured from it
    kept = factor.kept[:, first + 1 : first + size]
    whole: Any = (np.diff(kept.astype(int)) <= 0).all(-1)
    centre = factor.coordinates(project(factor.rows.swapaxes(1, 2), coef))
    for r in np.flatnonzero(whole & ((coef @ steps.T < 0) & kept).any(-1)):
        normals = factor.transform[r] @ steps[kept[r]].T
        coef[r] += normals @ nnls(normals, -centre[r])[0] @ factor.transform[r]
    return coef, whole
