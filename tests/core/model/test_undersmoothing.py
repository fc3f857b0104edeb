"""An expression in a rule's choice: the choice is the rule's own, and the fit is that at the resulting dimension."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import simlab
from simlab.errors import SimlabError
from tests.helpers import pairs, study

DGP = {
    "n": 256,
    "params": {"extra": 1},
    "functions": {"h": "sin(3 * x)"},
    "draw": {"w": "uniform(-1, 1)", "u": "normal()", "x": "0.9 * w + 0.05 * u", "y": "h(x) + u"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"]},
}


def stored(dgp, method, dim, reps=5, **keys):
    settings = {f"method.{key}": value for key, value in ({"sieve.dim": dim} | keys).items()}
    return study(dgp, method, reps=reps, settings=settings).replications(0)


@pytest.mark.parametrize(
    ("rule", "dim", "expected"),
    [
        ("bic", "bic + 2", lambda choice: choice + 2),
        ("cv", "ceil(1.5 * cv)", lambda choice: np.ceil(1.5 * choice)),
        ("gcv", "gcv + floor(n**0.25) - extra", lambda choice: choice + 3),
        ("aic", "min(aic, 3)", lambda choice: np.minimum(choice, 3)),
    ],
)
def test_least_squares_equals_polyfit_at_the_result(rule, dim, expected):
    choices = stored(DGP, "sieve_ls", rule, **{"sieve.max_dim": 5})["sieve/dim"]
    method = {"name": "sieve_ls", "sieve": {"dim": dim, "max_dim": 5}, "functional": {"at": 0.3}}
    for (sample, row), result in zip(pairs(study(DGP, method, reps=5)), expected(choices), strict=True):
        assert row["sieve/dim"] == result
        coef = np.polyfit(sample["x"], sample["y"], int(result) - 1)
        assert_allclose(row["functional/estimate"], np.polyval(coef, 0.3))


@pytest.mark.parametrize(
    ("dgp", "method", "keys"),
    [
        (DGP, "sieve_iv", {"instrument_sieve.dim": 9}),
        (DGP, "sieve_ls", {"sieve.kind": "spline", "variance": "series"}),
        (DGP, "sieve_quantile", {}),
        ("mixture_density", "sieve_density", {}),
        pytest.param("probit", "sieve_m", {}, marks=pytest.mark.slow),
    ],
)
def test_each_method_fits_at_its_own_choice_plus_two(dgp, method, keys):
    keys = keys | {"sieve.max_dim": 5}
    choices = stored(dgp, method, "bic", 2, **keys)["sieve/dim"]
    raised = stored(dgp, method, "bic + 2", 2, **keys)
    assert_array_equal(raised["sieve/dim"], choices + 2)
    fixed = stored(dgp, method, int(choices[0]) + 2, 2, **keys)
    assert_allclose(raised["functional/estimate"][0], fixed["functional/estimate"][0], rtol=1e-4)
    # Under any rule, the quantile's density allows for as many exact fits as the largest dimension has.
    tolerance = 0.02 if method == "sieve_quantile" else 1e-4
    assert_allclose(raised["functional/se"][0], fixed["functional/se"][0], rtol=tolerance)


def test_default_instruments_leave_the_choice_alone_and_carry_the_result():
    choices, raised = (stored(DGP, "sieve_iv", dim, 20, **{"sieve.max_dim": 4}) for dim in ("bic", "3 * bic"))
    assert_array_equal(raised["sieve/dim"], 3 * choices["sieve/dim"])


def test_a_fit_takes_it():
    x = np.random.default_rng(0).uniform(-1, 1, (2, 200))
    frame = pd.DataFrame({"x": x[0], "y": x[0] ** 2 + 0.1 * x[1]})
    settings = {"method.sieve.dim": "bic + round(n / 100)"}
    assert simlab.fit(frame, outcome="y", nonparametric="x", settings=settings).diagnostics["sieve_dim"] == 5


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        (
            {"sieve.dim": "1.5 * cv"},
            r"is 4.5 if cv chooses 3, which is not a whole number; wrap it in ceil\(\)",
        ),
        ({"sieve.dim": "bic - 2"}, "is 0 if bic chooses 2, and must be between 1 and"),
        ({"sieve.dim": "log(bic - 5)"}, "is nan if bic chooses 2"),
        ({"sieve.dim": "30 * bic"}, "300 terms for n=256"),
        ({"sieve.dim": "aic + bic"}, "may use one of aic, bic, cv, gcv"),
        ({"sieve.dim": "adaptive + 1"}, "may use one of aic, bic, cv, gcv"),
        ({"sieve.dim": "bic + extr"}, "extra"),
        ({"sieve.dim": "gcv + 1"}, "only for least squares"),
        ({"instrument_sieve.dim": "bic + 1"}, "takes a rule only by itself"),
        ({"functions.h.sieve.dim": "bic + 1"}, "must be a number"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(SimlabError, match=message):
        study(DGP, "sieve_iv", settings={f"method.{key}": value for key, value in keys.items()})
