"""The wild bootstrap against refits in a plain loop, and the laws of its multipliers."""

from itertools import product

import numpy as np
import pytest
from numpy.testing import assert_allclose

from simlab import seeding
from simlab.core.numerics.multipliers import multipliers
from simlab.errors import SimlabError
from tests.core.test_variances import IV, SIEVE, fit, pvalue, regressors, sample

NULL = {"linear": ["x", "a"], "h0": {"x": 1.3, "a": 0.9}}


def wald(x, y, units, power, p):
    bread = np.linalg.inv(x.T @ x)
    coef, scores = bread @ x.T @ y, []
    for unit in set(units):
        own = units == unit
        values, vectors = np.linalg.eigh(np.eye(own.sum()) - x[own] @ bread @ x[own].T)
        scores.append(bread[:p] @ x[own].T @ (vectors / values**power) @ vectors.T @ (y - x @ coef)[own])
    gap = coef[:p] - [1.3, 0.9][:p]
    return gap @ np.linalg.solve(np.transpose(scores) @ scores, gap)


def reaching(s, units, draws, power, p):
    x, y = regressors(s), s.y.to_numpy()
    null = x[:, :p] @ [1.3, 0.9][:p]
    fitted = null + x[:, p:] @ np.linalg.lstsq(x[:, p:], y - null)[0]
    drawn = [wald(x, fitted + (y - fitted) * np.asarray(v)[units], units, power, p) for v in draws]
    return np.sum(np.array(drawn) > wald(x, y, units, power, p) - 1e-8)


@pytest.mark.parametrize(("correction", "power"), [("stata", 0), ("cr2", 0.5), ("cr3", 1)])
def test_few_clusters_take_every_pattern_of_signs(correction, power):
    s = sample().assign(g=np.unique(sample().g, return_inverse=True)[1] % 6)
    keys = {"variance": "cluster", "cluster__correction": correction, "joint": ["x", "a"]}
    ours = fit(None, s, NULL, tests=["wild_cluster"], **keys)
    for target, p in (("x", 1), ("joint", 2)):
        count = reaching(s, s.g.to_numpy(), product([1, -1], repeat=6), power, p)
        assert pvalue(ours, target, "wild_cluster") == count / 64


@pytest.mark.parametrize(
    ("variance", "power", "law"), [("hc1", 0, "rademacher"), ("hc3", 1, "mammen"), ("cluster", 0, "webb")]
)
def test_random_draws_equal_refits(variance, power, law):
    s, test = sample()[:40], "wild_cluster" if variance == "cluster" else "wild"
    ours = fit(None, s, NULL, variance=variance, tests=[test], **{test: {"draws": 49, "weights": law}})
    s = s.sort_values("a")
    units = np.unique(s.g, return_inverse=True)[1] if variance == "cluster" else np.arange(len(s))
    (rng,) = seeding.generators(0, seeding.METHOD, 0, 1)
    draws = np.vstack([*multipliers(law, rng, 49, units.max() + 1)])
    assert pvalue(ours, "x", test) == (1 + reaching(s, units, draws, power, 1)) / 50


@pytest.mark.parametrize(
    ("law", "third", "fourth"),
    [("rademacher", 0, 1), ("mammen", 1, 2), ("webb", 0, 7 / 6), ("gaussian", 0, 3)],
)
def test_the_multipliers_have_their_moments(law, third, fourth):
    v = np.vstack([*multipliers(law, np.random.default_rng(0), 1000, 203)])
    assert v.shape == (1000, 203)
    for order, moment in enumerate([0, 1, third, fourth], 1):
        assert abs((v**order).mean() - moment) <= 4 * (v**order).std() / np.sqrt(v.size)


def test_a_band_with_mammens_weights_equals_the_plain_sum():
    s = sample().sort_values("t")
    curve = fit(roles={"nonparametric": "t"}, sieve__dim=3, curve__weights="mammen").curve
    x = np.vander(s.t, 3)
    shares = np.vander(curve.x, 3) @ np.linalg.pinv(x) * (s.y - x @ np.linalg.lstsq(x, s.y)[0]).to_numpy()
    (rng,) = seeding.generators(0, seeding.METHOD, 0, 1)
    ratios = np.vstack([*multipliers("mammen", rng, 999, len(s))]) @ shares.T / np.linalg.norm(shares, axis=1)
    assert_allclose((curve.band_high - curve.estimate) / curve.se, np.sort(np.abs(ratios).max(1))[949])


def test_the_classical_test_of_spare_instruments_is_sargans():
    s, ours = sample(), fit(roles=IV, variance="classical", tests=["overidentification"])
    e, z = s.y - regressors(s) @ ours.estimates.estimate, np.c_[s.z, s.w, regressors(s)[:, 1:]]
    sargan = len(s) * e @ z @ np.linalg.lstsq(z, e)[0] / (e @ e)
    assert ours.tests.set_index("test").statistic["j"] == pytest.approx(sargan)


@pytest.mark.parametrize(
    ("roles", "keys", "message"),
    [
        (IV, {}, "without instruments"),
        (SIEVE, {"ridge": 0.1}, "a penalty"),
        (SIEVE, {"functional__kind": "quadratic"}, "linear in"),
        (None, {"variance": "classical"}, "squared residuals"),
        (None, {"variance": "cluster"}, "wild_cluster"),
        (None, {"tests": ["wild_cluster"]}, "needs clusters"),
        (SIEVE, {"tests": ["wald"], "variance": "kernel", "curve__weights": "mammen"}, "squared residuals"),
    ],
)
def test_what_the_multipliers_cannot_do_is_refused(roles, keys, message):
    with pytest.raises(SimlabError, match=message):
        fit(None, None, roles, **{"tests": ["wild"]} | keys)
