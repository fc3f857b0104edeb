"""Work with Python in it is cut by the time that it takes, here on a clock that is made up."""

from collections import deque
from dataclasses import replace

import pytest
from hypothesis import given
from hypothesis import strategies as st

from simlab.runner.tasks import Schedule
from simlab.runner.work import Outcome
from simlab.study.cell_factory import CellFactory


@pytest.fixture(scope="module")
def cell():
    return CellFactory().cell({"dgp": "npiv", "method": len})


def worked(missing, seconds, workers):
    """Each finished task with its time. As a real one does, a task stops at the first batch beyond its patience."""
    schedule, running = Schedule(missing, workers), deque()
    while True:
        while len(running) < workers and (task := schedule.take()):
            running.append(task)
        if not running:
            assert schedule.reps_left == 0
            return
        task = running.popleft()
        per_rep = sum(seconds[cell.id] for cell in task.cells)
        batches = 1 + int(task.patience / (per_rep * task.batch_size))
        reps = task.reps[: batches * task.batch_size]
        schedule.finish(task, Outcome(reps, {}, per_rep * len(reps)))
        yield task.cells, reps, per_rep * len(reps)


@given(
    st.lists(
        st.tuples(st.sampled_from([1e-4, 0.02, 2.5]), st.integers(0, 9), st.booleans()),
        min_size=1,
        max_size=4,
    ),
    st.integers(1, 4),
)
def test_every_missing_replication_is_done_once_and_little_is_ever_at_risk(cell, designs, workers):
    cells = [replace(cell, id=str(j), samples=str(shared)) for j, (*_, shared) in enumerate(designs)]
    missing = {x: [range(start, 10), range(20, 150)] for x, (_, start, _) in zip(cells, designs, strict=True)}
    done = {x: [] for x in cells}
    for of_task, reps, seconds in worked(missing, {str(j): x[0] for j, x in enumerate(designs)}, workers):
        assert seconds < 12
        for x in of_task:
            done[x] += reps
    assert {x: sorted(reps) for x, reps in done.items()} == {x: [*a, *b] for x, (a, b) in missing.items()}


def test_slow_work_is_spread_over_all_workers_and_quick_work_is_not_cut_fine(cell):
    assert len(list(worked({cell: [range(8)]}, {cell.id: 5.0}, 8))) == 8
    assert len(list(worked({cell: [range(10_000)]}, {cell.id: 1e-4}, 2))) < 20
