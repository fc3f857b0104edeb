"""True values are those of the estimand: with an intercept, an error's mean, or an error that the regressors scale."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from simlab import SimlabError
from tests.core.designs import truths
from tests.helpers import assert_unbiased, study

REGRESSION = {"outcome": "y", "nonparametric": {"x": "h"}}
ENDOGENOUS = {"w": "uniform(-1, 1)", "u": "normal()", "x": "0.7 * w + 0.3 * tanh(u)"}
AT = {"method.functional.at": 0.5, "method.functionals.slope": {"kind": "derivative", "at": 0.5}}
Z = stats.norm.ppf(0.9)


def design(y, roles=REGRESSION, n=200, **draw):
    return {
        "n": n,
        "functions": {"h": "x**2"},
        "draw": {"x": "uniform(-1, 1)", **draw, "y": y},
        "roles": roles,
    }


def instrumented(y, **roles):
    return design(y) | {"draw": ENDOGENOUS | {"y": y}, "roles": REGRESSION | roles}


def value_and_slope(dgp, method=None, **keys):
    found = truths(study(dgp, method, 2, AT | {f"method.{key}": x for key, x in keys.items()}))
    return found["functional"], found["slope"]


def polynomial(sample):
    return {"h": np.polynomial.Polynomial.fit(sample["x"], sample["y"], 2)}


@pytest.mark.parametrize(
    ("dgp", "method", "shift", "tilt"),
    [
        (design("1 + h(x) + normal()"), None, 1, 0),
        (design("1 + h(x) + normal()"), polynomial, 1, 0),
        (design("h(x) + 0.001 + 50 * student_t(1)"), None, 0.001, 0),
        (design("normal(m, 1 + x**2)", m="h(x) - 2"), None, -2, 0),
        (design("h(x) + e / 2", e="chi2(3) + lognormal()"), None, 1.5 + np.exp(0.5) / 2, 0),
        (design("h(x) + (2 + x) * exponential()"), None, 2.5, 1),
        (instrumented("3 + h(x) + u", instruments=["w"]), "sieve_iv", 3, 0),
        (instrumented("3 + h(x) + u"), "sieve_ls", 3, 0),  # whose bias is to be shown
        (design("h(x) + omitted + normal()", z="normal()", omitted="x + z"), None, 0, 0),
        (design("max(h(x) + normal(), 0)"), None, 0, 0),
    ],
)
def test_the_true_mean_is_exact_where_the_laws_give_it(dgp, method, shift, tilt):
    assert value_and_slope(dgp, method) == pytest.approx((0.25 + shift, 1 + tilt), abs=1e-9)


def test_a_network_is_scored_against_the_mean_too():
    results = study(design("1 + h(x) + normal()"), settings={"method.sieve": {"kind": "sigmoid", "dim": 2}})
    assert truths(results)["functional"] == pytest.approx(1)


def drawn(rng, n, spread=0):
    x = rng.uniform(-1, 1, n)
    return {"x": x, "y": 1 + x**2 + (1 + spread * x) * rng.normal(size=n)}


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("dgp", "method", "shift"),
    [
        (design("h(x) + abs(normal())"), None, np.sqrt(2 / np.pi)),
        (design("poisson(1 + h(x))"), None, 1),
        (design("") | {"draw": drawn}, None, 1),
        (design("") | {"draw": drawn}, polynomial, 1),
        (
            design(
                "1 + h(x) + normal()",
                {"nonparametric": {"x": "h"}, "residual": "y - h(x)", "instruments": ["x"]},
            ),
            "sieve_md",
            1,
        ),
        (
            design(
                "h(x) + normal()",
                {"nonparametric": {"x": "h"}, "residual": "(y <= h(x)) - 0.9", "instruments": ["x"]},
            ),
            "sieve_md",
            Z,
        ),
    ],
)
def test_the_census_gives_any_other_constant(dgp, method, shift):
    assert value_and_slope(dgp, method) == pytest.approx((0.25 + shift, 1), abs=0.02)


def test_a_constant_regressor_takes_the_mean_unless_the_outcome_has_a_latent_index():
    roles = {"outcome": "y", "linear": {"one": 1, "x": 0}}
    assert truths(study(design("1 + chi2(2)", roles, one=1), "ols")) == pytest.approx({"one": 3, "x": 0})

    def poisson_regression(sample):
        return {"one": np.log(sample["y"].mean()), "x": 0.0}

    assert truths(study(design("poisson(exp(1))", roles, one=1), poisson_regression)) == {"one": 1, "x": 0}


@pytest.mark.parametrize("theta", [1 / 3, 4 / 3])
def test_a_second_step_follows_the_intercept_of_the_first(theta):
    roles = {"first_step": {"outcome": "y"}, "nonparametric": {"x": "h"}}
    roles |= {"parameters": {"theta": theta}, "moments": ["h(x) - theta"]}
    results = study(design("1 + h(x) + normal()", roles), "two_step_gmm", 50)
    assert truths(results)["theta"] == pytest.approx(4 / 3)
    assert_unbiased(results, "theta")


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("dgp", "method", "value", "slope"),
    [
        (design("h(x) + (1 + 0.8 * x) * normal()"), "sieve_quantile", 1.4 * Z, 0.8 * Z),
        (design("h(x) + (1 + 0.8 * x) * normal()"), polynomial, 1.4 * Z, 0.8 * Z),
        (design("h(x) + e", e="normal(1, exp(x))"), "sieve_quantile", 1 + np.exp(0.5) * Z, np.exp(0.5) * Z),
        (design("h(x) - (x + 2) * exponential()"), "sieve_quantile", 2.5 * np.log(0.9), np.log(0.9)),
        (design("h(x) + (x - 0.6) * normal()"), "sieve_quantile", 0.1 * Z, -Z),
        (design("h(x) * exp(normal(sd=0.5))"), "sieve_quantile", np.expm1(Z / 2) / 4, np.expm1(Z / 2)),
        (instrumented("h(x) + u + 0.5 * x * u", instruments=["w"]), "sieve_quantile_iv", 1.25 * Z, Z / 2),
        (instrumented("h(x) + (1 + 0.5 * x) * u"), "sieve_quantile", 1.25 * Z, Z / 2),
    ],
)
def test_the_true_quantile_curve_follows_the_scale(dgp, method, value, slope):
    assert value_and_slope(dgp, method, quantile=0.9) == pytest.approx((0.25 + value, 1 + slope), abs=0.03)


@pytest.mark.usefixtures("short_census")
def test_linear_coefficients_and_later_functions_of_a_quantile():
    dgp = design(
        "2 * d + h(x) + g(z) + (1 + 0.5 * d + z) * normal()", n=2000, d="bernoulli(0.5)", z="uniform()"
    )
    dgp["functions"]["g"] = "-x"
    dgp["roles"] = {"outcome": "y", "linear": {"d": 2}, "nonparametric": {"x": "h", "z": "g"}}
    settings = {"method.quantile": 0.9, "method.sieve.dim": 3, "method.curve.sample": True}
    results = study(dgp, "sieve_quantile", 30, settings | {"method.functionals.g1": {"of": "g", "at": 1}})
    expected = {"d": 2 + Z / 2, "functional": 1.5 * Z - 0.5, "g1": (Z - 1) / 2}
    assert truths(results) == pytest.approx(expected, abs=0.03)
    for target in expected:
        assert_unbiased(results, target)
    assert_allclose(results.replications()[["h/sample_error", "g/sample_error"]].mean(), 0, atol=0.06)


@pytest.mark.usefixtures("short_census")
def test_the_quantile_of_an_autoregression_with_arch_errors():
    draw = {"y": "h(lag(y)) + sqrt(1 + 0.3 * lag(y)**2) * normal()", "x": "lag(y)"}
    dgp = {"n": 500, "functions": {"h": "0.5 * x"}, "draw": draw, "roles": REGRESSION}
    value, _ = value_and_slope(dgp, "sieve_quantile", quantile=0.9)
    assert value == pytest.approx(0.25 + np.sqrt(1.075) * Z, abs=0.03)


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("dgp", "method", "cause"),
    [
        (design("h(x) + x * normal() + laplace(scale=0.2)"), "sieve_quantile", "cannot derive"),
        (design("") | {"draw": drawn, "params": {"spread": 0.8}}, "sieve_quantile", "cannot derive"),
        (instrumented("h(x) + exp(w) * u", instruments=["w"]), "sieve_quantile_iv", "cannot derive"),
        (
            design("h(x) + d + exp(d) * normal()", REGRESSION | {"linear": {"d": 1}}, d="uniform()"),
            "sieve_quantile",
            "not a sum",
        ),
    ],
)
def test_a_quantile_that_simlab_cannot_know_is_refused(dgp, method, cause):
    with pytest.raises(SimlabError, match=cause):
        study(dgp, method, settings={"method.quantile": 0.9})


@pytest.mark.usefixtures("short_census")
def test_a_written_quantile_that_is_no_shift_of_the_function_is_refused():
    roles = {"nonparametric": {"x": "h"}, "residual": "(y <= h(x)) - 0.9", "instruments": ["x"]}
    with pytest.raises(SimlabError, match="cannot derive"):
        study(design("h(x) + exp(x) * normal()", roles), "sieve_md")
