"""A function is pinned only where the model leaves it free, and its true value is pinned alike.

With almost no noise the estimates are the true values, whatever the normalisation. Coverage is in the calibration.
"""

import numpy as np
import pytest

from simlab import SimlabError
from tests.core.designs import run, truths

H, G = 1.75, 2.25  # at 0.5; at the medians, h is 1 and g is 2


def model(*means, parameters=None, arguments=None):
    parameters, arguments = parameters or {}, arguments or {"x": "h", "v": "g"}
    draw = {"x": "uniform(-1, 1)", "v": "uniform(-1, 1)", "d": "bernoulli(0.5)"}
    draw |= {f"y{j}": f"{mean} + normal(sd=1e-6)" for j, mean in enumerate(means)}
    roles = {
        "nonparametric": arguments,
        "parameters": parameters,
        "residual": [f"y{j} - ({mean})" for j, mean in enumerate(means)],
        "instruments": ["x", "v", "d"],
    }
    functions = {"h": "1 + x + x**2", "g": "2 + x - x**2"}
    return {"n": 200, "params": parameters, "functions": functions, "draw": draw, "roles": roles}


def fitted(dgp, **anchors):
    settings = {"sieve.dim": 3, "functional.at": 0.5, "curve.points": 0}
    if "g(" in dgp["roles"]["residual"][0]:
        settings["functionals"] = {"other": {"of": "g", "at": 0.5}}
    settings["functions"] = {name: {"anchor": 0, "level": level} for name, level in anchors.items()}
    return run(dgp, "sieve_md", settings)


ALONE = {"arguments": {"x": "h"}}
CASES = {
    "varying coefficient": (model("h(x) + d * g(v)"), {}, [H, G]),
    "on the same variable": (model("h(x) + d * g(x)", arguments={"x": ["h", "g"]}), {}, [H, G]),
    "two regimes": (model("d * h(x) + (1 - d) * g(v)"), {}, [H, G]),
    "a factor that h absorbs": (model("h(x) + x * g(v)"), {}, [H + 0.5 * 2, G - 2]),
    "minus": (model("h(x) - g(v)"), {}, [H - 2, G - 2]),
    "factors": (model("2 * h(x) + 3 * g(v)"), {}, [H + 3, G - 2]),
    "inside": (model("exp((h(x) + g(v)) / 3)"), {}, [H + 2, G - 2]),
    "inside, with a factor": (model("h(x) + d * exp(g(v) / 3)"), {}, [H, G]),
    "inside, with an anchor": (model("h(x) + exp(g(v) / 3)"), {"g": 2}, [H, G]),
    "product": (model("h(x) * g(v)"), {"g": 1}, [2 * H, G / 2]),
    "anchor of the first": (model("h(x) - 2 * g(v)"), {"h": 5}, [H + 4, G + 2]),
    "intercept": (model("c + h(x)", parameters={"c": 2}, **ALONE), {}, [H - 1, 3]),
    "scale": (model("c * h(x)", parameters={"c": 2}, **ALONE), {"h": 4}, [4 * H, 0.5]),
    "difference": (model("h(x) - h(v)", **ALONE), {}, [H - 1]),
    "system": (model("h(x) + g(v)", "g(v)"), {}, [H, G]),
    "system with an intercept": (
        model("h(x) + g(v)", "c + h(x) - g(v)", parameters={"c": 1}),
        {},
        [H + 2, G - 2, -3],
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_estimates_and_true_values_share_their_normalisation(name):
    dgp, anchors, expected = CASES[name]
    results = fitted(dgp, **anchors)
    found = truths(results)
    targets = [target for target in ("functional", "other", "c") if target in found]
    assert [found[target] for target in targets] == pytest.approx(expected, abs=1e-7)
    estimates = results.replications()[[f"{target}/estimate" for target in targets]]
    assert np.abs(estimates.to_numpy() - expected).max() < 1e-4


@pytest.mark.parametrize("mean", ["h(x) * g(v)", "h(x) / g(v)", "h(x) + exp(g(v))", "h(x) + g(v)**2"])
def test_an_anchor_is_asked_for_where_no_constant_can_be_moved(mean):
    with pytest.raises(SimlabError, match=r"does not identify h and g.*method.functions.g.anchor"):
        fitted(model(mean))


def test_an_anchor_that_would_restrict_the_model_is_refused():
    with pytest.raises(SimlabError, match="would restrict it"):
        fitted(model("h(x) + d * g(v)"), g=1)


def test_an_anchor_that_no_true_values_meet_is_refused():
    with pytest.raises(SimlabError, match="a point of the DGP's g"):
        fitted(model("h(x) + g(v)**2"), g=3)


def test_a_start_without_slope_is_named():
    dgp = model("50 + h(x)", **ALONE)
    dgp["roles"]["residual"] = ["tanh(y0 - h(x))"]
    with pytest.raises(SimlabError, match=r"no slope in h.*method.start.h"):
        fitted(dgp)
