"""Searches find their minima in any units and far from zero, and restricted fits survive a nearly dependent sieve."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special

import simlab
from simlab import SimlabError
from tests.helpers import pairs, study

slow = pytest.mark.slow
NUMPY = {"max": np.maximum, "min": np.minimum, "logistic": special.expit, "pi": np.pi}
NUMPY |= {name: getattr(np, name) for name in ("exp", "log", "sin", "cos", "abs")}

# The range of x, the curve, its parameters, and the noise
CURVES = {
    "kink in years": (
        (1980, 2020),
        "a + d * x + b * max(x - c, 0)",
        {"a": 1, "d": 0.1, "b": 0.5, "c": 2005},
        1,
    ),
    "kink in logs": ((100, 9000), "a + b * abs(log(x) - c)", {"a": 1, "b": 3, "c": 8}, 0.3),
    "growth": ((1900, 2020), "k / (1 + exp(-r * (x - m)))", {"k": 500, "r": 0.1, "m": 1970}, 20),
    "slow decay": ((0, 5e4), "a + b * exp(-x / s)", {"a": 3, "b": 10, "s": 1e4}, 0.5),
    "fast decay": ((0, 5e-6), "b * exp(-r * x)", {"b": 1e7, "r": 1e6}, 1e6),
    "saturation": ((0, 3000), "a * (1 - exp(-x / b))", {"a": 20, "b": 1000}, 1),
    "enzyme": ((0, 1e-3), "v * x / (k + x)", {"v": 200, "k": 1e-4}, 10),
    "power": ((1e3, 1e6), "a * x**b", {"a": 0.02, "b": 0.75}, 30),
    "wave": ((0, 200), "a + b * sin(w * x + p)", {"a": 1, "b": 2, "w": 0.9, "p": 2}, 0.5),
}
HARDER = {
    "transition": (
        (1900, 2020),
        "a + k * logistic((x - m) / s)",
        {"a": 100, "k": 500, "s": 3, "m": 1990},
        20,
    ),
    "odds": ((0, 100), "k / (1 + a * exp(-r * x))", {"k": 500, "a": 2000, "r": 0.15}, 10),
    "peak": ((400, 700), "a + b * exp(-(x - m)**2 / (2 * s**2))", {"a": 1, "b": 5, "m": 620, "s": 8}, 0.3),
    "kinks": (
        (100, 200),
        "b * max(x - c, 0) + d * max(x - e, 0)",
        {"b": 0.5, "c": 130, "d": -0.8, "e": 170},
        1,
    ),
    "decays": ((0, 100), "a * exp(-r * x) + b * exp(-q * x)", {"a": 5, "r": 0.02, "b": 10, "q": 0.3}, 0.1),
    "period": ((0, 120), "b * cos(2 * pi * (x - c) / t)", {"b": 2, "t": 11, "c": 1}, 0.5),
    "waves": (
        (0, 100),
        "b * sin(w * x) + d * sin(v * x + p)",
        {"b": 2, "w": 0.4, "d": 1, "v": 1.7, "p": 1},
        0.5,
    ),
}


def drawn(name, n=150):
    """Data, and the least-squares estimates from a search that starts at the truth."""
    (low, high), curve, truth, noise = (CURVES | HARDER)[name]
    rng = np.random.default_rng(1)
    x, u = rng.uniform(low, high, n), rng.uniform(-1, 1, n)

    def mean(values):
        return eval(curve, NUMPY | dict(zip(truth, values, strict=True)) | {"x": x})

    y = mean(truth.values()) + noise * rng.standard_normal(n)
    best = optimize.least_squares(
        lambda values: y - mean(values), [*truth.values()], x_scale="jac", method="lm"
    )
    return {"x": x, "y": y, "u": u}, curve, dict(zip(truth, best.x, strict=True))


def assert_near(fit, values, errors):
    """Within so many of the fit's standard errors, which must be small enough to mean something."""
    estimates = fit.estimates.set_index("target").loc[list(values)]
    assert (abs(estimates.estimate - list(values.values())) <= errors * estimates.se).all(), estimates
    assert estimates.se.iloc[-1] < 0.3 * abs(estimates.estimate.iloc[-1])


@pytest.mark.parametrize("name", [*CURVES, *(pytest.param(name, marks=slow) for name in HARDER)])
def test_least_squares_finds_the_minimum_next_to_the_truth(name):
    data, curve, best = drawn(name)
    assert_near(simlab.fit(data, "nls", residual=f"y - ({curve})", parameters=list(best)), best, 0.01)


