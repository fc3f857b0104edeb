"""A criterion that falls all the way to infinity has no estimate, however small its standard error looks."""

import numpy as np
import pytest
from scipy.special import expit

import simlab
from tests.helpers import study

REPS = 40


def binary(unit, **roles):
    draw = {"z": "normal()", "x": f"{unit} * z", "y": "uniform(0, 1) < logistic(3 * z)"}
    return {"n": 25, "functions": {"h": f"3 * x / {unit}"}, "draw": draw, "roles": roles}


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
