"""A criterion that falls all the way to infinity has no estimate, however small its standard error looks."""

import numpy as np
import pytest
from scipy.special import expit

import simlab
from simlab.core.numerics.gauss_newton import gauss_newton
from tests.helpers import study

REPS = 40


def binary(unit, **roles):
    draw = {"z": "normal()", "x": f"{unit} * z", "y": "uniform(0, 1) < logistic(3 * z)"}
    return {"n": 25, "functions": {"h": f"3 * x / {unit}"}, "draw": draw, "roles": roles}


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1, 1e4])
@pytest.mark.parametrize("method", ["nls", "optimal_iv"])
def test_least_squares_of_a_logit_reports_only_minima(method, unit):
    roles = {
        "residual": "y - logistic(a + b * x)",
        "parameters": {"a": 0, "b": 3 / unit},
        "instruments": ["z"],
    }
    dgp = binary(unit, **roles)
    found = study(dgp, method, REPS).replications()
    assert 0 < found.failure.notna().sum() < REPS / 2
    for rep, row in found[found.failure.isna()].iterrows():
        sample = simlab.sample(dgp, rep=rep)
        index = row["a/estimate"] + row["b/estimate"] * sample["x"]
        here, further = (np.sum((sample["y"] - expit(factor * index)) ** 2) for factor in (1, 1.1))
        assert abs(further - here) > 1e-8 if method == "optimal_iv" else further > here + 1e-8


def test_a_sieve_on_a_plateau_fails():
    dgp = binary(1, residual="y - logistic(h(x))", nonparametric={"x": "h"})
    found = study(dgp, "sieve_nls", 200, {"method.sieve.dim": 2, "method.functional.at": [1]}).replications()
    assert found.failure.str.contains("did not converge").any()
    estimate, se = found["functional/estimate"], found["functional/se"]
    assert not ((estimate > 100) & (estimate > 5 * se)).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("curve", "shape"),
    [
        ("1 - exp(-x / b)", lambda b, x: -np.expm1(-x / b)),
        ("expm1(b * x)", lambda b, x: np.expm1(b * x)),
    ],
)
def test_least_squares_on_a_curved_ridge_reports_only_minima(curve, shape):
    """Both curves become the true line as a grows, where a search creeps on or fits its own rounding."""
    roles = {"residual": f"y - a * ({curve})", "parameters": {"a": 20, "b": 20}, "instruments": ["x"]}
    dgp = {"n": 50, "draw": {"x": "uniform(0.1, 2)", "y": "x + 0.3 * normal()"}, "roles": roles}
    found = study(dgp, "nls", 100).replications()
    assert found.failure.isna().any()
    for rep, row in found[found.failure.isna()].iterrows():
        sample, b = simlab.sample(dgp, rep=rep), row["b/estimate"]
        here = np.sum((sample["y"] - row["a/estimate"] * shape(b, sample["x"])) ** 2)
        for factor in (0.9, 1.1):
            assert np.linalg.lstsq(np.c_[shape(factor * b, sample["x"])], sample["y"])[1][0] > here


@pytest.mark.slow
def test_no_search_ends_on_the_stairs_that_rounding_makes():
    """Near b = 1e15, ``1 - exp(-x / b)`` takes a dozen values, and their pattern fits some of the noise."""
    rng = np.random.default_rng(0)
    x = rng.uniform(0.1, 2, (2000, 50))
    y = x + 0.3 * rng.standard_normal(x.shape)

    def residuals(coef):
        return y - coef[:, :1] * (1 - np.exp(-x / coef[:, 1:]))

    def slopes(coef):
        a, b = coef.T[..., None]
        return np.stack([np.exp(-x / b) - 1, a * x / b**2 * np.exp(-x / b)], 1)

    start = np.tile(np.geomspace(5e14, 3e15, len(x))[:, None], 2)
    assert not gauss_newton(residuals, slopes, start, smooth=True).converged.any()


@pytest.mark.parametrize(("level", "noise"), [(0, 1e-12), pytest.param(1e11, 0.3, marks=pytest.mark.slow)])
def test_errors_near_the_rounding_of_the_data_leave_a_minimum(level, noise):
    roles = {"residual": "y - a - exp(b * x)", "parameters": {"a": level, "b": 1}, "instruments": ["x"]}
    draw = {"x": "uniform(0, 2)", "y": f"{level} + exp(x) + {noise} * normal()"}
    found = study({"n": 60, "draw": draw, "roles": roles}, "nls", 20).replications()
    assert (abs(found["b/estimate"] - 1) < noise / 2).all()


@pytest.mark.slow
def test_a_second_step_on_a_plateau_fails_also_if_the_first_step_moves_with_it():
    dgp = {
        "n": 20,
        "functions": {"h": "x"},
        "draw": {
            "x": "uniform(-1, 1)",
            "w": "normal()",
            "u": "0.5 * normal()",
            "y": "h(x) + 4 * w + normal()",
            "d": "uniform(0, 1) < logistic(4 * w)",
        },
        "roles": {
            "first_step": {"residual": "y - b * w - h(x)"},
            "nonparametric": {"x": "h"},
            "parameters": {"b": 4},
            "moments": ["(d - logistic(b * w)) * w", "y - b * w - h(x) + x * u"],
        },
    }
    found = study(dgp, "two_step_gmm", 200, {"method.sieve.dim": 2}).replications()
    assert 0 < found.failure.notna().sum() < 30
    for rep, b in found["b/estimate"].dropna().nlargest(5).items():
        chances = expit(b * simlab.sample(dgp, rep=rep)["w"])
        assert (chances * (1 - chances)).max() > 1e-3
