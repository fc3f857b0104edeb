"""What a method converges to at a fixed dimension: against closed forms, against simulation, and in the store."""

from math import hypot, pi, sqrt

import numpy as np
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


# Simulation


def test_knots_at_quantiles_add_their_noise():
    spline = {"method.sieve": {"kind": "spline", "degree": 1, "dim": 3, "knots": "quantile"}}
    dgp = regression("x**2", error="normal(sd=0.05)", n=2000)
    results = explained(dgp, settings=spline | {"method.functional.at": 0.3}, reps=1000)
    limit, simulated = measured(results, "asymptotic_sd"), measured(results, "sd")
    assert abs(limit.value - simulated.value) < 3.5 * hypot(limit.mcse, simulated.mcse)
    assert limit.value > 1.3 * measured(results, "mean_se").value


def test_quantile_iv_that_cannot_meet_its_moments_has_the_noise_of_its_first_stage():
    dgp = gaussian_iv("0.7 * x**2") | {"n": 1500}
    results = explained(dgp, "sieve_quantile_iv", SLOPE, reps=400)
    limit, simulated = measured(results, "asymptotic_sd"), measured(results, "sd")
    assert abs(limit.value - simulated.value) < 3.5 * hypot(limit.mcse, simulated.mcse)
    assert limit.value > 1.3 * measured(results, "mean_se").value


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
