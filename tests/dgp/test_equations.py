"""What a DGP tells methods of how its rows depend on each other."""

import numpy as np
import pytest

import simlab
from simlab.core.roles import Dependence
from simlab.dgp.draws import Shocks
from simlab.dgp.reading import read_process

PANEL = {"g": "groups(size=5)", "t": "index(by=g)"}


@pytest.mark.parametrize(
    ("draw", "expected"),
    [
        ({"unused": "ar1(0.5)", "y": "normal()"}, Dependence()),
        ({**PANEL, "y": "t + normal()"}, Dependence()),
        ({"e": "ar1(0.5, size=2)", "u": "exp(sum(e))", "y": "u + normal()"}, Dependence(serial=True)),
        ({"y": "lag(e) + normal()", "e": "normal()"}, Dependence(serial=True)),
        ({**PANEL, "y": "ar1(0.5, within=g)"}, Dependence(groups=("g",))),
        ({**PANEL, "y": "ar1(0.5, within=g) + ar1(0.5)"}, Dependence(serial=True, groups=("g",))),
        ({**PANEL, "y": "normal(by=g) + normal(by=t)"}, Dependence(shared=("g", "t"))),
        ({**PANEL, "x": "normal()", "y": "mean(x, by=g)"}, Dependence(shared=("g",))),
    ],
)
def test_dependence_follows_the_chain_of_equations(draw, expected):
    assert read_process({"n": 20, "draw": draw}).dependence(["y"]) == expected


def test_a_grouping_that_is_written_in_place_is_sampled_and_not_shown():
    dgp = {"n": 6, "draw": {"y": "ar1(0.5, within=ceil(index() / 3))"}}
    process = read_process(dgp)
    (name,) = process.dependence(["y"]).groups
    assert process.sample(Shocks([np.random.default_rng(0)]))[name].tolist() == [[1, 1, 1, 2, 2, 2]]
    assert list(simlab.sample(dgp)) == ["y"]


def test_a_python_dgp_has_independent_rows():
    process = read_process({"draw": lambda rng, n: {"y": rng.normal(size=n)}})
    assert process.dependence(["y"]) == Dependence()
