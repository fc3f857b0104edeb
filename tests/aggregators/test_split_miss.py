"""The split of a miss in coverage, on replications whose faults are known by construction."""

import numpy as np
import pytest
from scipy import stats

from simlab.aggregators.causes import split_miss
from simlab.aggregators.replications import Target
from simlab.runner.records import Record

REPS = 20_000
Z = stats.norm.ppf(0.975)
NORMAL = np.random.default_rng(0).standard_normal(REPS)
NOISY_SE = np.sqrt(np.random.default_rng(1).chisquare(3, REPS) / 3)


def target(estimate, **fields):
    record = Record({"method": {}, "h0": {}}, "", {"b": 0.0}, {"b": 0.0}, ["wald"], {})
    fields = {name: np.broadcast_to(values, estimate.shape) for name, values in fields.items()}
    return Target("b", {"estimate": estimate, **fields}, np.ones(len(estimate), bool), record)


def loss(bias=0.0, sd=1.0):
    return 0.95 - stats.norm.cdf(Z, bias, sd) + stats.norm.cdf(-Z, bias, sd)


@pytest.mark.parametrize(
    ("replications", "pseudo_true", "part", "expected", "cause"),
    [
        (target(NORMAL + 1.5, se=1.0), (1.5, 0), "sieve bias", loss(1.5), "sieve bias"),
        (target(NORMAL + 1.5, se=1.0), (0, 0), "finite-sample bias", loss(1.5), "finite-sample bias"),
        (target(NORMAL + 1.5, se=1.0), None, "bias", loss(1.5), "bias"),
        (target(NORMAL, se=0.5), None, "standard error", loss(sd=2), "a standard error that is too small"),
        (target(NORMAL, se=2.0), None, "standard error", loss(sd=0.5), "a standard error that is too large"),
        (
            target(NORMAL, low=NORMAL - Z / 2, high=NORMAL + Z / 2),
            None,
            "standard error",
            loss(sd=2),
            "a standard error that is too small",
        ),
        (
            target(NORMAL + 1, low=NORMAL + 1 - 1.6449, high=np.inf),
            None,
            "bias",
            0.95 - stats.norm.cdf(0.6449),
            "bias",
        ),
    ],
)
def test_a_single_fault_gets_the_whole_miss(replications, pseudo_true, part, expected, cause):
    miss = split_miss(replications, pseudo_true)
    assert miss.cause == cause
    assert sum(part.value for part in miss.parts.values()) == pytest.approx(0.95 - miss.coverage.value)
    for name, measure in miss.parts.items():
        assert abs(measure.value - (expected if name == part else 0)) < 4 * measure.mcse + 1e-4


def test_heavy_tails_are_non_normality():
    heavy = np.where(np.arange(REPS) % 10, 0.9 * NORMAL, 20 * NORMAL)
    assert split_miss(target(heavy, se=1.0)).cause == "non-normality"


def test_a_right_t_law_leaves_nothing_to_explain():
    miss = split_miss(target(NORMAL, se=NOISY_SE, terms=3.0))
    assert all(abs(part.value) < 4 * part.mcse + 1e-4 for part in miss.parts.values())


def test_a_right_fixed_b_law_leaves_nothing_to_explain():
    """Bartlett's variance with the bandwidth n is twice the mean square of the partial sums, over n."""
    samples = np.random.default_rng(3).standard_normal((REPS, 200))
    sums = (samples - samples.mean(-1, keepdims=True)).cumsum(-1)
    replications = target(samples.mean(-1), se=np.sqrt(2 * (sums**2).mean(-1)) / 200, terms=1.5)
    replications.record.config["method"] |= {"critical": "fixed_b", "kernel": {"kind": "bartlett"}}
    miss = split_miss(replications)
    assert all(abs(part.value) < 4 * part.mcse + 1e-4 for part in miss.parts.values())


def test_the_larger_of_two_biases_is_named():
    replications = target(NORMAL + 1.8, se=1.0)
    assert split_miss(replications, (0.6, 0)).cause == "finite-sample bias"
    assert split_miss(replications, (1.2, 0)).cause == "sieve bias"


def test_the_errors_of_the_parts_match_their_spread():
    samples = np.random.default_rng(2).normal(1.5, 1.3, (150, 1000))
    misses = [split_miss(target(sample, se=1.0), (1.0, 0)) for sample in samples]
    for name in misses[0].parts:
        spread = np.std([miss.parts[name].value for miss in misses])
        assert np.mean([miss.parts[name].mcse for miss in misses]) == pytest.approx(spread, rel=0.25)


def test_there_is_no_split_without_enough_intervals():
    assert split_miss(target(NORMAL)) is None
    assert split_miss(target(NORMAL[:5], se=1.0)) is None
