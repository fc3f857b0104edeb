"""The default variance follows the design, and so do the first-stage F, the dimension rules and the J test."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.polynomial.polynomial import polyvander
from numpy.testing import assert_allclose

import simlab
from tests.helpers import assert_rate, measured, pairs, study

LINE = {"outcome": "y", "linear": {"x": 1}}
CLUSTERS = {"g": "groups(count=30)", "x": "normal(by=g)", "y": "x + normal(by=g) + normal()"}
SERIES = {"x": "ar1(0.7)", "y": "x + ar1(0.7)"}
PANEL = {"g": "groups(size=10)", "x": "ar1(0.7, within=g)", "y": "x + ar1(0.7, within=g)"}


def dgp(draw, roles=LINE, n=300, **more):
    return {"n": n, "functions": {"h": "x"}, "draw": draw, "roles": roles | more}


@pytest.mark.parametrize(
    ("design", "settings", "variance"),
    [
        (dgp(CLUSTERS, cluster="g"), {}, "cluster"),
        (dgp(CLUSTERS), {}, "robust"),
        (dgp(SERIES), {}, "series"),
        (dgp(SERIES), {"method.kernel.kind": "parzen"}, "kernel"),
        (dgp(SERIES), {"method.tests": ["bootstrap_t"]}, "robust"),
        (
            dgp(SERIES, {"outcome": "y", "nonparametric": {"x": "h"}}),
            {"method.curve.bands": "uniform", "method.band_variance": "same"},
            "kernel",
        ),
        (
            dgp({"x": "normal()", "y": "x + normal()", "w": "x + ar1(0.5)"}, instruments=["w"]),
            {"method": "ols"},
            "robust",
        ),
        (dgp(PANEL), {}, "cluster"),
    ],
)
def test_the_default_is_the_variance_that_the_design_calls_for(design, settings, variance):
    default = study(design, settings=settings).replications()
    rule = {"method.series.terms": "block_cpe"} if variance == "series" else {}
    named = study(design, settings=settings | rule | {"method.variance": variance}).replications()
    pd.testing.assert_frame_equal(default, named)


def test_a_panels_units_are_its_clusters_also_in_a_replay(tmp_path):
    study(dgp(PANEL), out=tmp_path / "o", figures=False)
    results = simlab.load(tmp_path / "o")
    s, row = next(pairs(results))
    theirs = sm.OLS(s["y"], sm.add_constant(s["x"])).fit(cov_type="cluster", cov_kwds={"groups": s["g"]})
    assert_allclose([row["x/se"], results.replay(0, 0)["x/se"]], theirs.bse[1], rtol=1e-9)


@pytest.mark.parametrize("design", [dgp(CLUSTERS, cluster="g"), dgp(SERIES, n=500), dgp(PANEL)])
def test_default_intervals_cover(design):
    assert_rate(study(design, reps=300), "coverage_0.95", 0.95, "x")


def test_a_named_test_for_independent_rows_says_what_it_assumes(caplog):
    study(dgp(SERIES), settings={"method.tests": ["sqlr"]})
    assert "sqlr assumes independent rows" in caplog.text


def test_two_step_gmm_does_not_depend_on_the_order_of_independent_rows():
    data = simlab.sample({"n": 300, "draw": {"x": "uniform()", "y": "exp(x) + normal()"}})
    model = {
        "nonparametric": "x",
        "parameters": "m",
        "moments": "h(x)**2 - m",
        "first_step": {"outcome": "y"},
    }
    first, second = (simlab.fit(rows, **model).estimates for rows in (data, data.sort_values("x")))
    pd.testing.assert_frame_equal(first, second, rtol=1e-8)


def instrumented(clusters=25):
    draw = {
        "g": f"groups(count={clusters})",
        "w": "normal(size=3, by=g)",
        "c": "normal()",
        "a": "normal(by=g)",
    }
    draw |= {"x": "sum(w) + c + a + normal()", "y": "x + a + normal()"}
    return dgp(draw, linear={"x": 1, "c": 0}, instruments=["w", "c"], cluster="g")


@pytest.mark.parametrize(
    ("options", "cov"),
    [
        ({"cluster": "g"}, "cluster"),
        (
            {
                "settings": {
                    "method.variance": "kernel",
                    "method.kernel": {"kind": "bartlett", "bandwidth": 5},
                }
            },
            "HAC",
        ),
    ],
)
def test_the_first_stage_f_is_walds_under_the_variance(options, cov):
    s = simlab.sample(instrumented())
    ours = simlab.fit(s, outcome="y", linear=["x", "c"], instruments=["w1", "w2", "w3", "c"], **options)
    first = sm.OLS(s.x, sm.add_constant(s[["w1", "w2", "w3", "c"]]))
    theirs = first.fit(cov_type=cov, cov_kwds={"groups": s.g} if cov == "cluster" else {"maxlags": 4})
    right = theirs.wald_test("w1, w2, w3", use_f=True, scalar=True).statistic
    assert ours.diagnostics["first_stage_f"]["x"] == pytest.approx(right, rel=1e-8)


def test_more_instruments_than_clusters_leave_the_f_empty_and_the_estimate_standing():
    design = instrumented(3)
    design["draw"]["w"] = "normal(size=3)"
    rows = study(design).replications()
    assert rows["x/mean:first_stage_f"].isna().all() and rows["x/estimate"].notna().all()
    assert rows.warning.str.contains("no first-stage F").all()


def test_the_j_test_holds_its_size_with_few_clusters():
    """With five moments to spare, the chi-square law needs a J above 11, which ten clusters cannot give."""
    design = instrumented(10)
    design["draw"]["w"] = "normal(size=6)"
    results = study(design, reps=500, settings={"method.tests": ["wald", "overidentification"]})
    assert_rate(results, "reject_0.05", 0.05, "overidentification")


@pytest.mark.parametrize("method", ["sieve_ls", "sieve_quantile"])
@pytest.mark.parametrize(
    ("draw", "more"),
    [
        (
            {"g": "groups(count=40)", "x": "uniform(by=g)", "y": "h(x) + normal(by=g) + 0.3 * normal()"},
            {"cluster": "g"},
        ),
        ({"x": "index() / n", "y": "h(x) + ar1(0.9)"}, {}),
    ],
)
@pytest.mark.usefixtures("short_census")
def test_bic_finds_a_line_under_dependence(method, draw, more):
    design = dgp(draw, {"outcome": "y", "nonparametric": {"x": "h"}}, 600, **more)
    sweep = {"method.sieve.design_effect": [True, False]}
    summary = study(design, method, 30, {"method.sieve.dim": "bic"}, sweep).summary
    allowing, ignoring = summary.value[summary.statistic == "mean_dim"]
    assert allowing < 3.5 < 5 < ignoring


def test_dependence_that_spares_the_sieves_terms_does_not_hide_a_curve():
    draw = {"g": "groups(count=40)", "x": "uniform(-1, 1)", "y": "h(x) + normal(by=g) + 0.3 * normal()"}
    design = dgp(draw, {"outcome": "y", "nonparametric": {"x": "h"}}, 800, cluster="g")
    results = study(
        design | {"functions": {"h": "0.7 * x**2"}}, reps=30, settings={"method.sieve.dim": "bic"}
    )
    assert measured(results, "share_dim_3", "sieve").value > 0.8


def test_cross_validation_of_a_series_leaves_out_blocks():
    design = dgp(SERIES, {"outcome": "y", "nonparametric": {"x": "h"}}) | {"functions": {"h": "x"}}
    design["draw"] = SERIES | {"y": "h(x) + ar1(0.7)"}
    for s, row in pairs(study(design, reps=8, settings={"method.sieve": {"dim": "cv", "max_dim": 6}})):
        losses, fold = dict.fromkeys(range(2, 7), 0), np.arange(300) // 60
        for dim in losses:
            for held in (fold == j for j in range(5)):
                x = polyvander(s["x"], dim - 1)
                losses[dim] += (
                    (s["y"][held] - x[held] @ np.linalg.lstsq(x[~held], s["y"][~held])[0]) ** 2
                ).sum()
        assert row["sieve/dim"] == min(losses, key=losses.get)


@pytest.mark.parametrize("clusters", ["unit", "region"])
def test_fixed_effects_within_clusters_cost_no_degrees_of_freedom(clusters):
    rng, unit = np.random.default_rng(0), np.repeat(np.arange(60), 2)
    data = pd.DataFrame(
        {"unit": unit, "region": unit // 3, "x": rng.normal(size=120), "y": rng.normal(size=120)}
    )
    within = data[["x", "y"]] - data.groupby("unit")[["x", "y"]].transform("mean")
    theirs = sm.OLS(within.y, sm.add_constant(within.x)).fit(
        cov_type="cluster", cov_kwds={"groups": data[clusters]}
    )
    ours = simlab.fit(data, outcome="y", linear=["x", "i.unit"], cluster=clusters)
    assert ours.estimates.se[0] == pytest.approx(theirs.bse["x"], rel=1e-9)


def test_without_clusters_many_fixed_effects_cost_their_degrees_of_freedom():
    """With two periods, HC0 is half the true variance."""
    draw = {"g": "groups(size=2)", "f": "g == seq(49)", "x": "normal()", "y": "x + normal()"}
    results = study(dgp(draw, n=100, linear={"x": 1, "f": 0}), reps=400, settings={"method.targets": ["x"]})
    assert_rate(results, "coverage_0.95", 0.95, "x")


@pytest.mark.parametrize(
    ("roles", "settings", "warns"),
    [({}, {}, True), ({"cluster": "g"}, {}, False), ({}, {"method.variance": "robust"}, False)],
)
def test_a_shared_shock_that_the_default_ignores_draws_a_warning(roles, settings, warns, caplog):
    study(dgp(CLUSTERS, **roles), settings=settings)
    assert ("rows share draws by g" in caplog.text) == warns
