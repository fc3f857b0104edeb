import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simlab
from tests.helpers import assert_unbiased, measured, study, write


def draw(n=20_000, **equations):
    return simlab.sample({"n": n, "draw": equations})


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(1, sd=2)", stats.norm(1, 2)),
        ("uniform(-1, 3)", stats.uniform(-1, 4)),
        ("student_t(3)", stats.t(3)),
        ("student_t(3 + 0 * w)", stats.t(3)),
        ("chi2(4)", stats.chi2(4)),
        ("chi2(4 + 0 * w)", stats.chi2(4)),
        ("exponential(2)", stats.expon(0, 2)),
        ("gamma(0.7, 2)", stats.gamma(0.7, scale=2)),
        ("gamma(3 + 0 * w)", stats.gamma(3)),
        ("gamma(3 + 0 * w, by=w)", stats.gamma(3)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("beta(2, 5 + 0 * w, by=index())", stats.beta(2, 5)),
        ("lognormal(1, 0.5)", stats.lognorm(0.5, scale=np.e)),
        ("laplace(1, 2)", stats.laplace(1, 2)),
        ("logistic()", stats.logistic()),
        ("logistic(1, scale=2)", stats.logistic(1, 2)),
        ("normal(sd=sqrt(1 + w**2)) / sqrt(1 + w**2)", stats.norm()),
    ],
)
def test_draws_have_their_laws(text, law):
    assert stats.kstest(draw(w="normal()", x=text).x, law.cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("text", "law"),
    [
        *((f"poisson(2{x})", stats.poisson(2)) for x in ("", " + 0 * w", " + 0 * w, by=index()")),
        *((f"binomial(5, 0.3{x})", stats.binom(5, 0.3)) for x in ("", " + 0 * w", " + 0 * w, by=index()")),
        ("categorical([0.2, 0, 0.5 + 0 * w, 0.3])", stats.rv_discrete(values=([1, 3, 4], [0.2, 0.5, 0.3]))),
    ],
)
def test_counts_have_their_laws(text, law):
    x, values = draw(w="normal()", x=text).x.to_numpy(), np.arange(-1, 12, 0.5)
    assert_allclose(
        (x[:, None] <= values).mean(0), law.cdf(values), atol=stats.kstwobign.isf(1e-3) / len(x) ** 0.5
    )


@pytest.mark.slow
def test_a_count_may_depend_on_its_own_past():
    y = draw(1000, y="poisson(1 + 0.5 * lag(y))").y
    assert stats.ttest_1samp(((y - 1 - 0.5 * y.shift()) * y.shift())[1:], 0).pvalue > 1e-3


@pytest.mark.parametrize("text", ["gamma({})", "poisson({})", "binomial({}, 0.5)", "categorical([{}, 0.5])"])
def test_bad_arguments_of_a_law_are_refused(text):
    for argument, message in (("-1", "=-1 is not valid"), ("w", "gives NaN")):
        with pytest.raises(simlab.SimlabError, match=f"dgp.draw.x: .*{message}"):
            draw(9, w="normal()", x=text.format(argument))


def test_bernoulli_and_mvnormal():
    data = draw(d="bernoulli(0.3)", **{"a, b": "mvnormal([[1, 1], [1, 4]])"})
    assert stats.binomtest(int(data.d.sum()), len(data), 0.3).pvalue > 1e-3
    assert_allclose(data[["a", "b"]].cov(), [[1, 1], [1, 4]], rtol=4 * np.sqrt(5 / len(data)))


def test_ar1_is_stationary_from_its_first_value():
    first = []

    def record(sample):
        first.append(sample["x"])
        return 0.0

    study({"n": 3, "draw": {"x": "ar1(0.8)"}}, record, 3000)
    assert_allclose(
        np.cov(np.array(first).T), [[1, 0.8, 0.64], [0.8, 1, 0.8], [0.64, 0.8, 1]], atol=4 * np.sqrt(2 / 3000)
    )


def test_lags_follow_their_recursion_after_a_burn_in():
    data = draw(50, e="normal()", y="0.5 * lag(y) - 0.2 * lag(z, 2) + e", z="tanh(y) + lag(e)", past="lag(y)")
    assert_allclose(data.y[2:], (0.5 * data.y.shift() - 0.2 * data.z.shift(2) + data.e)[2:])
    assert_allclose(data.z[1:], (np.tanh(data.y) + data.e.shift())[1:])
    assert data.past[0] != 0


def test_a_draw_may_depend_on_its_own_past():
    y = draw(5000, y="normal(sd=sqrt(0.5 + 0.4 * lag(y)**2))").y
    assert stats.kstest((y / np.sqrt(0.5 + 0.4 * y.shift() ** 2))[1:], "norm").pvalue > 1e-3


