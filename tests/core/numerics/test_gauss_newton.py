"""Gauss-Newton steps, against MINPACK."""

import numpy as np
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

from simlab.core.numerics.gauss_newton import gauss_newton
from tests.core.linear_criteria import R


def test_leaps_reach_minpacks_minimum_in_fewer_steps():
    x, noise = np.random.default_rng(4).normal(size=(2, R, 12))
    y, calls = np.exp(0.3 * x) + noise, {False: 0, True: 0}

    def search(leaps):
        def slopes(coef):
            calls[leaps] += 1
            return np.exp(coef[:, :1] + coef[:, 1:] * x)[:, None] * np.stack([1 + 0 * x, x], 1)

        return gauss_newton(
            lambda coef: np.exp(coef[:, :1] + coef[:, 1:] * x) - y, slopes, np.zeros((R, 2)), smooth=leaps
        )

    expected = [
        least_squares(
            lambda b, x, y: np.exp(b[0] + b[1] * x) - y, [0, 0], args=data, ftol=1e-15, gtol=1e-13
        ).x
        for data in zip(x, y, strict=True)
    ]
    assert_allclose([search(False).coef, search(True).coef], [expected, expected], atol=1e-5)
    assert calls[True] < 0.7 * calls[False]
