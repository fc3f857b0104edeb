"""Tables that a study or a report's file declares: their numbers, their layout, and what is refused."""

import json
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import simlab
from simlab.aggregators.mathematics import _COMMANDS, _GREEK
from tests.helpers import ROOT, snapshot, study, write

STUDY = r"""
dgp: npiv
reps: 20
methods: {IV/5: {name: sieve_iv}, LS: {name: sieve_ls}}
sweep: {dgp.params.sigma: [1, 20], dgp.n: [60, 120], alternative: [0, 0.5]}
tables:
  main:
    caption: Size and accuracy
    label: tab:main
    panels: dgp.params.sigma
    rows: [dgp.n]
    columns: [method, statistic]
    where: {alternative: 0}
    mcse: false
    note: Nominal size is 5%.
    statistics:
      - {measure: rmse, target: functional, heading: RMSE, scale: 100, digits: 1}
      - {measure: imse, target: h, digits: 4}
      - reject_0.05
names:
  dgp.params.sigma: {math: \sigma_u}
  LS: Least squares
"""
needs_latex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    folder = tmp_path_factory.mktemp("declared")
    return study(None, study=write(folder / "s.yaml", STUDY), reps=20, figures=False, out=folder / "out")


@pytest.fixture
def out(results):
    """A copy of the study, which a test may change."""
    return Path(shutil.copytree(results.folder, "out"))


def compiled(*tables):
    """Compile tables on A4 with margins of 2 cm, and return pdflatex's complaints of their size."""
    preamble = r"\documentclass[11pt]{article}\usepackage{booktabs}\textwidth=17cm\textheight=25.7cm"
    write("all.tex", preamble + r"\begin{document}" + r"\clearpage".join(tables) + r"\end{document}")
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", "all.tex"], check=True, capture_output=True
    )
    return re.findall(r"Overfull.*|Float too large.*", Path("all.log").read_text(errors="replace"))


# The numbers and their places


def test_each_number_is_that_of_its_cells_replications(results):
    table = results.table("main", format="dataframe")
    assert table.index.names == ["dgp.params.sigma", "dgp.n"]
    assert table.columns.tolist() == [
        (method, statistic)
        for method in ("IV/5", "Least squares")
        for statistic in ("RMSE", "IMSE", "reject 5%")
    ]
    everything = results.replications().query("alternative == 0")
    imse = results.summary.query("statistic == 'imse' and alternative == 0")
    imse = imse.set_index(["method", "dgp.params.sigma", "dgp.n"]).value
    for (method, sigma, n), cell in everything.groupby(["method", "dgp.params.sigma", "dgp.n"]):
        row = table.loc[sigma, n][method.replace("LS", "Least squares")]
        assert row["RMSE"] == pytest.approx(
            100 * np.sqrt(np.mean(cell["functional/estimate"] ** 2))
        )  # h(0) = 0
        assert row["IMSE"] == pytest.approx(imse[method, sigma, n])


def test_every_format_has_the_same_numbers_and_the_mathematics(results):
    rmse, imse, _ = results.table("main", format="dataframe").loc[20, 60]["IV/5"]
    for text, sigma in [
        ((results.folder / "tables/main.tex").read_text(encoding="utf-8"), r"Panel B: $\sigma_u$ = 20"),
        ((results.folder / "tables/main.md").read_text(encoding="utf-8"), r"Panel B: $\sigma_u$ = 20"),
        (
            (results.folder / "report.html").read_text(encoding="utf-8"),
            "<i>\u03c3</i><sub><i>u</i></sub> = 20",
        ),
        (results._repr_html_(), "<sub><i>u</i></sub> = 20"),
        (str(results), "Panel B: \u03c3_u = 20"),
    ]:
        assert sigma in text
        assert re.search(rf"[ >]{rmse:.1f}[ <].*[ >]{imse:.4f}[ <]", text)
        assert "Nominal size is 5" in text and "RMSE is multiplied by 100" in text
    assert r"\label{tab:main}" in results.tables["main"]


def test_the_same_keys_give_the_same_table_from_python(results):
    keys = json.loads((results.folder / "manifest.json").read_text())["study"]["tables"]["main"]
    pd.testing.assert_frame_equal(
        results.table(format="dataframe", **keys), results.table("main", format="dataframe")
    )


