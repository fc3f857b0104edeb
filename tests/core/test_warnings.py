"""One warning for what cannot affect a study or lies outside its data, and a failure in the place of a false fit."""

import numpy as np
import pytest

import simlab
from simlab import SimlabError
from tests.core.designs import ROLES, density, endogenous, regression, run
from tests.helpers import measured, study

SIZES = {"dgp.n": [200, 300]}
PARTLY_LINEAR = regression() | {"roles": ROLES | {"linear": {"z": 1}}}
PARTLY_LINEAR["draw"] = {"x": "normal()", "z": "normal()", "y": "h(x) + z + normal()"}
SHIFTED = {
    "draw": {"v": "normal()", "w": "v + 40", "x": "v + normal()", "y": "2 * x + normal()"},
    "roles": {"parameters": {"b": 2}, "residual": "y - b * x", "instruments": ["w"]},
}


@pytest.mark.usefixtures("short_census")
@pytest.mark.parametrize(
    ("dgp", "method", "settings", "words"),
    [
        (regression(), None, {"kernel.bandwidth": 8}, "method.kernel.bandwidth has no effect"),
        (regression(), None, {"sieve.degree": 2}, "method.sieve.degree has no effect"),
        (regression(), None, {"sieve.max_dim": 7}, "method.sieve.max_dim has no effect"),
        (regression(), None, {"bootstrap.draws": 9}, "method.bootstrap.draws has no effect"),
        (regression(), None, {"roughness.orders": [2]}, "method.roughness.orders has no effect"),
        (regression(), None, {"functional": {"kind": "integral", "at": 0}}, "functional.at has no effect"),
        ("hsu_kuan", "dominguez_lobato", {"order": 3}, "method.order has no effect"),
        (PARTLY_LINEAR, "ols", {}, "ignores the role nonparametric"),
        (regression(), None, {"functional.at": 50}, "functional.at=[50] lies outside the data"),
        (
            regression(),
            None,
            {"functional": {"kind": "integral", "over": [0, 3]}},
            "over=[0, 3] lies outside",
        ),
        (regression(), None, {"curve.over": [-5, 5]}, "curve.over=[-5, 5] lies outside"),
        (regression(x="uniform() + 3 * bernoulli(0.5)"), None, {"functional.at": 2}, "in a gap"),
        (density(), None, {"functional.at": 7}, "lies outside the data"),
        (endogenous() | {"roles": regression()["roles"]}, "sieve_quantile", {}, "structural function"),
        (SHIFTED, "fourier_cmr", {"standardise": False}, "saturates"),
    ],
)
def test_one_warning_for_a_whole_sweep(caplog, dgp, method, settings, words):
    run(dgp, method, settings, sweep=SIZES)
    others = [message for message in caplog.messages if words not in message]
    assert len(caplog.messages) - len(others) == 1
    assert not others


@pytest.mark.parametrize(
    ("dgp", "method", "settings", "sweep"),
    [
        (regression(), None, {"kernel.bandwidth": 8}, {"method.variance": ["robust", "kernel"]}),
        (regression(), None, {"functional.at": 1, "curve.over": [-1, 1]}, None),
        (endogenous(), "sieve_ls", {}, None),
        (density(), None, {"functional.at": 0, "sieve.support": [0, 1]}, None),
        (density("normpdf(x)", "normal()"), "snp_density", {"functional.at": 2.7}, None),
        (SHIFTED, "fourier_cmr", {}, None),
    ],
)
def test_no_needless_warning(caplog, dgp, method, settings, sweep):
    run(dgp, method, settings, reps=1, sweep=sweep)
    assert not caplog.messages


def test_a_swept_setting_that_is_idle_is_named_once(caplog):
    run(regression(), sweep={"method.kernel.bandwidth": [2, 4, 8]})
    assert ["method.kernel.bandwidth" in message for message in caplog.messages] == [True]


