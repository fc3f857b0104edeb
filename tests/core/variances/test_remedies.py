"""Fixed-b critical values, the cosine series, scores under the null and Satterthwaite's degrees of freedom."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import simlab
from benchmarks.plain import lazarus_lewis_stock_watson as plain
from simlab.core.numerics import fixed_b
from simlab.core.numerics.lag_windows import LAG_WINDOWS
from tests.helpers import measured, pairs, study

N = 120
SERIES = {
    "n": 200,
    "draw": {"x": "ar1(0.7)", "y": "ar1(0.7)"},
    "roles": {"outcome": "y", "linear": {"x": 0}},
}


def _data():
    """Skewed regressors, heavy-tailed errors, and clusters of very unequal sizes in no order."""
    rng = np.random.default_rng(0)
    x, z, w = rng.lognormal(size=(3, N))
    g = rng.choice(12, N, p=np.arange(1, 13) / 78)
    y = 0.1 * x + rng.standard_t(3, N) + rng.normal(size=12)[g]
    return pd.DataFrame({"y": y, "x": x, "z": 1e5 * z, "w": w + x, "g": g, "t": np.arange(N)})


DATA = _data()
X = np.c_[DATA.x, DATA.z / 1e5, np.ones(N)]
LOADINGS = np.linalg.pinv(X)
RESIDUALS = DATA.y.to_numpy() - X @ LOADINGS @ DATA.y


def fit(keys, method="ols", data=DATA, **roles):
    roles = {"outcome": "y", "linear": ["x", "z"]} | roles
    return simlab.fit(data, method, settings={f"method.{key}": x for key, x in keys.items()}, **roles)


def row_of(fitted, target, test="wald"):
    return fitted.tests.set_index(["target", "test"]).loc[target, test]


def half_width(fitted):
    x = fitted.estimates.iloc[0]
    return (x.ci_high - x.estimate) / x.se


def kernel_weights(kind, n, bandwidth):
    return linalg.toeplitz(LAG_WINDOWS[kind].weights(np.arange(n) / bandwidth))


# Fixed b


@pytest.mark.parametrize(
    ("kind", "bandwidth"), [*product(LAG_WINDOWS, [13]), ("bartlett", N), ("parzen", 3 * N)]
)
def test_fixed_b_tests_and_intervals_have_imhofs_law(kind, bandwidth):
    keys = {"kernel.kind": kind, "kernel.bandwidth": bandwidth, "level": 0.9}
    fitted = fit(keys | {"critical": "fixed_b"}, time="t")
    weights = kernel_weights(kind, N, bandwidth)
    t = row_of(fitted, "x")
    assert_allclose(fitted.estimates.se, fit(keys, time="t").estimates.se)
    assert t.pvalue == pytest.approx(plain.fixed_b_tail(weights, t.statistic**2), abs=7e-4)
    assert plain.fixed_b_tail(weights, half_width(fitted) ** 2) == pytest.approx(0.1, abs=3e-4)


def test_the_limit_of_no_truncation_is_kiefer_vogelsang_and_bunzels():
    """Their t ratio is this one times sqrt(2), and has the 97.5% quantile 6.747."""
    assert fixed_b.critical_value("bartlett", np.array([1.5]), 0.95) == pytest.approx(6.747**2 / 2, rel=5e-4)


def test_a_narrow_bandwidth_gives_the_chi_square_law():
    values = np.array([0, 1e-9, 0.3, 4, 30, 300, np.inf, np.nan])
    for p in (1, 4):
        assert_allclose(
            fixed_b.pvalues("parzen", np.array(1e12), values, p), stats.chi2.sf(values, p), atol=1e-5
        )


@pytest.mark.parametrize("kind", LAG_WINDOWS)
def test_the_joint_law_is_that_of_simulated_wald_statistics(kind):
    fitted = fit(
        {"kernel.kind": kind, "kernel.bandwidth": 24, "critical": "fixed_b", "joint": ["x", "z"]}, time="t"
    )
    draws = np.random.default_rng(1).normal(size=(20_000, 2, 40))
    sums, centred = draws.sum(-1, keepdims=True), draws - draws.mean(-1, keepdims=True)
    variances = centred @ kernel_weights(kind, 40, 8) @ centred.mT
    wald = (sums * np.linalg.solve(variances, sums)).sum((1, 2))
    joint = row_of(fitted, "joint")
    nu = np.array([5 / LAG_WINDOWS[kind].roughness])
    assert np.mean(wald > joint.statistic) == pytest.approx(joint.pvalue, abs=0.012)
    assert np.mean(wald > fixed_b.critical_value(kind, nu, 0.95, 2)) == pytest.approx(0.05, abs=0.005)


def test_each_chosen_bandwidth_has_its_own_law():
    results = study(SERIES, {"name": "ols", "kernel": {"kind": "bartlett"}, "critical": "fixed_b"}, 200)
    rows = results.replications(0)
    assert rows["x/terms"].nunique() == 200
    for sample, row in list(pairs(study(SERIES, {"name": "ols", "critical": "fixed_b"}))):
        fitted = fit(
            {"critical": "fixed_b"}, data=pd.DataFrame(sample).reset_index(), linear="x", time="index"
        )
        weights = kernel_weights("quadratic_spectral", 200, 200 / row["x/terms"])
        x = sample["x"] - sample["x"].mean()
        scores = x * (sample["y"] - sample["y"].mean() - row["x/estimate"] * x) / (x @ x)
        assert row["x/se"] ** 2 == pytest.approx(scores @ weights @ scores)
        assert plain.fixed_b_tail(weights, half_width(fitted) ** 2) == pytest.approx(0.05, abs=3e-4)
    size, coverage = (measured(results, name, "x").value for name in ("reject_0.05", "coverage_0.95"))
    assert size + coverage == pytest.approx(1)


@pytest.mark.parametrize(
    ("keys", "roles"),
    [
        ({"critical": "fixed_b"}, {"time": "t"}),
        ({"critical": "fixed_b", "intervals": "rescaled_sqlr", "invert_bands": False}, {"time": "t"}),
        ({"critical": "satterthwaite"}, {}),
        ({"critical": "satterthwaite", "band_variance": "same"}, {"cluster": "g"}),
        ({"series.basis": "cosine"}, {"time": "t"}),
    ],
)
def test_a_pointwise_band_is_the_interval_at_that_point(keys, roles):
    at_one = {"sieve.dim": 3, "functional.at": [1], "curve.over": [1, 2], "curve.points": 2}
    fitted = fit(at_one | keys, "sieve_ls", linear="z", nonparametric="x", **roles)
    ends = ["ci_low", "ci_high"]
    assert_allclose(
        fitted.curve[ends].iloc[0], fitted.estimates.set_index("target")[ends].loc["functional"], 1e-3
    )


# The study of Lazarus, Lewis, Stock and Watson


def test_cosines_and_null_scores_equal_the_plain_loop():
    variances = {
        "nw_fixedb": {"kernel": {"kind": "bartlett", "bandwidth": 20}, "critical": "fixed_b"},
        "ewc": {"series": {"basis": "cosine", "terms": 14}},
    }
    for name, keys in variances.items():
        for sample, row in pairs(study(SERIES, {"name": "ols", "tests": ["null_scores"], **keys})):
            expected = plain.squared_t_ratios(sample)
            assert (row["x/estimate"] / row["x/se"]) ** 2 == pytest.approx(expected[name])
            assert row["x/null_scores.value"] == pytest.approx(expected[f"{name}_null"])
            assert row["x/null_scores.terms"] == row["x/terms"]


def test_null_scores_test_several_restrictions_in_clusters():
    fitted = fit({"tests": ["null_scores"], "joint": ["x", "z"], "cluster.correction": "none"}, cluster="g")
    scores = pd.DataFrame(LOADINGS[:2].T * (DATA.y - DATA.y.mean()).to_numpy()[:, None])
    sums = (scores - scores.mean()).groupby(DATA.g).sum()
    expected = scores.sum() @ np.linalg.solve(sums.T @ sums, scores.sum())
    joint = row_of(fitted, "joint", "null_scores")
    assert_allclose([joint.statistic, joint.pvalue], [expected, stats.f.sf(expected / 2, 2, len(sums) - 1)])


# Satterthwaite


def plain_satterthwaite(loadings, groups, regressors=X):
    """The degrees of freedom from each entry's n-by-n quadratic form in the errors."""
    annihilator = np.eye(N) - regressors @ np.linalg.pinv(regressors)
    loadings = np.linalg.qr(loadings.T)[0].T
    terms = []
    for label in np.unique(groups):
        rows = groups == label
        values, vectors = np.linalg.eigh(annihilator[np.ix_(rows, rows)])
        adjustment = vectors * np.where(values > 1e-9, values, np.inf) ** -0.5 @ vectors.T
        terms.append(loadings[:, rows] @ adjustment @ annihilator[rows])
    forms = np.einsum("gsi,gtj->stij", terms, terms)
    p = len(loadings)
    return p * (p + 1) / (((forms + forms.swapaxes(2, 3)) ** 2).sum() / 2)


