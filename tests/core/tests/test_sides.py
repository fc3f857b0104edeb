"""One-sided tests, intervals and bands."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import simlab
from tests.core.designs import endogenous, regression, run
from tests.helpers import assert_rate, curve, measured, study

pytestmark = pytest.mark.usefixtures("short_census")
SKEWED = "exp(normal()) - exp(0.5)"
LINEAR = {
    "n": 40,
    "draw": {"g": "groups(count=8)", "x": "normal()", "y": f"x + {SKEWED}"},
    "roles": {"outcome": "y", "linear": {"x": 1}},
}
CLUSTERED = LINEAR | {"roles": LINEAR["roles"] | {"cluster": "g"}}
DRAWN = ["bootstrap_wald", "bootstrap_t", "bootstrap_full_t", "bootstrap_sqlr", "bootstrap_score"]


def fit(side, dgp=LINEAR, null=0.8, **keys):
    settings = {f"method.{key}": value for key, value in (keys | {"side": side, "targets": ["x"]}).items()}
    roles = dgp["roles"] | {"linear": "x"}
    return simlab.fit(simlab.sample(dgp), settings=settings, h0={"x": null}, **roles)


def pvalues(fitted):
    return fitted.tests.set_index("test").pvalue


def test_wald_takes_one_tail_of_its_law():
    greater, less = fit("greater", CLUSTERED), fit("less", CLUSTERED)
    ((_, estimate, se, low, high),) = greater.estimates.itertuples(index=False)
    ratio, margin = (estimate - 0.8) / se, stats.t.ppf(0.95, 7) * se
    assert_allclose(pvalues(greater), [stats.t.sf(ratio, 7), stats.norm.sf(ratio)])
    assert_allclose(pvalues(less), 1 - pvalues(greater))
    assert_allclose([low, high], [estimate - margin, np.inf])
    assert_allclose(less.estimates[["ci_low", "ci_high"]], [[-np.inf, estimate + margin]])
    assert "each target is greater than its null" in str(greater)


@pytest.mark.parametrize(("dgp", "tests"), [(LINEAR, ["sqlr", "score"]), (CLUSTERED, ["rescaled_sqlr"])])
def test_a_signed_root_halves_the_pvalue_on_its_side(dgp, tests):
    both, greater, less = (fit(side, dgp, 0.3, tests=tests) for side in ("two_sided", "greater", "less"))
    assert_allclose(pvalues(greater), pvalues(both) / 2)
    assert_allclose(pvalues(less), 1 - pvalues(both) / 2)
    wider = fit("two_sided", dgp, tests=tests, level=0.9).estimates
    assert_allclose([greater.estimates.ci_low, less.estimates.ci_high], [wider.ci_low, wider.ci_high])


@pytest.mark.parametrize(
    ("method", "keys"),
    [
        ("two_step_gmm", {}),
        ("two_step_gmm", {"variance": "kernel", "critical": "fixed_b"}),
        ("sieve_quantile", {}),
        ("sieve_quantile_iv", {"tests": ["null_scores"]}),
        ("tsls", {"tests": ["null_scores"], "variance": "kernel", "critical": "fixed_b"}),
        ("tsls", {"tests": ["null_scores"], "critical": "satterthwaite"}),
    ],
)
def test_a_side_halves_the_pvalues_of_the_other_remedies_in_fits_and_studies(method, keys):
    draw = {"z": "normal()", "x": "z + normal() / 2", "y": f"x + {SKEWED}"}
    dgp = {"n": 100, "draw": draw, "roles": LINEAR["roles"] | {"instruments": ["z"]}}
    method, sides = {"name": method, "targets": ["x"], **keys}, ["two_sided", "greater", "less"]
    roles = dgp["roles"] | {"linear": "x", "h0": {"x": 0.6}}
    both, greater, less = (simlab.fit(simlab.sample(dgp), method | {"side": x}, **roles) for x in sides)
    assert_allclose(pvalues(greater), pvalues(both) / 2)
    assert_allclose(pvalues(less), 1 - pvalues(both) / 2)
    assert both.estimates.ci_low[0] < greater.estimates.ci_low[0] < greater.estimates.estimate[0]

    summary = study(dgp, method, 40, {"levels": [0.2, 0.4]}, {"method.side": sides}).summary
    rates = summary.set_index(["statistic", "method.side"]).value
    one_sided = rates["reject_0.2", "greater"] + rates["reject_0.2", "less"]
    assert one_sided == pytest.approx(rates["reject_0.4", "two_sided"])


@pytest.mark.parametrize("null", [0.3, 1.7])
def test_each_bootstrap_draw_lies_on_one_side(null):
    keys = {"tests": [*DRAWN, "wild"], "bootstrap": {"draws": 99}, "wild": {"draws": 99}}
    greater, less = (pvalues(fit(side, null=null, **keys))[keys["tests"]] for side in ("greater", "less"))
    assert_allclose(greater + less, 1.01)
    assert ((greater if null < 1 else less) < 0.2).all()


def test_few_clusters_have_one_pattern_of_signs_that_reaches_the_statistic():
    five = CLUSTERED | {"draw": CLUSTERED["draw"] | {"g": "groups(count=5)", "y": "x + 0.1 * normal()"}}
    assert pvalues(fit("greater", five, 0, tests=["wild_cluster"]))["wild_cluster"] == 1 / 32
    assert np.isnan(pvalues(fit("two_sided", five, 0, tests=["wild_cluster"]))["wild_cluster"])


@pytest.mark.parametrize("side", ["greater", "less"])
@pytest.mark.parametrize("test", ["wald", "sqlr", "bootstrap_t", "bootstrap_sqlr"])
def test_size_and_coverage_add_up_to_one_even_if_the_estimate_is_rejected(test, side):
    keys = {"side": side, "level": 0.55, "tests": [test], "sieve.dim": 3}
    if "bootstrap" in test:
        keys["bootstrap.draws"] = 19
    found = study(
        endogenous(), "sieve_iv", 80, {f"method.{key}": x for key, x in keys.items()} | {"levels": [0.45]}
    )
    assert measured(found, "reject_0.45").value + measured(found, "coverage_0.55").value == pytest.approx(1)
    assert "length_0.55" not in set(found.summary.statistic)
    if "bootstrap" in test:
        low, estimate, high = (found.replications()[f"functional/{x}"] for x in ("low", "estimate", "high"))
        assert ((estimate < low) | (high < estimate)).any()


def test_power_lies_on_the_side_of_the_alternative():
    sweep = {"method.side": ["two_sided", "greater", "less"], "alternative": [-0.5, 0, 0.5]}
    summary = study(LINEAR, "ols", 400, sweep=sweep).summary.query("target == 'x'")
    for statistic in ("reject_0.05", "adjusted_power_0.05"):
        rates = summary[summary.statistic == statistic].set_index(["alternative", "method.side"]).value
        assert rates[0.5, "less"] < 0.01 < rates[0.5, "two_sided"] < rates[0.5, "greater"]
        assert rates[-0.5, "greater"] < 0.01 < rates[-0.5, "two_sided"] < rates[-0.5, "less"]
    assert_allclose(rates[0], 0.05)


@pytest.mark.parametrize(("side", "weights"), [("greater", "gaussian"), ("less", "mammen")])
def test_a_one_sided_band_spends_its_level_on_one_side(side, weights):
    bands = {"bands": "uniform", "points": 9, "draws": 199, "weights": weights}
    found = run(regression(), "sieve_ls", {"side": side, "level": 0.8, "sieve.dim": 3, "curve": bands}, 1000)
    assert_rate(found, "uniform_coverage_0.8", 0.8, "h")
    assert_rate(found, "pointwise_coverage_0.8", 0.8, "h")


@pytest.mark.parametrize(("method", "test"), [("sieve_iv", "bootstrap_t"), ("sieve_quantile_iv", "sqlr")])
def test_an_inverted_band_is_open_on_one_side(method, test):
    keys = {"side": "less", "intervals": test, "sieve.dim": 3, "functional.at": 0}
    keys["curve"] = {"bands": "pointwise", "points": 3, "over": [-0.5, 0.5]}
    row = run(endogenous(), method, keys).replications().iloc[0]
    assert (curve(row, "h/curve_low") == -np.inf).all()
    assert curve(row, "h/curve_high")[1] == pytest.approx(
        row["functional/high"], abs=0.2 * row["functional/se"]
    )


def test_a_fitted_curve_has_lower_bounds():
    settings = {"method.side": "greater", "method.sieve.dim": 3}
    fitted = simlab.fit(simlab.sample(regression()), settings=settings, outcome="y", nonparametric="x")
    found = fitted.curve
    assert np.isinf(found[["ci_high", "band_high"]]).all(axis=None)
    assert_allclose(found.ci_low, found.estimate - stats.norm.ppf(0.95) * found.se)
    assert (found.band_low < found.ci_low).all()


def slope(sample):
    return {"x": (sample["x"] @ sample["y"] / (sample["x"] @ sample["x"]), 0.3)}


@pytest.mark.parametrize(("dgp", "method"), [(LINEAR, slope), ("chen_liao_2015", None)])
def test_a_users_estimator_and_two_steps_take_a_side(dgp, method):
    found = study(dgp, method, 10, {"alternative": 100}, {"method.side": ["greater", "less"]})
    rates = found.summary.query(
        "statistic == 'reject_0.05' and target not in ('joint', 'overidentification')"
    )
    assert set(zip(rates["method.side"], rates.value, strict=True)) == {("greater", 1), ("less", 0)}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"joint": ["functional"]}, "no meaning for method.joint"),
        ({"shape_tests": ["linearity"]}, "no meaning for linearity"),
        ({"level": 0.5}, "method.level above 0.5"),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(simlab.SimlabError, match=message):
        run(regression(), "sieve_ls", {"side": "less"} | keys)
