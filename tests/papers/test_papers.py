import shutil
from pathlib import Path

import pandas as pd
import pytest

import simlab
from simlab.config.groups import SHIPPED
from simlab.study.papers import papers
from tests.helpers import ENGEL, needs_engel

IDENTITY = ["table", "design", "statistic"]
SLOW_BUT_ONE = [pytest.param(x, marks=[pytest.mark.slow] * (x != "chen_liao_sun_2012")) for x in papers()]


def reproduce(*names, reps=200, **options):
    return simlab.reproduce(*names, reps=reps, jobs=1, progress=False, **options)


def published(paper):
    return pd.read_csv(SHIPPED / "experiments" / paper / "published.csv", dtype=str)


def tables(paper):
    return [f"{paper}/{name}" for name in published(paper).table.unique()]


def test_all_published_numbers_are_shipped():
    assert sum(len(published(paper)) for paper in papers()) == 1601


@pytest.mark.parametrize("paper", papers())
def test_a_slice_of_every_table_agrees_with_print(paper):
    """The rule allows for the few replications. Hsu and Kuan's measures turn on searches that fail in one
    sample in hundreds, which a slice rarely holds, so their rarest are left to the full run.
    """
    found = reproduce(*tables(paper)).comparison
    assert sorted(found[IDENTITY].to_numpy().tolist()) == sorted(
        published(paper)[IDENTITY].to_numpy().tolist()
    )
    assert found.value.notna().all()
    stable = found[found.table.isin(["2", "3", "4"])] if paper == "hsu_kuan" else found
    assert (stable.verdict == "match").mean() > 0.85


@pytest.mark.parametrize("paper", SLOW_BUT_ONE)
def test_the_stated_reading_runs_and_differs(paper):
    matched, stated = (
        reproduce(*tables(paper), reps=20, reading=x).comparison for x in ("matched", "stated")
    )
    assert stated.value.notna().all()
    assert not stated.value.equals(matched.value)


@pytest.mark.parametrize("paper", [x for x in SLOW_BUT_ONE if x.values != ("hsu_kuan",)])
def test_every_figure_is_drawn(paper):
    names = [f"{paper}/{name}" for name in papers()[paper].spec.exhibits if name.startswith("fig")]
    figures = reproduce(*names, reps=5).figures
    assert list(figures) == [name.replace("/", "_") for name in names]
    assert all(axes.lines for figure in figures.values() for axes in figure.axes)


def test_the_report_shows_the_scoreboard_the_departures_and_misplaced_cells(cli):
    done = cli("reproduce chen_liao_sun_2012/8.1 chen_pouzo_2015/engel reps=20 figures=false out=a")
    page, found = Path("a/report.html").read_text(encoding="utf-8"), pd.read_csv("a/comparison.csv")
    assert f"{(found.verdict == 'match').sum()} of 128" in done.out
    assert "chen_pouzo_2015/engel: skipped" in done.out
    assert "merely fitted" in page
    assert page.count('class="off"') == (found.verdict == "differs").sum()
    assert found.note.str.contains("compared at").sum() == 96


def test_published_values_feed_no_computation():
    ours = reproduce("chen_2007/2", reps=20).comparison
    folder = shutil.copytree(SHIPPED / "experiments" / "chen_2007", Path("experiments/chen_2007"))
    published("chen_2007").assign(value="9.0000").to_csv(folder / "published.csv", index=False)
    again = reproduce("chen_2007/2", reps=20).comparison
    assert again.value.equals(ours.value)
    assert (again.verdict == "differs").all()


@needs_engel
def test_the_engel_curve(cli):
    done = cli("reproduce chen_pouzo_2015/engel out=a", f"data={ENGEL}")
    assert all(text in done.out for text in ("628 of 1,655 rows", "linearity", "constancy"))
    assert Path("a/figures/chen_pouzo_2015_engel.png").exists()
