"""What an estimator may return, and what a DGP may take and give."""

import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.polynomial import Polynomial

import simlab
from tests.helpers import measured, study
from tests.user.helpers import draw, go, mean, values

TWO = {"dgp.roles.parameters": {"mu": 0, "v": 1}}


def test_a_fitted_function_gets_the_measures_of_a_built_in_one():
    def quadratic(sample):
        return {"h": Polynomial.fit(sample["y2"], sample["y1"], 2), "terms": 3}

    settings = {"method.sieve.dim": 3, "method.sieve.kind": "power", "method.curve.derivative": True}
    settings |= {"method.functional.kind": "average_derivative", "method.curve.sample": True}
    results = study("npiv", None, 20, settings, {"method": ["sieve_ls", quadratic]})
    table = results.summary.pivot(index=["target", "statistic"], columns="method", values="value")
    assert table.quadratic["h", "mean_terms"] == 3
    own = table.dropna(subset="quadratic").drop(("h", "mean_terms"))
    assert {("h", "imse"), ("h'", "sup_error"), ("h", "sample_imse"), ("functional", "bias")} < set(own.index)
    assert own.quadratic.tolist() == pytest.approx(own.sieve_ls.tolist(), rel=1e-4)
    assert "function_h" in results.figures


def test_a_fitted_function_may_come_with_its_standard_error():
    truth = {"dgp.functions.h": "1 + 0 * x"}
    fields = {"estimate": lambda x: 1 + 0.1 * (x > 0), "se": lambda x: 0.01}
    results = study("npiv", lambda s: {"h": fields}, settings=truth | {"method.curve.over": [-1, 3]})
    assert measured(results, "pointwise_coverage_0.95", "h").value == pytest.approx(11 / 41)
    assert measured(results, "sup_error", "h").value == pytest.approx(0.1)


@pytest.mark.parametrize(
    "result",
    [
        np.array([0.1, 0.9]),
        [0.1, 0.9],
        pd.Series({"v": 0.9, "mu": 0.1}),
        (np.array([0.1, 0.9]), np.ones(2)),
        {"estimate": pd.Series({"v": 0.9, "mu": 0.1}), "se": pd.Series({"v": 1, "mu": 1})},
        {"v": (0.9, 1), "mu": {"estimate": 0.1}},
        pd.DataFrame({"estimate": [0.9, 0.1], "se": 1}, index=["v", "mu"]),
    ],
)
def test_a_vector_is_matched_to_the_coefficients(result):
    results = go(lambda s: result, settings=TWO, reps=2)
    assert [measured(results, "bias", name).value for name in ("mu", "v")] == pytest.approx([0.1, -0.1])


def test_own_intervals_pvalues_and_diagnostics():
    def est(sample):
        tests = {"sign": 0.07, "rank": 0.001}
        return {"estimate": 0.1, "low": -1, "high": 1, "pvalue": tests, "iterations": 7}

    results = go(est, table={"statistics": ["mean_iterations"]})
    expected = {"bias": 0.1, "coverage_0.95": 1, "length_0.95": 2, "mean_iterations": 7}
    expected |= {"reject_0.1": 1, "reject_0.05": 0, "rank_reject_0.01": 1}
    assert {name: measured(results, name, "mu").value for name in expected} == pytest.approx(expected)
    assert set(results.summary.target) == {"mu"}
    assert results.figures["zip_mu"].axes


@pytest.mark.parametrize(
    ("result", "cause"),
    [
        ((0.1, -0.2), "negative se"),
        ((0.1, np.inf), "se is not finite"),
        (np.nan, "estimate is not finite"),
        ({"pvalue": 5.0}, "lies in [0, 1]"),
        ({"estimate": 0, "low": 1, "high": -1}, "low above high"),
        ({"estimate": 0, "low": 1}, "one end of an interval"),
        ({"estimate": 0, "stderr": 1}, "call it se"),
        (np.zeros(3), "3 values"),
        (np.cos, "a function"),
        (None, "nothing"),
        (1j, "real number"),
    ],
)
def test_an_impossible_result_is_a_failure(result, cause):
    results = go(lambda s: result if s["y"][0] > 0 else (0.0, 1.0))
    assert len(results.failures) == 3
    assert all(cause in text for text in results.failures.cause)