@pytest.mark.parametrize("cluster", [None, "g"])
def test_satterthwaites_tests_equal_a_plain_loop(cluster):
    fitted = fit({"critical": "satterthwaite", "joint": ["x", "z"]}, cluster=cluster)
    named = {"cluster.correction": "cr2"} if cluster else {"variance": "hc2"}
    assert_allclose(fitted.estimates.se, fit(named, cluster=cluster).estimates.se)
    groups = DATA[cluster or "t"].to_numpy()

    nu = plain_satterthwaite(LOADINGS[:1], groups)
    t = row_of(fitted, "x")
    assert_allclose(
        [half_width(fitted), t.pvalue], [stats.t.isf(0.025, nu), 2 * stats.t.sf(abs(t.statistic), nu)]
    )
    nu = plain_satterthwaite(LOADINGS[:2], groups)
    joint = row_of(fitted, "joint")
    assert joint.pvalue == pytest.approx(stats.f.sf(joint.statistic * (nu - 1) / (2 * nu), 2, nu - 1))


def test_satterthwaite_allows_for_the_clusters_own_dummies():
    regressors = np.c_[X[:, :2], pd.get_dummies(DATA.g).to_numpy(float)]
    nu = plain_satterthwaite(np.linalg.pinv(regressors)[:1], DATA.g.to_numpy(), regressors)
    fitted = fit({"critical": "satterthwaite", "targets": ["x"]}, linear=["x", "z", "i.g"], cluster="g")
    assert half_width(fitted) == pytest.approx(stats.t.isf(0.025, nu))