def test_keys_and_targets_without_a_place_find_one(results):
    loose = results.table(format="dataframe", columns="dgp.n", statistics="rmse", where={"method": "LS"})
    assert (loose.index.names, loose.shape) == (["dgp.params.sigma"], (2, 2))
    turned = results.table("main", format="dataframe", rows=["statistic", "method"], columns="dgp.n")
    assert (
        turned.loc[1, "IMSE", "IV/5"][120]
        == results.table("main", format="dataframe").loc[1, 120]["IV/5", "IMSE"]
    )
    two = [{"measure": "bias", "target": "x1"}, {"measure": "bias", "target": "x2"}]
    dgp = {"n": 30, "draw": {"x": "normal(size=2)", "y": "sum(x) + normal()"}}
    linear = study(dgp | {"roles": {"outcome": "y", "linear": {"x": 1}}}, tables={"a": {"statistics": two}})
    headings = linear.table("a", format="dataframe").columns.tolist()
    assert headings == ["bias of coefficient of x1", "bias of coefficient of x2"]
    assert linear.table("a", format="dataframe", statistics="bias").index.names == ["target"]


def test_columns_keep_their_order_and_a_skipped_cell_is_told():
    sweep = {"method.sieve.dim": [9, 3], "dgp.n": [8, 60]}
    tables = {"a": {"rows": "method.sieve.dim", "columns": "dgp.n", "statistics": "mean_dim"}}
    results = study("npiv", "sieve_ls", sweep=sweep, tables=tables)
    np.testing.assert_array_equal(results.table("a", format="dataframe"), [[np.nan, 9], [3, 3]])
    assert "skipped or all their replications failed: 1." in results.tables["a"]
    assert "No replication failed" not in results.tables["a"]


@needs_latex
@pytest.mark.skipif(not shutil.which("pdftotext"), reason="needs pdftotext")
def test_decimal_points_stand_under_each_other(results):
    statistics = [{"measure": "rmse", "scale": 100, "digits": 1}, {"measure": "bias", "digits": 4}]
    keys = {
        "rows": ["dgp.params.sigma", "statistic"],
        "columns": "method",
        "panels": [],
        "mcse": True,
        "note": "",
    }
    keys |= {"statistics": statistics, "where": {"dgp.n": 60, "method": "LS"}}
    lines = results.table("main", format="text", **keys).splitlines()[1:]
    assert len(lines) == 4 and len({line.index(".") for line in lines}) == 1

    assert compiled(results.table("main", **keys)) == []
    boxes = subprocess.run(
        ["pdftotext", "-bbox", "all.pdf", "-"], check=True, capture_output=True, text=True
    ).stdout
    numbers = re.findall(r'xMax="([\d.]+)".*>\D?\d+\.(\d+)(\)?)<', boxes)
    points = [
        float(right) - 4.98 * len(decimals) - 3.87 * len(bracket) for right, decimals, bracket in numbers
    ]
    assert len(points) == 8 and np.ptp(points) < 0.2


@needs_latex
def test_wide_headings_and_long_labels_stay_on_the_page(results):
    keys = {"table.columns": ["method.sieve.dim"], "table.statistics": ["rmse"], "dgp.n": 100}
    wide = study("npiv", settings=keys, sweep={"method.sieve.dim": range(3, 13)}).tables["table"]
    assert wide.count(r"\begin{table}") == 2
    names = {"LS": "a name of very many words " * 6, "dgp.params.sigma": "and a long panel title " * 8}
    long = [results.table("main", names=names), results.table(names=names, statistics=["bias", "sd", "imse"])]
    assert compiled(wide, *long, *results.tables.values()) == []


def test_a_comparison_loses_no_number_to_a_layout(cli):
    published = (
        "dgp.n,dgp.params.sigma,statistic,value,replications\n50,1,bias,0.01,1000\n50,2,bias,0.02,1000\n"
    )
    keys = {"dgp": "npiv", "sweep": {"dgp.n": [50, 60], "dgp.params.sigma": [1, 2]}, "published": published}
    write("a.yaml", json.dumps(keys | {"table": {"rows": ["dgp.n"]}}))
    assert cli("run a.yaml reps=3 figures=false out=a").err == ""
    assert simlab.load("a").table("comparison", format="dataframe").shape == (4, 1)
    write("b.yaml", json.dumps(keys | {"layout": {"panels": "dgp.n", "label": "tab:b"}}))
    assert "Panel B: n = 60" in cli("run b.yaml reps=3 figures=false out=b").out
    assert r"\label{tab:b}" in Path("b/tables/comparison.tex").read_text()