@pytest.mark.parametrize("method", ["fourier_cmr", "dominguez_lobato", "optimal_iv"])
@pytest.mark.parametrize("name", ["kink in years", "slow decay", pytest.param("growth", marks=slow)])
def test_moment_estimators_agree_with_least_squares(method, name):
    data, curve, best = drawn(name)
    fit = simlab.fit(data, method, residual=f"y - ({curve})", parameters=list(best), instruments="x")
    assert_near(fit, best, 3)


def test_no_fast_wave_fits_the_fourier_moments_by_chance():
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 6, 200)
    data = {"x": x, "y": 2 * np.sin(1.3 * x) + 0.5 * rng.standard_normal(200)}
    fit = simlab.fit(data, residual="y - a - b * sin(w * x)", parameters=["a", "b", "w"], instruments="x")
    assert_near(fit, {"b": 2, "w": 1.3}, 3.5)


@pytest.mark.parametrize("method", ["sieve_nls", "sieve_md"])
@pytest.mark.parametrize("name", ["kink in years", "slow decay", pytest.param("wave", marks=slow)])
def test_a_shape_beside_an_unknown_function(method, name):
    data, curve, best = drawn(name)
    del best["a"]
    roles = {"parameters": list(best), "nonparametric": "u", "instruments": ["x", "u"]}
    fit = simlab.fit(data, method, residual=f"y - ({curve.replace('a + ', 'h(u) + ', 1)})", **roles)
    assert_near(fit, best, 2)


@pytest.mark.parametrize(
    "name", ["kink in years", *(pytest.param(x, marks=slow) for x in ("transition", "wave"))]
)
def test_a_normal_likelihood_gives_least_squares(name):
    data, curve, best = drawn(name)
    loglik = f"-log(sigma) - (y - ({curve}))**2 / (2 * sigma**2)"
    assert_near(simlab.fit(data, "sieve_m", loglik=loglik, parameters=[*best, "sigma"]), best, 0.01)


@pytest.mark.parametrize("name", ["slow decay", pytest.param("wave", marks=slow)])
def test_a_shape_in_a_median(name):
    data, curve, best = drawn(name)
    del best["a"]
    roles = {"parameters": list(best), "nonparametric": "u", "instruments": ["x", "u"]}
    residual = f"(y <= {curve.replace('a + ', 'h(u) + ', 1)}) - 0.5"
    settings = {"method.sieve.dim": 2, "method.instrument_sieve.dim": 12}
    fit = simlab.fit(data, "sieve_md", residual=residual, settings=settings, **roles)
    rate = list(best)[1]  # smooth instruments say little about a fast wave's amplitude
    assert_near(fit, {rate: best[rate]}, 3.5)


def second_step(term, **parameters):
    draw = {"x": "uniform(1980, 2020)", "u": "uniform(-1, 1)", "f": "h(u) + 0.1 * normal()"}
    draw |= {"y": "h(u) + 0.3 * max(x - 2010, 0) + 0.2 * normal()"}
    draw |= {f"w{j}": f"((x - 2000) / 20)**{j}" for j in range(4)}
    roles = {"first_step": {"outcome": "f"}, "nonparametric": {"u": "h"}, "parameters": parameters}
    roles |= {"residual": f"y - h(u) - {term}", "instruments": ["w0", "w1", "w2", "w3"]}
    return {"n": 200, "functions": {"h": "x"}, "draw": draw, "roles": roles}


def test_a_second_step_finds_a_kink_and_asks_where_a_frequency_lies():
    found = study(second_step("b * max(x - c, 0)", b=0.3, c=2010), "two_step_gmm", 6).replications()
    assert (abs(found["c/estimate"] - 2010) < np.minimum(4 * found["c/se"], 2)).all()
    with pytest.raises(SimlabError, match=r"method\.start\.w"):
        study(second_step("b * sin(w * x)", b=1, w=1), "two_step_gmm")


def test_every_sample_gets_the_best_kink_whatever_its_batch():
    """Between two observations the profile is smooth, and its minimum often lies on one of them."""
    roles = {"residual": "y - a - b * max(x - c, 0)", "parameters": {"a": 1, "b": 0.5, "c": 40}}
    draw = {"x": "uniform(20, 60)", "y": "1 + 0.5 * max(x - 40, 0) + normal()"}
    dgp = {"n": 40, "draw": draw, "roles": roles}
    results = study(dgp, "nls", 20)
    for sample, row in pairs(results):
        x, y = sample["x"], sample["y"]
        terms = np.maximum(x - np.r_[np.arange(30, 50, 0.005), np.clip(x, 30, 50)][:, None], 0)
        terms -= terms.mean(1, keepdims=True)
        least = len(y) * y.var() - ((terms @ y) ** 2 / (terms**2).sum(1)).max()
        residuals = y - row["a/estimate"] - row["b/estimate"] * np.maximum(x - row["c/estimate"], 0)
        assert residuals @ residuals <= least * (1 + 1e-6)
    assert study(dgp, "nls", 1).replications()["c/estimate"][0] == results.replications()["c/estimate"][0]


