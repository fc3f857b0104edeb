"""The machine's trouble stops a run, and is never stored."""

import json
from pathlib import Path

import pytest

import simlab
from tests.helpers import write
from tests.user.helpers import draw, go, mean, script, values


@pytest.mark.parametrize(
    ("error", "jobs"),
    [
        (MemoryError, 1),
        (OSError(28, "No space left"), 1),
        (ImportError("DLL load failed"), 1),
        pytest.param(MemoryError, 2, marks=pytest.mark.slow),
    ],
)
def test_a_fault_stops_the_run_and_the_same_call_goes_on(error, jobs):
    def est(sample):
        if sample["y"][0] > 0 and Path("short").exists():
            raise error
        return mean(sample)

    write("short", "")
    with pytest.raises(simlab.SimlabError, match=r"the run stopped at \w+Error.*to resume.*out=o"):
        go(est, out="o", jobs=jobs)
    Path("short").unlink()
    assert go(est, out="o", jobs=jobs).summary.equals(go(mean).summary)


def test_a_fault_in_a_dgp_is_not_stored_either():
    third = go(mean).sample(0, 3).y[0]

    def dgp(rng, n):
        if (sample := draw(rng, n))["y"][0] == third and Path("short").exists():
            raise MemoryError
        return sample

    write("short", "")
    with pytest.raises(simlab.SimlabError, match="MemoryError; free some memory"):
        go(mean, dgp, out="o")
    Path("short").unlink()
    assert go(mean, dgp, out="o").summary.equals(go(mean).summary)


def test_a_module_that_is_installed_between_runs():
    text = "def est(s):\n if s['y'][0] > 0:\n  import later\n return s['y'].mean()"
    with pytest.raises(simlab.SimlabError, match="No module named 'later'; install"):
        go(script(text)["est"], out="o")
    write("later.py", "k = 1")
    assert values(go(script(text)["est"], out="o"), column="failed") == [0]


def test_merging_and_resuming_name_other_versions(cli):
    for shard in "12":
        cli(f"run dgp=npiv reps=4 shard={shard}/2 out=s{shard}")
    manifest = json.loads(Path("s2/manifest.json").read_text())
    ours, manifest["versions"]["scipy"] = manifest["versions"]["scipy"], "0.9"
    write("s2/manifest.json", json.dumps(manifest))
    assert (
        f"s2 was made with scipy version 0.9, and s1 with {ours}" in cli("merge s? out=all figures=false").err
    )
    assert "scipy version 0.9" in cli("run dgp=npiv reps=4 shard=2/2 out=s2").err
