"""The roles absorb and weights of a DGP."""

import numpy as np
import pytest
import yaml
from numpy.testing import assert_allclose

import simlab
from simlab import SimlabError
from tests.helpers import write

DRAW = {
    "unit": "groups(size=4)",
    "year": "index(by=unit)",
    "a": "3 + normal(by=unit) + normal(by=year)",
    "x": "a - 3 + normal()",
    "w": "exp(x / 3)",
    "y": "h(x) + a + normal()",
}


def dgp(draw=None, **roles):
    roles = {"outcome": "y", "nonparametric": {"x": "h"}, "absorb": ["unit", "year"], "weights": "w"} | roles
    return {"n": 120, "functions": {"h": "5 + x + x**2"}, "draw": DRAW | (draw or {}), "roles": roles}


def run(config, method=None, reps=4, **options):
    return simlab.run(config, method, reps=reps, jobs=1, progress=False, **options)


@pytest.mark.parametrize(
    "draw", [{}, {"w": "exp(x / 3) * bernoulli(0.6)"}, {"year": "floor(uniform(0, 40))"}]
)
def test_a_replication_is_the_fit_of_its_sample_in_any_batch(draw):
    """The later designs have rows of weight zero, singletons, and effects that differ between replications."""
    keys = {"method.sieve.dim": 3, "method.functional.kind": "derivative", "method.functional.at": [1]}
    keys |= {"method.cluster.correction": "cr2", "method.curve.sample": True}
    config = dgp(draw, cluster="unit")
    replications = run(config, settings=keys).replications()
    roles = config["roles"] | {"nonparametric": "x"}
    fitted = simlab.fit(simlab.sample(config), settings=keys, **roles).estimates
    columns = ["functional/estimate", "functional/se"]
    assert_allclose(replications[columns].iloc[0], fitted[["estimate", "se"]].iloc[0], rtol=1e-9)
    alone = run(config, reps=1, settings=keys).replications()
    assert (alone[columns].iloc[0] == replications[columns].iloc[0]).all()


def test_cells_that_differ_in_these_roles_share_no_work():
    config = dgp()
    sweep = {"dgp.roles.absorb": [[], ["unit"]], "dgp.roles.weights": [None, "w"]}
    together = run(config, sweep=sweep).summary.query("target == 'functional' and statistic == 'mean'").value
    alone = run(dgp(absorb=["unit"])).replications()["functional/estimate"].mean()
    assert together.nunique() == 4
    assert together.iloc[-1] == pytest.approx(alone, rel=1e-12)


def test_the_truth_is_pinned_as_the_estimate_is():
    keys = {"method.sieve.dim": 3, "method.functional.at": [2], "method.functions.h.anchor": [1]}
    summary = run(
        dgp({"y": "h(x) + a + 1e-6 * normal()"}), settings=keys | {"method.curve.sample": True}
    ).summary
    values = summary.set_index(["target", "statistic"]).value
    assert values["functional", "mean"] == pytest.approx((2 + 4) - (1 + 1), abs=1e-5)
    assert abs(values["functional", "bias"]) < 1e-5
    assert values["h", "imse"] < 1e-10


def test_the_report_calls_the_functional_a_difference(cli):
    write("panel.yaml", yaml.safe_dump(dgp(), sort_keys=False))
    done = cli("run", "dgp=panel.yaml", "reps=4", "figures=false")
    assert "h(upper quartile) - h(" in done.out


def test_true_averages_and_levels_are_weighted():
    """Weights of exp(v) move the mean of a standard normal v to 1."""
    draw = {"x": "normal()", "u": "normal()", "w": "exp(x / 2 + u / 2)", "y": "h(x) + u"}
    config = dgp(absorb=[]) | {"draw": draw, "n": 2000}
    keys = {"method.sieve.dim": 3, "method.functional.at": [0], "method.curve.points": 0}
    keys |= {"method.functionals.slope.kind": "average_derivative", "method.expressions.height": "h(x)"}
    values = run(config, settings=keys).summary.set_index(["target", "statistic"]).value
    for target, truth in [("functional", 5.5), ("slope", 2.0), ("height", 5.5 + 0.5 + 1.25)]:
        assert values[target, "mean"] - values[target, "bias"] == pytest.approx(truth, abs=0.01)


def test_the_default_variance_of_a_panel_is_clustered_by_its_units():
    config = dgp(nonparametric={}, linear={"x": 1})
    named = run(config | {"roles": config["roles"] | {"cluster": "unit"}}).replications()
    assert (run(config).replications()["x/terms"] == named["x/terms"]).all()
    assert (named["x/terms"] == 29).all()


def test_a_replication_fails_by_the_name_of_an_absorbed_regressor():
    config = dgp({"size": "normal(by=unit)"}, linear={"size": 0})
    with pytest.raises(SimlabError, match="size is absorbed by the effects of unit and year"):
        run(config)


def test_python_must_take_the_roles():
    def ignores(sample, weights):
        return {"functional": 0.0}

    def dummies(sample, weights, absorb):
        terms = [sample["x"], sample["x"] ** 2]
        terms += [labels == level for labels in absorb.T for level in np.unique(labels)]
        root = np.sqrt(weights)
        coef = np.linalg.lstsq((np.array(terms) * root).T, sample["y"] * root)[0]
        return {"h": lambda x: 77 + coef[0] * x + coef[1] * x**2}

    with pytest.raises(SimlabError, match="would ignore the role absorb"):
        run(dgp(), ignores)
    built_in = run(dgp(), settings={"method.sieve.dim": 3})
    own = run(dgp(), dummies)
    assert_allclose(own.replications()["functional/estimate"], built_in.replications()["functional/estimate"])
    biases = [
        x.summary.set_index(["target", "statistic"]).value["functional", "bias"] for x in (own, built_in)
    ]
    assert biases[0] == pytest.approx(biases[1])


@pytest.mark.parametrize(
    ("config", "method", "message"),
    [
        (dgp({"w": "normal()"}), None, "dgp.roles.weights: w can be -"),
        (dgp(absorb=["firm"]), None, "firm"),
        (dgp(), "sieve_quantile", "the role absorb needs"),
    ],
)
def test_refusals(config, method, message):
    with pytest.raises(SimlabError, match=message):
        run(config, method)
