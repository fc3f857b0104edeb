"""What a report says in words: its findings, the design, the methods, and the warnings of the run."""

import html
import logging
import re
from pathlib import Path

import numpy as np
import pytest

import simlab
from simlab.aggregators.report.formulas import formula
from simlab.errors import unknown
from simlab.runner import compute
from tests.helpers import measured, study

IDLE = "method.bootstrap.draws"


def text(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]+>", "", str(markup).replace("<sup>", "^"))).split())


def page(results):
    return text(results.report("out", figures=False).read_text(encoding="utf-8"))


def warnings_on(page):
    return (
        html.unescape(Path(page).read_text(encoding="utf-8"))
        .partition('<h2 id="warnings">')[2]
        .split("<h2")[0]
    )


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
    values = results.summary.query("target == 'functional'").set_index("statistic").value
    assert (np.diff(values["squared_bias"]) < 0).all()
    assert (np.diff(values["variance"]) > 0).all()
    assert 0 < np.argmin(values["rmse"]) < 3
    said = page(results)
    assert "h(0.4)" in said
    assert "coefficient of z" in said
    assert "y = \u03b2 z + h(x) + \u03c3 u" in said
    assert "Sieve two-stage least squares, on a polynomial sieve with 3, 4, 5 or 6 terms" in said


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


@pytest.mark.parametrize("command", ["run dgp=npiv dgp.n=50", "reproduce chen_2007/2"])
def test_the_report_lists_the_warnings_of_the_run(cli, command):
    done = cli(f"{command} {IDLE}=99 reps=3 figures=false out=a")
    warnings = [line.removeprefix("warning: ") for line in done.err.splitlines()]
    assert any(IDLE in warning for warning in warnings)
    assert cli("report a figures=false out=b").status == cli("merge a figures=false out=c").status == 0
    for folder in "abc":
        assert all(warning in warnings_on(f"{folder}/report.html") for warning in warnings)


def test_a_quiet_logger_leaves_the_warnings_on_the_page(caplog):
    caplog.set_level(logging.ERROR, "simlab")
    assert IDLE in warnings_on(study("npiv", settings={IDLE: 99}).report("a", figures=False))
    fitted = simlab.fit(simlab.sample("npiv"), outcome="y1", nonparametric="y2", settings={IDLE: 99})
    assert IDLE in warnings_on(fitted.report("b", figures=False))
    assert not warnings_on(study("npiv").report("c", figures=False))


@pytest.mark.parametrize("threshold", [0, -np.inf], ids=["some", "all"])
def test_an_empty_result_fails_only_the_measures_that_need_it(monkeypatch, caplog, threshold):
    apply = compute.apply

    def leaving_empty(cell, batch):
        columns = apply(cell, batch)
        empty = batch.data["y1"][:, 0] > threshold
        for name, values in columns.items():
            if not name.endswith(("estimate", "curve", "dim", "failure", "warning")):
                columns[name] = np.where(empty, np.nan, values.T).T
        return columns | {"warning": np.where(empty, "it rests on one row", None)}

    settings = {"dgp.n": 80, "method.tests": ["wald", "sqlr"], "method.curve.bands": "uniform"}
    sweep = {"alternative": [0, 0.3], "method.sieve.dim": [3, 4]}
    whole = study("npiv", None, 30, settings, {key: values[:1] for key, values in sweep.items()})
    monkeypatch.setattr(compute, "apply", leaving_empty)
    results = study("npiv", None, 30, settings, sweep)
    kept = results.replications(0).warning.isna()
    first = results.summary.query("alternative == 0 and `method.sieve.dim` == 3").set_index("statistic")
    assert (first.value["rmse"], first.failed["rmse"]) == (measured(whole, "rmse").value, 0)
    needing = [
        "coverage_0.95",
        "reject_0.05",
        "sqlr_reject_0.05",
        "adjusted_power_0.05",
        "uniform_coverage_0.95",
    ]
    assert set(first.failed[needing]) == {30 - kept.sum()}
    full = whole.replications()[kept]
    covers = abs(full["functional/estimate"]) <= 1.959964 * full["functional/se"]
    assert first.value["coverage_0.95"] == pytest.approx(covers.astype(float).mean(), nan_ok=True)
    assert first.value[needing].notna().all() == kept.any()
    assert "it rests on one row" in caplog.text
    assert "it rests on one row" in warnings_on(results.report("a", figures=False))
    assert all(figure.axes for figure in results.figures.values())


@pytest.mark.parametrize(("typed", "offered"), [("sede", "seed"), ("rep", "reps"), ("experiment", None)])
def test_only_a_close_name_is_offered(typed, offered):
    match = re.search("did you mean '(.*?)'", str(unknown("key", typed, ["alternative", "reps", "seed"])))
    assert (match and match[1]) == offered
