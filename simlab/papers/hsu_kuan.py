"""Hsu and Kuan: the local searches whose failures are part of their tables.

Their criteria are polynomials in one parameter, and simlab's own method takes the exact global minimum. The paper
took the best of three local searches from standard normal starts. In some samples all three end in a false
minimum, and those samples make up most of many mean squared errors in its Tables 1 and 3. The method `hsu_kuan`
matches them with a search that is modelled on the defaults of GAUSS's OPTMUM. For a criterion f:

1. The gradient g is a central difference. The curvature H starts at max(f, 1).
2. Stop if ``|g| max(|theta|, 1) / max(f, 1) < 1e-5``. Otherwise the direction is ``d = -g / H``.
3. Move by s d, with the first s from 1 downwards for which ``f(theta + s d) <= f + 1e-4 s g d`` (Armijo's rule).
4. H becomes the change in g over the move if that is positive, and else max(f, 1). Go to step 2.

Where such a search ends depends on the scale of f, so the criteria must stay scaled as in the paper.
"""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..core.batch import Batch, shared
from ..core.composed import register
from ..core.estimators.conditional_moments.criterion import Bounds, ConditionalMoments
from ..core.estimators.conditional_moments.objectives import ConditionalCriterion
from ..core.model.model import Model, ParametricModel
from ..core.numerics.kernels import helper, kernel
from ..errors import SimlabError
from ..fields import Array, Range


@dataclass(frozen=True)
class LocalSearches:
    """The best of a few local searches. All estimators of a replication have the same `starts`."""

    starts: Annotated[int, Range(1, 1000)] = 3

    def __call__(
        self, batch: Batch, model: Model, problem: ConditionalCriterion, bounds: Bounds
    ) -> tuple[Array, Array]:
        """Return the estimates, ``(R, 1)``, and whether each converged, which as in the paper they all count as."""
        if problem.powers is None:
            raise SimlabError("the local searches need a residual that is a polynomial in one parameter")
        polynomials = problem.polynomial(problem.optimal)
        estimates = _best_of_searches(polynomials, problem.optimal, _starts(batch, self.starts))
        return estimates, np.ones(batch.count, bool)


register("hsu_kuan", ConditionalMoments(standardise=False, search=LocalSearches()), ParametricModel())


@shared
def _starts(batch: Batch, count: int) -> Array:
    """Standard normal starts, ``(R, count)``."""
    return np.array([rng.standard_normal(count) for rng in batch.rngs()])


@kernel(2, "bool", 2)
def _best_of_searches(polynomials: Array, squared: bool, starts: Array) -> Array:
    """For each replication, the end point with the lowest criterion among its searches, ``(R, 1)``.

    `polynomials` holds each criterion's coefficients, lowest first. With optimal instruments they are those of one
    moment, which is `squared` to give the criterion.
    """
    best = np.full((len(starts), 1), np.nan)
    for r in range(len(starts)):
        coefs = np.ascontiguousarray(polynomials[r])
        lowest = np.inf
        for start in starts[r]:
            theta, criterion = _search(coefs, squared, start)
            if criterion < lowest:
                best[r, 0] = theta
                lowest = criterion
    return best


@helper
def _search(coefs: Array, squared: bool, theta: float) -> tuple[float, float]:
    """Where the secant method from `theta` ends, and the criterion there."""
    criterion = _criterion(coefs, squared, theta)
    gradient = _gradient(coefs, squared, theta)
    curvature = max(criterion, 1.0)
    for _ in range(10_000):
        relative_gradient = abs(gradient) * max(abs(theta), 1.0) / max(criterion, 1.0)
        if not relative_gradient >= 1e-5:  # or NaN
            break
        direction = -gradient / curvature
        move = direction * _step_length(coefs, squared, theta, criterion, direction, gradient * direction)
        if move == 0:
            break
        theta += move
        last_gradient = gradient
        criterion = _criterion(coefs, squared, theta)
        gradient = _gradient(coefs, squared, theta)
        secant = (gradient - last_gradient) / move
        curvature = secant if secant > 0 else max(criterion, 1.0)
    return theta, criterion


@helper
def _step_length(
    coefs: Array, squared: bool, theta: float, criterion: float, direction: float, slope: float
) -> float:
    """The first step along a direction that meets Armijo's rule, or zero if there is none.

    The criterion changes by about ``slope s + b s^2 + a s^3`` over a step s. A step that fails gives way to the
    minimum of that curve, as fitted to the last two trials, or with a = 0 to the first.
    """
    step = 1.0
    last_step = 0.0
    last_excess = 0.0
    for trial in range(40):
        rise = _criterion(coefs, squared, theta + step * direction) - criterion
        if rise <= 1e-4 * step * slope:
            return step
        excess = (rise - step * slope) / (step * step)  # b + a s
        if trial == 0:
            shorter = max(-slope / (2 * excess), 0.1)
        else:
            a = (excess - last_excess) / (step - last_step)
            b = (step * last_excess - last_step * excess) / (step - last_step)
            discriminant = b * b - 3 * a * slope
            shorter = -slope / (b + np.sqrt(discriminant)) if discriminant >= 0 else step
            shorter = min(max(shorter, 0.1 * step), 0.5 * step)
        last_step = step
        last_excess = excess
        step = shorter
    return 0.0


@helper
def _criterion(coefs: Array, squared: bool, theta: float) -> float:
    """The polynomial by Horner's rule, or its square."""
    total = 0.0
    for j in range(len(coefs) - 1, -1, -1):
        total = total * theta + coefs[j]
    return total * total if squared else total


@helper
def _gradient(coefs: Array, squared: bool, theta: float) -> float:
    """A central difference. The exact gradient would end the searches elsewhere, and match fewer cells."""
    step = 6.06e-6 * max(abs(theta), 0.01)
    return (_criterion(coefs, squared, theta + step) - _criterion(coefs, squared, theta - step)) / (2 * step)
