"""Whichever generator the user's Python draws from, replications differ and can be repeated."""

# ruff: noqa: NPY002
import random

import numpy as np
import pytest
from scipy import stats

from tests.user.own import draw, go, mean, values

HELD = np.random.default_rng(3)


def seeding(rng, n):
    np.random.seed(1)
    return np.random.normal(size=n)


SOURCES = {
    "numpy": lambda rng, n: np.random.normal(size=n),
    "random": lambda rng, n: [random.gauss(0, 1) for _ in range(n)],
    "scipy": lambda rng, n: stats.norm.rvs(size=n),
    "unseeded": lambda rng, n: np.random.default_rng().normal(size=n),
    "held": lambda rng, n: HELD.normal(size=n),
    "rarely": lambda rng, n: np.random.normal(size=n) if rng.random() < 0.3 else rng.normal(size=n),
    "seeding": seeding,
}


@pytest.mark.parametrize(
    ("source", "where"),
    [
        (source, where)
        for source in SOURCES
        for where in ("dgp", "estimator")
        if where == "dgp" or source != "seeding"
    ],
)
def test_another_generator_is_seeded_and_warned_of(source, where, caplog):
    noise = SOURCES[source]
    if where == "dgp":
        arguments = mean, lambda rng, n: {"y": noise(rng, n)}
    else:
        arguments = lambda sample, rng: np.mean(noise(rng, 5)), draw
    np.random.seed(5)
    one, two = (go(*arguments, reps=12, jobs=jobs) for jobs in (1, 2))
    assert np.random.random() == np.random.RandomState(5).random()
    estimates = one.replications()["mu/estimate"]
    assert estimates.equals(two.replications()["mu/estimate"])
    assert estimates.nunique() == 12
    assert one.replay(0, 7)["mu/estimate"] == estimates[7]
    assert caplog.text.count("draw from") == 2


def test_an_estimator_that_seeds_the_global_generator_spoils_no_sample(caplog):
    results = go(lambda s: mean(s) + 0 * seeding(None, 1)[0], lambda rng, n: {"y": np.random.normal(size=n)})
    assert results.replications()["mu/estimate"].nunique() == 8
    assert "the estimator uses or seeds a generator" in caplog.text


def test_a_dgp_that_ignores_rng_is_warned_of(caplog):
    go(mean, lambda rng, n: {"y": np.random.default_rng(1).normal(size=n)})
    assert "all samples are the same" in caplog.text


def test_rng_gives_the_streams_of_the_first_release(caplog):
    law = stats.t(5)
    assert values(go(mean)) == pytest.approx([-0.026877], abs=1e-6)
    heavy = go(mean, lambda rng, n: {"y": law.rvs(n, random_state=rng)})
    assert values(heavy) == pytest.approx([-0.046364], abs=1e-6)
    assert not caplog.text