def test_reproducing_one_table_prints_it(cli):
    printed = cli("reproduce chen_2007/2 reps=2 figures=false out=a").out
    assert all(f"[{value:.4f}]" in printed for value in simlab.load("a").comparison.published[:3])
    assert "cells matched" in printed


# A report's file


def test_a_report_keeps_what_it_is_given_and_changes_no_store(cli, out):
    before = snapshot(out / "store"), (out / "manifest.json").read_bytes()
    table = "{columns: dgp.n, statistics: bias, caption: '${reps} draws'}"
    write("more.yaml", f"tables: {{size: {table}}}\nnames: {{method: {{IV/5: Series IV}}}}")
    assert "20 draws" in cli("report out more.yaml figures=false").out
    written = (out / "tables/size.tex").read_text()
    assert "Series IV" in written and "bias" in written

    (out / "tables/size.tex").unlink()
    assert cli("report out figures=false tables.main.label=tab:new").status == 0
    assert (out / "tables/size.tex").read_text() == written
    assert "tab:new" in simlab.load(out).tables["main"]

    assert "did you mean 'main'" in cli("report out tables.mian=null").err
    assert cli("report out figures=false tables.main=null ~tables.size").status == 0
    assert not (out / "tables/main.tex").exists()
    assert "under the null" in (out / "tables/size.tex").read_text()
    assert before == (snapshot(out / "store"), (out / "manifest.json").read_bytes())


def test_a_report_elsewhere_leaves_the_study_alone(out):
    before = snapshot(out)
    simlab.load(out).report("paper", figures=False, tables={"extra": {"statistics": "sd"}})
    assert Path("paper/tables/extra.md").exists()
    assert snapshot(out) == before


def test_a_rerun_keeps_a_reports_tables_but_those_that_the_study_declares(cli):
    write("a.yaml", "dgp: npiv\ndgp.n: 50\ntables: {own: {statistics: sd, caption: first}}")
    cli("run a.yaml reps=2 figures=false out=a")
    simlab.load("a").report(
        figures=False, tables={"own": {"statistics": "sd"}, "later": {"statistics": "mad"}}
    )
    assert cli("run a.yaml reps=3 figures=false out=a tables.own.caption=second").status == 0
    assert "second" in Path("a/tables/own.md").read_text()
    assert "3 replications" in Path("a/tables/later.md").read_text()
    assert "simlab run applies the rest" in cli("report a a.yaml figures=false").err
    assert "first" in Path("a/tables/own.md").read_text()


@pytest.mark.parametrize("format", ["format_1", "format_2"])
def test_an_old_store_takes_a_file(cli, format):
    shutil.copytree(ROOT / "tests/runner" / format / "run", "old")
    write("t.yaml", "tables: {t: {statistics: [rmse]}}")
    assert cli("report old t.yaml figures=false").status == 0
    old = simlab.load("old")
    shown = old.table("t", format="dataframe").to_numpy().ravel()
    assert set(shown[~np.isnan(shown)]) == set(old.summary.query("statistic == 'rmse'").value)


# The command over a study


def test_a_command_may_narrow_the_sweep_under_a_table(cli):
    write("s.yaml", STUDY)
    assert cli("run s.yaml reps=2 figures=false out=a dgp.params.sigma=3 method=IV/5 alternative=0").err == ""
    assert simlab.load("a").table("main", format="dataframe").shape == (2, 3)
    assert cli("run a/study.yaml figures=false out=b").err == ""
    done = cli("run s.yaml reps=2 figures=false out=c dgp.params.sigma=3 method=LS alternative=1")
    assert "tables.main is left out" in done.err


@pytest.mark.parametrize(
    ("label", "key"), [("IV/5", "IV/5"), ("ridge 0.1", "ridge 0.1"), ("IV", "IV"), ("K=5", '"K=5"')]
)
def test_a_label_that_a_file_accepts_works_in_a_command(cli, label, key):
    methods = {"IV (other)": "sieve_iv", label: {"name": "sieve_iv"}}
    labels = {"N/S": {"key": "dgp.params.sigma"}}
    write("a.yaml", json.dumps({"dgp": "npiv", "dgp.n": 50, "methods": methods, "labels": labels}))
    assert cli("run a.yaml reps=2 figures=false out=a N/S=2", f"methods.{key}.sieve.dim=2").err == ""
    dimensions = simlab.load("a").summary.query("statistic == 'mean_dim'").set_index("method")
    assert dimensions.value[label] == 2 != dimensions.value["IV (other)"]
    assert set(dimensions["N/S"]) == {2}


