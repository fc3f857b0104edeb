"""What a report must say beside its numbers, and figures that no setting of the user's can spoil."""

import html
import io
import logging
from pathlib import Path

import matplotlib
import numpy as np
import pytest

import simlab
from simlab.runner import compute
from tests.helpers import measured, study

IDLE = "method.bootstrap.draws"


def warnings_on(page):
    return (
        html.unescape(Path(page).read_text(encoding="utf-8"))
        .partition('<h2 id="warnings">')[2]
        .split("<h2")[0]
    )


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


@pytest.mark.parametrize(("sizes", "remarked"), [([50, 100], True), ([50, 100, 200], False)])
def test_a_rate_from_two_sizes_says_so(sizes, remarked):
    results = study("npiv", reps=5, sweep={"dgp.n": sizes})
    assert ("two sizes cannot show" in results.tables["convergence"]) == remarked
    assert set(results.convergence.note.str.contains("two sizes")) == {remarked}


def test_headings_name_a_test_and_an_interval_that_differ():
    settings = {"dgp.n": 100, "method.targets": ["functional"], "method.tests": ["sqlr"]}
    differing = study("npiv", settings=settings | {"method.intervals": "wald"})
    assert "Wald coverage 95" in differing.tables["estimates"]
    assert "SQLR 5" in differing.tables["size"]
    assert "SQLR reject_0.05" in str(differing)
    agreeing = study("npiv", settings=settings | {"method.intervals": "sqlr"})
    assert "SQLR" not in agreeing.tables["size"] + agreeing.tables["estimates"]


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
    kept = results.replications().warning.isna()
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


HOSTILE = {
    "figure.autolayout": True, "figure.constrained_layout.use": True, "figure.facecolor": "black",
    "savefig.facecolor": "black", "savefig.bbox": "tight", "xtick.color": "white", "ytick.labelleft": False,
    "axes.autolimit_mode": "round_numbers", "axes.xmargin": -0.3, "lines.linestyle": "None",
    "path.sketch": (5, 20, 2), "axes.unicode_minus": False, "text.usetex": True,
}  # fmt: skip


def test_no_setting_of_matplotlib_changes_a_figure():
    data = simlab.sample("npiv")
    fitted = simlab.fit(data, outcome="y1", nonparametric="y2", settings={"method.sieve.dim": 4})

    def images(folder):
        fitted.report(folder)
        saved = io.BytesIO()
        fitted.figures["curve_h"].savefig(saved, format="png")
        return [saved.getvalue(), *(path.read_bytes() for path in sorted(Path(folder, "figures").iterdir()))]

    with matplotlib.rc_context(HOSTILE):
        theirs = images("theirs")
        assert matplotlib.rcParams["figure.facecolor"] == "black"
    assert theirs == images("plain")
