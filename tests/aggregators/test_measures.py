"""The measures equal their formulas, and their Monte Carlo errors the spread between studies."""

import re
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from simlab.aggregators import measures
from simlab.aggregators.measures import adjusted_power, compute, statistics
from simlab.aggregators.replications import Replications
from simlab.runner.records import Record
from tests.helpers import ROOT, measured, study

GRID = {"arguments": ["x"], "points": [[0, 1, 2]], "weights": [0.5, 1, 0.5], "truth": [0, 0, 0]}


def target(rng, reps=400, shift=0.0, spread=1.2):
    """Estimates of zero that are N(0.3, spread^2), with standard errors near one."""
    record = Record({"method": {}}, "", {"a": 0.0}, {"a": shift}, ["wald"], {"a": GRID})
    columns = {"a/estimate": rng.normal(0.3, spread, reps), "a/se": rng.uniform(0.8, 1.2, reps)}
    columns |= {"a/curve": rng.normal(0.3, 1, (reps, 3)), "failure": np.full(reps, None)}
    return Replications(record, columns).targets["a"]


NAMES = statistics(target(np.random.default_rng(0)), [0.1])


def test_measures_equal_their_formulas():
    simulated = target(np.random.default_rng(0))
    x, se, curve, weights = simulated["estimate"], simulated["se"], simulated["curve"], GRID["weights"]
    expected = {
        "bias": x.mean(),
        "sd": x.std(ddof=1),
        "rmse": np.sqrt(np.mean(x**2)),
        "median_bias": np.median(x),
        "mad": np.median(abs(x)),
        "error_q0.1": np.quantile(x, 0.1),
        "mean_se": se.mean(),
        "sd_se": se.std(ddof=1),
        "sup_error": abs(curve).max(1).mean(),
        "se_over_sd": se.mean() / x.std(ddof=1),
        "median_variance_error": np.median(abs(se**2 / x.var(ddof=1) - 1)),
        "coverage_0.95": np.mean(abs(x / se) <= stats.norm.ppf(0.975)),
        "length_0.95": 2 * stats.norm.ppf(0.975) * se.mean(),
        "reject_0.1": np.mean(abs(x / se) > stats.norm.ppf(0.95)),
        "integrated_squared_bias": curve.mean(0) ** 2 @ weights,
        "imse": (curve**2).mean(0) @ weights,
    }
    assert {name: compute(simulated, name).value for name in expected} == pytest.approx(expected)


def assert_calibrated(measures):
    """The sd of 300 studies is itself known to 4%, and the errors are first-order approximations."""
    assert np.mean([x.mcse for x in measures]) == pytest.approx(np.std([x.value for x in measures]), rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("name", NAMES)
def test_monte_carlo_errors_equal_the_spread_between_studies(name):
    rng = np.random.default_rng(1)
    assert_calibrated([compute(target(rng), name) for _ in range(300)])


def test_errors_of_size_adjusted_power_and_of_paired_differences():
    powers, differences = [], []
    for seed in range(300):
        null, far = (target(np.random.default_rng(seed), 1000, shift) for shift in (0, -2))
        powers.append(adjusted_power(far, null, "reject_0.1"))
        differences.append(
            compute(target(np.random.default_rng(seed), 1000, spread=1.3), "rmse") - compute(null, "rmse")
        )
    assert_calibrated(powers)
    assert_calibrated(differences)


def test_the_error_of_a_true_value_is_added_and_cancels_between_methods():
    exact = target(np.random.default_rng(0))
    record = replace(exact.record, truth_errors={"a": 0.05}, config={"method": {}, "h0": {}})
    rough = replace(exact, record=record)
    assert compute(rough, "bias").mcse == pytest.approx(np.hypot(compute(exact, "bias").mcse, 0.05))
    assert compute(rough, "rmse").mcse > compute(exact, "rmse").mcse
    assert compute(rough, "sd").mcse == compute(exact, "sd").mcse
    assert (compute(rough, "bias") - compute(rough, "bias")).mcse == 0


def test_adjusted_power_at_the_null_shows_no_error_of_rounding():
    null = target(np.random.default_rng(0), 300)
    assert adjusted_power(null, null, "reject_0.05").mcse == 0


def test_size_adjustment_undoes_a_wrong_standard_error():
    dgp = {
        "n": 25,
        "params": {"mu": 0},
        "draw": {"y": "normal(mu)"},
        "roles": {"parameters": {"theta": "mu"}},
    }
    results = study(dgp, lambda s: (s["y"].mean(), 0.1), 2000, {"h0.theta": 0}, {"dgp.params.mu": [0, 0.4]})
    rows = results.summary.set_index(["dgp.params.mu", "statistic"])
    assert rows.value[0, "adjusted_power_0.05"] == 0.05
    exact = stats.norm.sf(1.96 - 2) + stats.norm.cdf(-1.96 - 2)
    assert abs(rows.value[0.4, "adjusted_power_0.05"] - exact) < 3.5 * rows.mcse[0.4, "adjusted_power_0.05"]
    assert rows.value[0.4, "reject_0.05"] > 0.8


def test_the_shares_of_a_chosen_dimension_are_reported():
    results = study("partially_linear_arx", reps=50, settings={"method.sieve.dim": "aic"})
    dims = results.replications()["sieve/dim"]
    assert measured(results, f"share_dim_{dims[0]:g}", "sieve").value == (dims == dims[0]).mean() < 1
    assert "dimension" in results.tables


def test_the_measure_of_the_architecture_page_appears_in_the_summary(monkeypatch):
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    code = re.search(r"^```python\n(@measure.*?)^```", page, re.S | re.M)[1]
    monkeypatch.setattr(measures, "MEASURES", dict(measures.MEASURES))
    exec(code, dict(vars(measures)))
    results = study("npiv", reps=10)
    errors = results.replications()["functional/estimate"]  # the true value is zero
    assert measured(results, "mean_absolute_error").value == pytest.approx(errors.abs().mean())
