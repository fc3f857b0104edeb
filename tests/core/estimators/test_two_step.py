"""Two-step GMM with each kind of first step, against the influence functions in closed form."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special

import simlab
from tests.core.test_specification import one

DRAW = {
    "x": "uniform(-1, 1)",
    "z": "x + normal()",
    "y": "h(x) + 0.5 * z + normal()",
    "e": "bernoulli(logistic(2 * x + z))",
    "d": "bernoulli(logistic(h(x) + 0.5 * z))",
}
PLAIN = {"sieve": {"dim": 3}, "curve": {"points": 0}}


def two_steps(first_step, moments, parameters=("t",), **settings):
    roles = {"nonparametric": {"x": "h"}, "parameters": dict.fromkeys(parameters, 0.5), "moments": moments}
    dgp = {"n": 300, "functions": {"h": "x**2"}, "draw": DRAW, "roles": roles | {"first_step": first_step}}
    first = {"first_step": settings.pop("by")} if "by" in settings else {}
    return one(dgp, "two_step_gmm", **{"sieve": {"dim": 3}} | first | settings)


def reported(row, name="t"):
    return [row[f"{name}/estimate"], row[f"{name}/se"]]


def mean_of(values, effect):
    """A mean and its standard error, given each observation's effect through the first step."""
    return [values.mean(), np.linalg.norm((values - values.mean()) / len(values) + effect)]


def test_a_logit_with_its_own_parameter_gives_an_average_effect():
    index = "(g * z + h(x))"
    first = {"loglik": f"d * {index} - log1p(exp{index})", "parameters": ["g"]}
    effect = f"g * logistic{index} * logistic(-{index})"
    s, row = two_steps(first, [f"{effect} - t"], ("g", "t"), expressions={"sum": "t + g", "twice": "2 * t"})
    x = np.c_[s["z"], polyvander(s["x"], 2)]
    fit = sm.Logit(s["d"], x).fit(disp=0, cov_type="HC0")
    margins = fit.get_margeff()
    p, b = special.expit(x @ fit.params), fit.params
    slope = b[0] * (p * (1 - p) * (1 - 2 * p)) @ x / len(x) + np.eye(4)[0] * np.mean(p * (1 - p))
    shares = fit.model.score_obs(b) @ np.linalg.solve(-fit.model.hessian(b), slope)
    assert row["t/estimate"] == pytest.approx(margins.margeff[0])
    assert_allclose(reported(row), mean_of(b[0] * p * (1 - p), shares), 1e-5)
    of_g = fit.model.score_obs(b) @ np.linalg.inv(-fit.model.hessian(b))[0]
    assert_allclose(reported(row, "sum"), mean_of(b[0] * p * (1 - p) + b[0], shares + of_g), 1e-5)
    assert_allclose(reported(row, "twice"), 2 * np.array(reported(row)))
    assert_allclose(reported(row, "g"), [b[0], fit.bse[0]], 1e-5)


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("first", "method"),
    [
        ({"outcome": "y"}, {"name": "sieve_quantile", "quantile": 0.3}),
        ({"outcome": "y", "instruments": ["z"]}, {"name": "sieve_quantile_iv"}),
        ({"residual": ["y - h(x)", "d - logistic(h(x))"]}, {"name": "sieve_md"}),
        ({"residual": "(y <= h(x)) - 0.5"}, {"name": "sieve_md"}),
        ({"outcome": "y"}, {"name": "sieve_ls", "sieve": {"kind": "sigmoid", "dim": 2}}),
    ],
)
def test_the_mean_of_a_first_step_is_that_method_s_own_average(first, method):
    _, row = two_steps(first, ["h(x) - t"], by=method)
    dgp = {"n": 300, "functions": {"h": "x**2"}, "draw": DRAW, "roles": {"nonparametric": {"x": "h"}} | first}
    _, alone = one(dgp, **PLAIN | method, functional={"kind": "average"}, tests=["wald"])
    assert_allclose(reported(row), reported(alone, "functional"), 1e-6)


@pytest.mark.parametrize("first", [{}, {"first_step": {"loglik": "log(f(x))"}}])
def test_an_average_density(first):
    roles = {"density": {"x": "f"}, "parameters": {"t": 1}, "moments": ["f(x) - t"]} | first
    dgp = {"n": 200, "functions": {"f": "0.5 + x"}, "draw": {"x": "sqrt(0.25 + 2 * uniform()) - 0.5"}}
    s, row = one(dgp | {"roles": roles}, "two_step_gmm", sieve={"dim": 2, "support": [0, 1]})
    x = s["x"]

    def density(u, b):
        return b * np.exp(b * u) / np.expm1(b)

    def moment(power, b):
        return integrate.quad(lambda u: u**power * density(u, b), 0, 1)[0]

    b = optimize.brentq(lambda b: moment(1, b) - x.mean(), 0.01, 5)
    scores, information = x - x.mean(), len(x) * (moment(2, b) - x.mean() ** 2)
    slope = np.mean(density(x, b) * scores)
    assert_allclose(reported(row), mean_of(density(x, b), slope * scores / information), 1e-5)


def test_a_first_step_that_moves_gives_robinson_s_estimator():
    s, row = two_steps({"residual": "y - t * z - h(x)"}, ["(y - t * z - h(x)) * z"])
    fit = sm.OLS(s["y"], np.c_[s["z"], polyvander(s["x"], 2)]).fit(cov_type="HC0")
    assert_allclose(reported(row), [fit.params[0], fit.bse[0]], 1e-5)


def test_a_likelihood_that_moves_gives_the_joint_maximum():
    index = "h(x + t * z)"
    moments = [f"(e - logistic({index})) * derivative(h, x + t * z) * z"]
    first = {"loglik": f"e * {index} - log1p(exp({index}))"}
    _, row = two_steps(first, moments)
    roles = {"nonparametric": {"x": "h"}, "parameters": {"t": 0.5}} | first
    dgp = {"n": 300, "functions": {"h": "x**2"}, "draw": DRAW, "roles": roles}
    assert_allclose(reported(row), reported(one(dgp, "sieve_m", **PLAIN)[1]), 1e-3)


@pytest.mark.parametrize(
    ("first", "settings", "message"),
    [
        ({"residual": "y - t * z - h(x)"}, {"sieve": {"dim": "aic"}}, "must do so smoothly"),
        ({"residual": "y - t * z - h(x)"}, {"expressions": {"a": "h(0)"}}, "has no variance"),
        ({"outcome": "y", "parameters": ["t"]}, {}, "a parameter of their own"),
        ({"outcome": "y", "parameters": ["u"]}, {}, "first_step.parameters"),
        ({"outcome": "y"}, {"by": {"name": "sieve_ls", "variance": "hc3"}}, "not for a first step"),
        ({"outcome": "y"}, {"by": "ols"}, "estimates no function"),
    ],
)
def test_refusals(first, settings, message):
    with pytest.raises(simlab.SimlabError, match=message):
        two_steps(first, ["h(x) - t"], **settings)
