"""Lags in a panel, and the burn-in of series that are stationary or not."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import simlab
from simlab import SimlabError
from simlab.core.roles import Dependence
from simlab.dgp.population import Population
from simlab.dgp.reading import read_process


@pytest.mark.parametrize("burn_in", [{}, {"burn_in": 0}, {"burn_in": 7}])
@pytest.mark.parametrize(
    ("grouping", "within"),
    [
        ("groups(size=5)", ""),
        ("groups(sizes=[1, 2, 20])", ""),
        ("index() % 4", ", within=g"),
        ("categorical([0.5, 0.3, 0.2])", ", within=g"),
    ],
)
def test_a_lag_stays_within_its_group(grouping, within, burn_in):
    draw = {
        "e": "normal(size=2)",
        "past": f"lag(e, 2{within})",
        "y": f"0.5 * lag(y{within}) + e1",
        "g": grouping,
        "across": "lag(y, within=none)",
    }
    data = simlab.sample({"n": 23, "draw": draw, **burn_in})
    groups = data.groupby("g")
    assert_array_equal(data.past2, groups.e2.shift(2, fill_value=0))
    assert_allclose(data.y, 0.5 * groups.y.shift(1, fill_value=0) + data.e1)
    assert_array_equal(data.across[1:], data.y[:-1])


def test_a_lag_follows_the_only_grouping_of_an_ar1():
    draw = {"firm": "ceil(index() / 4)", "x": "ar1(0.5, within=firm)", "past": "lag(x)"}
    data = simlab.sample({"n": 12, "draw": draw})
    assert_array_equal(data.past, data.groupby("firm").x.shift(1, fill_value=0))
    assert read_process({"draw": draw}).dependence(["past"]) == Dependence(groups=("firm",))


@pytest.mark.parametrize(
    ("draw", "cause"),
    [
        ({"a": "groups(size=2)", "b": "groups(size=4)", "y": "lag(y) + 1"}, r"lag\(y, within=a\)"),
        ({"y": "lag(y, within=firm)"}, "firm"),
        ({"y": "lag(y, by=y)"}, "is not a lag"),
        ({"y": "lag(y, within=y) + 1"}, "cannot depend on them"),
    ],
)
def test_a_lag_without_a_clear_grouping_is_refused(draw, cause):
    with pytest.raises(SimlabError, match=cause):
        simlab.sample({"n": 8, "draw": draw})


WANDERING = [
    {"y": "lag(y) + normal()"},
    {"y": "lag(y) + 1e-9 * normal()"},
    {"y": "5 + lag(y) + student_t(1)"},
    {"y": "1.001 * lag(y) + normal()"},
    {"y": "1.5 * lag(y) + normal()"},
    {"y": "-lag(y) + normal()"},
    {"y": "lag(y, 12) + normal()"},
    {"y": "1.6 * lag(y) - 0.6 * lag(y, 2) + normal()"},
    {"y": "lag(y) - lag(y, 2) + normal()"},
    {"e": "normal()", "y": "lag(y) + e - 0.9 * lag(e)"},
    {"v": "0.1 + 0.1 * lag(e)**2 + 0.8 * lag(v)", "e": "sqrt(v) * normal()", "y": "lag(y) + e"},
    {"x": "0.8 * lag(x) - 0.2 * lag(y) + normal()", "y": "0.9 * lag(y) - 0.1 * lag(x) + normal()"},
    {"t": "lag(t) + 1"},
    {"y": "0.5 * lag(y) + index() / n + normal()"},
    {"y": "0.5 * lag(y) + log(index()) + normal()"},
]
SETTLING = [
    {"y": "0.5 * lag(y) + normal()"},
    {"y": "1000 + 0.99 * lag(y) + normal()"},
    {"y": "0.9999 * lag(y) + normal()"},
    {"y": "1.89 * lag(y) - 0.891 * lag(y, 2) + normal()"},
    {"y": "1.4 * lag(y) - 0.99 * lag(y, 2) + normal()"},
    {"y": "0.95 * lag(y, 12) + student_t(1)"},
    {"y": "3 * sin(pi * lag(y)) + normal()"},
    {"y": "where(abs(lag(y)) < 3, lag(y), 0.5 * lag(y)) + normal()"},
    {"v": "0.01 + 0.1 * lag(e)**2 + 0.89 * lag(v)", "e": "sqrt(v) * normal()"},
    {"s": "bernoulli(0.02 + 0.96 * lag(s))"},
    {"y": "poisson(1 + 0.9 * lag(y))"},
    {"y": "0.9 * lag(y) + (index() % 4 == 0) + (index() > n / 2) + normal()"},
    {"u": "0.9 * lag(u) + normal()", "y": "index() + u"},
]


@pytest.mark.parametrize("draw", WANDERING + SETTLING, ids=lambda draw: [*draw.values()][-1])
def test_only_a_stationary_series_gets_a_burn_in(draw):
    assert read_process({"draw": draw}).burn_in == (200 if draw in SETTLING else 0)


def test_a_random_walk_starts_at_zero_unless_a_burn_in_is_given():
    dgp = {"n": 30, "draw": {"e": "normal()", "y": "lag(y) + e"}}
    data, late = simlab.sample(dgp), simlab.sample(dgp | {"burn_in": 10, "n": 20})
    assert_allclose(data.y, np.cumsum(data.e))
    assert_array_equal(late.y, data.y[10:])


def test_the_pilot_does_not_hold_a_long_burn_in():
    process = read_process({"n": 10, "burn_in": 100_000, "draw": {"x": "uniform()", "t": "x + index()"}})
    tracemalloc.start()
    population = Population(process)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # the whole pilot's would take 400 MB
    assert len(np.unique(population.pilot["x"])) == population.pilot["x"].size


@pytest.mark.parametrize(
    ("dgp", "cause"),
    [
        ({"burn_in": 300_000, "draw": {"x": "normal()"}}, "burn_in"),
        ({"burn_in": 100_000, "draw": {"x": "normal(size=1000)"}}, "burn_in=100,000 is too long"),
        ({"n": 10**7, "draw": {f"x{j}": "normal()" for j in range(60)}}, "500,000,000 numbers"),
        ({"n": 10**7, "draw": {"x": " + ".join(["normal()"] * 60)}}, "500,000,000 numbers"),
    ],
)
def test_a_product_of_sizes_that_is_too_large_is_refused(dgp, cause):
    with pytest.raises(SimlabError, match=cause):
        simlab.sample(dgp)
