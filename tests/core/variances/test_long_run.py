import numpy as np
import pytest
from arch.covariance.kernel import Bartlett, Parzen, QuadraticSpectral
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import simlab
from benchmarks.plain import bases, chen_liao, chen_liao_sun
from simlab.core.numerics.laws import Statistic
from simlab.core.roles import Roles
from simlab.core.variances.base import Influence
from simlab.core.variances.kernel import Kernel, kernel_half
from simlab.core.variances.series import Series, chosen_terms


def series(n=201, seed=0):
    shocks = np.random.default_rng(seed).normal(size=(2, 3, n))
    shocks[:, 1] += 0.5 * np.roll(shocks[:, 0], 1, -1)
    return signal.lfilter([1], [1, -0.6], shocks) + 0.1


def long_run(variance, x):
    return variance(Influence(x, {}, Roles())).matrix / x.shape[-1]


@pytest.mark.parametrize(
    ("kind", "theirs", "bandwidth"),  # arch divides the lag by its bandwidth plus one, except for the last
    [("bartlett", Bartlett, 7), ("parzen", Parzen, 7), ("quadratic_spectral", QuadraticSpectral, 8)],
)
@pytest.mark.parametrize("n", [100, 113])
def test_kernels_equal_arch_at_a_fixed_bandwidth(kind, theirs, bandwidth, n):
    x = series(n)
    assert_allclose(
        long_run(Kernel(kind, 8), x)[1], theirs(x[1].T, bandwidth=bandwidth).cov.long_run, rtol=1e-10
    )


@pytest.mark.parametrize("kind", ["bartlett", "parzen", "quadratic_spectral"])
def test_andrews_bandwidth_equals_the_plain_loop(kind):
    x = series()
    half, units = kernel_half(x, kind, "andrews", standardised=False)[0], x[0].std(-1)
    assert_allclose(half + half.T, chen_liao.kernel_lrv(x[0].T, kind, one_sided=False), rtol=1e-9)
    standardised = chen_liao.kernel_lrv(x[0].T / units, kind, one_sided=False)
    assert_allclose(long_run(Kernel(kind), x)[0], standardised * np.outer(units, units), rtol=1e-9)


@pytest.mark.parametrize("terms", [6, 24, 60])
def test_series_estimator_equals_the_plain_loop(terms):
    x = series()
    assert_allclose(long_run(Series(terms), x)[0], bases.series_lrv(x[0].T, terms // 2), rtol=1e-9)


@given(st.sampled_from(["cpe", "mse"]), st.integers(1, 3), st.integers(0, 1000))
def test_rules_for_the_number_of_terms_equal_the_plain_loop(rule, p, seed):
    x = series(seed=seed)[:, :p]
    assert chosen_terms(x * np.arange(1, p + 1)[:, None], rule)[0] == chen_liao_sun.choose_terms(x[0].T, rule)


PERSISTENT_ERRORS = {
    "n": 500,
    "functions": {"h": "x"},
    "draw": {"x": "uniform(-1, 1)", "y": "h(x) + ar1(0.9)"},
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
}


def test_the_default_finds_persistent_errors_behind_a_fast_regressor():
    sweep = {"method.variance": ["auto", "series"]}
    results = simlab.run(PERSISTENT_ERRORS, sweep=sweep, reps=400, jobs=1, progress=False)
    default, as_published = results.summary.query("statistic == 'coverage_0.95'").itertuples()
    assert default.value > 0.95 - 3 * default.mcse
    assert as_published.value < 0.95 - 3 * as_published.mcse


CURVE = PERSISTENT_ERRORS["roles"]
HIDDEN_PERSISTENCE = {
    "transitory error": ({"y": "h(x) + ar1(0.9) + normal()"}, CURVE, {}),
    "gmm weights": ({"y": "h(x) + ar1(0.9)"}, CURVE | {"instruments": ["x"]}, {"method.weighting": "gmm"}),
    "probit": (
        {"y": "h(x) + ar1(0.9) > 0"},
        {"nonparametric": {"x": "h"}, "loglik": "lognormcdf((2 * y - 1) * h(x))"},
        {},
    ),
    "moments": (
        {"w": "normal(size=3)", "y": "ar1(0.9)"},
        {"parameters": {"a": 0}, "moments": ["y - a", "(y - a) * w"]},
        {},
    ),
}


@pytest.mark.parametrize("name", HIDDEN_PERSISTENCE)
def test_the_default_finds_persistence_behind_white_noise(name):
    draw, roles, settings = HIDDEN_PERSISTENCE[name]
    dgp = PERSISTENT_ERRORS | {"draw": {"x": "uniform(-1, 1)"} | draw, "roles": roles}
    results = simlab.run(dgp, settings=settings, reps=400, jobs=1, progress=False)
    (coverage,) = results.summary.query("statistic == 'coverage_0.95'").itertuples()
    assert coverage.value > 0.93 - 3 * coverage.mcse


def test_the_block_rule_equals_the_plain_loop():
    results = simlab.run(
        PERSISTENT_ERRORS, settings={"method.functional.at": 0}, reps=5, jobs=1, progress=False
    )
    for rep, terms in enumerate(results.replications(0)["functional/terms"]):
        sample = results.sample(0, rep)
        X = np.vander(sample.x, 5, increasing=True)
        inverse = np.linalg.pinv(X)
        psi = inverse[0] * (sample.y.to_numpy() - X @ inverse @ sample.y.to_numpy())
        sums = np.array([psi[first : first + 8].sum() for first in range(0, 496, 8)])
        assert terms == min(chen_liao_sun.choose_terms(x[:, None], "cpe") for x in (psi, sums - sums.mean()))


@given(
    st.sampled_from([Kernel(), Kernel("bartlett"), Kernel("parzen"), Series(), Series(7)]),
    st.integers(0, 1000),
)
def test_long_run_variances_are_symmetric_positive_and_ignore_the_mean(estimator, seed):
    x = series(seed=seed)
    matrix = long_run(estimator, x)
    assert_allclose(matrix, matrix.mT, rtol=1e-12)
    assert (np.linalg.eigvalsh(matrix) > 0).all()
    if estimator != Series():  # its rule fits no intercept
        assert_allclose(long_run(estimator, x + 5), matrix, atol=1e-9)


def test_null_laws_equal_scipys():
    value, terms = np.array([0.5, 7.0]), np.array([8.0, 20.0])
    assert_allclose(Statistic(value).pvalues(), 2 * stats.norm.sf(value))
    assert_allclose(Statistic(-value, terms=terms).pvalues(), 2 * stats.t.sf(value, terms))
    assert_allclose(Statistic(value, 3).pvalues(), stats.chi2.sf(value, 3))
    assert_allclose(
        Statistic(value, 3, terms).pvalues(), stats.f.sf(value * (terms - 2) / (3 * terms), 3, terms - 2)
    )