# Refusals

MISTAKES = [
    ("panels: dgp.params.sigma", "panels: dgp.params.sgima", "did you mean 'dgp.params.sigma'"),
    ("rows: [dgp.n]", "row: [dgp.n]", "did you mean 'tables.main.rows'"),
    ("rows: [dgp.n]", "rows: [dgp.n, method]", "name method twice"),
    ("    panels: dgp.params.sigma\n", "", "two numbers into one cell; add dgp.params.sigma"),
    ("    where: {alternative: 0}\n", "", "two numbers into one cell; add alternative"),
    ("{alternative: 0}", "{alternative: 0.4}", "unknown value 0.4"),
    ("measure: rmse", "measure: rmes", "did you mean 'rmse'"),
    ("target: functional", "target: functionl", "did you mean 'functional'"),
    ("LS: Least", "dgp.params.sgima: Least", "did you mean 'dgp.params.sigma'"),
    (r"\sigma_u", r"\input secret", r"\input is not allowed"),
    ("tab:main", r"'x}\input{secret'", "is no LaTeX label"),
    ("  main:", "  ../main:", "cannot name a file"),
    ("tables:", "tables:\n  MAIN: {}", "would share its files"),
]


@pytest.mark.parametrize(("old", "new", "message"), MISTAKES)
def test_a_mistake_gets_one_line_before_anything_is_simulated(refused, old, new, message):
    assert old in STUDY
    write(
        "s.yaml",
        STUDY.replace(old, new)
        .replace("[60, 120]", "[60]")
        .replace(", LS: {name: sieve_ls}", ", LS: sieve_iv"),
    )
    assert message in refused("run s.yaml out=a")
    assert not Path("a").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tabels: {}", "did you mean 'tables'"),
        ("tables: {a: {statistics: sd}}\nout: ../paper", "unknown key 'out'"),
        (
            "tables: {a: {statistics: [{measure: imse, target: functional}]}}",
            "target functional: unknown statistic",
        ),
        ("tables: {a: {statistics: [sd, {measure: bias, heading: SD}]}}", "have the same heading"),
        ("tables: [a]", "is not a mapping"),
    ],
)
def test_a_refused_file_changes_nothing(refused, out, text, message):
    before = snapshot(out)
    assert message in refused("report out figures=false", str(write("t.yaml", text)))
    assert snapshot(out) == before


def test_a_table_that_only_the_results_refute_costs_no_replications(cli):
    done = cli("run dgp=npiv dgp.n=50 reps=2 figures=false out=a tables.a.statistics=coverage_0.9")
    assert done.status == 2
    assert "did you mean 'coverage_0.95'" in done.err and "simlab report a" in done.err
    assert Path("a/summary.csv").exists()
    assert cli("report a figures=false tables.a.statistics=coverage_0.95").status == 0


# From Python


def test_all_replications_come_with_their_keys(results):
    everything = results.replications()
    assert everything.columns[:5].tolist() == ["cell", "method", "dgp.params.sigma", "dgp.n", "alternative"]
    assert len(everything) == 16 * 20
    one = results.replications(5)
    pd.testing.assert_frame_equal(everything.query("cell == 5")[one.columns], one)
    assert everything.query("cell == 5")["dgp.params.sigma"].iloc[0] == results.cells["dgp.params.sigma"][5]


def test_a_notebook_shows_a_sweep_without_tables_of_its_own():
    html = study("npiv", sweep={"dgp.n": [50, 60]}, names={"dgp.n": "<b>size"})._repr_html_()
    assert "RMSE" in html and "&lt;b&gt;size" in html and "<b>" not in html


def test_the_manuals_page(cli):
    page = (ROOT / "docs/tables.md").read_text(encoding="utf-8")
    files, scope = iter(re.findall(r"Save this as `(.*?)`", page)), {}
    for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page, re.S | re.M):
        if language == "yaml":
            write(next(files), code.replace("reps: 500", "reps: 4"))
        elif language == "python":
            exec(code, scope)
        else:
            for words in map(shlex.split, code.splitlines()):
                done = cli(*words[1:], *["figures=false"] * (words[1] in ("run", "report", "fit")))
                assert (done.status, done.err) == (0, "")
    assert scope["numbers"].shape == (4, 6)
    assert "Expenditure" in Path("iv.tex").read_text()
    assert {name for name in _COMMANDS if name.isalpha() and name not in _GREEK} <= set(
        re.findall(r"\\(\w+)", page)
    )


