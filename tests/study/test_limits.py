"""What a method converges to at a fixed dimension: against closed forms, against simulation, and in the store."""

from math import hypot, pi, sqrt

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simlab
from tests.helpers import measured, study

N = 400
LIMITS = ["sieve_bias", "asymptotic_sd", "pseudo_coverage_0.95", "ill_posedness"]
AT_ZERO = {"method.sieve.dim": 2, "method.functional.at": 0}
SLOPE = AT_ZERO | {"method.functional.kind": "derivative"}
MISFIT = 4 / 45  # the variance of x^2 on [-1, 1], none of which a line fits


def regression(h="x**2", x="uniform(-1, 1)", error="normal()", draw=None, roles=None, **keys):
    return {
        "n": N,
        "functions": {"h": h},
        "draw": {**(draw or {}), "x": x, "y": f"h(x) + {error}"},
        "roles": {"outcome": "y", "nonparametric": {"x": "h"}, **(roles or {})},
        **keys,
    }


def gaussian_iv(h="x**2", rho=0.8):
    x = f"({rho}) * w + sqrt(1 - ({rho})**2) * normal()"
    return regression(h, x, draw={"w": "normal()"}, roles={"instruments": ["w"]})


def explained(dgp, method="sieve_ls", settings=AT_ZERO, reps=2, **options):
    return study(dgp, method, reps, {"method.curve.points": 0} | settings, explain=True, **options)


def assert_limit(results, statistic, expected, most_error, target="functional"):
    """The value is within its stated error, and that error is small."""
    row = measured(results, statistic, target)
    assert abs(row.value - expected) <= 4 * row.mcse + 1e-6 * abs(expected) + 1e-12, row
    assert row.mcse <= most_error, row


def limits_of(results):
    return results.summary[results.summary.statistic.isin(LIMITS)].reset_index(drop=True)


# Closed forms


@pytest.mark.parametrize("unit", [1, 1e6])
def test_least_squares(unit):
    results = explained(regression(f"{unit} * x**2", error=f"{unit} * (exponential() - 1)"))
    assert_limit(results, "sieve_bias", unit / 3, unit * 1e-3)
    assert_limit(results, "asymptotic_sd", unit * sqrt((1 + MISFIT) / N), unit * 1e-4)
    assert "ill_posedness" not in set(results.summary.statistic)


def test_an_average_has_the_noise_of_averaging():
    results = explained(regression(), settings={"method.sieve.dim": 3, "method.functional.kind": "average"})
    assert_limit(results, "sieve_bias", 0, 1e-3)
    assert_limit(results, "asymptotic_sd", sqrt((1 + MISFIT) / N), 1e-4)


def test_ill_posedness_of_normal_variables_is_a_power_of_their_correlation():
    results = explained(gaussian_iv(), "sieve_iv", {"method.sieve.dim": 3, "method.instrument_sieve.dim": 4})
    assert_limit(results, "ill_posedness", 0.8**-2, 0.01, "sieve")
    assert_limit(results, "sieve_bias", 0, 1e-3)


def test_an_iv_line_that_cannot_meet_its_moments_has_the_noise_of_its_first_stage():
    rho, rest = 0.8, 1 - 0.8**2
    variance = (10 * rho**4 + 22 * rho**2 * rest + 2 * rest**2 + 1) / rho**2
    results = explained(gaussian_iv(), "sieve_iv", SLOPE | {"method.instrument_sieve.dim": 3})
    assert_limit(results, "asymptotic_sd", sqrt(variance / N), 2e-3)


@pytest.mark.parametrize("quantile", [0.5, 0.2])
def test_the_quantile_methods(quantile):
    sd = sqrt(quantile * (1 - quantile) / N) / stats.norm.pdf(stats.norm.ppf(quantile))
    settings = SLOPE | {"method.quantile": quantile}
    results = explained(regression("x", "normal()"), "sieve_quantile", settings)
    assert_limit(results, "sieve_bias", 0, 2e-3)
    assert_limit(results, "asymptotic_sd", sd, 0.015 * sd)
    results = explained(gaussian_iv("x"), "sieve_quantile_iv", settings | {"method.instrument_sieve.dim": 2})
    assert_limit(results, "asymptotic_sd", sd / 0.8, 0.02 * sd)
    assert_limit(results, "ill_posedness", 1 / 0.8, 1e-3, "sieve")


