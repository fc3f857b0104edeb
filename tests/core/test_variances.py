"""Classical, leverage-corrected and clustered variances, against libraries and plain formulas."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import simlab
from simlab.core.numerics.clusters import Clusters
from simlab.errors import SimlabError


@cache
def sample(n=90):
    """Unequal clusters in no order, one of them a single row."""
    rng = np.random.default_rng(0)
    g = np.r_[rng.choice(11, n - 1, p=np.arange(1, 12) / 66), 11]
    z, w, v, a = rng.standard_normal((4, n))
    x, t = z + w + v, rng.uniform(-1, 1, n)
    y = x + a + np.sin(2 * t) + rng.standard_normal(12)[g] + v * (1 + t * t)
    return pd.DataFrame({"y": y, "x": x, "a": a, "z": z, "w": w, "t": t, "g": 7.5 - 3 * g})


def fit(method=None, data=None, roles=None, **keys):
    roles = roles or {"linear": ["x", "a"]}
    keys = (
        {"sieve__dim": 5} | keys
        if roles.keys() & {"nonparametric", "density"} and "sieve" not in keys
        else keys
    )
    settings = {"method." + key.replace("__", "."): value for key, value in keys.items()}
    clustered = {"cluster": "g"} if keys.get("variance") == "cluster" else {}
    data = sample() if data is None else data
    return simlab.fit(data, method, settings=settings, **{"outcome": "y"} | clustered | roles)


def column(results, name="se"):
    return results.estimates[name].to_numpy()


def pvalue(results, target, test="wald"):
    return results.tests.set_index(["target", "test"]).pvalue[target, test]


def regressors(s):
    return np.c_[s.x, s.a, np.ones(len(s))]


def clustered(x, e, g, power=0.0, bread=None):
    """Standard errors from the formula, with one generalised inverse for each cluster."""
    bread, sums = np.linalg.inv(x.T @ x) if bread is None else bread, []
    for label in set(g):
        own = np.asarray(g == label)
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - x[own] @ bread @ x[own].T)
        gains = [value**-power if value > 1e-9 or not power else 0 for value in values]
        sums.append(bread @ x[own].T @ (vectors * gains) @ vectors.T @ np.asarray(e)[own])
    return np.sqrt(np.sum(np.square(sums), 0))


IV = {"linear": ["x", "a"], "instruments": ["z", "w", "a"]}
SIEVE = {"linear": ["x"], "nonparametric": "t"}
KINDS = {
    "classical": "nonrobust",
    "robust": "HC0",
    "hc1": "HC1",
    "hc2": "HC2",
    "hc3": "HC3",
    "cluster": "cluster",
}


def reference(model, variance, **options):
    groups = {"groups": pd.factorize(sample().g)[0]} if variance == "cluster" else None
    return model.fit(cov_type=KINDS[variance], cov_kwds=groups, **options)


@pytest.mark.parametrize("critical", ["normal", "t"])
@pytest.mark.parametrize("variance", KINDS)
def test_ols_equals_statsmodels(variance, critical):
    s, ours = sample(), fit(variance=variance, critical=critical, joint=["x", "a"])
    theirs = reference(sm.OLS(s.y.to_numpy(), regressors(s)), variance, use_t=critical == "t")
    assert_allclose(column(ours), theirs.bse, rtol=1e-10)
    assert_allclose(column(ours, "ci_high"), theirs.conf_int()[:, 1], rtol=1e-10)
    assert_allclose(pvalue(ours, "intercept"), theirs.pvalues[2], rtol=1e-8)
    assert_allclose(pvalue(ours, "joint"), theirs.wald_test(np.eye(3)[:2], scalar=True).pvalue, rtol=1e-7)


def test_clusters_are_the_default_of_a_fit_that_names_them():
    ours = simlab.fit(sample(), outcome="y", linear=["x", "a"], cluster="g")
    assert_array_equal(column(ours, "ci_low"), column(fit(variance="cluster", critical="t"), "ci_low"))
    assert ours.diagnostics["clusters"] == 12


def test_a_method_that_names_its_variance_keeps_it_and_says_so(caplog):
    ours = simlab.fit(
        sample(), {"name": "ols", "variance": "hc3"}, outcome="y", linear=["x", "a"], cluster="g"
    )
    assert_array_equal(column(ours), column(fit(variance="hc3")))
    assert "ignores the role cluster" in caplog.text


def test_clusters_may_be_any_text():
    s, codes = sample(), pd.Series(pd.factorize(sample().g)[0]).astype(str)
    for labels in ("firm " + codes, codes.where(s.index % 2 == 0, codes + ".0"), "3." + codes):
        assert_allclose(
            column(fit(None, s.assign(g=labels), variance="cluster")), column(fit(variance="cluster"))
        )


@pytest.mark.parametrize("variance", KINDS)
def test_a_sieve_and_its_curve_equal_statsmodels(variance):
    s, ours = sample(), fit(roles=SIEVE, variance=variance)
    theirs = reference(sm.OLS(s.y.to_numpy(), np.c_[s.x, polyvander(s.t, 4)]), variance)
    grid = np.c_[0 * ours.curve.x, polyvander(ours.curve.x, 4)]
    assert_allclose(column(ours)[0], theirs.bse[0], rtol=1e-9)
    assert_allclose(ours.curve.se, theirs.get_prediction(grid).se_mean, rtol=1e-8)
    assert (ours.curve.band_high > ours.curve.ci_high).all()


@pytest.mark.parametrize("variance", KINDS)
def test_weighted_least_squares_equals_statsmodels(variance):
    s = sample()
    x, series = np.c_[s.x, polyvander(s.t, 4)], np.c_[polyvander(s.x, 2), s.t, s.t**2]
    squares = sm.OLS(s.y.to_numpy(), x).fit().resid ** 2
    spread = sm.OLS(squares / squares.mean(), series).fit().fittedvalues
    weights = 1 / (0.2 + np.logaddexp(0, (spread - 0.2) * 20) / 20)
    theirs = reference(sm.OLS(s.y.to_numpy() * weights**0.5, x * weights[:, None] ** 0.5), variance)
    assert_allclose(column(fit("sieve_gls", roles=SIEVE, variance=variance))[0], theirs.bse[0], rtol=1e-8)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"variance": "classical"}, {"cov_type": "unadjusted", "debiased": True}),
        ({"variance": "classical", "classical__divisor": "n"}, {"cov_type": "unadjusted"}),
        ({"variance": "hc1"}, {"cov_type": "robust", "debiased": True}),
        ({"variance": "cluster"}, {"cov_type": "clustered", "debiased": True}),
        ({"variance": "cluster", "cluster__correction": "none"}, {"cov_type": "clustered"}),
    ],
)
def test_tsls_equals_linearmodels(keys, options):
    s = sample()
    groups = {"clusters": pd.factorize(s.g)[0]} if keys["variance"] == "cluster" else {}
    theirs = IV2SLS(s.y, regressors(s)[:, 1:], s.x, s[["z", "w"]]).fit(**options, **groups)
    assert_allclose(column(fit(roles=IV, **keys)), theirs.std_errors.iloc[[2, 0, 1]], rtol=1e-10)


@pytest.mark.parametrize(("correction", "single", "power"), [("cr2", "hc2", 0.5), ("cr3", "hc3", 1)])
@pytest.mark.parametrize("instrumented", [False, True])
def test_leverage_corrections_follow_the_formula(correction, single, power, instrumented):
    s, roles = sample(), IV if instrumented else None
    x, z = regressors(s), np.c_[s.z, s.w, regressors(s)[:, 1:]]
    fitted = z @ np.linalg.lstsq(z, x)[0] if instrumented else x
    e = s.y - x @ np.linalg.lstsq(fitted, s.y)[0]
    ours = fit(roles=roles, variance="cluster", cluster__correction=correction)
    assert_allclose(column(ours), clustered(fitted, e, s.g, power), rtol=1e-9)
    assert_allclose(
        column(fit(roles=roles, variance=single)), clustered(fitted, e, s.index, power), rtol=1e-9
    )


def test_cr3_is_the_jackknife_and_groups_is_the_plain_factor():
    s = sample()
    x, y = regressors(s), s.y.to_numpy()
    moves = [np.linalg.lstsq(x[s.g != g], y[s.g != g])[0] - np.linalg.lstsq(x, y)[0] for g in set(s.g)]
    se = {
        kind: column(fit(variance="cluster", cluster__correction=kind)) for kind in ("cr3", "groups", "none")
    }
    assert_allclose(se["cr3"], np.linalg.norm(moves, axis=0), rtol=1e-9)
    assert_allclose(se["groups"], se["none"] * np.sqrt(12 / 11))


def test_cr2_allows_a_dummy_for_each_cluster():
    s = sample()
    x = np.c_[s.x, pd.get_dummies(s.g)].astype(float)
    ours = fit(None, s.assign(f=s.g), {"linear": ["x", "i.f"]}, variance="cluster", cluster__correction="cr2")
    assert_allclose(column(ours)[0], clustered(x, sm.OLS(s.y, x).fit().resid, s.g, 0.5)[0], rtol=1e-8)


def test_a_row_of_leverage_one_empties_only_the_errors_that_rest_on_it():
    s, roles = sample().assign(d=1.0 * (sample().index == 3)), {"linear": ["x", "a", "d"]}
    assert np.isnan(column(fit(None, s, roles, variance="hc3"))).tolist() == [False, False, True, False]
    ours = fit(None, s, roles, variance="hc3", targets=["x", "a"])
    assert_allclose(column(ours), column(fit(None, s.drop(3), variance="hc3"))[:2], rtol=1e-9)


def test_dropped_terms_do_not_count():
    s = sample().assign(t=sample().t.round())
    for method in ("sieve_ls", "sieve_quantile"):
        hc1, hc0 = (column(fit(method, s, SIEVE, variance=kind))[0] for kind in ("hc1", "robust"))
        assert hc1 == pytest.approx(hc0 * np.sqrt(90 / 86))


OTHERS = {
    "sieve_quantile": SIEVE,
    "sieve_quantile_iv": SIEVE | {"instruments": ["z", "w", "t"]},
    "sieve_density": {"outcome": None, "density": "t"},
    "snp_density": {"outcome": None, "density": "a"},
    "fourier_cmr": {"outcome": None, "residual": "y - b * x", "parameters": "b", "instruments": "z"},
    "two_step_gmm": SIEVE | {"instruments": ["z", "w"], "first_step": {"outcome": "a"}},
}


@pytest.mark.parametrize("method", OTHERS)
def test_clusters_of_one_row_give_the_robust_variance(method):
    s, wald = sample().assign(g=sample().a), {"tests": ["wald"]} if "quantile" in method else {}
    ours = fit(method, s, OTHERS[method], variance="cluster", cluster__correction="none", **wald)
    assert_allclose(
        column(ours), column(fit(method, s, OTHERS[method], variance="robust", **wald)), rtol=1e-8
    )


@pytest.mark.parametrize("method", ["sieve_density", "two_step_gmm", "fourier_cmr"])
def test_a_row_that_is_repeated_within_its_cluster_adds_nothing(method):
    s, keys = sample().assign(g=sample().a), {"variance": "cluster", "cluster__correction": "groups"}
    keys |= {"functional__at": 0.1} if "density" in method else {}
    once, twice = (fit(method, data, OTHERS[method], **keys) for data in (s, pd.concat([s, s])))
    assert_allclose(column(twice)[0], column(once)[0], rtol=1e-6)


@pytest.mark.parametrize(("method", "signal"), [("sieve_quantile", 2), ("sieve_quantile_iv", 1)])
def test_the_classical_error_of_a_median_is_near_its_limit(method, signal):
    """The density comes from about 4,000 residuals, and so has an error of 1.7%."""
    rng = np.random.default_rng(1)
    z, w, v, e = rng.standard_normal((4, 20_000))
    s = pd.DataFrame({"x": z + v, "y": z + v + e, "t": rng.uniform(-1, 1, len(e)), "z": z, "w": w})
    ours = fit(method, s, OTHERS[method], variance="classical", sieve__dim=2, tests=["wald"])
    assert column(ours)[0] == pytest.approx(np.sqrt(np.pi / 2 / signal / len(e)), rel=0.06)


def test_the_classical_variance_of_a_density_is_the_inverse_information():
    ours = fit("sieve_density", None, OTHERS["sieve_density"], variance="classical", sieve__dim=2)
    t, (x, f) = sample().t, ours.curve[["x", "estimate"]].to_numpy().T
    grid = np.linspace(t.min(), t.max(), 20_001)
    law = np.exp(np.polyval(np.polyfit(x, np.log(f), 1), grid))
    information = len(t) * np.trapezoid((grid - t.mean()) ** 2 * law, grid)
    assert_allclose(ours.curve.se, f * np.abs(x - t.mean()) / np.sqrt(information), rtol=1e-5)


def test_a_classical_average_includes_the_averaging():
    s, ours = sample(), fit(roles={"nonparametric": "t"}, variance="classical", functional__kind="average")
    theirs = sm.OLS(s.y, polyvander(s.t, 4)).fit()
    assert_allclose(column(ours) ** 2, (theirs.scale + np.var(theirs.fittedvalues)) / 90)


def test_a_band_with_few_clusters_is_wider_by_students_law():
    curve = fit(roles=SIEVE, variance="cluster", sieve__dim=1, curve__draws=40_000).curve
    assert_allclose((curve.band_high - curve.estimate) / curve.se, stats.t.ppf(0.975, 11), rtol=0.02)


def test_each_replication_has_its_own_clusters():
    rng = np.random.default_rng(2)
    labels, values = rng.integers(0, 30, (6, 40)) / 3, rng.standard_normal((6, 2, 40))
    together = Clusters.of(labels)
    for r, found in enumerate(together.gram(together.sums(values))):
        sums = pd.DataFrame(values[r].T).groupby(labels[r]).sum().to_numpy()
        assert_allclose(found, sums.T @ sums)
        alone = Clusters.of(labels[r : r + 1])
        assert_array_equal(found, alone.gram(alone.sums(values[r : r + 1]))[0])


@pytest.mark.parametrize(
    ("method", "roles", "keys", "message"),
    [
        ("ols", {"linear": "x", "cluster": None}, {"variance": "cluster"}, "needs the role cluster"),
        ("ols", None, {"variance": "cluster", "tests": ["sqlr"]}, "needs independent data"),
        ("ols", None, {"variance": "cluster", "tests": ["bootstrap_t"]}, "needs independent data"),
        ("sieve_ls", SIEVE, {"variance": "cluster", "sieve__dim": "cv"}, "without clusters"),
        ("liml", IV, {"tests": ["overidentification"]}, "least squares or minimum distance"),
        ("sieve_quantile", SIEVE, {"variance": "hc2"}, "mean regression"),
        ("sieve_quantile", SIEVE, {"variance": "cluster", "cluster__correction": "cr2"}, "mean regression"),
        ("snp_density", OTHERS["snp_density"], {"variance": "classical"}, "implies a variance"),
        ("two_step_gmm", OTHERS["two_step_gmm"], {"variance": "hc3"}, "one step"),
        (
            "sieve_ls",
            SIEVE,
            {"variance": "cluster", "sieve__dim": 14, "shape_tests": ["constancy"]},
            "12 clusters",
        ),
    ],
)
def test_what_is_not_defined_is_refused(method, roles, keys, message):
    with pytest.raises(SimlabError, match=message):
        fit(method, None, roles, **keys)


@pytest.mark.parametrize("touch", [0.1, 0.01, 0.005])
@pytest.mark.parametrize(
    ("variance", "theirs"),
    [("robust", "HC0"), ("classical", "nonrobust")],
)
def test_a_term_that_the_data_barely_touch_spoils_no_other_part_of_the_band(variance, theirs, touch):
    """One observation lies just below the first knot. The term fits it exactly, so the rest are as without it."""
    rng = np.random.default_rng(0)
    x = np.r_[0.25 * (1 - touch), rng.uniform(0.25, 1, 80)]
    y = np.sin(3 * x) + rng.standard_t(4, 81)
    settings = {
        "method.sieve": {"kind": "spline", "dim": 7, "support": [0, 1]},
        "method.curve": {"over": [0.3, 0.9], "points": 7},
        "method.variance": variance,
    }
    curve = simlab.fit({"x": x, "y": y}, "sieve_ls", outcome="y", nonparametric="x", settings=settings).curve

    def basis_values(x):
        return np.c_[polyvander(x, 3), np.maximum(x[:, None] - [0.5, 0.75], 0) ** 3]

    fit = sm.OLS(y[1:], basis_values(x[1:])).fit(cov_type=theirs)
    assert_allclose(curve.se, fit.get_prediction(basis_values(curve.x.to_numpy())).se_mean, 1e-3)
    assert ((curve.band_high - curve.estimate) / curve.se).between(2, 3).all()
