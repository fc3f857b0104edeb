"""Rates of convergence and requirements for power, on a normal mean, where both are known."""

import numpy as np
import pytest
from scipy import stats

from tests.helpers import study

MEAN = {
    "params": {"mu": 0},
    "draw": {"y": "normal(mu)"},
    "roles": {"parameters": {"b": "mu"}},
}
NONCENTRALITY = stats.norm.ppf(0.975) + stats.norm.ppf(0.8)


def known_variance(sample):
    return sample["y"].mean(), len(sample["y"]) ** -0.5


def assert_calibrated(values, errors, exact):
    """Over 40 seeds, whose sd is itself known to 11%."""
    assert len(values) == 40
    assert abs(values.mean() - exact) < 3.5 * values.sem()
    assert errors.mean() == pytest.approx(values.std(), rel=0.35)


@pytest.fixture(scope="module")
def seeds():
    """A sample of 16 starts with that of 12, so errors that took cells as independent would be far too large."""
    sweep = {"seed": range(40), "dgp.n": [12, 16]}
    return study(MEAN, known_variance, 150, {"alternative": NONCENTRALITY / 14**0.5}, sweep)


@pytest.mark.slow
def test_the_rate_and_its_error(seeds):
    rates = seeds.convergence.query("statistic == 'rmse'")
    assert_calibrated(rates.rate, rates.mcse, -0.5)
    first = seeds.summary.query("statistic == 'rmse' and seed == 0")
    assert rates.rate.iloc[0] == pytest.approx(np.polyfit(np.log([12, 16]), np.log(first.value), 1)[0])
    assert rates.mcse.iloc[0] < 0.7 * np.hypot(*(first.mcse / first.value)) / np.log(16 / 12)


@pytest.mark.slow
def test_the_sample_size_for_a_power_and_its_error():
    sweep = {"seed": range(40), "dgp.n": [8, 22]}
    required = study(MEAN, known_variance, 150, {"alternative": NONCENTRALITY / 14**0.5}, sweep).required
    assert_calibrated(required.value, required.mcse, 14)


def test_the_alternative_for_a_power_on_both_sides_and_what_cannot_be_told():
    settings = {"dgp.n": 25, "h0.b": 1, "table.power": [0.8, 0.995]}
    results = study(MEAN, known_variance, 2000, settings, {"dgp.params.mu": [0.3, 0.6, 1, 1.7, 3]})
    required = results.required.query("statistic == 'reject_0.05'")
    reached = required.query("power == 0.8")
    assert (abs(reached.value - (1 + np.array([1, -1]) * NONCENTRALITY / 5)) < 3.5 * reached.mcse).all()
    unknown = required.query("power == 0.995")
    assert unknown.note.tolist() == ["between 1.7 and 3; add a value there", "not reached by 0.3"]
    assert unknown.value.isna().all()
    assert results.required.query("statistic == 'adjusted_power_0.05'").value.count() == 2
    assert "required" in results.tables


def test_only_a_sweep_over_n_has_rates():
    cells = [{"dgp.n": 50, "method.sieve.dim": 3}, {"dgp.n": 200, "method.sieve.dim": 4}]
    results = study("npiv", reps=5, cells=cells)
    assert set(results.convergence.statistic) == {"rmse", "mad", "imse", "sup_error"}
    assert [axes.get_xscale() for axes in results.figures["convergence"].axes] == ["log"] * 3
    assert study(None, reps=5, sweep={"dgp": ["npiv", "partially_linear_arx"]}).convergence.empty
