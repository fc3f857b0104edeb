"""An edited estimator's cells start anew, the others go on, and two versions are never mixed."""

import json
from pathlib import Path

import pytest

import simlab
from tests.helpers import snapshot, write
from tests.user.helpers import go, mean, script, values

ESTIMATOR = """
from pathlib import Path
def level(): return K
def est(s):
    if Path("short").exists() and s["y"][0] > 1:
        raise MemoryError
    return level() + s["y"].mean()
"""


def version(k):
    return script(ESTIMATOR.replace("K", f"{k}.0"))["est"]


def compare(k, out="o", sizes=(20, 30), **options):
    """A study of an estimator that stays as it is, and of one in its version k."""
    return go(None, sweep={"method": [mean, version(k)], "dgp.n": list(sizes)}, out=out, **options)


def levels(results):
    """For each cell, the versions that its replications came from."""
    cells = range(len(results.cells))
    estimates = [results.replications(cell)["mu/estimate"] for cell in cells]
    return [set(column.round(-1)) for column in estimates]


def chunks(out="o"):
    return {path: path.stat().st_mtime_ns for path in Path(out, "store").rglob("*.parquet")}


def test_an_edit_recomputes_that_estimator_alone_and_can_be_undone(caplog):
    first = compare(10).summary
    before = chunks()
    assert levels(compare(20)) == [{0}, {0}, {20}, {20}]
    assert caplog.messages == [
        "you have edited est (level changed), so 2 cells will start anew; "
        "the other version's replications stay in o, and are not reported"
    ]
    after = chunks()
    assert before.items() < after.items()
    assert len({path.parent for path in after.keys() - before.keys()}) == 2
    compare(20, out="fresh")
    for name in ("summary.csv", "differences.csv", "cells.csv"):
        assert Path("o", name).read_bytes() == Path("fresh", name).read_bytes()

    caplog.clear()
    compare(20)
    assert not caplog.text
    assert compare(10).summary.equals(first)
    assert "2 cells will go on from an earlier run of this very code" in caplog.text
    assert chunks() == after


def test_an_edit_may_come_with_more_replications_and_a_grid_that_grows_or_shrinks():
    compare(10, reps=4)
    assert levels(compare(20, reps=6, sizes=[20, 30, 40])) == [{0}] * 3 + [{20}] * 3
    assert levels(compare(30, reps=6, sizes=[40])) == [{0}, {30}]
    results = compare(10, reps=9, sizes=[20])
    assert levels(results) == [{0}, {10}]
    assert values(results, column="replications") == [9, 9]


def test_an_interrupted_run_of_an_edit_resumes_under_either_version():
    compare(10, reps=40)
    write("short", "")
    with pytest.raises(simlab.SimlabError, match="to resume"):
        compare(20, reps=40)
    Path("short").unlink()
    assert not simlab.load("o").complete
    assert levels(compare(10, reps=50)) == [{0}, {0}, {10}, {10}]
    assert compare(20, reps=50).summary.equals(compare(20, out=None, reps=50).summary)


def test_same_code_goes_on_from_the_last_version(caplog):
    compare(10, reps=4)
    compare(20, reps=4)
    caplog.clear()
    assert levels(compare(30, same_code=True))[2] == {20, 30}
    assert caplog.messages == ["same_code=true: going on although level changed"]
    assert levels(compare(10, same_code=True))[2] == {10}


def test_an_edit_hides_no_other_change():
    compare(10)
    before = snapshot("o")
    with pytest.raises(simlab.SimlabError, match=r"study: seed is 0 there and 1 here; choose another out$"):
        compare(20, seed=1)
    with pytest.raises(simlab.SimlabError, match=r"different study: dgp\.n is"):
        compare(20, sizes=[20, 40])
    with pytest.raises(simlab.SimlabError, match=r"different study: method\.function is"):
        go(None, sweep={"method": [mean, lambda s: 1.0], "dgp.n": [20, 30]}, out="o")
    assert snapshot("o") == before


def test_one_of_two_namesakes_is_edited(caplog):
    go(None, sweep={"method": [lambda s: 1.0, lambda s: 2.0]}, out="o")
    assert values(go(None, sweep={"method": [lambda s: 1.0, lambda s: 3.0]}, out="o")) == [1, 3]
    assert "edited <lambda> (its own code or values changed), so 1 cell will" in caplog.text


def test_an_edited_dgp_is_refused_even_if_the_estimator_shares_the_edit():
    def run(k):
        scope = script(ESTIMATOR.replace("K", k) + "def dgp(rng, n): return {'y': rng.normal(level(), 1, n)}")
        go(scope["est"], scope["dgp"], out="o")

    run("1.0")
    before = snapshot("o")
    with pytest.raises(simlab.SimlabError, match=r"dgp\.draw is not the dgp .*\(level changed\).*same_code"):
        run("2.0")
    assert snapshot("o") == before


def test_another_version_of_python_is_no_edit():
    go(version(10), out="o")
    manifest = json.loads(Path("o/manifest.json").read_text())
    for entry in manifest["code"].values():
        entry["python"] = "3.9"
    write("o/manifest.json", json.dumps(manifest))
    with pytest.raises(simlab.SimlabError, match=r"\(Python 3\.9 to 3\.\d+ changed\).*same_code"):
        go(version(20), out="o")


def test_the_report_marks_the_warnings_from_before_an_edit():
    go(script("calls = []\ndef est(s):\n calls.append(1)\n return len(calls)")["est"], out="o")
    go(version(10), out="o")
    assert "before an estimator was edited: your Python carries" in Path("o/report.html").read_text("utf-8")


def test_shards_of_two_versions_are_never_merged():
    for shard in "12":
        compare(10, out=f"s{shard}", shard=f"{shard}/2")
    simlab.merge("s1", "s2", out="all", figures=False)
    before = snapshot("all")
    compare(20, out="s1", shard="1/2")
    for shards in (["s1", "s2"], ["s2", "s1"]):
        with pytest.raises(simlab.SimlabError, match=r"not the est that made it \(level changed\); run each"):
            simlab.merge(*shards, out="all", figures=False)
    assert snapshot("all") == before
    with pytest.raises(simlab.SimlabError, match="leave a gap"):
        simlab.merge("s1", out="all", figures=False)
    compare(20, out="s2", shard="2/2")
    assert levels(simlab.merge("s1", "s2", out="all", figures=False)) == [{0}, {0}, {20}, {20}]
