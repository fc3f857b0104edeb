import re
import shutil
import subprocess
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simlab.aggregators.markup import latex
from simlab.aggregators.tables import Entry, Table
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


def test_every_kind_of_plot_is_drawn(folder):
    assert {path.stem for path in (folder / "figures").glob("*.pdf")} == {
        f"{kind}_functional" for kind in ("qq", "power", "discrepancy", "zip")
    }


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
    escaped = latex(text)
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


def test_negative_numbers_stay_numbers_in_csv():
    assert csv_bytes(["a"], [["-0.5"], [-1e-7], ["-x"], ["@a"]]) == b"a\n-0.5\n-1e-07\n'-x\n'@a\n"


def test_a_function_is_drawn_once_for_all_nulls():
    figures = study("npiv", reps=20, sweep={"alternative": [0, 0.1, 0.2], "method.sieve.dim": [3, 4]}).figures
    assert [axes.get_title() for axes in figures["function_h"].axes] == ["dimension = 3", "dimension = 4"]
    assert len(figures["dimension_h"].axes[0].lines) == 1
