"""Overidentification, parametric nulls, the rescaled SQLR and inverted intervals, against other code."""

import numpy as np
import pytest
import statsmodels.api as sm
from linearmodels.iv import IV2SLS, IVGMM
from numpy.polynomial.polynomial import polyvander
from scipy import optimize, stats

import simlab
from tests.helpers import assert_rate, curve, measured, pairs, study

DRAW = {
    "a, b, u": "mvnormal([[1, 0.9, 0.3], [0.9, 1, 0], [0.3, 0, 1]])",
    "x": "2 * normcdf(a) - 1",
    "w": "2 * normcdf(b) - 1",
}
ROLES = {"outcome": "y", "nonparametric": {"x": "h"}, "instruments": ["w"]}
SMALL = {"sieve": {"dim": 3}, "instrument_sieve": {"dim": 6}, "curve": {"points": 0}}


def iv(h="1 + x + x**2", error="(0.1 + w**2) * u", n=400, **roles):
    return {"n": n, "functions": {"h": h}, "draw": DRAW | {"y": f"h(x) + {error}"}, "roles": ROLES | roles}


def regression(h, x="uniform(-1, 1)"):
    draw = {"x": x, "y": "h(x) + normal(sd=0.2)"}
    return {
        "n": 300,
        "functions": {"h": h},
        "draw": draw,
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
    }


def one(dgp, name, **settings):
    return next(pairs(study(dgp, {"name": name, **settings}, 1)))


@pytest.mark.parametrize("name", ["sieve_iv", "sieve_md"])
def test_overidentification_equals_linearmodels(name):
    dgp = iv(residual="y - h(x)") if name == "sieve_md" else iv()
    s, row = one(dgp, name, **SMALL, tests=["overidentification"])
    j = IVGMM(s["y"], None, polyvander(s["x"], 2), polyvander(s["w"], 5)).fit().j_stat
    assert [row["overidentification/j.value"], row["overidentification/j.df"]] == pytest.approx(
        [j.stat, j.df]
    )


def test_overidentification_under_other_variances_equals_linearmodels():
    dgp = iv(cluster="g")
    dgp["draw"] |= {"g": "floor(40 * uniform())"}
    s, row = one(dgp, "sieve_iv", **SMALL, tests=["overidentification"], variance="cluster")
    data = s["y"], None, polyvander(s["x"], 2), polyvander(s["w"], 5)
    j = IVGMM(*data, weight_type="clustered", clusters=s["g"].astype(int)).fit().j_stat
    assert row["overidentification/j.value"] == pytest.approx(j.stat)
    _, row = one(dgp, "sieve_iv", **SMALL, tests=["overidentification"], variance="classical")
    assert row["overidentification/j.value"] == pytest.approx(IV2SLS(*data).fit().sargan.stat)


def test_overidentification_of_tsls_under_a_long_run_variance_equals_linearmodels():
    dgp = iv("x")
    dgp["draw"] |= {"v": "w**3", "z": "normal()"}
    dgp["roles"] = {"outcome": "y", "linear": {"x": 1}, "instruments": ["w", "v", "z"]}
    kernel = {"kind": "bartlett", "bandwidth": 4}
    s, row = one(dgp, "tsls", tests=["overidentification"], variance="kernel", kernel=kernel)
    model = IVGMM(
        s["y"],
        np.ones(400),
        s["x"],
        np.c_[s["w"], s["v"], s["z"]],
        weight_type="kernel",
        bandwidth=3,
        center=True,
    )
    assert row["overidentification/j.value"] == pytest.approx(model.fit().j_stat.stat)


@pytest.mark.slow
def test_overidentification_holds_its_size_and_finds_an_invalid_instrument():
    method = {"name": "sieve_quantile_iv", **SMALL, "tests": ["overidentification"]}
    assert_rate(study(iv(), method, 300), "reject_0.05", 0.05, "overidentification")
    invalid = study(iv(error="0.3 * u + 0.3 * sin(6 * w)"), method, 30)
    assert measured(invalid, "reject_0.05", "overidentification").value > 0.9


def test_a_linear_family_is_the_test_of_linearity():
    settings = {"parametric": "p + q * x", "shape_tests": ["linearity"], "tests": ["wald", "sqlr"]}
    _, row = one(iv(), "sieve_iv", **settings)
    for field in ("wald.value", "wald.df", "sqlr.value"):
        assert row[f"parametric/{field}"] == pytest.approx(row[f"linearity/{field}"], rel=1e-6)


