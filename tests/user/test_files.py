"""Functions named as file.py:function."""

from pathlib import Path

import pandas as pd
import pytest

from simlab.files import distinct_names
from simlab.user.loading import names_python, place_of
from tests.helpers import write

MINE = """
from pathlib import Path
import numpy as np
from helper import level
Path("ran").touch()

def line(sample, degree=1):
    return {"h": np.polynomial.Polynomial.fit(sample["y2"], sample["y1"] + level(), degree)}

def draw(rng, n, law="normal"):
    x = getattr(rng, law)(size=n)
    return {"y2": x, "y1": truth(x) + rng.normal(size=n)}

def truth(x):
    return 2 * x

if __name__ == "__main__":
    raise SystemExit
"""
DESIGN = "draw: mine.py:draw\nfunctions: {h: 'mine.py:truth'}\nroles: {outcome: y1, nonparametric: {y2: h}}"
QUICK = "reps=4 figures=false"


@pytest.fixture(autouse=True)
def mine():
    write("code/mine.py", MINE)
    write("code/helper.py", "def level(): return 0.0")


def imse(out):
    return pd.read_csv(Path(out, "summary.csv")).query("statistic == 'imse'").value.tolist()


def test_an_estimator_is_swept_with_built_in_ones_resumed_and_replayed(cli, refused):
    command = (
        f"run dgp=npiv method=sieve_ls,code/mine.py:line method.sieve.kind=power method.sieve.dim=2 {QUICK}"
    )
    done = cli(f"{command} method.curve.bands=uniform jobs=2 out=a")
    assert (done.status, done.err) == (0, "")
    assert imse("a")[0] == pytest.approx(imse("a")[1], rel=1e-5)
    assert "allow_python=true" in refused("replay a cell=1 rep=2")
    assert "functional/estimate" in cli("replay a cell=1 rep=2 allow_python=true").out
    assert cli(f"{command} method.curve.bands=uniform reps=6 out=a").status == 0
    write("code/helper.py", "def level(): return 1.0")
    assert "has changed since the run" in cli("replay a cell=1 rep=2 allow_python=true").err
    assert "line (helper.level changed)" in cli(f"{command} method.curve.bands=uniform out=a").err
    assert cli("replay a cell=1 rep=2 allow_python=true").err == ""


def test_a_dgp_from_the_command(cli):
    design = "dgp=code/mine.py:draw dgp.functions.h=2*x dgp.roles.outcome=y1 dgp.roles.nonparametric={y2:h}"
    assert cli(f"run {design} dgp.params.law=normal,laplace {QUICK} jobs=2 out=a").err == ""
    assert len(set(imse("a"))) == 2
    assert cli("sample dgp=code/mine.py:draw dgp.n=3 out=-").out.startswith("y2,y1\n")


@pytest.mark.parametrize(
    ("file", "command"),
    [
        (
            "dgp: npiv\nmethods: {Mine: {name: 'mine.py:line', params: {degree: 2}}, LS: sieve_ls}",
            "run code/a.yaml",
        ),
        ("dgp: npiv\nsweep: {method: [sieve_ls, 'mine.py:line']}", "run code/a.yaml"),
        ("name: mine.py:line", "run dgp=npiv method=code/a.yaml"),
        (DESIGN, "run dgp=code/a.yaml"),
    ],
)
def test_python_that_only_a_file_names_runs_only_if_it_is_allowed(cli, refused, file, command):
    write("code/a.yaml", file)
    assert "allow_python=true" in refused(f"{command} {QUICK}")
    assert cli(f"{command} --cfg job").status == 0
    assert not Path("ran").exists()
    assert cli(f"{command} {QUICK} allow_python=true out=a").err == ""
    assert "allow_python=true" in refused("run a/study.yaml out=b")
    cli("run a/study.yaml allow_python=true out=b")
    assert Path("a/summary.csv").read_bytes() == Path("b/summary.csv").read_bytes()


def test_sampling_from_a_file_needs_the_permission_too(cli, refused):
    write("code/a.yaml", DESIGN)
    assert "allow_python=true" in refused("sample dgp=code/a.yaml")
    assert cli("sample dgp=code/a.yaml allow_python=true").status == 0


@pytest.mark.parametrize(
    ("name", "complaint"),
    [
        ("code/mine.py:lin", "did you mean 'line'"),
        ("code/mine.py", "write method=code/mine.py:line"),
        ("code/mine.py:np", "name a function"),
        ("other.py:line", "there is no file"),
        ("broken.py:f", "line 2 of broken.py raised ZeroDivisionError"),
        ("code/mine.py:draw", "it takes the sample"),
    ],
)
def test_a_bad_name_gets_one_line(refused, name, complaint):
    write("broken.py", "\n1 / 0")
    assert complaint in refused(f"run dgp=npiv method={name}")


def test_windows_paths_and_names_that_differ_only_in_case():
    assert names_python(r"C:\code\Mine.PY:fit")
    assert place_of(r"C:\code\mine.py:fit")[1] == "fit"
    assert distinct_names(["qq_B", "qq_b", "qq_b-2"]) == ["qq_B", "qq_b-2", "qq_b-2-2"]
