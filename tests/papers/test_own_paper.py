"""A sixth paper needs no Python, and its mistakes are found before anything is simulated."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import simlab
from simlab.aggregators.comparison import verdict
from simlab.study.printed import check_published
from tests.helpers import write

PAPER = """
source: Mine
settings: {dgp: npiv, method: sieve_iv}
labels: {n: {key: dgp.n}, a: {key: alternative}}
statistics: {size: {measure: reject_0.05, shown: {column: size}}}
exhibits:
  "1": {title: Table 1, layout: {rows: [n], columns: [column]}}
  figure:
    kind: power
    reps: 10
    designs: {n: 100, a: [0, 1]}
    statistics: [size]
    layout: {panels: [n], series: [column], x: a}
"""
PUBLISHED = """table,design,statistic,value,replications,compare_at,note
1,n=200,size,0.9,100,,
1,n=300,size,0.05,100,,
"""


def paper(old="", new=""):
    assert old in PAPER + PUBLISHED
    write("experiments/mine/paper.yaml", PAPER.replace(old, new))
    write("experiments/mine/published.csv", PUBLISHED.replace(old, new))


def test_it_is_compared_and_drawn(cli):
    paper()
    assert cli("reproduce mine out=a").err == ""
    assert simlab.load("a").comparison.verdict.tolist() == ["differs", "match"]
    assert Path("a/figures/mine_figure.png").exists()


def test_a_table_without_a_layout_shows_every_number(cli):
    paper(", layout: {rows: [n], columns: [column]}")
    assert cli("reproduce mine/1 figures=false out=a").err == ""
    assert all(value in Path("a/tables/mine_1.md").read_text() for value in (r"\[0.9\]", r"\[0.05\]"))


@pytest.mark.parametrize("mark", [";", "\t", ", "])
def test_published_numbers_may_come_from_a_spreadsheet(mark):
    paper()
    text = PUBLISHED.replace("table", "Table").replace("n=200", "n = 200") + ",,,,,,\n"
    write("experiments/mine/published.csv", text.replace(",", mark).replace("\n", "\r\n"), "utf-8-sig")
    comparison = simlab.reproduce("mine/1", jobs=1, progress=False).comparison
    assert comparison.verdict.tolist() == ["differs", "match"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("reject_0.05", "rejct_0.05", "'rejct_0.05'; did you mean 'reject_0.05'"),
        ("reject_0.05", "sqlr_reject_0.05", "unknown measure"),
        ("reject_0.05", "coverage", "did you mean 'coverage_0.95'"),
        ("reject_0.05", "imse", "unknown measure of functional 'imse'"),
        ("reject_0.05", "adjusted_power_0.05", "unknown measure"),
        ("reject_0.05", "bias", "kind power cannot draw 'bias'"),
        ("{measure", "{targets: functionl, measure", "did you mean 'functional'"),
        ("{measure", "{targets: [], measure", "targets=[]"),
        ("{measure", "{change: n, measure", "change=n has no base"),
        (", x: a", "", "exhibits.figure.layout: has no x"),
        ("x: a", "x: b", "layout.x: unknown label 'b'"),
        ("x: a", "x: column", "use a numeric label"),
        ("rows: [n]", "rows: {n: 1}", "layout.rows"),
        ("rows: [n]", "rows: [a]", "layout.rows: unknown swept key 'a'"),
        ("1,n=300", "1,n=200", "two numbers into one cell"),
        ("reps: 10", "reps: 0", "reps=0"),
        ("statistics: [size]", "statistics: []", "shows nothing"),
        ("kind: power", "kind: functions", "functional has no curve"),
        ("kind: power", "kind: pointwise", "set method.curve.bands"),
        ("kind: power", "kind: delta", "has no basis"),
        ("Table 1,", 'Table 1, why: {"(": x},', "no regular expression"),
        ("0.9,", "0.9*,", "table 1, n=200, size: value='0.9*'"),
        ("0.9,", "nan,", "value='nan'"),
        ("0.9,100", "0.9,", "replications=''"),
        ("0.9,100", "0.9,0", "replications='0'"),
    ],
)
def test_a_mistake_is_named_before_anything_is_stored(refused, old, new, message):
    paper(old, new)
    error = refused("reproduce mine out=a")
    assert "experiments/mine/" in error
    assert message in error
    assert not Path("a").exists()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("1,n=300", "2,n=300", "table '2' is not among the exhibits"),
        ("rows: [n]", "row: [n]", "did you mean 'rows'"),
    ],
)
def test_a_number_is_never_left_out_in_silence(cli, old, new, message):
    paper(old, new)
    done = cli("reproduce mine/1 figures=false out=a")
    assert done.status == 0
    assert message in done.err


@pytest.mark.parametrize("kind", ["power", "qq"])
def test_a_cell_whose_replications_all_raise_differs(cli, monkeypatch, kind):
    paper("kind: power", f"kind: {kind}")
    monkeypatch.setattr("simlab.runner.compute.apply", lambda *_, **__: 1 / 0)
    done = cli("reproduce mine reps=4 out=a")
    assert "8 replications failed" in done.err
    assert "ZeroDivisionError" in done.err
    comparison = simlab.load("a").comparison
    assert (comparison.verdict.tolist(), comparison.failed.tolist()) == (["differs"] * 2, [4, 4])


@given(st.text("0123456789+-.e n", max_size=6), st.text("0123456789+-. ", max_size=4))
def test_a_published_row_that_is_accepted_can_be_compared(value, count):
    row = {"table": "1", "design": "n=1", "statistic": "size", "value": value, "replications": count}
    try:
        check_published([row], "published.csv")
    except simlab.SimlabError as error:
        assert repr(value) in str(error) or repr(count) in str(error)
    else:
        assert verdict(float(value), 0.01, 100, value, int(count)) == (0, True)