def test_two_groups_get_welchs_degrees_of_freedom_for_equal_variances():
    fitted = fit({"critical": "satterthwaite"}, data=DATA.assign(d=1.0 * (DATA.t < 4)), linear="d")
    nu = (1 / 4 + 1 / 116) ** 2 / (1 / (4**2 * 3) + 1 / (116**2 * 115))
    assert half_width(fitted) == pytest.approx(stats.t.isf(0.025, nu))


def test_too_few_degrees_of_freedom_leave_a_joint_test_empty():
    dummies = {f"d{j}": 1.0 * (DATA.t // 2 == j) for j in range(5)}  # each of two rows
    names = list(dummies)
    keys = {"critical": "satterthwaite", "variance": "hc2", "joint": names, "targets": ["joint", "d0"]}
    fitted = fit(keys, data=DATA.assign(**dummies), linear=names)
    assert "joint (Satterthwaite's degrees of freedom are too few" in fitted.diagnostics["left_empty"]
    assert np.isfinite(fitted.estimates.ci_low[0])


@pytest.mark.parametrize(
    ("keys", "roles", "message"),
    [
        ({"critical": "fixed_b"}, {}, "fixed_b needs the kernel variance"),
        ({"critical": "fixed_b", "variance": "series"}, {}, "set method.variance=kernel"),
        ({"critical": "fixed_b", "variance": "kernel"}, {"cluster": "g", "time": "t"}, "outside a panel"),
        (
            {"critical": "fixed_b", "weighting": "gmm"},
            {"time": "t"},
            "does not allow for method.weighting=gmm",
        ),
        ({"critical": "fixed_b", "variance": "kernel", "curve.bands": "uniform"}, {}, "no uniform band"),
        ({"critical": "satterthwaite", "variance": "hc3"}, {}, "set method.variance=hc2"),
        ({"critical": "satterthwaite", "variance": "cluster"}, {"cluster": "g"}, "correction=cr2"),
        ({"critical": "satterthwaite"}, {"cluster": ["g", "t"]}, "one-way CR2"),
    ],
)
def test_a_law_that_does_not_suit_is_refused(keys, roles, message):
    with pytest.raises(simlab.SimlabError, match=message):
        fit(keys | {"sieve.dim": 3}, "sieve_iv", linear=[], nonparametric="x", instruments="w", **roles)
