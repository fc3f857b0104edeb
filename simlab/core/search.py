"""Global minimisation of the criteria of conditional moment restrictions."""

from functools import reduce

import numpy as np

from .conditional import Conditional
from .fields import Array
from .linalg import combine, cross, gram, project, span
from .optimise import Minimum, gauss_newton, least_squares_map
from .plateaus import ran_away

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
    scan of the bounds, or of two boxes about zero that it is free to leave: one in the parameters' own
    units, and one in those that the data suggest.
    """
    if problem.powers is not None:
        theta = _exact(problem, bounds)
        return theta, np.isfinite(theta[:, 0])
    unit = np.repeat(_spread(_POINTS * p, p)[:, None], count, 1)
    if bounds is None:
        centred = 2 * unit - 1
        box = _BOX * centred * np.abs(centred)  # denser near zero
        points = np.concatenate([box, box * _units(problem, count, p)])
    else:
        points = bounds[0] + unit * (bounds[1] - bounds[0])
    scan = np.array([(problem.consistent(point) ** 2).sum(-1) for point in points])
    starts = [
        points[rank, np.arange(count)] for rank in np.argsort(scan, axis=0, kind="stable")[: _STARTS * p]
    ]
    found = (gauss_newton(problem.consistent, problem.consistent_slopes, x, bounds=bounds) for x in starts)
    best = reduce(Minimum.or_better, found)
    if problem.optimal:
        best = _stationary(problem, best.coef, bounds)
    return best.coef, best.converged if bounds else best.converged & ~_ran_away(problem, best.coef)


def _ran_away(problem: Conditional, theta: Array) -> Array:
    """An optimal instrument's roots are stationary points of least squares, and so are its plateaus."""
    residuals, derivative = (
        (problem.residuals, problem.derivative)
        if problem.optimal
        else (problem.consistent, problem.consistent_slopes)
    )
    here, slopes = residuals(theta), derivative(theta)
    step = project(least_squares_map(slopes)[0], here)
    promise = (combine(step, slopes) ** 2).sum(-1) / np.maximum((here**2).sum(-1), 1e-300)
    return ran_away(residuals, derivative, theta, step, promise)


def _units(problem: Conditional, count: int, p: int) -> Array:
    """How far from zero each parameter must move to change the residuals by their own spread: ``(R, p)``.

    A parameter that has no slope at zero, as b in ``a exp(b x)``, is measured once the others have moved.
    """
    units = np.zeros((count, p))
    spread = problem.residuals(units).std(-1, keepdims=True)
    for _ in range(2):
        found = spread / np.sqrt((problem.derivative(units) ** 2).mean(-1))
        units = np.where((units == 0) & np.isfinite(found), found, units)
    return np.where(units == 0, 1.0, units)


def _stationary(problem: Conditional, theta: Array, bounds: tuple[Array, Array] | None) -> Minimum:
    """A nearby zero of the sum of the residuals times their gradient, by Newton's method."""
    whiten = span(problem.derivative(theta)).transform
    return gauss_newton(
        lambda at: project(whiten, project(problem.derivative(at), problem.residuals(at))),
        lambda at: cross(gram(problem.derivative(at)) + problem.curvature(at), whiten),
        theta,
        bounds=bounds,
        slack=lambda at: 1e-4 * problem.residuals(at).var(-1),
    )
