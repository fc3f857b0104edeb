"""The digits, names and marks of tables, and labels that stay text in every format."""

import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simlab
from simlab.aggregators.tables import Entry, Table
from simlab.aggregators.tables.digits import format_with_error
from simlab.aggregators.tables.latex import escape
from simlab.files import csv_bytes
from tests.helpers import study, write

LABELS = ["a_b 5% & <script>alert(1)</script>", "=1+1", r"$\x{ é λ"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    def estimator(sample, label):
        return sample["y1"].mean(), 0.01 * len(label)

    out = tmp_path_factory.mktemp("labels")
    sweep = {"method.params.label": LABELS, "alternative": [0, 0.1]}
    return study("npiv", estimator, 100, {"table.caption": LABELS[0]}, sweep, out=out).folder


def test_labels_stay_text(folder):
    page = (folder / "report.html").read_text(encoding="utf-8")
    assert "<script>" not in page
    assert "&lt;script&gt;" in page
    assert 'src="data:image/png' in page
    assert "\n'=1+1," in (folder / "summary.csv").read_text(encoding="utf-8")
    assert r"a\_b 5\% \& $<$script$>$" in (folder / "tables" / "size.tex").read_text(encoding="utf-8")


def test_sizes_off_nominal_are_marked_and_power_is_not(folder):
    assert r"\*" in (folder / "tables" / "size.md").read_text(encoding="utf-8")
    power = (folder / "tables" / "power.md").read_text(encoding="utf-8").splitlines()
    assert not any(r"\*" in line for line in power if "| 0.1 |" in line)


def test_every_kind_of_plot_takes_such_labels(folder):
    figures = simlab.load(folder).figures
    assert all(figures[f"{kind}_functional"].axes for kind in ("qq", "power", "discrepancy", "zip"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_latex_compiles(folder):
    tables = "".join(
        path.read_text(encoding="utf-8") + r"\clearpage" for path in (folder / "tables").glob("*.tex")
    )
    write(
        "all.tex",
        rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}}{tables}\end{{document}}",
    )
    subprocess.run(
        ["pdflatex", "-halt-on-error", "-interaction=batchmode", "all.tex"], check=True, capture_output=True
    )
    assert Path("all.pdf").stat().st_size > 1000


@given(st.text(max_size=12))
def test_no_special_character_reaches_latex_bare(text):
    escaped = escape(text)
    assert all(escaped.count(character) == escaped.count(f"\\{character}") for character in "%&#")


@given(st.integers(1, 70), st.integers(1, 4), st.integers(1, 12))
def test_latex_pages_are_narrow_and_hold_each_number_once(rows, groups, columns):
    places = [(r, g, c) for r in range(rows) for g in range(groups) for c in range(columns)]
    entries = [
        Entry({"row": str(r), "group": f"g{g}", "column": f"a long heading {c}"}, f"{r}.{g}.{c}")
        for r, g, c in places
    ]
    text = Table("wide", "Wide", ["row"], ["group", "column"], entries).latex()
    assert sorted(re.findall(r"\d+\.\d+\.\d+", text)) == sorted(entry.text for entry in entries)
    assert max(map(len, re.findall(r"tabular}{l(r+)}", text))) <= 6
    assert text.count(r"\caption{Wide}") == 1


def test_a_long_table_goes_on_over_pages():
    entries = [Entry({"a": "first", "b": str(j)}, f"{j}.5", "(0.1)") for j in range(40)]
    source = Table("t", "Long", ["a", "b"], [], entries).latex()
    assert source.count(r"\begin{table}") == source.count("first") == 2
    assert all(f" {j}.5 " in source for j in range(40))


@given(st.floats(-1e4, 1e4), st.floats(1e-12, 1e4), st.none() | st.integers(-3, 12))
def test_digits_neither_hide_an_error_nor_go_far_beyond_it(value, error, column):
    shown, aside = format_with_error(value, error, column)
    assert error / 2.01 <= float(aside) <= 2.01 * error
    assert abs(float(shown) - value) <= max(error, 1e-3 * abs(value), 1e-7)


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


def test_headings_name_a_test_and_an_interval_that_differ():
    settings = {"dgp.n": 100, "method.targets": ["functional"], "method.tests": ["sqlr"]}
    differing = study("npiv", settings=settings | {"method.intervals": "wald"})
    assert "Wald coverage 95" in differing.tables["estimates"]
    assert "SQLR 5" in differing.tables["size"]
    assert "SQLR reject_0.05" in str(differing)
    agreeing = study("npiv", settings=settings | {"method.intervals": "sqlr"})
    assert "SQLR" not in agreeing.tables["size"] + agreeing.tables["estimates"]


@pytest.mark.parametrize(("sizes", "remarked"), [([50, 100], True), ([50, 100, 200], False)])
def test_a_rate_from_two_sizes_says_so(sizes, remarked):
    results = study("npiv", reps=5, sweep={"dgp.n": sizes})
    assert ("two sizes cannot show" in results.tables["convergence"]) == remarked
    assert set(results.convergence.note.str.contains("two sizes")) == {remarked}


def test_negative_numbers_stay_numbers_in_csv():
    assert csv_bytes(["a"], [["-0.5"], [-1e-7], ["-x"], ["@a"]]) == b"a\n-0.5\n-1e-07\n'-x\n'@a\n"
