"""Adjusted power, ties and failures: what a report concludes must not hang on an order, a wild sample or a failure."""

import html
import re
from itertools import permutations

import numpy as np
import pytest

from tests.helpers import study

MEAN = {"n": 20, "params": {"mu": 0}, "draw": {"y": "normal(mu)"}, "roles": {"parameters": {"b": "mu"}}}


def said(results):
    page = results.report("out", figures=False).read_text(encoding="utf-8")
    return " ".join(html.unescape(re.sub(r"<[^>]+>", " ", page)).split())


def t_test(sample):
    y = sample["y"]
    return y.mean(), y.std(ddof=1) / len(y) ** 0.5


def adjusted_by_hand(results, cell, null):
    """The nulls are recovered from the design: the true value less c / sqrt(n)."""

    def ratios(index):
        row, stored = results.cells.iloc[index], results.replications(index)
        hypothesis = row["dgp.params.mu"] - row["dgp.params.c"] / row["dgp.n"] ** 0.5
        return np.abs((stored["b/estimate"] - hypothesis) / stored["b/se"])

    return np.mean(ratios(cell) >= np.sort(ratios(null))[-5])


@pytest.mark.parametrize("order", list(permutations(range(3)))[::2])
def test_each_cell_takes_its_critical_value_from_its_own_null(order):
    axes = [("dgp.n", [5, 20]), ("dgp.params.c", [2, 0]), ("dgp.params.mu", [0, 1])]
    design = MEAN | {"params": {"mu": 0, "c": 0}}
    results = study(design, t_test, 100, {"alternative": "c / sqrt(n)"}, dict(axes[j] for j in order))
    cells = results.cells
    powers = results.summary.query("statistic == 'adjusted_power_0.05'").value.tolist()
    nulls = cells.merge(cells.query("`dgp.params.c` == 0"), "left", on=["dgp.n", "dgp.params.mu"]).cell_y
    assert powers == pytest.approx([adjusted_by_hand(results, *pair) for pair in enumerate(nulls)])
    assert results.figures["power_b"].axes[0].get_xlabel() == "c"


@pytest.mark.parametrize("step", [1, -1])
def test_a_null_may_take_two_keys_and_any_units(step):
    design = MEAN | {"params": {"a": 0, "c": 0}, "draw": {"y": "1e-10 * normal(a + c)"}}
    design["roles"] = {"parameters": {"b": "1e-10 * (a + c)"}}
    sweep = dict([("dgp.params.a", [0, 0.2]), ("dgp.params.c", [0, 0.3])][::step])
    results = study(design, t_test, 100, {"h0.b": 0, "alternative": 0}, sweep)
    ratios = [np.abs(x["b/estimate"] / x["b/se"]) for x in map(results.replications, range(4))]
    powers = results.summary.query("statistic == 'adjusted_power_0.05'").value.tolist()
    assert powers == pytest.approx([np.mean(x >= np.sort(ratios[0])[-5]) for x in ratios])


def mean(sample):
    return sample["y"].mean()


def fussy(sample):
    """Worse than the mean on any samples, but it gives up on the hard ones."""
    if abs(sample["y"].mean()) > 0.1:
        raise ValueError("no convergence")
    return 1.5 * sample["y"].mean()


def half(sample):
    return sample["y"][:10].mean()


def test_methods_are_compared_on_the_samples_that_all_fit():
    results = study(MEAN, None, 300, sweep={"method": [mean, fussy, half]})
    estimates = np.array([results.replications(cell)["b/estimate"] for cell in range(3)])
    common = estimates[:, ~np.isnan(estimates).any(0)]
    rmse = np.sqrt((common**2).mean(1))
    differences = results.differences.query("statistic == 'rmse'")
    assert differences.value.tolist() == pytest.approx(rmse[1:] - rmse[0])
    assert set(differences.failed) == {300 - common.shape[1]}
    assert results.summary.query("statistic == 'rmse'").value.argmin() == 1
    text = said(results)
    assert "The RMSE is least with mean (" in text
    assert f"on the {common.shape[1]} of 300 samples that all of them fit" in text


def test_methods_with_no_sample_in_common_are_not_ranked():
    def one_side(sample, side):
        return mean(sample) if side * sample["y"][0] > 0 else 1 / 0

    results = study(MEAN, one_side, 40, sweep={"method.params.side": [1, -1]})
    assert results.differences.value.isna().all()
    assert "The RMSE cannot be compared" in said(results)


@pytest.mark.parametrize("step", [1, -1])
def test_one_wild_sample_makes_no_tie(step):
    """Polynomials in a lognormal regressor: the highest degree is worse in nearly every sample, and wild in a few."""
    design = {"n": 40, "draw": {"x": "lognormal()", "y": "h(x) + normal()"}, "functions": {"h": "x"}}
    design["roles"] = {"outcome": "y", "nonparametric": {"x": "h"}}
    results = study(design, None, 200, {"method.targets": ["h"]}, {"method.sieve.dim": [2, 8][::step]})
    (difference,) = results.differences.query("statistic == 'imse'").itertuples()
    assert abs(difference.value) < 1.96 * difference.mcse
    assert re.search(r"IMSE is least with dimension = 2 \S+ The rest are worse", said(results))
    assert r"\circ" not in results.tables["differences"]


@pytest.mark.slow
def test_equally_good_methods_tie_as_often_as_they_should():
    """Two halves of heavy-tailed samples. Capping wild differences must not make up a winner."""

    def one_half(sample, start):
        return sample["y"][start::2].mean()

    design = MEAN | {"n": 4, "draw": {"y": "mu + student_t(5)"}}
    results = study(design, one_half, 100, sweep={"seed": range(60), "method.params.start": [0, 1]})
    tied = int(re.search(r"In (\d+) of them another choice", said(results))[1])
    assert 60 - tied <= 0.05 * 60 + 3 * np.sqrt(0.05 * 0.95 * 60)
