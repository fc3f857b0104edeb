"""Filling a store: compute the replications that it lacks, and save each chunk as it arrives.

The store is the only record of what is done. So a first run, a resumed one, a shard, and the retry after a
worker's death all do the same: ask the store what is missing, and compute that.
"""

import logging
import sys
from collections.abc import Mapping, Sequence
from contextlib import closing

from tqdm import tqdm

from ..user.faults import Fault
from ..user.identity import warn_once
from .cells import Cell
from .columns import FAILURE, Columns
from .compute import replicate
from .memory import one_thread
from .options import Execution
from .parallel import WorkerDied, outcomes, worker_count
from .store import Store
from .tasks import Schedule
from .work import Outcome

RETRIES = 3  # after the death of a worker, with no progress in between
_TRIALS = 32  # replications that must all fail before a cell is skipped

log = logging.getLogger("simlab")


def fill(store: Store, cells: Sequence[Cell], reps: Mapping[str, int], options: Execution) -> None:
    """Compute and save this shard's share of the replications, as far as the store lacks it.

    `reps` gives the number of replications by the name of the cell. The store must be locked.
    """
    distinct_cells = {cell.id: cell for cell in cells}.values()

    def plan() -> Schedule:
        missing = {cell: store.missing(cell.id, options.share(reps[cell.id])) for cell in distinct_cells}
        return Schedule(missing, worker_count(options))

    schedule = plan()
    if not schedule.reps_left:
        return
    deaths = 0
    with closing(_Progress(schedule.reps_left, options.progress)) as progress:
        while schedule.reps_left:
            try:
                with closing(outcomes(schedule, options)) as arrivals:
                    for outcome in arrivals:
                        _save(store, outcome)
                        progress.show(schedule)
                        deaths = 0
            except WorkerDied:
                deaths += 1
                _announce_retry(deaths)
                progress.earlier_seconds += schedule.seconds_spent
                schedule = plan()


def _save(store: Store, outcome: Outcome) -> None:
    """Save a task's chunks, also those that it finished before a fault stopped it."""
    for cell, content in outcome.chunks.items():
        store.save(cell, outcome.reps, content)
    if outcome.warning:
        warn_once(outcome.warning)
    if outcome.fault:
        raise Fault(f"the run stopped at {outcome.fault}")


def _announce_retry(deaths: int) -> None:
    if deaths > RETRIES:
        raise Fault(
            f"workers died {deaths} times in a row, perhaps for lack of memory (try fewer jobs)"
        ) from None
    log.warning(f"a worker died; starting another (retry {deaths} of {RETRIES})")


class _Progress:
    """A bar that counts expected time and not replications, so that its forecast holds when cells differ in cost."""

    def __init__(self, total_reps: int, shown: bool) -> None:
        self.earlier_seconds = 0.0  # spent under the schedules that a worker's death ended
        self._total_reps = total_reps
        self._bar = tqdm(
            total=1,
            bar_format="simulating {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left{postfix}",
            disable=not shown,
            smoothing=0,
            miniters=0,
            mininterval=0.2 if sys.stderr and sys.stderr.isatty() else 5,
        )

    def show(self, schedule: Schedule) -> None:
        done = self._total_reps - schedule.reps_left
        self._bar.set_postfix_str(f"{done:,} of {self._total_reps:,} done", refresh=False)
        spent = self.earlier_seconds + schedule.seconds_spent
        self._bar.n = spent / (spent + max(schedule.seconds_left, 1e-9)) if schedule.reps_left else 1
        self._bar.update(0)

    def close(self) -> None:
        self._bar.close()


def first_success(cell: Cell) -> Columns:
    """Return a cell's first replication that does not fail, or else the last one tried."""
    with one_thread():
        for rep in range(_TRIALS):
            (columns,) = replicate([cell], range(rep, rep + 1))
            if columns[FAILURE][0] is None:
                break
    return columns


def hopeless_causes(cells: Sequence[Cell]) -> list[str | None]:
    """Try cells that share their samples before a run, and return for each why it always fails, or None."""
    with one_thread():
        first_replications = replicate(cells, range(1))
    causes = []
    for cell, columns in zip(cells, first_replications, strict=True):
        cause = columns[FAILURE][0]
        if cause:
            cause = first_success(cell)[FAILURE][0]
        causes.append(f"{cause} (each of the first {_TRIALS} replications fails)" if cause else None)
    return causes
