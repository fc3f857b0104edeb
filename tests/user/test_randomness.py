"""Whichever generator the user's Python draws from, replications differ and can be repeated."""

# ruff: noqa: NPY002
import copy
import random

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simlab
from tests.user.helpers import draw, go, mean, values

HELD = np.random.default_rng(3)


def seeding(rng, n):
    np.random.seed(1)
    return np.random.normal(size=n)


SOURCES = {
    "numpy": lambda rng, n: np.random.normal(size=n),
    "random": lambda rng, n: [random.gauss(0, 1) for _ in range(n)],
    "scipy": lambda rng, n: stats.norm.rvs(size=n),
    "unseeded": lambda rng, n: np.random.default_rng().normal(size=n),
    "unseeded legacy": lambda rng, n: np.random.RandomState().normal(size=n),
    "held": lambda rng, n: HELD.normal(size=n),
    "rarely": lambda rng, n: np.random.normal(size=n) if rng.random() < 0.3 else rng.normal(size=n),
}


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("where", ["dgp", "estimator"])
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


# Each makes a generator from a seed, as scikit-learn does with random_state.
SEEDED = {
    "legacy": lambda seed, n: np.random.RandomState(seed).normal(size=n),
    "scipy": lambda seed, n: stats.norm.rvs(size=n, random_state=seed),
    "pandas": lambda seed, n: pd.Series(np.arange(1e3)).sample(n, random_state=seed),
    "copy": lambda seed, n: copy.deepcopy(np.random.default_rng(seed)).normal(size=n),
    "legacy copy": lambda seed, n: copy.deepcopy(np.random.RandomState(seed)).normal(size=n),
}


@pytest.mark.parametrize("source", SEEDED)
def test_a_generator_that_is_seeded_from_rng_draws_no_warning(source, caplog):
    def noise(rng, n):
        return SEEDED[source](int(rng.integers(2**31)), n)

    results = go(
        lambda s, rng: mean(s) + np.mean(noise(rng, 5)), lambda rng, n: {"y": noise(rng, n)}, {"dgp.n": 3}
    )
    assert results.replications()["mu/estimate"].nunique() == 8
    assert not caplog.text


@pytest.mark.parametrize("source", ["random", "unseeded"])
def test_a_seeded_generator_hides_no_other(source, caplog):
    go(lambda s: np.mean([SEEDED["legacy"](1, 5), SOURCES[source](None, 5)]))
    assert "8 of 8 replications warned" in caplog.text


@pytest.mark.parametrize("noise", [seeding, lambda rng, n: random.seed(1) or SOURCES["random"](rng, n)])
def test_a_dgp_that_seeds_itself_is_refused(noise):
    with pytest.raises(simlab.SimlabError, match="seeds a global generator, so all its samples are the same"):
        go(mean, lambda rng, n: {"y": noise(rng, n)})


def test_a_dgp_may_seed_the_global_generator_from_rng():
    def dgp(rng, n):
        np.random.seed(rng.integers(2**31))
        return {"y": np.random.normal(size=n)}

    assert go(mean, dgp).replications()["mu/estimate"].nunique() == 8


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