@pytest.mark.parametrize(
    ("functional", "truth"),
    [
        ({"kind": "point", "at": 0.5, "transform": "log(x)"}, np.log(0.125)),
        ({"kind": "derivative", "at": 0.5}, 0.75),
        ({"kind": "integral", "over": [0, 1], "weight": "x"}, 0.2),
        ({"kind": "quadratic", "over": [0, 1]}, 1 / 7),
        ({"kind": "curvature", "over": [0, 1]}, 12),
        ({"kind": "average_derivative"}, pytest.approx(1, abs=4 * np.sqrt(0.8 / 2**22))),
    ],
)
def test_true_values_follow_from_the_functions(functional, truth):
    dgp = {"functions": {"h": "x**3"}, "draw": {"x": "uniform()", "y": "h(x) + normal(sd=0.01)"}}
    results = study(
        dgp | {"roles": {"outcome": "y", "nonparametric": {"x": "h"}}},
        settings={"method.functional": functional},
    )
    assert measured(results, "mean").value - measured(results, "bias").value == (
        pytest.approx(truth) if isinstance(truth, float | int) else truth
    )


def test_functions_of_two_variables_and_additive_functions():
    results = study(
        "bivariate", reps=200, settings={"method.sieve.dim": 4, "method.functional.at": [0.5, 0.3]}
    )
    assert_unbiased(results)
    assert measured(results, "integrated_squared_bias", "h").value < 1e-3


GOOD = """\
params: {rho: 0.5}
functions: {h: x**2}
draw:
  a, u: mvnormal([[1, rho], [rho, 1]])
  x: a + ar1(0.5)
  y: h(x) + u
roles: {outcome: y, nonparametric: {x: h}}
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("h(x) + u", "h(x) + uu", "dgp.draw.y: unknown variable 'uu'; did you mean 'u'?"),
        ("x**2", "cso(x)", "dgp.functions.h: unknown function 'cso'; did you mean 'cos'?"),
        ("rho: 0.5", "rho: 1.5", "dgp.draw.a, u: cov=[[1.0, 1.5], [1.5, 1.0]] is not positive definite"),
        ("ar1(0.5)", "ar1(-1)", "dgp.draw.x: rho=-1 is not valid"),
        ("h(x) + u", "log(x)", "dgp.draw.y: gives NaN"),
        ("a + ar1(0.5)", "y", "dgp.draw.x: y is not drawn yet"),
        ("h(x) + u", "100 * lag(y) + u", "dgp.draw.y: gives infinity"),
        ("a, u:", "a, u, v:", "the draw gives 2 values for 3 names"),
        ("outcome: y", "outcome: yy", "dgp.roles.outcome: unknown variable 'yy'"),
        ("outcome:", "outcomes:", "did you mean 'dgp.roles.outcome'?"),
        ("{x: h}", "{x: g}", "unknown function 'g'"),
        ("params:", "n: 100000000\nparams:", "dgp.n=100000000 is out of range"),
        ("  y: h", "  x: 1\n  y: h", "twice"),
    ],
)
def test_bad_dgps_are_refused_before_the_run_with_file_and_key(refused, tmp_path, old, new, message):
    write("conf/dgp/mine.yaml", GOOD.replace(old, new))
    error = refused("run dgp=mine")
    assert "mine.yaml" in error
    assert message in error
    assert not (tmp_path / "results").exists()


@pytest.mark.parametrize(
    ("command", "role"),
    [
        ("dgp=bivariate method=sieve_iv", "instruments"),
        ("dgp=npiv method=two_step_gmm", "first_step"),
        ("dgp=npiv method=sieve_density", "density"),
        ("dgp=hsu_kuan method=sieve_ls", "outcome"),
    ],
)
def test_a_missing_role_is_named(refused, command, role):
    assert f"needs the role {role}" in refused(f"run {command}")


def test_samples_are_those_of_release_0_1_1():
    equations = {
        "c": 3,
        "x": "student_t(c) + chi2(2)",
        "a, b": "mvnormal([[1, 0.4], [0.4, 2]])",
        "y": "normal(sd=sqrt(1 + 0.3 * lag(y)**2)) + ar1(0.4)",
        "d": "bernoulli(0.5) + uniform() * exponential()",
    }
    released = [
        3.0,
        0.9001729125903357,
        -0.8763867675143008,
        -1.5628381134677471,
        1.6254294745737732,
        1.2127312181075602,
    ]
    assert_allclose(simlab.sample({"n": 5, "draw": equations}, seed=7, rep=3).iloc[-1], released, rtol=1e-12)
