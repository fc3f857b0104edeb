"""Filling a store: claim it for one study, compute what it lacks, and save each chunk as it arrives."""

import logging
import sys
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, closing

from tqdm import tqdm

from ..user.faults import Fault
from ..user.identity import warn_once
from .backends import is_lost_worker, worker_count, workers
from .cells import Cell
from .columns import FAILURE, Columns
from .compute import replicate
from .dispatch import dispatched
from .memory import one_thread
from .options import Execution
from .schedule import Schedule
from .store import Store
from .work import Done

RETRIES = 3
_TRIALS = 32

log = logging.getLogger("simlab")


def trial(cell: Cell) -> Columns:
    """The first replication that does not fail, or else the last one tried."""
    with one_thread():
        for rep in range(_TRIALS):
            (columns,) = replicate([cell], range(rep, rep + 1))
            if columns[FAILURE][0] is None:
                break
    return columns


def hopeless(cells: Sequence[Cell]) -> list[str | None]:
    """For cells that share their samples, each one's cause if its first replications all fail."""
    with one_thread():
        first = replicate(cells, range(1))
    causes = [x[FAILURE][0] and trial(cell)[FAILURE][0] for cell, x in zip(cells, first, strict=True)]
    return [cause and f"{cause} (each of the first {_TRIALS} replications fails)" for cause in causes]


def fill(
    store: Store, cells: Sequence[Cell], reps: Mapping[str, int], options: Execution, may_fork: bool
) -> int:
    """Compute this shard's share of each cell's `reps`, as far as it is missing. Returns how many were."""

    def missing() -> dict[Cell, list[range]]:
        return {cell: store.missing(cell.id, options.share(reps[cell.id])) for cell in cells}

    cells, deaths = list({cell.id: cell for cell in cells}.values()), 0
    if not (count := sum(len(gap) for gaps in missing().values() for gap in gaps)):
        return 0
    with workers(options) as pool, _Progress(count, options.progress) as progress:
        while True:
            schedule = Schedule(missing(), worker_count(options))
            try:
                with closing(dispatched(schedule, pool, options, may_fork)) as results:
                    for done in results:
                        if done:
                            _keep(store, done)
                            deaths = 0
                        progress.show(schedule, len(done.reps) * len(done.chunks) if done else 0)
                return count
            except Exception as error:
                if not is_lost_worker(error):
                    raise
                if (deaths := deaths + 1) > RETRIES:
                    raise Fault(
                        f"workers died {deaths} times in a row, perhaps for lack of memory (try fewer jobs)"
                    ) from None
                log.warning(f"a worker died; starting another (retry {deaths} of {RETRIES})")
                progress.earlier += schedule.spent


def _keep(store: Store, done: Done) -> None:
    for cell, raw in done.chunks.items():
        store.save(cell, done.reps, raw)
    if done.warning:
        warn_once(done.warning)
    if done.fault:
        raise Fault(f"the run stopped at {done.fault}")


def resume_hint(store: Store) -> str:
    return f"finished chunks are saved: to resume, run the same command with out={store.folder}"


class _Progress(AbstractContextManager["_Progress"]):
    """The bar counts expected time, not replications, so that the estimate holds when cells differ in cost."""

    def __init__(self, count: int, shown: bool) -> None:
        self._count, self._done, self.earlier = count, 0, 0.0
        self._bar = tqdm(
            total=1,
            bar_format="simulating {percentage:3.0f}%|{bar}| {elapsed} elapsed, {remaining} left{postfix}",
            disable=not shown,
            smoothing=0,
            miniters=0,
            mininterval=0.2 if sys.stderr and sys.stderr.isatty() else 5,
        )

    def show(self, schedule: Schedule, count: int) -> None:
        self._done += count
        spent = self.earlier + schedule.spent
        self._bar.set_postfix_str(f"{self._done:,} of {self._count:,} done", refresh=False)
        self._bar.n = 1 if self._done >= self._count else spent / (spent + max(schedule.seconds, 1e-9))
        self._bar.update(0)

    def __exit__(self, *_: object) -> None:
        self._bar.close()
