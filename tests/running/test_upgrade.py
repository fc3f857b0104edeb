"""Stores of format 1. The fixtures were written once, by commit 4415eec, and must never be made again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

from simlab.running.designer import Designer
from tests.helpers import snapshot
from tests.methods.designs import regression


def stored(name, out="a"):
    """A copy of a fixture, and the command that made it."""
    folder = shutil.copytree(Path(__file__).with_name("format_1") / name, Path(out))
    return folder, (folder / "command.txt").read_text().strip() + " figures=false"


def chunks(folder):
    return snapshot(Path(folder, "store")) | {Path(folder, "store", "lock"): b""}


def beside(expected, sheet):
    both = expected.merge(
        pd.read_csv(sheet), on=[*expected.select_dtypes(exclude=float)], suffixes=("", "_now")
    )
    assert len(both) == len(expected)
    return both


def assert_same(both):
    assert both.value_now.tolist() == pytest.approx(both.value.tolist(), rel=1e-9, abs=1e-12, nan_ok=True)


@pytest.mark.parametrize("name", ["run", "reproduce", "corrected"])
def test_an_old_store_reports_its_own_numbers(cli, name):
    folder, _ = stored(name)
    sheet = folder / ("comparison.csv" if name == "reproduce" else "summary.csv")
    expected = pd.read_csv(sheet)
    sheet.unlink()
    assert cli("report a figures=false").status == 0
    assert_same(beside(expected, sheet))


@pytest.mark.parametrize(("name", "sheet"), [("run", "summary.csv"), ("reproduce", "comparison.csv")])
def test_methods_that_were_right_resume_without_computing(cli, name, sheet):
    folder, command = stored(name)
    expected, before = pd.read_csv(folder / sheet), chunks(folder)
    assert cli(command, "out=a").status == 0
    assert_same(beside(expected, folder / sheet))
    assert chunks(folder) == before


def test_resuming_recomputes_the_corrected_method_alone(cli):
    folder, command = stored("corrected")
    expected, before = pd.read_csv(folder / "summary.csv"), chunks(folder)
    assert "predates a correction to simlab (quantile_bandwidth)" in cli(command, "out=a").err
    assert before.items() < chunks(folder).items()
    both = beside(expected, folder / "summary.csv")
    assert_same(both[both.method == "sieve_ls"])

    cli(command, "out=fresh")
    ours, fresh = (pd.read_csv(f"{out}/summary.csv") for out in ("a", "fresh"))
    pd.testing.assert_frame_equal(ours, fresh, rtol=1e-5)
    assert len(list((folder / "store").glob("*-*"))) == 1


@pytest.mark.parametrize("order", ["a fresh", "fresh a"])
def test_old_and_corrected_replications_never_merge(cli, refused, order):
    _, command = stored("corrected")
    cli(command, "out=fresh")
    assert "correction to simlab (quantile_bandwidth)" in refused(f"merge {order} out=both")


def test_old_shards_merge_to_their_own_numbers(cli):
    folder, _ = stored("corrected")
    stored("corrected", "b")
    assert cli("merge a b out=both figures=false").status == 0
    assert_same(beside(pd.read_csv(folder / "summary.csv"), "both/summary.csv"))
    assert all(
        not x["corrections"] for x in json.loads(Path("both/manifest.json").read_text())["cells"].values()
    )


@pytest.mark.parametrize(
    ("x", "dim", "corrected"),
    [
        ("normal()", 10, False),
        ("lognormal()", 6, False),
        ("lognormal()", 7, True),
        ("lognormal()", "aic", True),
    ],
)
def test_a_polynomials_band_is_recomputed_only_where_rounding_could_spoil_it(x, dim, corrected):
    cell = Designer().cell(
        {"dgp": regression(x=x), "method.sieve.dim": dim, "method.curve.bands": "pointwise"}
    )
    assert ("band_rounding" in cell.plan.corrections) == corrected