def test_a_command_gives_lists_and_headings_with_commas(cli, out):
    keys = "tables.main.statistics=bias,sd tables.main.columns=statistic,method figures=false"
    done = cli(f"report out {keys}", "tables.main.caption=Bias, and spread", "names.LS=Naive, linear")
    assert done.out.startswith("Bias, and spread\n") and "SD, Naive, linear" in done.out


@pytest.mark.parametrize(("reps", "has_column"), [(50, True), (100, False)])
def test_a_few_failures_go_into_the_note(reps, has_column):
    of_one_sample = simlab.sample("npiv", rep=3).y1[0]

    def estimate(sample):
        return np.nan if sample["y1"][0] == of_one_sample else sample["y1"].mean()

    results = study("npiv", estimate, reps, tables={"main": {"statistics": ["mean"]}})
    text = results.table("main", format="markdown")
    assert len(results.failures) == 1 and "No replication failed" not in text
    assert ("| failed |" in text, "at most 1 for any entry" in text) == (has_column, not has_column)


def test_quotes_open_and_close_and_a_note_ends_its_sentence(results):
    latex = results.table("main", caption='The "naive" and “robust” tests', note="Size is 5%")
    assert "The {}``naive'' and {}``robust'' tests" in latex and r"Size is 5\%. RMSE" in latex


def test_a_standard_table_has_its_numbers_as_a_frame(results):
    rates = results.table("convergence", format="dataframe").to_numpy()
    assert sorted(rates[~np.isnan(rates)]) == sorted(results.convergence.rate)


@pytest.mark.parametrize(
    ("heading", "scale", "is_stated"),
    [
        ("Bias (n=1000)", 100, False),
        ("Bias, n = 100", 100, False),
        ("100 firms", 100, False),
        ("Bias at 5 %", 100, False),
        ("Bias x 1000", 100, False),
        ({"math": "n = 10^2"}, 100, False),
        ({"math": r"b \times 10^3"}, 100, False),
        ({"math": r"b \times 10^{3}"}, 1000, True),
        ({"math": r"10^{-2} \cdot b"}, 0.01, True),
        ("Bias (x1,000)", 1000, True),
        ("100 * bias", 100, True),
        ("(%)", 100, True),
        ("%", 100, True),
    ],
)
def test_a_scale_is_stated_once(results, heading, scale, is_stated):
    headed = results.table(statistics=[{"measure": "bias", "scale": scale, "heading": heading}])
    named = results.table(statistics=[{"measure": "bias", "scale": scale}], names={"bias": heading})
    assert ("multiplied by" not in headed) == ("multiplied by" not in named) == is_stated


def test_a_scale_of_one_target_names_it():
    design = {"n": 30, "draw": {"x": "normal()", "z": "normal()", "y": "normal()"}}
    results = study(design | {"roles": {"outcome": "y", "linear": {"x": 0, "z": 0}}}, reps=5)
    statistics = [{"measure": "bias", "target": "x", "scale": 10}, {"measure": "bias", "target": "z"}]
    assert "bias of coefficient of x is multiplied by 10." in results.table(
        rows="target", statistics=statistics
    )


def test_a_statistic_that_the_chosen_targets_lack_is_refused(results):
    with pytest.raises(simlab.SimlabError, match="target functional: unknown statistic 'sup_error'"):
        results.table(targets="functional", statistics=["sup_error", {"measure": "imse", "target": "h"}])


def test_a_filter_takes_the_values_of_a_frame(results):
    sizes = results.cells["dgp.n"].unique()[:1]
    assert results.table(where={"dgp.n": sizes}) == results.table(where={"dgp.n": 60})


def test_rows_keep_their_order_if_the_first_method_lacks_some():
    methods = {"wide": {"name": "sieve_ls", "sieve": {"dim": 30}}, "narrow": {"name": "sieve_ls"}}
    results = study("npiv", reps=3, settings={"methods": methods}, sweep={"dgp.n": [20, 400]})
    numbers = results.table(format="dataframe", rows="dgp.n", columns="method", statistics=["bias"])
    assert numbers.index.tolist() == [20, 400] and numbers["wide"].isna().sum().item() == 1
