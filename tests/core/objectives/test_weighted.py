"""The continuously updated criterion: its Jacobian, and its search."""

from dataclasses import replace

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from simlab.core.numerics.gauss_newton import Constraint
from simlab.core.numerics.linalg import span
from simlab.core.objectives.distance import Linear, Nonlinear
from simlab.core.objectives.weighted import Continuous
from tests.core.linear_criteria import N, R, regression


def test_continuous_updating_has_exact_slopes_and_stops_each_search_alone():
    linear = regression(penalised=True)
    coef, weights = linear.minimise().coef, np.random.default_rng(2).exponential(size=(R, N))
    criterion = Continuous.of(linear, coef, linear.instruments.leading(3))
    slopes = 2 * np.vecdot(
        criterion.moment_jacobian(coef, weights), criterion.moments(coef, weights)[:, None]
    )
    above, below = (
        np.transpose([(criterion.moments(coef + step, weights) ** 2).sum(-1) for step in size * np.eye(3)])
        for size in (1e-6, -1e-6)
    )
    assert_allclose(slopes, (above - below) / 2e-6, atol=1e-6)
    null = Constraint(np.ones((R, 1, 3)), np.ones((R, 1)))
    together = replace(criterion, part=None).minimise(null, weights)
    assert_array_equal(criterion.minimise(null, weights).coef, together.coef)


def test_continuous_updating_finds_the_minimum_beyond_infinity():
    """With one regressor the criterion is a function of an angle, whose two ends meet."""
    w, u, v = np.random.default_rng(0).normal(size=(3, 400, 40))
    x, instruments = 0.2 * w + u + v, span(w[:, None] ** np.arange(4)[:, None])
    linear = Linear(y=x + u, x=x[:, None], instruments=instruments)
    criterion = Continuous.of(linear, linear.minimise().coef, instruments.leading(2))
    ran, result = Nonlinear.minimise(criterion), criterion.minimise()
    away = np.abs(ran.coef[:, 0]) > 1e4
    slopes = np.tan(np.linspace(-1.57, 1.57, 600))
    least = np.min([(criterion.moments(np.full((400, 1), b), 1.0) ** 2).sum(-1) for b in slopes], 0)
    assert away.sum() >= 5 and result.converged[away].all() and (result.value < ran.value)[away].all()
    assert (result.value < least + 1e-9)[away].all()
    assert np.abs(result.coef[result.converged]).max() < 1e4
    assert_array_equal(result.coef[~away], ran.coef[~away])
