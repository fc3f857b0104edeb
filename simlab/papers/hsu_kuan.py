"""Hsu and Kuan: the local searches whose failures are part of their tables."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np

from ..core.batch import Batch, shared
from ..core.composed import register
from ..core.estimators.conditional_moments.criterion import Bounds, ConditionalMoments
from ..core.estimators.conditional_moments.objectives import Conditional
from ..core.model.model import Model, ParametricModel
from ..core.numerics.kernels import helper, kernel
from ..errors import SimlabError
from ..fields import Array, Range


@helper
def _value(coefs: Array, squared: bool, x: float) -> float:
    total = 0.0
    for j in range(len(coefs) - 1, -1, -1):
        total = total * x + coefs[j]
    return total * total if squared else total


@helper
def _gradient(coefs: Array, squared: bool, x: float) -> float:
    step = 6.06e-6 * max(abs(x), 0.01)
    return (_value(coefs, squared, x + step) - _value(coefs, squared, x - step)) / (2 * step)


@helper
def _backtrack(coefs: Array, squared: bool, x: float, f: float, direction: float, slope: float) -> float:
    """Armijo's rule, shortening by a fitted quadratic and then by cubics. Zero if no step is accepted."""
    step, last, last_excess = 1.0, 0.0, 0.0
    for trial in range(40):
        rise = _value(coefs, squared, x + step * direction) - f
        if rise <= 1e-4 * step * slope:
            return step
        excess = (rise - step * slope) / (step * step)
        if trial == 0:
            shorter = max(-slope / (2 * excess), 0.1)
        else:
            a, b = (
                (excess - last_excess) / (step - last),
                (step * last_excess - last * excess) / (step - last),
            )
            root = b * b - 3 * a * slope
            shorter = -slope / (b + np.sqrt(root)) if root >= 0 else step
            shorter = min(max(shorter, 0.1 * step), 0.5 * step)
        step, last, last_excess = shorter, step, excess
    return 0.0


@kernel(2, "bool", 2)
def _best_of_searches(polynomials: Array, squared: bool, starts: Array) -> Array:
    """A secant method from each start, with the defaults of GAUSS's OPTMUM; the lowest end point wins."""
    best = np.full((len(starts), 1), np.nan)
    for r in range(len(starts)):
        coefs, lowest = np.ascontiguousarray(polynomials[r]), np.inf
        for x in starts[r]:
            f, g = _value(coefs, squared, x), _gradient(coefs, squared, x)
            curvature = max(f, 1.0)
            for _ in range(10_000):
                if not abs(g) * max(abs(x), 1.0) / max(f, 1.0) >= 1e-5:
                    break
                direction = -g / curvature
                move = direction * _backtrack(coefs, squared, x, f, direction, g * direction)
                if move == 0:
                    break
                x, before = x + move, g
                f, g = _value(coefs, squared, x), _gradient(coefs, squared, x)
                curvature = (g - before) / move if (g - before) / move > 0 else max(f, 1.0)
            if f < lowest:
                best[r, 0], lowest = x, f
    return best


@shared
def _starts(batch: Batch, count: int) -> Array:
    return np.array([rng.standard_normal(count) for rng in batch.rngs()])


@dataclass(frozen=True)
class LocalSearches:
    """The best of a few local searches from standard normal starts, which all estimators share."""

    starts: Annotated[int, Range(1, 1000)] = 3

    def __call__(
        self, batch: Batch, model: Model, problem: Conditional, bounds: Bounds
    ) -> tuple[Array, Array]:
        if problem.powers is None:
            raise SimlabError("the local searches need a residual that is a polynomial in one parameter")
        polynomial, starts = problem.polynomial(problem.optimal), _starts(batch, self.starts)
        return _best_of_searches(polynomial, problem.optimal, starts), np.ones(batch.count, bool)


register("hsu_kuan", ConditionalMoments(standardise=False, search=LocalSearches()), ParametricModel())
