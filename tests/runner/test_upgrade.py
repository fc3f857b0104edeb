"""Stores of earlier releases. Commit 4415eec wrote format_1, and ef3014b format_2; never make them again."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest

import simlab
from tests.helpers import snapshot, write

HERE = Path(__file__).parent
STORES = sorted(f"{path.parent.name}/{path.name}" for path in HERE.glob("format_*/*"))


def stored(name, out="old"):
    """A copy of a fixture, and the command that made it."""
    folder = shutil.copytree(HERE / name, Path(out))
    return folder, (folder / "command.txt").read_text().strip() + " figures=false"


def test_every_earlier_format_is_frozen():
    formats = {json.loads((HERE / name / "manifest.json").read_text())["format"] for name in STORES}
    current = simlab.run("probit", reps=2, jobs=1, progress=False, out="new", figures=False).folder
    assert formats == set(range(1, json.loads((current / "manifest.json").read_text())["format"]))


@pytest.mark.parametrize("name", STORES)
def test_an_old_store_reports_its_own_numbers(cli, name):
    folder, _ = stored(name)
    sheet = folder / ("comparison.csv" if name.endswith("reproduce") else "summary.csv")
    expected, before = pd.read_csv(sheet), snapshot(folder / "store")
    sheet.unlink()
    assert cli("report old figures=false").status == 0
    labels = [*expected.select_dtypes(exclude=float), *expected.filter(["alternative"])]
    both = expected.merge(pd.read_csv(sheet), on=labels, suffixes=("", "_now"))
    assert len(both) == len(expected)
    assert both.value_now.tolist() == pytest.approx(both.value.tolist(), rel=1e-9, abs=1e-12, nan_ok=True)
    assert snapshot(folder / "store") == before


@pytest.mark.parametrize("name", STORES)
def test_an_old_store_is_not_resumed_and_stays_untouched(refused, name):
    folder, command = stored(name)
    write("mine.py", "def mean(sample):\n    return sample['y1'].mean()\n")
    before = snapshot(folder)
    assert "never mixed; choose another out" in refused(command, "out=old")
    assert snapshot(folder) == before


@pytest.mark.parametrize("shards", ["old new", "new old", "old"])
def test_an_old_store_is_not_merged(cli, refused, shards):
    folder, command = stored("format_2/series")
    cli(command, "out=new")
    before = snapshot(folder)
    assert "old was made by simlab 0.2.0" in refused(f"merge {shards} out=both")
    assert "never mixed" in refused("merge new out=old")
    assert snapshot(folder) == before
    assert not Path("both").exists()


def test_old_chunks_without_their_manifest_are_not_adopted(cli):
    folder, command = stored("format_1/run")
    (folder / "manifest.json").unlink()
    old_cells = {path.name for path in (folder / "store").iterdir()}
    assert cli(command, "out=old").status == 0
    assert old_cells.isdisjoint(json.loads((folder / "manifest.json").read_text())["cells"])


def test_a_replay_of_an_old_store_says_that_it_may_differ(caplog):
    results = simlab.load(stored("format_2/series")[0])
    estimates = {name: x for name, x in results.replay(0, 3).items() if name.endswith("/estimate")}
    assert estimates == pytest.approx(results.replications(0).loc[3, list(estimates)].to_dict())
    assert "a replay may differ" in caplog.text
