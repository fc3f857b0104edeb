"""Global minimisation of the criteria of conditional moment restrictions."""

import numpy as np

from .conditional import Conditional
from .fields import Array
from .optimise import gauss_newton

_POINTS, _STARTS = 128, 6  # per parameter
_BOX = 10.0


def _horner(coefs: Array, x: Array) -> Array:
    total = np.zeros(x.shape)
    for coef in coefs.T[::-1]:
        total = total * x + coef[:, None]
    return total


def _roots(coefs: Array) -> Array:
    """The complex roots of ``(R, degree + 1)`` polynomials, as eigenvalues; NaN if the degree collapses."""
    count, degree = len(coefs), coefs.shape[1] - 1
    companion = np.tile(np.eye(degree, k=-1), (count, 1, 1))
    companion[:, :, -1] = -coefs[:, :-1] / coefs[:, -1:]
    finite = np.isfinite(companion.sum((1, 2)))
    companion[~finite] = 0
    return np.where(finite[:, None], np.linalg.eigvals(companion), np.nan)


def _exact(problem: Conditional, bounds: tuple[Array, Array] | None) -> Array:
    """The best of the stationary points of a polynomial criterion."""
    criterion = problem.polynomial(False)
    equation = (
        problem.polynomial(True) if problem.optimal else criterion[:, 1:] * np.arange(1, criterion.shape[1])
    )
    roots = _roots(equation)
    candidates = roots.real if bounds is None else np.clip(roots.real, *bounds)
    real = np.abs(roots.imag) <= 1e-7 * np.abs(roots)
    values = np.where(real, _horner(criterion, candidates), np.inf)
    return np.take_along_axis(candidates, values.argmin(-1)[:, None], -1)


def _spread(count: int, p: int) -> Array:
    """Evenly spread points in the unit cube, from the generalised golden ratio: ``(count, p)``."""
    ratio = 2.0
    for _ in range(40):
        ratio = (1 + ratio) ** (1 / (p + 1))
    return (0.5 + np.arange(count)[:, None] * ratio ** -np.arange(1.0, p + 1)) % 1


def global_minimum(
    problem: Conditional, count: int, p: int, bounds: tuple[Array, Array] | None
) -> tuple[Array, Array]:
    """The minimiser ``(R, p)``, and whether it was found.

    It is exact for a polynomial in one parameter. Otherwise Gauss-Newton starts from the best points of a
    scan of the bounds, or of a box about zero that it is free to leave.
    """
    if problem.powers is not None:
        theta = _exact(problem, bounds)
        return theta, np.isfinite(theta[:, 0])
    unit = _spread(_POINTS * p, p)
    if bounds is None:
        centred = 2 * unit - 1
        points = _BOX * centred * np.abs(centred)  # denser near zero
    else:
        points = bounds[0] + unit * (bounds[1] - bounds[0])
    scan = np.array([(problem.consistent(np.tile(point, (count, 1))) ** 2).sum(-1) for point in points])
    best = None
    for rank in np.argsort(scan, axis=0, kind="stable")[: _STARTS * p]:
        found = gauss_newton(problem.consistent, points[rank], bounds=bounds)
        best = found if best is None else best.or_better(found)
    assert best is not None
    if problem.optimal:
        best = gauss_newton(problem.moments, best.coef, bounds=bounds)
    return best.coef, best.converged
