"""Designs that draw the rows of a data file."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simlab
from tests.helpers import write
from tests.realdata.reading.formats import DATA

DGP = """\
resample: {file: d.csv, columns: {x: x, k: z}, where: z < 3}
draw:
  y: x + k + normal()
functions: {h: x}
roles: {outcome: y, linear: {k: 1}, nonparametric: {x: h}}
"""
KEPT = set(zip(DATA.x[DATA.z < 3], DATA.z[DATA.z < 3], strict=True))


@pytest.fixture(autouse=True)
def files(empty_directory, monkeypatch):
    DATA.to_csv("outside.csv", index=False)
    monkeypatch.chdir(write("work/mine.yaml", DGP).parent)
    DATA.to_csv("d.csv", index=False)


def test_whole_rows_are_drawn_with_equal_chances():
    counts = simlab.sample("mine.yaml", settings={"dgp.n": 6000}).value_counts(["x", "k"])
    assert set(counts.index) == KEPT
    assert stats.chisquare(counts).pvalue > 1e-3


def test_the_files_own_rows_as_fixed_regressors():
    settings = {"dgp.resample.replace": False, "dgp.fixed": ["x", "k"]}
    one, other = (simlab.sample("mine.yaml", settings=settings, rep=rep) for rep in (0, 1))
    assert sorted(zip(one.x, one.k, strict=True)) == sorted(KEPT)
    assert one.x.equals(other.x) and not one.y.equals(other.y)


def test_text_is_coded_and_missing_rows_are_counted(cli):
    DATA.assign(x=np.where(DATA.z == 0, "b", "a")).mask(DATA.x < 0.2).fillna({"z": 1}).to_csv("d.csv")
    done = cli("sample dgp=mine.yaml out=s.csv")
    assert "2 of 40 rows are left out" in done.err and "x counts from 1 through ['a', 'b']" in done.err
    drawn = pd.read_csv("s.csv")
    assert (drawn.x == 1 + (drawn.k == 0)).all()


def test_a_store_knows_the_file_by_its_content(cli, refused):
    assert cli("run dgp=mine.yaml reps=2 figures=false out=a").status == 0
    DATA.to_stata("d.dta")
    assert cli("run dgp=mine.yaml dgp.resample.file=d.dta reps=2 figures=false out=b").status == 0
    assert len({chunk.parent.name for chunk in Path().glob("[ab]/*/*/*")}) == 1
    assert cli("replay a").status == 0
    DATA.assign(x=DATA.x + 1).to_csv("d.csv")
    assert "no longer holds the data" in refused("replay a")
    assert "resample" in refused("run dgp=mine.yaml reps=3 out=a")


def test_only_the_command_may_name_a_file_elsewhere(cli, refused):
    Path("link.csv").symlink_to("../outside.csv")
    for path in ("../outside.csv", "link.csv"):
        write("theirs.yaml", DGP.replace("d.csv", path))
        write("study.yaml", f"dgp: mine.yaml\ndgp.resample.file: {path}\n")
        for command in ("run dgp=theirs.yaml", "run study.yaml", "sample dgp=theirs.yaml"):
            assert "lies outside the working directory" in refused(command)
        assert cli(f"sample dgp=theirs.yaml dgp.resample.file={path}").status == 0


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ("dgp.resample.file=none.csv", "no such file"),
        ("dgp.resample.columns.x=xx", "dgp.resample.columns: unknown column 'xx'"),
        ("dgp.resample.replace=false dgp.n=31", "31 rows are needed, and the file has 30"),
        ("dgp.resample.where=z>9", "only 0 rows"),
        ("dgp.draw.x=1", "x is defined already"),
    ],
)
def test_refusals(refused, keys, message):
    assert message in refused(f"sample dgp=mine.yaml {keys}")
