import os
import sys
from functools import partial
from pathlib import Path

import pytest

from simlab.cli import main
from simlab.runner import dispatch
from simlab.runner.forks import forked

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux forks")


def test_forks_return_in_order():
    found = list(forked([lambda j=j: (j, os.getpid()) for j in range(5)], 2))
    assert [j for j, _ in found] == list(range(5))
    assert os.getpid() not in {pid for _, pid in found}


def test_this_process_takes_over_from_a_dead_fork():
    def call(j, parent):
        if j == 2 and os.getpid() != parent:
            os._exit(1)
        return j

    assert list(forked([partial(call, j, os.getpid()) for j in range(6)], 2)) == list(range(6))


def test_a_forked_command_gives_the_summary_of_one_process(monkeypatch):
    calls = []
    monkeypatch.setattr(dispatch, "_FORKED", (0, 100))
    monkeypatch.setattr(dispatch, "worker_count", lambda options: options.jobs or 2)
    monkeypatch.setattr(dispatch, "forked", lambda own, jobs: calls.append(len(own)) or forked(own, jobs))
    command = ["run", "dgp=npiv", "dgp.n=100,200", "reps=50", "figures=false", "progress=false"]
    assert main([*command, "out=a"]) == main([*command, "out=b", "jobs=1"]) == 0
    assert len(calls) == 1
    assert calls[0] > 1
    assert Path("a/summary.csv").read_bytes() == Path("b/summary.csv").read_bytes()