def test_a_constant_median_is_that_of_the_outcome():
    results = explained(
        regression(error="uniform(-0.1, 0.1)"), "sieve_quantile", AT_ZERO | {"method.sieve.dim": 1}
    )
    outcome = np.add.outer(((np.arange(2000) + 0.5) / 2000) ** 2, np.linspace(-0.0999, 0.0999, 1000))
    assert measured(results, "sieve_bias").value == pytest.approx(np.median(outcome), abs=2e-4)


def test_a_penalty_keeps_its_weight_at_each_n():
    keys = {"method.penalty": "20 / n", "method.roughness": {"orders": [1], "over": [-1, 1]}}
    summary = explained(regression("x"), settings=SLOPE | keys, sweep={"dgp.n": [100, 400]}).summary
    biases = summary[summary.statistic == "sieve_bias"].value
    assert list(biases) == pytest.approx([1 / (1 + 6 * 20 / n) - 1 for n in (100, 400)], abs=1e-3)


def test_a_dgp_that_moves_with_n_is_held_at_each_n():
    summary = explained(regression("30 * x**2 / sqrt(n)"), sweep={"dgp.n": [100, 400]}).summary
    assert list(summary[summary.statistic == "sieve_bias"].value) == pytest.approx([1, 0.5], abs=1e-3)