def test_a_frequency_on_a_grid_is_its_slowest_alias_and_respects_bounds():
    x = np.arange(120.0)
    data = {"x": x, "y": 1 + 2 * np.sin(2.5 * x) + 0.5 * np.random.default_rng(3).standard_normal(120)}
    roles = {"residual": "y - a - b * sin(w * x)", "parameters": ["a", "b", "w"]}
    assert_near(simlab.fit(data, "nls", **roles), {"b": 2, "w": 2.5}, 3.5)
    bounds = {"method.bounds": {"a": [-5, 5], "b": [-5, 5], "w": [3.2, 6]}}
    assert_near(simlab.fit(data, "nls", settings=bounds, **roles), {"b": -2, "w": 2 * np.pi - 2.5}, 3.5)


def instrumented():
    w, u, v, c = np.random.default_rng(4).standard_normal((4, 400))
    x = w + 0.5 * u + 0.5 * v
    return {"y": 10 + 0.5 * x + u, "x": x, "w": w, "c": c}


def test_the_fourier_estimate_has_no_origin_or_unit():
    data, roles = instrumented(), {"residual": "y - a - b * x", "parameters": ["a", "b"], "instruments": "w"}
    fit, moved = (simlab.fit(data | {"w": w}, **roles) for w in (data["w"], 5000 + 300 * data["w"]))
    assert_allclose(moved.estimates[["estimate", "se"]], fit.estimates[["estimate", "se"]], rtol=1e-8)
    assert_near(fit, {"b": np.cov(data["w"], data["y"])[0, 1] / np.cov(data["w"], data["x"])[0, 1]}, 1)


@pytest.mark.parametrize("method", ["fourier_cmr", "dominguez_lobato", "nls", "optimal_iv"])
def test_linear_roles_have_an_intercept(method):
    data = instrumented()
    linear = simlab.fit(data, method, outcome="y", linear="x", instruments="w")
    written = simlab.fit(data, method, residual="y - a - b * x", parameters=["b", "a"], instruments="w")
    assert_allclose(linear.estimates[["estimate", "se"]], written.estimates[["estimate", "se"]], rtol=1e-8)
    if method in ("nls", "optimal_iv"):
        assert_allclose(linear.estimates.estimate, np.polyfit(data["x"], data["y"], 1))


@pytest.mark.parametrize(
    "roles",
    [{"outcome": "y", "linear": ["x", "c"]}, {"residual": "y - b * x - d * c", "parameters": ["b", "d"]}],
)
def test_powers_of_a_control_are_no_instrument(roles):
    with pytest.raises(SimlabError, match="x has no instrument"):
        simlab.fit(instrumented(), "fourier_cmr", instruments="c", **roles)


@pytest.mark.parametrize(
    ("method", "roles"),
    [("sieve_ls", {"outcome": "y"}), ("sieve_nls", {"residual": "y - h(x)"})],
)
def test_restricted_fits_on_a_nearly_dependent_sieve(method, roles):
    """Waves over the range of a lognormal variable differ mostly where there are no data."""
    draw = {"x": "lognormal()", "y": "h(x) + normal()"}
    dgp = {
        "n": 300,
        "functions": {"h": "0 * x"},
        "draw": draw,
        "roles": roles | {"nonparametric": {"x": "h"}},
    }
    settings = {"method.sieve": {"kind": "trig", "dim": 15}, "method.functional.at": 1}
    settings |= {"method.tests": ["wald", "sqlr", "rescaled_sqlr"]}
    compared = 0
    for sample, row in pairs(study(dgp, method, 60, settings)):
        z, y = (np.r_[sample["x"], 1] - sample["x"].min()) / np.ptp(sample["x"]), sample["y"]
        waves = np.column_stack([f(2 * np.pi * j * z) for j in range(1, 8) for f in (np.cos, np.sin)])
        designs = np.c_[np.ones(300), waves[:-1]], waves[:-1] - waves[-1]
        free, null = (y @ y - np.sum((y @ np.linalg.qr(design)[0]) ** 2) for design in designs)
        if row["sieve/dim"] == 15:
            compared += np.linalg.cond(designs[0]) > 1e7
            assert row["functional/sqlr.value"] == pytest.approx(300 * (null - free) / free, abs=1e-3)
        wald = (row["functional/estimate"] / row["functional/se"]) ** 2
        assert row["functional/rescaled_sqlr.value"] == pytest.approx(wald, abs=1e-3)
    assert compared
