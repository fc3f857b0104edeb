"""A DGP's `estimands` are true values in population means, for the targets of those names."""

import numpy as np
import pytest

import simlab

TREATMENT = {
    "n": 400,
    "params": {"b": [2, 3]},
    "functions": {"effect": "1 + x"},
    "draw": {"x": "normal()", "z": "normal(size=2)", "d": "x > 0", "y": "d * effect(x) + normal()"},
}


def difference(sample):
    treated, others = sample["y"][sample["d"] == 1], sample["y"][sample["d"] == 0]
    se = np.sqrt(treated.var(ddof=1) / len(treated) + others.var(ddof=1) / len(others))
    return treated.mean() - others.mean(), se


def zero(sample):
    return 0.0


def run(estimands, method, reps=2, **design):
    results = simlab.run(
        TREATMENT | design | {"estimands": estimands}, method, reps=reps, jobs=1, progress=False
    )
    return results.summary.set_index("statistic")


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        ("E(d * effect(x)) / E(d)", 1 + np.sqrt(2 / np.pi)),
        ("E((z @ b + 5 - E(z @ b + 5))**2)", 13),
        ("sum(E(z**2) * b)", 5),
    ],
)
def test_an_estimand_has_its_closed_form_within_its_stated_error(formula, truth):
    bias = run({"a": formula}, zero).loc["bias"]
    assert 0 < bias.mcse < 0.002 * truth
    assert -bias.value == pytest.approx(truth, abs=4 * bias.mcse)


def test_one_without_a_mean_is_exact():
    assert tuple(run({"a": "b[2] / 2"}, zero).loc["bias", ["value", "mcse"]]) == (-1.5, 0)


@pytest.mark.parametrize(
    ("name", "method", "design"),
    [("att", difference, {}), ("d", "ols", {"roles": {"outcome": "y", "linear": {"d": 0}}})],
)
def test_an_estimator_is_scored_against_the_effect_on_the_treated(name, method, design):
    summary = run({name: "E(d * effect(x)) / E(d)"}, method, 400, **design)
    assert set(summary.target) == {name}
    assert abs(summary.value["bias"]) < 4 * summary.mcse["bias"]
    assert summary.value["coverage_0.95"] == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 / 400))


def test_one_that_no_method_estimates_is_pointed_out(caplog):
    run({"att": "E(x)"}, "ols", roles={"outcome": "y", "linear": {"d": 0}})
    assert "no method estimates att" in caplog.text


@pytest.mark.parametrize(
    ("estimands", "message"),
    [
        ({"a": "E(y) / d"}, "varies by row"),
        ({"a": "E(yy)"}, "unknown variable"),
        ({"a": "E(z)"}, "is a vector"),
        ({"a": "E(x, d)"}, r"use E\(expression\)"),
        ({"a": "E(normal())"}, "unknown function"),
        ({"a": "1 / E(0 * x)"}, "true value of a is inf"),
        ({"joint": "E(x)"}, "name is taken"),
    ],
)
def test_a_faulty_estimand_is_refused(estimands, message):
    with pytest.raises(simlab.SimlabError, match=message):
        run(estimands, zero)