def python_dgp(rng, n):
    x = rng.uniform(-1, 1, n)
    return {"x": x, "y": x**2 + rng.normal(size=n) + np.repeat(rng.normal(size=n // 8), 8)}


@pytest.mark.parametrize(
    ("dgp", "variance", "most_error"),
    [
        (regression(error="normal() + normal(by=g)", draw={"g": "groups(size=8)"}), 9 + MISFIT, 0.01),
        (regression(error="ar1(0.6)"), 4 + MISFIT, 0.015),
        (regression(error="u", draw={"u": "0.6 * lag(u) + normal(sd=0.8)"}), 4 + MISFIT, 0.015),
        (regression("9 * x**2", x="(2 * index() - 1) / n - 1"), 1, 0.005),  # whose misfit is no noise
        (regression() | {"draw": python_dgp}, 9 + MISFIT, 0.035),
    ],
)
def test_dependent_rows_whatever_the_variance_of_the_method(dgp, variance, most_error):
    results = explained(dgp, settings=AT_ZERO | {"method.variance": "robust"})
    sd = sqrt(variance / N)
    assert_limit(results, "asymptotic_sd", sd, most_error * sd)
    assert_limit(results, "sieve_bias", 3 if variance == 1 else 1 / 3, 0.06 * sd)


def test_linear_methods():
    dgp = {
        "n": N,
        "draw": {"w": "normal()", "u": "normal()", "x": "w + u", "y": "x + u"},
        "roles": {"outcome": "y", "linear": {"x": 1}, "instruments": ["w"]},
    }
    results = study(dgp, "ols", 100, explain=True)
    assert_limit(results, "sieve_bias", 0.5, 1e-3, "x")
    assert str(results).endswith("Try method=tsls.")
    results = study(dgp, "tsls", explain=True)
    assert_limit(results, "asymptotic_sd", sqrt(1 / N), 1e-4, "x")
    assert_limit(results, "ill_posedness", sqrt(2), 1e-3, "x")


@pytest.mark.parametrize("unit", [1, 1e-5])
def test_a_skewed_regressor_with_a_control(unit):
    """A line leaves twice Laguerre's second polynomial of x^2. Its variance is 4, or 116 if weighted by (x - 1)^2."""
    draw = {"e": "exponential()", "z": "1000 * (e + uniform(0, sqrt(12)))"}
    dgp = regression(f"(x / {unit})**2", f"{unit} * e", "z + chi2(2) / 2 - 1", draw, {"linear": {"z": 1}})
    results = explained(dgp, settings=SLOPE | {"method.functional.at": unit})
    assert_limit(results, "sieve_bias", 2 / unit, 0.01 / unit)
    assert_limit(results, "asymptotic_sd", sqrt((116 + 1 + 5) / N) / unit, 0.02 / unit)
    assert_limit(results, "sieve_bias", 0, 1e-5, "z")
    assert_limit(results, "asymptotic_sd", sqrt(5 / N) / 1000, 1e-6, "z")


def linear(draw, roles=None, **keys):
    return {"n": N, "draw": draw, "roles": {"outcome": "y", "linear": {"x": 1}, **(roles or {})}, **keys}


def test_ill_posedness_holds_the_controls_fixed():
    draw = {"c": "normal()", "v": "exponential()", "w": "1e6 * (v + c)", "u": "normal()"}
    draw |= {"x": "v + 5 * c + 2 * u", "y": "x + u"}
    dgp = linear(draw, {"linear": {"x": 1, "c": 0}, "instruments": ["w", "c"]})
    results = study(dgp, "tsls", explain=True)
    assert_limit(results, "ill_posedness", sqrt(5), 5e-3, "x")
    assert_limit(results, "asymptotic_sd", sqrt(1 / N), 2e-4, "x")


@pytest.mark.parametrize(
    ("method", "bias", "spread"), [("sieve_quantile", 0.5, 0.5), ("sieve_quantile_iv", 0, 1)]
)
def test_linear_quantiles(method, bias, spread):
    draw = {"w": "normal()", "u": "normal()", "x": "w + u", "y": "x + u"}
    results = study(linear(draw, {"instruments": ["w"]}), method, explain=True)
    assert_limit(results, "sieve_bias", bias, 1e-3, "x")
    assert_limit(results, "asymptotic_sd", spread * sqrt(pi / 2 / N), 1e-3, "x")


def test_a_piecewise_constant_is_the_mean_of_its_cell():
    sieve = {"kind": "piecewise", "degree": 0, "dim": 2, "support": [-1, 1]}
    results = explained(regression(), settings={"method.sieve": sieve, "method.functional.at": 0.5})
    assert_limit(results, "sieve_bias", 1 / 3 - 1 / 4, 1e-3)
    assert_limit(results, "asymptotic_sd", sqrt(2 * (1 + MISFIT) / N), 1e-4)


@pytest.mark.parametrize("correction", ["higher_order", "least_squares"])
def test_a_corrected_line_has_the_limits_of_a_parabola(correction):
    keys = {"method.sieve": {"kind": "spline", "degree": 1, "dim": 2}, "method.bias_correction": correction}
    keys |= {"method.instrument_sieve.dim": 4, "method.functional.at": 0}
    dgp = regression(x="w", draw={"w": "uniform(-1, 1)"}, roles={"instruments": ["w"]})
    results = explained(dgp, "sieve_iv", keys)
    assert_limit(results, "sieve_bias", 0, 1e-3)
    assert_limit(results, "asymptotic_sd", sqrt(9 / 4 / N), 1e-3)
    assert_limit(results, "ill_posedness", 1, 1e-3, "sieve")


@pytest.mark.parametrize(("share", "weight"), [(1, "v**2"), (0.5, "v**2 * bernoulli(0.5)")])
def test_weights(share, weight):
    dgp = regression(x="v", draw={"v": "uniform(-1, 1)", "p": weight}, roles={"weights": "p"})
    results = explained(dgp)
    assert_limit(results, "sieve_bias", 3 / 5, 1e-3)
    assert_limit(results, "asymptotic_sd", 3 * sqrt((1 / 9 - 6 / 35 + 9 / 125 + 1 / 5) / share / N), 2e-4)


@pytest.mark.parametrize(("absorb", "df", "most_error"), [("i", 300, 0.006), (["i", "t"], 297, 0.03)])
def test_each_sample_has_its_own_absorbed_effects(absorb, df, most_error):
    draw = {"i": "groups(size=4)", "t": "index(by=i)", "a": "normal(by=i)", "x": "a + normal()"}
    results = study(linear(draw | {"y": "x + 3 * a + normal()"}, {"absorb": absorb}), "ols", explain=True)
    assert_limit(results, "sieve_bias", 0, 3e-3, "x")
    assert_limit(results, "asymptotic_sd", df**-0.5, most_error * df**-0.5, "x")


def test_two_way_clusters():
    draw = {"i": "groups(size=20)", "t": "index(by=i)"}
    dgp = regression(error="normal(by=i) + normal(by=t)", draw=draw, roles={"cluster": ["i", "t"]})
    assert_limit(explained(dgp), "asymptotic_sd", sqrt((40 + MISFIT) / N), 0.01)


def test_the_bias_is_measured_from_a_named_estimand():
    dgp = regression(estimands={"functional": "E(x**2) + 0.25"})
    results = explained(dgp, settings={"method.sieve.dim": 3, "method.functional.kind": "average"})
    assert_limit(results, "sieve_bias", -0.25, 1e-3)


def test_pseudo_coverage_of_an_error_that_is_too_small():
    dgp = linear({"x": "normal()", "y": "x + x * normal()"}, n=1000)
    results = study(dgp, "ols", 1000, {"method.variance": "classical"}, explain=True)
    assert_limit(results, "pseudo_coverage_0.95", 2 * stats.norm.cdf(1.96 / sqrt(3)) - 1, 0.015, "x")


def test_the_error_of_the_census_enters_that_of_pseudo_coverage():
    """One-sided intervals cover more the higher the value is, by the normal density for each standard deviation."""
    dgp = regression(error="ar1(0.3)", n=50)
    results = explained(dgp, settings=AT_ZERO | {"method.side": "greater", "method.level": 0.6}, reps=4000)
    row = measured(results, "pseudo_coverage_0.6")
    shift = measured(results, "sieve_bias").mcse / measured(results, "sd").value
    of_census = sqrt(row.mcse**2 - row.value * (1 - row.value) / 4000)
    assert of_census == pytest.approx(stats.norm.pdf(0.25) * shift, rel=0.5)


# Simulation


def assert_sd_is_simulated(results, target="functional"):
    limit, simulated = measured(results, "asymptotic_sd", target), measured(results, "sd", target)
    assert abs(limit.value - simulated.value) < 3.5 * hypot(limit.mcse, simulated.mcse)


def test_a_world_that_draws_whole_clusters():
    rng = np.random.default_rng(0)
    x, error = np.repeat(rng.normal(size=(2, 80)), 5, -1) + 0.3 * rng.normal(size=(2, N))
    frame = pd.DataFrame({"x": x, "y": x + error, "g": np.arange(N) // 5})
    fitted = simlab.fit(frame, outcome="y", linear="x", cluster="g")
    assert_sd_is_simulated(fitted.check(reps=600, explain=True, jobs=1, progress=False), "x")


@pytest.mark.parametrize("replace", [True, False])
def test_resampled_rows(replace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(np.random.default_rng(0).normal(size=(500, 2)), columns=["v", "u"]).to_csv("rows.csv")
    resample = {"file": "rows.csv", "columns": ["v", "u"], "replace": replace}
    dgp = regression(x="tanh(v)", error="u", resample=resample)
    assert_sd_is_simulated(explained(dgp, reps=600))


def test_knots_at_quantiles_add_their_noise():
    spline = {"method.sieve": {"kind": "spline", "degree": 1, "dim": 3, "knots": "quantile"}}
    dgp = regression("x**2", error="normal(sd=0.05)", n=2000)
    results = explained(dgp, settings=spline | {"method.functional.at": 0.3}, reps=1000)
    assert_sd_is_simulated(results)
    assert measured(results, "asymptotic_sd").value > 1.3 * measured(results, "mean_se").value


def test_quantile_iv_that_cannot_meet_its_moments_has_the_noise_of_its_first_stage():
    dgp = gaussian_iv("0.7 * x**2") | {"n": 1500}
    results = explained(dgp, "sieve_quantile_iv", SLOPE, reps=400)
    assert_sd_is_simulated(results)
    assert measured(results, "asymptotic_sd").value > 1.3 * measured(results, "mean_se").value


def test_even_knots_of_an_unbounded_variable_stay_where_samples_have_them():
    spline = {"method.sieve": {"kind": "spline", "dim": 7}, "method.functional.at": 0.8}
    results = explained(regression(f"sin({2 * pi / 3} * x)", "normal()"), settings=spline, reps=400)
    limit, simulated = measured(results, "sieve_bias"), measured(results, "median_bias")
    assert abs(limit.value - simulated.value) < 0.5 * measured(results, "sd").value


def test_intervals_cover_the_pseudo_true_value():
    results = explained(regression(), reps=500)
    replications = results.replications(0)
    distance = (replications["functional/estimate"] - measured(results, "sieve_bias").value).abs()
    share = (distance <= stats.norm.ppf(0.975) * replications["functional/se"]).mean()
    assert measured(results, "pseudo_coverage_0.95").value == pytest.approx(share)
    assert share == pytest.approx(0.95, abs=0.035)
    assert measured(results, "coverage_0.95").value < 0.05


# Where there is none


@pytest.mark.parametrize(
    ("dgp", "method", "settings", "reason"),
    [
        (regression(), "sieve_ls", {"method.sieve.dim": "bic"}, "the data choose the dimension"),
        (regression(), "sieve_ls", {"method.sieve.dim": "bic + 2"}, "the data choose the dimension"),
        (regression(), "sieve_ls", {"method.sieve.dim": "fit"}, "the data choose the dimension"),
        (
            regression(),
            "sieve_ls",
            {"method.shape": "convex", "method.sieve.kind": "spline"},
            "does not serve method.shape",
        ),
        (regression(), lambda sample: {"a": sample["y"].mean()}, {}, "and not python"),
        (regression(error="student_t(1)"), "sieve_ls", AT_ZERO, "does not settle"),
        (regression(x="lag(x) + normal()"), "sieve_ls", AT_ZERO, "not stationary"),
        (gaussian_iv(rho=0), "sieve_iv", AT_ZERO, "too weak"),
    ],
)
def test_a_cell_without_a_limit_says_why(dgp, method, settings, reason, caplog):
    results = study(dgp, method, settings=settings, explain=True)
    assert limits_of(results).empty
    assert reason in caplog.text


# The key and the store

SWEEP = {"method.sieve.dim": [2, 3]}


def test_it_is_on_where_a_dimension_varies_or_a_table_needs_it(caplog):
    assert len(limits_of(study(regression(), sweep=SWEEP))) == 6
    assert limits_of(study(regression(), sweep=SWEEP, explain=False)).empty
    assert limits_of(study(regression(), sweep={"dgp.n": [50, 60]})).empty
    table = {"table.statistics": ["sieve_bias"]}
    assert len(limits_of(study(regression(), settings=table))) == 3
    with pytest.raises(simlab.SimlabError, match="needs explain=true"):
        study(regression(), settings=table, explain=False)
    assert len(limits_of(study(regression(), sweep={"method.sieve.dim": [3, "bic"]}))) == 3
    assert "sieve_bias" not in caplog.text


def test_a_finished_store_gains_and_keeps_them(tmp_path, monkeypatch):
    def run(**options):
        return study(regression(), out=tmp_path, figures=False, **options)

    before = run(reps=30).summary
    chunks = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.parquet")}
    after = run(reps=30, explain=True).summary
    assert {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.parquet")} == chunks
    assert after[~after.statistic.isin(LIMITS)].reset_index(drop=True).equals(before)
    assert len(after) == len(before) + 3
    assert simlab.load(tmp_path).summary.equals(after)

    monkeypatch.setattr("simlab.study.limits._run_on", None)  # so no census can be taken again
    assert len(limits_of(run(reps=40))) == 3


def test_a_merge_keeps_what_any_shard_found(tmp_path):
    for shard, asked in ((1, False), (2, True)):
        study(regression(), reps=30, shard=f"{shard}/2", out=tmp_path / str(shard), explain=asked)
    merged = simlab.merge(tmp_path / "1", tmp_path / "2", out=tmp_path / "all", figures=False)
    assert merged.summary.equals(study(regression(), reps=30, explain=True).summary)


def test_the_limits_depend_on_neither_the_seed_nor_the_sweep():
    alone = explained(gaussian_iv(), "sieve_iv", {"method.sieve.dim": 3}, seed=5)
    summary = study(gaussian_iv(), sweep={"method.sieve.dim": [2, 3, 4]}).summary
    (in_sweep,) = summary[summary.statistic == "asymptotic_sd"].value.iloc[[1]]
    assert measured(alone, "asymptotic_sd").value == in_sweep


def test_a_store_without_limits_says_how_to_get_them():
    with pytest.raises(simlab.SimlabError, match="again with explain=true"):
        study(regression()).table(statistics=["sieve_bias"])
