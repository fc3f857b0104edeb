"""The first screen of a report: findings, the design, the methods, and the names and digits of its tables."""

import html
import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import simlab
from simlab.aggregators.formulas import formula
from simlab.aggregators.painting import painted
from simlab.aggregators.tables import Entry, Table, with_error
from simlab.errors import unknown
from tests.helpers import study


def text(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", markup.replace("<sup>", "^"))).split())


def page(results):
    return text(results.report("out", figures=False).read_text(encoding="utf-8"))


def test_findings_tell_sound_methods_from_unsound_ones():
    def normal(rng, n):
        return {"y": rng.normal(size=n)}

    def estimator(sample, kind):
        y = sample["y"][: 10 if kind == "wasteful" else None]
        return y.mean() + 1e-4 * (y[0] - y[1]) * (kind == "twin"), len(y) ** -0.5 / (1 + (kind == "bold"))

    settings = {"dgp.n": 40, "dgp.roles.parameters": {"mu": 0}}
    said = page(study(normal, estimator, 300, settings, {"method.params.kind": ["bold", "wasteful", "twin"]}))
    assert re.search(
        r"holds its size with kind = wasteful or twin \(.*?\); rejects too often with kind = bold", said
    )
    assert "cover too rarely with kind = bold" in said
    assert re.search(r"RMSE is least with kind = (bold|twin) .* of that with kind = (twin|bold)\.", said)
    assert "Drawn by the Python function normal" in said


def test_the_starter_sweep_trades_bias_against_variance(cli):
    cli("new dgp mine")
    results = study("mine", reps=200, sweep={"method.sieve.dim": [3, 4, 5, 6]})
    found = results.summary.query("target == 'functional'").set_index("statistic").value
    assert (np.diff(found["squared_bias"]) < 0).all()
    assert (np.diff(found["variance"]) > 0).all()
    assert 0 < np.argmin(found["rmse"]) < 3
    said = page(results)
    assert "h(0.4)" in said
    assert "coefficient of z" in said
    assert "y = \u03b2 z + h(x) + \u03c3 u" in said
    assert "Sieve two-stage least squares, on a polynomial sieve with 3, 4, 5 or 6 terms" in said


@pytest.mark.parametrize(
    ("functional", "name"),
    [
        ({"kind": "derivative", "at": 0.1}, "h\u2032(0.1)"),
        ({"transform": "exp(x)"}, "exp(h(0))"),
        ({"kind": "quadratic", "over": [0, 0.3]}, "∫ h² over [0, 0.3]"),
    ],
)
def test_a_target_is_shown_as_what_it_is(functional, name):
    results = study("npiv", settings={"method.functional": functional})
    assert name in results.table(format="text")
    assert "functional" in set(results.summary.target)


def test_three_keys_get_a_nested_loop_plot_of_every_cell():
    sweep = {"dgp.n": [50, 60], "method.sieve.dim": [3, 4], "seed": [0, 1]}
    results = study("npiv", sweep=sweep)
    rmse = results.summary.query("statistic == 'rmse' and `method.sieve.dim` == 4").value
    assert results.figures["loops_functional"].axes[0].lines[1].get_ydata()[:-1].tolist() == rmse.tolist()


def test_figures_are_the_same_on_any_number_of_cores():
    drawers = [x.draw for x in study("hsu_kuan", reps=10)._report.pictures()[:2]]
    assert painted(drawers, 2) == painted(drawers, 1)


def test_a_reproduction_shows_how_close_it_is():
    results = simlab.reproduce("chen_2007/2", reps=20, jobs=1, progress=False)
    found = results.comparison
    loose = 3 * found.mcse * np.sqrt(1 + 20 / 400) + 0.00005 > found.published.abs()
    assert 0 < loose.sum() == results.tables["chen_2007_2"].count(r"\circ}") < len(found)
    drawn = np.concatenate([x.get_ydata() for x in results.figures["closeness"].axes[0].lines[1:]])
    assert sorted(drawn) == sorted(found.z.clip(-6, 6))


@given(st.floats(-1e4, 1e4), st.floats(1e-12, 1e4), st.none() | st.integers(-3, 12))
def test_digits_neither_hide_an_error_nor_go_far_beyond_it(value, error, column):
    shown, aside = with_error(value, error, column)
    assert error / 2.01 <= float(aside) <= 2.01 * error
    assert abs(float(shown) - value) <= max(error, 1e-3 * abs(value), 1e-7)


@pytest.mark.parametrize(
    ("expression", "printed"),
    [
        ("a - (b + c) / (2 * d)", "a - (b + c) / (2 d)"),
        ("(-x)**2 * 3", "(-x)^2 · 3"),
        ("a / b * c", "(a / b) c"),
        ("normal(1, sd=s) * (x > 0)", "N(1, s^2) · 1{x > 0}"),
        ("where(x < 1, 2, y)", "(2 if x < 1, else y)"),
        ("<script>", "<script>"),
    ],
)
def test_a_formula_keeps_its_meaning(expression, printed):
    assert text(formula(expression)).replace("\u2212", "-") == printed


def test_a_long_table_goes_on_over_pages():
    entries = [Entry({"a": "first", "b": str(j)}, f"{j}.5", "(0.1)") for j in range(40)]
    source = Table("t", "Long", ["a", "b"], [], entries).latex()
    assert source.count(r"\begin{table}") == source.count("first") == 2
    assert all(f" {j}.5 " in source for j in range(40))


@pytest.mark.parametrize(("typed", "offered"), [("sede", "seed"), ("rep", "reps"), ("experiment", None)])
def test_only_a_close_name_is_offered(typed, offered):
    found = re.search("did you mean '(.*?)'", str(unknown("key", typed, ["alternative", "reps", "seed"])))
    assert (found and found[1]) == offered
