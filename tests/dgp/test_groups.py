"""The index, groups and fixed draws."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import simlab
from simlab import seeding
from simlab.dgp.draws import Shocks
from simlab.dgp.groups import apportioned
from simlab.dgp.reading import read_process
from tests.helpers import measured, study


def samples(dgp, start=0, stop=3, seed=0):
    return read_process(dgp).sample(Shocks(seeding.generators(seed, seeding.DATA, start, stop)))


@pytest.mark.parametrize("burn_in", [0, 4])
@pytest.mark.parametrize(
    ("rule", "sizes"),
    [
        ("size=4", [4, 4, 2]),
        ("count=3", [4, 3, 3]),
        ("sizes=[1, 2, 7]", [1, 2, 7]),
        ("shares=seq(3)", [2, 3, 5]),
    ],
)
def test_groups_and_positions(rule, sizes, burn_in):
    draw = {"i": "index()", "g": f"groups({rule})", "t": "index(by=g)"}
    data = simlab.sample({"n": 10, "burn_in": burn_in, "draw": draw})
    assert_array_equal(data.i, np.arange(1, 11))
    assert_array_equal(data.g, np.repeat([1, 2, 3], sizes))
    assert_array_equal(data.t, data.groupby("g").cumcount() + 1)


@given(st.integers(3, 10**7), st.lists(st.floats(1e-3, 1e3), min_size=1, max_size=30))
def test_shares_give_the_nearest_sizes_that_add_up(n, shares):
    sizes = apportioned(n, shares)
    assert sizes.sum() == n
    assert np.abs(sizes - n * np.array(shares) / sum(shares)).max() < 1


@pytest.mark.parametrize("groups", ["groups(size=4)", "index() % 7", "poisson(3)"])
def test_a_group_shares_its_draws_and_sums(groups):
    draw = {"g": groups, "a": "gamma(2, by=g)", "b": "normal(size=2, by=g)", "x": "uniform()"}
    draw |= {"c": "mvnormal(toeplitz(2, 0.5), by=g)", "d": "normal(sd=x, by=g)", "t": "index(by=g)"}
    dgp = {"n": 40, "burn_in": 5, "draw": draw | {"m": "mean(x, by=g)", "s": "sum(1, by=g)"}}
    data = simlab.sample(dgp, rep=2)
    shared = data.assign(d=(data.d / data.x).round(9))[["g", "a", "b1", "b2", "c1", "c2", "d"]]
    assert set(shared.nunique()) == {len(shared.drop_duplicates())}
    rows = data.groupby("g").x
    assert_allclose(
        data[["m", "s", "t"]].T, [rows.transform("mean"), rows.transform("size"), rows.cumcount() + 1]
    )
    assert_array_equal(data.T, [values[2] for values in samples(dgp).values()])


def test_panel_errors_have_their_covariance():
    draw = {"g": "groups(size=3)", "u": "normal(by=g) + normal(by=index(by=g)) + ar1(0.6, within=g)"}
    found = np.cov(samples({"n": 6, "draw": draw}, stop=8000)["u"].T)
    within = 1 + 0.6 ** np.abs(np.subtract.outer(range(3), range(3)))
    expected = np.kron(np.eye(2), within) + np.kron(np.ones((2, 2)), np.eye(3))
    assert_allclose(found, expected, atol=4 * 3 * np.sqrt(2 / 8000))


def test_a_dynamic_panel_starts_anew_in_each_group():
    draw = {"g": "groups(size=4)", "e": "normal(by=g)", "y": "where(index(by=g) == 1, 0, 0.5 * lag(y)) + e"}
    data = simlab.sample({"n": 12, "draw": draw})
    assert_allclose(data.y, data.e * np.tile([1, 1.5, 1.75, 1.875], 3))


FIXED = {
    "n": 30,
    "functions": {"h": "x**3"},
    "draw": {"t": "index() / n", "x": "0.5 * lag(x) + t + normal()", "v": "2 * x", "y": "h(x) + normal()"},
    "fixed": ["x"],
    "roles": {"outcome": "y", "nonparametric": {"x": "h"}},
}


def test_fixed_draws_depend_on_their_own_seed_alone():
    one, other = samples(FIXED), samples(FIXED, 5, 7, seed=9)
    assert len(np.unique(np.r_[one["v"], other["v"]], axis=0)) == 1
    assert len(np.unique(np.r_[one["y"], other["y"]], axis=0)) == 5
    assert not np.isin(samples(FIXED | {"fixed_seed": 1})["x"], one["x"]).any()


@pytest.mark.parametrize(
    "changes", [{}, {"n": 70_000, "fixed": [], "draw": {"x": "index() / n", "y": "h(x) + normal()"}}]
)
def test_a_true_average_is_over_the_design_at_its_own_n(changes, monkeypatch):
    monkeypatch.setattr("simlab.dgp.process._WHOLE_SAMPLES", 1)
    monkeypatch.setattr("simlab.dgp.process._CENSUS", 2)
    results = study(FIXED | changes, settings={"method.functional.kind": "average_derivative"})
    truth = measured(results, "mean").value - measured(results, "bias").value
    assert truth == pytest.approx(3 * (results.sample().x ** 2).mean())


@pytest.mark.parametrize(
    ("draw", "keys", "message"),
    [
        ({"g": "groups(5)"}, {}, r"use groups\(size=5\), groups\(count=10\)"),
        ({"g": "groups(count=11)"}, {}, "is 11; it must be a whole number from 1 to 10"),
        ({"g": "groups(sizes=[2, 3])"}, {}, "add up to n=10, and they add up to 5"),
        ({"g": "groups(shares=[1, 99])"}, {}, "leaves a group empty"),
        ({"y": "normal(lag(y), by=index() // 2)"}, {}, "move that draw to a line of its own"),
        ({"y": "h(1)"}, {"functions": {"h": "index()"}}, "dgp.functions.h: unknown function 'index'"),
        ({"w": "normal()", "x": "lag(w)"}, {"fixed": "x"}, "x depends on w, which is not fixed"),
        ({"a, b": "normal(size=2)"}, {"fixed": "a"}, "b is drawn together with a fixed variable"),
        ({"x": "normal()"}, {"fixed": "xx"}, "dgp.fixed: unknown variable 'xx'"),
        ({"x": "normal()"}, {"fixed_seed": 1}, "has nothing to seed"),
        (
            {"x": "normal()"},
            {"n": "5 * g", "params": {"g": "n / 5"}},
            "g must be a number that does not depend on n",
        ),
    ],
)
def test_refusals(draw, keys, message):
    with pytest.raises(simlab.SimlabError, match=message):
        simlab.sample({"n": 10, "draw": draw, **keys})
