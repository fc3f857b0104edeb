"""The bootstrap's draws, against fits with the same weights."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from simlab.core.numerics.gauss_newton import Constraint
from simlab.core.numerics.linalg import span
from simlab.core.objectives.distance import Linear
from simlab.core.tests import resampling as bootstrap
from tests.core.linear_criteria import N, R, regression, rngs


@pytest.mark.parametrize("n", [1, 7, 1024, 5001])
def test_multinomial_weights_follow_numpy(n):
    actual = np.array(list(bootstrap.Bootstrap(3).sample(rngs(), n)))
    reference = [
        [np.bincount((rng.random(n) * n).astype(int), minlength=n) for _ in range(3)] for rng in rngs()
    ]
    assert_array_equal(actual.swapaxes(0, 1), reference)


@pytest.mark.parametrize("weights", ["multinomial", "iid"])
@pytest.mark.parametrize(("instrumented", "penalised"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("products", [0, 1 << 20])
def test_draws_equal_weighted_fits(monkeypatch, weights, instrumented, penalised, products):
    monkeypatch.setattr(bootstrap, "_PRODUCTS", products)
    linear, law = regression(instrumented, penalised), bootstrap.Bootstrap(5, weights)
    refits = bootstrap.Refits(law, linear, linear.minimise().coef, rngs, N)
    null, drawn = Constraint(np.ones((R, 1, 3)), np.ones((R, 1))), list(law.sample(rngs(), N))
    for squared in (linear.y[:, None], None, linear.y[:, None]):
        for draw, w in zip(refits.draws(), drawn, strict=True):
            free, restricted = linear.minimise(weights=w), linear.minimise(null, w)
            actual = draw.criterion.minimise(null)
            assert_allclose([draw.minimum.coef, actual.coef], [free.coef, restricted.coef], atol=1e-9)
            assert_allclose(actual.value - draw.minimum.value, restricted.value - free.value, rtol=1e-7)
        coefs, squares = map(np.concatenate, zip(*refits.estimates(squared), strict=True))
        assert_array_equal(coefs, [draw.minimum.coef for draw in refits.draws()])
        if squared is not None:
            assert_allclose(squares[..., 0], ((np.array(drawn) - 1) ** 2 * linear.y).sum(-1))


def test_draws_that_lose_a_term_are_fitted_without_it():
    """A dummy of one row is zero in a third of the draws."""
    linear = regression(instrumented=False)
    rows = np.concatenate([linear.regressors, np.tile(np.arange(N) == 5, (R, 1, 1))], 1)
    linear, law = Linear(y=linear.y, instruments=span(rows)), bootstrap.Bootstrap(9)
    refits = bootstrap.Refits(law, linear, linear.minimise().coef, rngs, N)
    for draw, w in zip(refits.draws(), law.sample(rngs(), N), strict=True):
        assert_allclose(draw.minimum.coef[:, :3], linear.minimise(weights=w).coef[:, :3], atol=1e-8)


def test_draws_do_not_depend_on_the_batch(monkeypatch):
    """With so little room, the larger batch takes its draws in several runs."""
    monkeypatch.setattr(bootstrap, "_HELD", 1 << 14)

    def coefficients(count):
        linear = regression(count=count)
        refits = bootstrap.Refits(
            bootstrap.Bootstrap(600), linear, linear.minimise().coef, lambda: rngs(count), N
        )
        return [draw.minimum.coef[0] for draw in refits.draws()]

    assert_array_equal(coefficients(1), coefficients(R))