def test_a_fit_names_the_instruments_that_it_ignores(caplog):
    simlab.fit(simlab.sample(endogenous()), "sieve_ls", outcome="y", nonparametric="x", instruments="w")
    assert ["ignores the role instruments" in message for message in caplog.messages] == [True]


@pytest.mark.parametrize(("kind", "dim"), [("cosine", 120), ("hermite", 60), ("spline", 100)])
def test_a_singular_basis_gives_a_smaller_dimension(kind, dim):
    results = run(regression(n=800, x="normal()", h="0 * x"), None, {"sieve": {"kind": kind, "dim": dim}}, 3)
    found = results.replications()
    assert np.abs(found["functional/estimate"]).max() < 1
    assert found["sieve/dim"].max() < dim or kind == "hermite"


def test_a_step_in_a_residual_is_handled_or_refused_with_the_method_to_use():
    def written(residual, **roles):
        return endogenous("5 + u") | {"roles": {"residual": residual, "instruments": ["w"], **roles}}

    curve = {"nonparametric": {"x": "h"}}
    found = run(written("(y <= h(x)) - 0.5", **curve), "sieve_md", {"sieve.dim": 3}).replications()
    assert (np.abs(found["functional/estimate"] - 5) < 4 * found["functional/se"]).all()
    assert (found["functional/se"] < 0.3).all()
    with pytest.raises(SimlabError, match="has a step that cannot be smoothed"):
        run(written("floor(y - h(x)) + 0.5", **curve), "sieve_md")
    with pytest.raises(SimlabError, match=r"has a step.*sieve_quantile_iv"):
        run(written("sign(y - c)", parameters={"c": 5}), "fourier_cmr")


@pytest.mark.parametrize(
    ("method", "roles"),
    [
        ("ols", {}),
        ("tsls", {"instruments": ["w", "u", "b"]}),
        ("sieve_ls", {"nonparametric": "w"}),
        ("sieve_quantile", {"nonparametric": "w"}),
    ],
)
def test_a_rank_error_names_the_column(method, roles):
    data = simlab.sample(endogenous()).assign(twice=lambda frame: 2 * frame.x - 1)
    with pytest.raises(SimlabError, match="drop twice"):
        simlab.fit(data, method, outcome="y", linear=["x", "twice"], **roles)


@pytest.mark.parametrize(("last", "kind"), [("2 * x", "trig"), ("x - w", "spline"), ("x**2", "poly")])
def test_a_function_that_the_others_absorb_is_named(last, kind):
    data = simlab.sample(endogenous()).eval(f"last = {last}")
    with pytest.raises(SimlabError, match="not identified; drop last"):
        simlab.fit(data, settings={"method.sieve.kind": kind}, outcome="y", nonparametric=["x", "w", "last"])


def test_bad_cells_are_skipped_whatever_made_them_bad(caplog):
    draws = ["uniform()", "log(normal())", "normal(sd=-1)", "nothing"]
    results = run(regression(), sweep={"dgp.draw.x": draws, "method.sieve.dim": [3, 900]})
    assert measured(results, "mean").failed == 0
    assert len(caplog.messages) == 7
    assert (
        len(study("npiv", sweep={"dgp.params.strength": [0.5, 0.95]}).summary.query("statistic == 'imse'"))
        == 1
    )


def test_a_long_flat_sum_is_not_nesting():
    assert (
        len(simlab.sample({"n": 5, "draw": {"y": " + ".join(["normal()"] * 400)}, "roles": {"outcome": "y"}}))
        == 5
    )


@pytest.mark.parametrize("rule", ["aic", "bic", "cv"])
def test_a_rule_with_instruments_does_not_fit_the_endogenous_error(rule):
    """Three terms are right. Squared errors would choose nearly the largest dimension."""
    dims = run(endogenous(n=500), None, {"sieve.dim": rule}, 60).replications()["sieve/dim"]
    assert dims.median() == 3
