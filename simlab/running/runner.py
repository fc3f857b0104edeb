"""Filling a store: claim it for one study, compute what it lacks, and save each chunk as it arrives."""

import logging
import sys
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, closing, contextmanager
from dataclasses import replace

from tqdm import tqdm

from ..core.errors import SimlabError
from ..user.faults import Fault
from ..user.identity import warn_once
from .backends import is_lost_worker, worker_count, workers
from .cells import Cell
from .columns import FAILURE, Columns
from .compute import replicate
from .continuity import VOUCH, edited, other_results, other_versions, unverified, warn_of_filters
from .dispatch import dispatched
from .memory import one_thread
from .options import Execution
from .records import RESULTS_VERSION, difference
from .schedule import Schedule
from .store import Manifest, Store
from .work import Done

RETRIES = 3
_TRIALS = 32
_OUTPUTS = ("summary.csv", "comparison.csv", "estimates.csv", "report.html")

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


def conflict(old: Manifest, new: Manifest) -> str | None:
    """Why two manifests are different studies. A study may grow or shrink, but not change."""
    if old.command != new.command:
        return f"it was made by simlab {old.command}"
    if new.command == "reproduce":
        for name, theirs, ours in (
            ("seed", old.seed, new.seed),
            ("reading", *(m.study["reading"] for m in (old, new))),
        ):
            if theirs != ours:
                return f"{name} is {theirs} there and {ours} here"
        theirs, ours = ({x["id"]: x["cells"] for x in manifest.study["exhibits"]} for manifest in (old, new))
        pairs = [(set(theirs[name]), set(theirs[name]), set(ours[name])) for name in ours if name in theirs]
    else:
        pairs = [(set(old.cells), set(old.reps), set(new.reps))]
    for stored, last, wanted in pairs:
        added, dropped = sorted(wanted - stored), sorted(last - wanted)
        if added and dropped:
            records = [new.cells[cell] for cell in added], [old.cells[cell] for cell in dropped]
            return edited(old, new, *records) or difference(*records)
    return None


def _compatible(store: Store, manifest: Manifest) -> Manifest | None:
    """The store's manifest, if it has one and may take this study."""
    if store.folder.exists() and not store.folder.is_dir():
        raise SimlabError(f"out={store.folder} is a file; name a folder")
    if not store.exists():
        for name in () if (store.folder / "store").is_dir() else _OUTPUTS:
            if (store.folder / name).exists():
                raise SimlabError(
                    f"out={store.folder} holds a {name} that is not this study's; choose another"
                )
        return None
    old = store.manifest()
    if old.results_version != RESULTS_VERSION:
        raise SimlabError(
            f"out={store.folder} {other_results(old)}, and the two are never mixed; "
            "choose another out (simlab report still reads this one)"
        )
    if reason := conflict(old, manifest):
        fix = "choose another out" + f", {VOUCH}" * reason.endswith(" changed)")
        raise SimlabError(f"out={store.folder} holds a different study: {reason}; {fix}")
    if doubt := unverified(old, manifest):
        raise SimlabError(f"out={store.folder}: {doubt}; choose another out, {VOUCH}")
    return old


@contextmanager
def claimed(store: Store, manifest: Manifest) -> Iterator[Manifest]:
    """Lock the store and record the study in it. A refusal leaves the folder untouched."""
    _compatible(store, manifest)
    with store.locked():
        if old := _compatible(store, manifest):
            for name, theirs, ours in other_versions(old, manifest):
                log.warning(
                    f"{store.folder} was made with {name} version {theirs}, and this is {ours}; "
                    "new replications may be computed differently"
                )
            warn_of_filters(store, old, manifest)
            cells, code = old.cells | manifest.cells, old.code | manifest.code
            manifest = replace(manifest, cells=cells, code=code, versions=manifest.versions | old.versions)
        store.save_manifest(manifest)
        store.discard_damaged(manifest.reps)
        yield manifest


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
