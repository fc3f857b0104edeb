"""Written likelihoods and targets, against statsmodels and plain optimisers."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import simlab
from simlab.core.batch import Batch
from simlab.core.design import Dimension
from simlab.core.estimators.choice import read_method
from simlab.core.written.moving_sieves import move_sieves, starting_position
from simlab.dgp.population import Population
from simlab.dgp.reading import read_process
from tests.helpers import measured, study

INDEX = "b * z + h(x)"
FAMILIES = {
    "probit": (f"log(normcdf((2 * y - 1) * ({INDEX})))", sm.Probit),
    "logit": (f"y * ({INDEX}) - log1p(exp({INDEX}))", sm.Logit),
    "poisson": (f"y * ({INDEX}) - exp({INDEX}) - lgamma(y + 1)", sm.Poisson),
}


def counts(family, n=400):
    rng = np.random.default_rng(0)
    x, z = rng.uniform(-1, 1, n), rng.normal(size=n)
    index = 0.5 * z + np.sin(2 * x)
    return pd.DataFrame(
        {
            "x": x,
            "z": z,
            "y": rng.poisson(np.exp(index + 3))
            if family == "poisson"
            else 1.0 * (index > rng.normal(size=n)),
        }
    )


def fit(data, loglik, settings=None, **roles):
    roles = {"parameters": "b", "nonparametric": "x"} | roles
    point = (
        {"method.functional.at": 0, "method.curve.points": 0, "method.sieve.dim": 5}
        if roles["nonparametric"]
        else {}
    )
    settings = point | (settings or {})
    return simlab.fit(data, loglik=loglik, settings=settings, **roles)


def glm(data, family, dim=5):
    return FAMILIES[family][1](data.y, np.c_[data.z, np.vander(data.x, dim, increasing=True)])


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(("variance", "theirs"), [("robust", "HC0"), ("classical", "nonrobust")])
def test_estimates_errors_and_ratios_equal_statsmodels(family, variance, theirs):
    data = counts(family)
    found = fit(data, FAMILIES[family][0], {"method.variance": variance, "method.tests": ["wald", "lr"]})
    right = glm(data, family).fit(
        disp=0, tol=1e-12, cov_type=theirs, start_params=[0, 3 * (family == "poisson"), 0, 0, 0, 0]
    )
    assert_allclose(found.estimates[["estimate", "se"]], np.c_[right.params, right.bse][:2], rtol=1e-8)
    without = FAMILIES[family][1](data.y, np.vander(data.x, 5)).fit(disp=0, tol=1e-12, maxiter=99)
    ratio = found.tests.set_index(["target", "test"]).statistic["b", "lr"]
    assert ratio == pytest.approx(2 * (right.llf - without.llf), rel=1e-8)


def test_the_long_run_variance_and_the_chosen_dimension_equal_statsmodels():
    data, kernel = counts("logit"), {"kind": "bartlett", "bandwidth": 5}
    found = fit(data, FAMILIES["logit"][0], {"method.variance": "kernel", "method.kernel": kernel})
    right = glm(data, "logit").fit(disp=0, cov_type="HAC", cov_kwds={"maxlags": 4})
    assert found.estimates.se[0] == pytest.approx(np.asarray(right.bse)[0], rel=1e-7)
    for rule in ("aic", "bic"):
        scores = {dim: getattr(glm(data, "logit", dim).fit(disp=0), rule) for dim in range(2, 11)}
        found = fit(data, FAMILIES["logit"][0], {"method.sieve.dim": rule})
        assert found.diagnostics["sieve_dim"] == min(scores, key=scores.get)


def test_the_inverted_ratio_ends_where_the_profile_falls_by_its_critical_value():
    data = counts("poisson")
    row = fit(data, FAMILIES["poisson"][0], {"method.intervals": "lr"}).estimates.iloc[0]
    best, *ends = (
        sm.GLM(data.y, np.vander(data.x, 5), sm.families.Poisson(), offset=b * data.z).fit().llf
        for b in (row.estimate, row.ci_low, row.ci_high)
    )
    assert_allclose(2 * (best - np.array(ends)), stats.chi2.ppf(0.95, 1), rtol=1e-3)


@pytest.mark.parametrize("complete", [True, False])
def test_separation_is_a_failure(complete):
    data = counts("logit")
    data = data.assign(y=1.0 * (data.z > 0)) if complete else data.assign(z=data.y * (data.z > 1))
    with pytest.raises(simlab.SimlabError, match="separation"):
        fit(data, FAMILIES["logit"][0])


def test_a_bound_holds_and_a_variance_needs_no_start():
    data = counts("poisson").assign(y=lambda frame: 1e6 * frame.y)
    loglik, roles = "-log(s) - ((y - a) / s)**2 / 2", {"parameters": ["a", "s"], "nonparametric": []}
    assert_allclose(
        fit(data, loglik, **roles).estimates.estimate, [data.y.mean(), data.y.std(ddof=0)], rtol=1e-9
    )
    bounded = fit(data, loglik, {"method.bounds.a": [0, 1e6]}, **roles).estimates.estimate
    assert_allclose(bounded, [1e6, np.sqrt(np.mean((data.y - 1e6) ** 2))], rtol=1e-9)


def maximum(loglik, start):
    return optimize.minimize(lambda p: -loglik(p).sum(), start, method="BFGS", options={"gtol": 1e-7})


def test_a_hazard_equals_its_closed_form():
    rng = np.random.default_rng(1)
    z = rng.normal(size=300)
    t = rng.weibull(1.5, 300) * np.exp(-z / 3)
    y, d = np.minimum(t, 1.5), 1.0 * (t < 1.5)
    loglik = "d * (h(x) + b * z) - exp(b * z) * integral(exp(h(s)), s, 0, x)"
    found = fit(pd.DataFrame({"x": y, "z": z, "d": d}), loglik, {"method.sieve.dim": 2})
    right = maximum(
        lambda p: d * (p[1] + p[2] * y + p[0] * z) - np.exp(p[0] * z + p[1]) * np.expm1(p[2] * y) / p[2],
        [0, 0, 1],
    )
    assert_allclose(found.estimates.estimate, right.x[:2], rtol=1e-5)


def test_two_mass_points_equal_a_plain_mixture():
    rng = np.random.default_rng(2)
    z = rng.normal(size=600)
    y = z + rng.choice([-2, 1.5], 600, p=[0.3, 0.7]) + rng.normal(size=600)
    loglik = "log(expect(normpdf(y - b * z - u), u, G))"
    found = fit(pd.DataFrame({"y": y, "z": z}), loglik, {"method.sieve.dim": 2}, nonparametric=[])
    right = maximum(
        lambda p: np.log(stats.norm.pdf((y - p[0] * z)[:, None] - p[1:3]) @ special.expit([p[3], -p[3]])),
        [0, -1, 1, 0],
    )
    assert found.diagnostics["log_likelihood"] == pytest.approx(-right.fun, abs=0.01)
    assert found.estimates.estimate[0] == pytest.approx(right.x[0], abs=0.02 * found.estimates.se[0])


def test_a_written_density_equals_sieve_density_and_has_its_cdf():
    data = pd.DataFrame({"y": np.random.default_rng(3).beta(2, 3, 300)})
    settings = {
        "method.sieve.support": [0, 1],
        "method.sieve.dim": 4,
        "method.expressions.share": "cdf(f, 0.4)",
    }
    own, written = (
        simlab.fit(data, method, density="y", settings=settings) for method in ("sieve_density", "sieve_m")
    )
    assert_allclose(written.estimates[["estimate", "se"]], own.estimates[["estimate", "se"]], rtol=1e-5)
    powers = np.vander(data.y, 4, increasing=True)[:, 1:]

    def mass(p, high):
        return integrate.fixed_quad(lambda s: np.exp(np.polyval([*p[::-1], 0], s)), 0, high, n=30)[0]

    p = maximum(lambda p: powers @ p - np.log(mass(p, 1)), np.zeros(3)).x
    assert written.estimates.estimate[1] == pytest.approx(mass(p, 0.4) / mass(p, 1), rel=1e-5)


MODELS = {
    "an index": ("-(y - h(x + b * v) * g(w))**2", {"functions": {"g": {"anchor": 0.5, "level": 1}}}),
    "one function in another": ("-exp(h(x - g(w)) - b * y) + y * derivative(h, v)", {}),
    "moving limits": ("y * h(x) - integral(exp(h(s) + g(w)), s, b * v, x + 2)", {}),
    "a law": ("log(expect(normpdf(y - b * v - u * h(x) - g(w)), u, G)) - h(v)**2", {}),
    "a network": ("-(y - b * v - h(x) - g(w))**2", {"sieve": {"kind": "radial", "dim": 3}}),
}


@pytest.mark.parametrize("model", MODELS)
def test_gradients_and_hessians_equal_differences(model):
    loglik, settings = MODELS[model]
    roles = {"nonparametric": {"x": "h", "w": "g"}, "parameters": {"b": 1}, "loglik": loglik}
    config = {
        "n": 30,
        "functions": {"h": "x", "g": "x"},
        "draw": dict.fromkeys("xvwy", "uniform()"),
        "roles": roles,
    }
    population = Population(read_process(config))
    method = read_method({"name": "sieve_m", "sieve": {"dim": 3}} | settings, {})
    fitted = method.plan(population.process.roles, 30, population.landmarks).fitting.model
    batch = Batch({name: x[:2, :30] for name, x in population.pilot.items()}, list)
    evaluation, coef = starting_position(fitted.formulas, batch, fitted.regressors.design, Dimension(3))
    rng, design = np.random.default_rng(0), fitted.regressors.design
    evaluation, coef = move_sieves(evaluation, coef + 0.2 * rng.normal(size=coef.shape), design, Dimension(3))
    node, weights = fitted.formulas.with_index_blocks(fitted.formulas.outputs[0]), rng.random((2, 30))

    def differences(function):
        return np.stack(
            [(function(coef + e) - function(coef - e)) / 2e-6 for e in 1e-6 * np.eye(coef.shape[1])], 1
        )

    slopes = differences(lambda at: evaluation.values(at)[:, 0])
    assert_allclose(evaluation.jacobian(coef, [node])[:, :, 0], slopes, rtol=1e-5, atol=1e-6)
    bends = differences(lambda at: evaluation.gradient(at, node, weights))
    assert_allclose(evaluation.hessian(coef, node, weights), bends, rtol=1e-5, atol=1e-5)


def test_a_conditional_density_is_pinned_along_a_line_and_so_is_its_true_value():
    draw = {"x": "uniform()", "y": "log1p(uniform() * expm1(1 + x)) / (1 + x)"}
    roles = {"nonparametric": {"y, x": "g"}, "loglik": "g(y, x) - log(integral(exp(g(s, x)), s, 0, 1))"}
    dgp = {"functions": {"g(y, x)": "y * (1 + x) + x**2"}, "draw": draw, "roles": roles}
    results = study(dgp, None, 60, {"method.sieve.dim": 2, "method.functional.at": [0.1, 0.5]})
    bias, mean = measured(results, "bias"), measured(results, "mean")
    assert abs(bias.value) < 3.5 * bias.mcse
    assert mean.value - bias.value == pytest.approx((0.1 - 0.67) * 1.5, abs=0.016)  # y's median is about 0.67


@pytest.mark.parametrize("kind", ["sigmoid", "radial"])
def test_a_network_fits_a_function_of_its_own_kind_in_any_units(kind):
    rng = np.random.default_rng(4)
    x, z, e = rng.normal(size=(3, 300))
    y = z + 2 * (special.expit(3 * x - 1) if kind == "sigmoid" else np.exp(-((x - 0.5) ** 2))) + 0.2 * e

    def unit(u):
        return special.expit(u) if kind == "sigmoid" else np.exp(-u * u)

    right = optimize.least_squares(
        lambda p: p[0] * z + p[1] + p[2] * unit(p[3] * x + p[4]) - y, [0, 0, 1, 1, 0]
    ).x
    for scale in (1, 1e6):
        data, settings = (
            pd.DataFrame({"x": scale * x, "z": z, "y": y / scale}),
            {"method.sieve": {"kind": kind, "dim": 2}},
        )
        found = simlab.fit(
            data,
            "sieve_ls",
            outcome="y",
            linear="z",
            nonparametric="x",
            settings=settings | {"method.functional.at": 0},
        )
        gaps = found.estimates.estimate - np.array([right[0], right[1] + right[2] * unit(right[4])]) / scale
        assert (np.abs(gaps) < 0.1 * found.estimates.se).all()


@pytest.mark.usefixtures("short_census")
def test_written_targets_equal_the_delta_method_and_the_built_in_functionals():
    data = counts("poisson")
    found = simlab.fit(data, outcome="y", linear=["x", "z"], settings={"method.expressions.ratio": "x / z"})
    right = sm.OLS(data.y, sm.add_constant(data[["x", "z"]])).fit(cov_type="HC0")
    (_, a, b), row = right.params, found.estimates.set_index("target").loc["ratio"]
    gradient = np.array([0, 1 / b, -a / b**2])
    assert_allclose(
        [row.estimate, row.se], [a / b, np.sqrt(gradient @ right.cov_params() @ gradient)], rtol=1e-9
    )
    settings = {
        "method.functional.kind": "average_derivative",
        "method.functionals.square": {"kind": "quadratic", "over": [-0.2, 0.3]},
        "method.expressions": {"mean": "derivative(h, y2)", "area": "integral(h(s)**2, s, -0.2, 0.3)"},
    }
    summary = study("npiv", None, 4, settings).summary.set_index(["target", "statistic"]).value
    for own, written in (("functional", "mean"), ("square", "area")):
        assert_allclose(
            summary[written][["bias", "sd", "mean_se"]], summary[own][["bias", "sd", "mean_se"]], rtol=1e-6
        )


@pytest.mark.parametrize(
    ("loglik", "settings", "message"),
    [
        ("y * h(x) - integral(h(s), 0, 1) + b", {}, r"use integral\(expression, s, low, high\)"),
        ("log(cdf(h, x)) + b", {}, "unknown density 'h'"),
        ("-(y - h(x))**2", {}, "does not hold b"),
        ("-(y - b * h(x))**2", {}, "set method.functions.h.anchor and .level"),
        ("(y > b * z + h(x))", {}, "has a step"),
        ("integral((s < b) * h(s), s, -1, 1) - (y - h(x))**2", {}, "has a step"),
        ("-abs(y - b * z - h(x))", {}, "at a kink"),
        ("-(log(y) - b * z - h(x))**2", {}, "takes the log of zero"),
        (FAMILIES["logit"][0], {"method.bounds.c": [0, 1]}, "unknown parameter 'c'"),
        (FAMILIES["logit"][0], {"method.expressions.c": "x + z"}, "holds nothing that is estimated"),
        (
            FAMILIES["logit"][0],
            {"method.sieve": {"kind": "sigmoid", "dim": "aic"}},
            "not defined for a network",
        ),
        (
            "y * h(x) - integral(exp(h(s) + b * z + 9 * sin(9 * s)), s, -1, 1)",
            {"method.nodes": 6},
            "nodes=6; raise it",
        ),
    ],
)
def test_mistakes_are_named(loglik, settings, message):
    with pytest.raises(simlab.SimlabError, match=message):
        fit(counts("logit"), loglik, settings)