@pytest.mark.parametrize("unit", [1, 1e4])
def test_a_curved_family_gives_the_minimum_chi_square(unit):
    dgp = regression(f"1 + 0.5 * exp(1.5 * x / {unit})", f"{unit} * uniform(-1, 1)")
    s, row = one(dgp, "sieve_ls", sieve={"dim": 6}, parametric="a + b * exp(c * x)")
    x = s["x"] / unit
    fit = sm.OLS(s["y"], polyvander(x, 5)).fit(cov_type="HC0")
    whiten = np.linalg.inv(np.linalg.cholesky(fit.cov_params()))

    def gaps(p):
        return whiten @ (fit.params - np.linalg.lstsq(polyvander(x, 5), p[0] + p[1] * np.exp(p[2] * x))[0])

    least = 2 * optimize.least_squares(gaps, [1, 0.5, 1.5]).cost
    assert [row["parametric/wald.value"], row["parametric/wald.df"]] == pytest.approx([least, 3], rel=1e-5)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"parametric": "a + b"}, "repeat each other"),
        ({"parametric": "a + b * w"}, "holds w"),
        ({"parametric": "a * (x > b)"}, "has a step"),
        ({"parametric": "a + b * x + c * x**2"}, "raise method.sieve.dim"),
        ({"tests": ["overidentification"], "instrument_sieve": {"dim": 3}}, "more instruments"),
        ({"intervals": "bootstrap_t", "bootstrap": {"draws": 9}}, "raise the draws"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(simlab.SimlabError, match=message):
        one(iv(), "sieve_iv", **SMALL | settings)


@pytest.mark.parametrize("variance", ["robust", "series"])
def test_the_rescaled_sqlr_of_a_quadratic_criterion_is_wald(variance):
    settings = {"functionals": {"slope": {"kind": "derivative"}}, "joint": ["functional", "slope"]}
    settings |= {"tests": ["rescaled_sqlr"], "intervals": "rescaled_sqlr", "penalty": 1e-4}
    _, row = one(iv(), "sieve_iv", **SMALL, **settings, variance=variance)
    assert row["joint/rescaled_sqlr.value"] == pytest.approx(row["joint/wald.value"])
    critical = stats.t.ppf(0.975, row.get("slope/terms", np.inf))
    assert row["slope/high"] - row["slope/estimate"] == pytest.approx(critical * row["slope/se"], rel=1e-3)


@pytest.mark.parametrize("test", ["rescaled_sqlr", "bootstrap_sqlr", "bootstrap_t", "bootstrap_full_t"])
def test_an_interval_holds_the_nulls_that_its_test_accepts(test):
    method = {"name": "sieve_iv", **SMALL, "tests": [test], "intervals": test, "level": 0.6}
    method |= {"functional": {"transform": "exp(x)"}} | (
        {"bootstrap": {"draws": 19}} if "boot" in test else {}
    )
    results = study(iv(n=100), method, 30)
    rows = results.replications(0)
    covered = (rows["functional/low"] < np.e) & (np.e < rows["functional/high"])
    pvalues = rows.get(f"functional/{test}.pvalue", stats.chi2.sf(rows[f"functional/{test}.value"], 1))
    assert 5 < covered.sum() < 28
    assert list(covered) == list(pvalues > 0.4 + 1e-9)


def test_the_normal_law_standardises_the_statistic():
    _, row = one(iv(), "sieve_iv", shape_tests=["constancy"], normal_law=True)
    z = (row["constancy/wald.value"] - 4) / np.sqrt(8)
    found = [row["constancy/wald_normal.value"], row["constancy/wald_normal.pvalue"]]
    assert found == pytest.approx([z, stats.norm.sf(z)])


def test_a_band_is_no_narrower_than_the_interval_at_each_point():
    grid = {"points": 9, "over": [-0.8, 0.8], "bands": "pointwise"}
    points = {f"p{j}": {"at": [x]} for j, x in enumerate(np.linspace(-0.8, 0.8, 9))}
    _, row = one(
        iv(n=150), "sieve_quantile_iv", **SMALL | {"curve": grid}, functionals=points, intervals="sqlr"
    )
    for end, side in (("low", -1), ("high", 1)):
        gains = side * (curve(row, f"h/curve_{end}") - [row[f"{name}/{end}"] for name in points])
        assert gains.min() > -1e-4
