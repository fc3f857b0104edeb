import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import simlab
from simlab.cli.help import COMMANDS
from tests.helpers import write


def test_help_imports_no_numerical_library():
    code = "import sys, simlab.cli; simlab.cli.main(['--help']); assert 'numpy' not in sys.modules"
    shown = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True).stdout
    assert all(name in shown for name in COMMANDS)


def test_list_names_every_kind_of_thing(cli):
    shown = cli("list").out
    assert all(
        name in shown for name in ("chen_liao_2015/fig7.1", "npiv_weak", "sieve_quantile_iv", "daubechies")
    )


def test_a_sweep_writes_the_files_of_the_interface(cli):
    out = Path("my runs, été")
    done = cli(
        "run -m dgp=npiv method=sieve_iv method.sieve.dim=3,4 dgp.n=100,200 dgp.functions.h=cos(x) reps=30",
        "method.curve.points=0",
        f"out={out}",
    )
    summary = pd.read_csv(out / "summary.csv")
    assert done.status == 0
    assert list(summary) == [
        "method.sieve.dim",
        "dgp.n",
        "target",
        "statistic",
        "value",
        "mcse",
        "replications",
        "failed",
    ]
    assert {"bias", "sd", "rmse", "coverage_0.95", "reject_0.05"} <= set(
        summary.query("target == 'functional'").statistic
    )
    for name in (
        "report.html",
        "tables/size.tex",
        "tables/size.md",
        "figures/qq_functional.pdf",
        "figures/dimension_functional.png",
    ):
        assert (out / name).stat().st_size > 100


def test_report_lays_a_table_out_anew_without_simulating(cli):
    cli("run dgp=npiv method.sieve.dim=3,4 dgp.n=100,200 reps=30 figures=false out=a")
    stored = sorted(Path("a/store").rglob("*"))
    cli("report a figures=false table.rows=dgp.n table.columns=method.sieve.dim table.statistics=reject_0.05")
    assert (
        "| n | dimension = 3, reject 5% | dimension = 4, reject 5% |" in Path("a/tables/table.md").read_text()
    )
    assert sorted(Path("a/store").rglob("*")) == stored


def test_figures_that_are_not_redrawn_stay_only_while_they_are_current(cli):
    command, figure = "run dgp=hsu_kuan out=a", Path("a/figures/qq_theta.png")
    cli(f"{command} reps=10")
    cli("report a figures=false")
    assert figure.exists()
    cli(f"{command} reps=20 figures=false")
    assert not figure.exists()


def test_new_writes_a_dgp_that_runs_and_never_overwrites(cli, refused):
    cli("new dgp mine")
    assert cli("run dgp=mine reps=5 figures=false").status == 0
    assert "exists already" in refused("new dgp mine")


def test_sample_writes_the_first_replication_and_spares_other_files(cli):
    write("npiv.csv", "mine")
    cli("sample dgp=npiv dgp.n=20")
    assert Path("npiv.csv").read_text() == "mine"
    pd.testing.assert_frame_equal(
        pd.read_csv("npiv-2.csv"), simlab.sample("npiv", settings={"dgp.n": 20}), rtol=1e-12
    )


def test_infeasible_cells_are_skipped_and_the_rest_run(cli):
    done = cli("run dgp=npiv method.sieve.dim=3,8 method.instrument_sieve.dim=6 reps=5 figures=false out=a")
    assert "skipped sieve.dim = 8" in done.err
    assert set(pd.read_csv("a/summary.csv")["method.sieve.dim"]) == {3}
    assert "needs 8 instruments" in pd.read_csv("a/cells.csv").skipped[1]


def test_ties_under_quantile_knots_give_a_reported_smaller_dimension(cli):
    ties = "dgp.draw.x=max(uniform()-0.6,0) method.sieve.kind=spline method.sieve.knots=quantile method.sieve.dim=8"
    cli(f"run dgp=partially_linear_arx {ties} reps=20 figures=false out=a")
    summary = pd.read_csv("a/summary.csv").set_index("statistic")
    assert summary.value["mean_dim"] < 7
    assert summary.value.notna().all()
    assert summary.failed.sum() == 0


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("rum", "did you mean 'run'?"),
        ("run", "no DGP is named"),
        ("run dgp=npvi", "did you mean 'npiv'?"),
        ("run dgp=npiv method=seive_iv", "did you mean 'sieve_iv'?"),
        ("run dgp=npiv rep=5", "did you mean 'reps'?"),
        ("run dgp=npiv +method.seive.dim=5", "did you mean 'method.sieve"),
        ("run dgp=npiv +dgp.params.sigam=1", "did you mean 'dgp.params.sigma'?"),
        ("run dgp=npiv method.sieve.kind=splines", "did you mean 'spline'?"),
        (
            "run dgp=npiv method.sieve.dim=8 method.instrument_sieve.dim=5",
            "dim=8 needs 8 instruments, but method.instrument_sieve.dim=5 gives 5",
        ),
        ("run dgp=npiv dgp.draw.w=sign(b)*(abs(b)>0.5)", "the instruments have rank 3, but rank 5 is needed"),
        ("run dgp=npiv method.sieve.dim=100000", "between 1 and 1,000"),
        ("run dgp=npiv dgp.n=range(10,500) seed=range(0,500)", "245,000 cells"),
        ("run dgp=npiv dgp.n=9**9**9", "not a finite number"),
        ("run dgp=npiv dgp.n=10.5", "dgp.n=10.5 is not a whole number"),
        ("run dgp=mixture_density method.sieve.support=[0,1]", "observations lie outside"),
        ("run dgp=npiv reps=0", "reps=0 is out of range"),
        ("run dgp=npiv reps=10,20", "reps cannot be swept"),
        ("run dgp=npiv --reps 5", "key=value"),
        ("run dgp=npiv method.penalty=-1", "method.penalty=-1 is out of range"),
        ("run dgp=npqiv method.quantile=1", "strictly between 0 and 1"),
        ("run dgp=npiv shard=0/3", "write shard=3/10"),
        ("run dgp=npiv table.rows=dgp.m", "table.rows"),
        ("reproduce chen_pouzo_2015/7.22", "did you mean 'chen_pouzo_2015/7.2'?"),
        ("reproduce chen_pouzo", "did you mean 'chen_pouzo_2015'?"),
        ("reproduce reading=state", "did you mean 'stated'?"),
        ("reproduce chen_pouzo_2015/engel", "needs data=FILE"),
        ("report nowhere", "holds no study"),
        ("merge a b", "out is missing"),
    ],
)
def test_bad_input_gets_one_line(refused, command, message):
    assert message in refused(command)


def test_report_prints_the_layout_that_it_is_given(cli):
    cli("run dgp=npiv dgp.n=100,200 reps=20 figures=false out=a")
    header = cli("report a table.columns=dgp.n table.statistics=rmse figures=false").out.splitlines()[0]
    assert re.split(r"\s{2,}", header.strip()) == ["n = 100, rmse", "n = 200, rmse"]


def test_replay_prints_a_replication_that_warned(cli):
    write("mine.py", "import warnings\ndef mean(sample):\n    warnings.warn('odd')\n    return 1.0\n")
    cli("run dgp=npiv method=mine.py:mean reps=2 figures=false out=a")
    done = cli("replay a allow_python=true")
    assert done.status == 0
    assert "odd" in done.out