def test_a_misnamed_result_draws_a_warning(caplog):
    go(lambda s: {"mu_hat": (0.1, 0.2)})
    assert "mu got no result: the estimator returned only mu_hat" in caplog.text


def sometimes(sample):
    y = sample["y"]
    found = {"mu": (y.mean(), 20**-0.5) if y[0] < 0 else y.mean()}
    if y[1] > 0:
        warnings.warn("did not converge", stacklevel=1)
        found = {"v": {"estimate": y.var(), "pvalue": 0.5, "steps": 2}} | found
    return found


def test_results_that_are_only_sometimes_there_do_not_depend_on_the_route(caplog):
    one = go(sometimes, settings=TWO, reps=12, out="one")
    go(sometimes, settings=TWO, reps=12, jobs=2, out="two")
    for shard in "123":
        go(sometimes, settings=TWO, reps=12, shard=f"{shard}/3", out=f"s{shard}")
    simlab.merge("s[0-9]", out="all", figures=False)
    assert len({Path(out, "summary.csv").read_bytes() for out in ("one", "two", "all")}) == 1
    assert (values(one, "coverage_0.95"), values(one, "coverage_0.95", "failed")) == ([1], [5])
    assert measured(one, "bias", "mu").failed == 0
    warned = sum(one.sample(0, rep).y[1] > 0 for rep in range(12))
    assert measured(one, "bias", "v").failed == 12 - warned
    assert caplog.text.count(f"{warned} of 12 replications warned") == 3
    assert "did not converge" in Path("two/report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(("action", "failed"), [("error", 19), ("ignore", 0)])
@pytest.mark.parametrize("jobs", [1, 2])
def test_the_callers_warning_filters_hold_on_workers(action, failed, jobs, caplog):
    def est(sample):
        if sample["y"][0] > 0:
            warnings.warn("did not converge", stacklevel=1)
        return mean(sample)

    warnings.simplefilter(action, UserWarning)
    assert values(go(est, reps=40, jobs=jobs), column="failed") == [failed]
    assert "warned" not in caplog.text


@dataclass
class Shift:
    by: float = 3


def test_params_may_be_text_lists_or_objects_and_variables_matrices():
    def dgp(rng, n, law, beta):
        x = getattr(rng, law)(size=(n, len(beta)))
        return {"X": x, "y": x @ beta}

    def est(sample, shift):
        return np.linalg.lstsq(sample["X"], sample["y"])[0].sum() + shift().by

    sweep = {"dgp.params.law": ["laplace", "normal"], "dgp.params.beta": [[1, -1], [1, 2, 3]]}
    results = go(est, dgp, {"method.params.shift": Shift}, sweep=sweep, reps=2, out="o")
    assert values(results) == pytest.approx([3, 9, 3, 9])
    assert list(results.sample(0)) == ["X[0]", "X[1]", "y"]


def matrix_draw(rng, n):
    return {"z": rng.normal(size=(n, 3)), "z4": rng.normal(size=n)}


@pytest.mark.parametrize(
    ("dgp", "keys"),
    [
        ({"draw": {"z": "normal(size=3)", "z4": "normal()"}}, ["z1", "z2", "z3", "z4"]),
        ({"draw": {"a, b": "mvnormal([[1, 0], [0, 1]])", "z": "[a, b, 1]"}}, ["a", "b", "z1", "z2", "z3"]),
        (matrix_draw, ["z", "z4"]),
    ],
)
def test_a_vector_arrives_both_whole_and_by_its_entries(dgp, keys):
    def est(sample):
        assert sample["z"].shape == (20, 3)
        assert np.array_equal(sample["z"].T, [sample["z1"], sample["z2"], sample.get("z3")])
        assert ("z" in sample, "z2" in sample, "z5" in sample) == (True, True, False)
        assert list(sample) == keys  # so that a frame can still be made of a sample of entries
        return sample["z"].mean()

    results = go(est, dgp)
    assert results.failures.empty
    assert results.replay(0, 3)["mu/estimate"] == results.replications()["mu/estimate"][3]


def test_an_estimator_that_changes_its_sample_harms_no_other():
    def vandal(sample):
        sample["y"] *= 0
        return 0

    assert values(go(None, draw, sweep={"method": [vandal, mean]}))[1] == values(go(mean))[0]
