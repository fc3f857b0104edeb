"""Cutting the replications that a store lacks into tasks.

Three sizes matter, and none of them changes a result:

- A *batch* is the replications that are computed at once, as arrays. It is large enough to hide Python's
  overhead, and small enough for memory.
- A *task* is several batches. It is long enough to be worth sending to a worker, and short enough that all
  workers finish together and that an interruption loses little. It yields one chunk for each of its cells.
- A *group* is cells with the same samples, which share their work. A task holds a *bundle* of a few groups with
  the same shocks, which are then drawn once.

The time of built-in methods can be guessed, so their tasks are cut beforehand. That of the user's Python cannot,
so its tasks are cut one at a time, by how long the earlier ones took. `Schedule` hands out both.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from math import ceil

from .cells import Cell
from .sizes import held_numbers, held_rows, stored_numbers
from .work import Outcome, Task, python_objects

Missing = Mapping[Cell, Sequence[range]]  # the stretches of replications that each cell lacks
Group = Sequence[Cell]

# Batches
_BATCH = 1 << 16  # observations of one variable: enough to hide Python's overhead
_BATCH_NUMBERS = 1 << 25  # the most that a batch holds, unless one replication needs more
_BATCH_SECONDS = 2
_BATCH_REPS = 2048
_MANY_CELLS = 12
_FEW_ROWS = 64

# Built-in tasks
_BUNDLE = 4  # groups; more would gain little
_CHUNK_SECONDS = 2.0
_MOST_CHUNKS = 200  # of a cell, which a long run keeps to by longer tasks
_RESULT_NUMBERS = 1 << 22  # the most that any task holds of its results

# Tasks with the user's Python
_LONGEST_SECONDS = 3.0
_SHORTEST_SECONDS = 0.2
_PATIENCE = 6.0  # seconds after which a task that turns out slow hands in
_GROWTH = 16  # a task has at most this many replications for each that has been timed
_PYTHON_BATCH_REPS = 128  # the clock is read only between batches


class Schedule:
    """Hands out the tasks of a study, and learns from each one that is finished.

    Attributes
    ----------
    python_objects
        The user's Python in the unfinished cells.
    seconds_spent, seconds_left
        The time of the finished work, and the expected time of all the rest, on one core.
    reps_left
        The number of unfinished replications, summed over the cells.
    """

    def __init__(self, missing: Missing, workers: int) -> None:
        self._workers = workers
        built_in = {}
        self._timed: dict[str, _TimedCell] = {}
        self._timed_groups: dict[str, list[_TimedCell]] = defaultdict(list)
        for cell, gaps in missing.items():
            if gaps and python_objects([cell]):
                timed = _TimedCell(cell, deque(gaps), reps_left=sum(map(len, gaps)))
                self._timed[cell.id] = timed
                self._timed_groups[cell.samples].append(timed)
            else:
                built_in[cell] = gaps
        self._built_in_tasks = deque(_built_in_tasks(built_in, workers))
        self._untried = deque(self._timed.values())
        self._open_groups = deque(self._timed_groups)  # those that may still have gaps

        self.python_objects = python_objects([timed.cell for timed in self._timed.values()])
        self.reps_left = sum(len(gap) for gaps in missing.values() for gap in gaps)
        self.seconds_spent = 0.0
        self.seconds_left = sum(task.seconds for task in self._built_in_tasks)
        self.seconds_left += sum(timed.seconds_left for timed in self._timed.values())

    def take(self) -> Task | None:
        """Return the next task, or None if all have been handed out.

        One replication of each cell with Python comes first, so that the time of the whole is soon known.
        """
        if self._untried:
            return _cut_task([self._untried.popleft()], 1)
        if self._built_in_tasks:
            return self._built_in_tasks.popleft()
        while self._open_groups:
            waiting = [timed for timed in self._timed_groups[self._open_groups[0]] if timed.gaps]
            if waiting:
                return self._python_task(waiting)
            self._open_groups.popleft()
        return None

    def finish(self, task: Task, outcome: Outcome) -> None:
        """Take note of a task's outcome. Whatever it left undone will be handed out again."""
        count = len(outcome.reps)
        undone = task.reps[count:]
        self.reps_left -= count * len(task.cells)
        if task.has_python:
            self._finish_python(task, outcome, undone)
            return
        self.seconds_spent += task.seconds_per_rep * count
        self.seconds_left -= task.seconds_per_rep * count
        if undone:
            self._built_in_tasks.appendleft(replace(task, reps=undone))

    def _finish_python(self, task: Task, outcome: Outcome, undone: range) -> None:
        cells = [self._timed[cell.id] for cell in task.cells]
        count = len(outcome.reps)
        expected = count * sum(timed.seconds_per_rep for timed in cells)
        slowness = max(outcome.seconds, 1e-6) / expected
        self.seconds_spent += outcome.seconds
        for timed in cells:
            self.seconds_left -= timed.seconds_left
            timed.record(count, slowness)
            self.seconds_left += timed.seconds_left
        if undone:
            for timed in cells:
                timed.gaps = deque(sorted([*timed.gaps, undone], key=lambda gap: gap.start))
            self._open_groups.appendleft(task.cells[0].samples)

    def _python_task(self, waiting: Sequence["_TimedCell"]) -> Task:
        """Cut a task for those of a group's `waiting` cells that lag behind."""
        cells = _laggards(waiting)
        start = cells[0].next_rep
        shortest = _SHORTEST_SECONDS if self._workers > 1 else _LONGEST_SECONDS / 3  # one waits for no other
        seconds = min(_LONGEST_SECONDS, max(shortest, self.seconds_left / (4 * self._workers)))

        limits = [
            int(seconds / sum(timed.seconds_per_rep for timed in cells)),
            _most_reps([timed.cell for timed in cells]),
        ]
        limits += [len(timed.gaps[0]) for timed in cells]
        limits += [_GROWTH * timed.reps_timed for timed in cells]
        # It ends where it catches up with another cell, so that the two can go on together.
        limits += [timed.next_rep - start for timed in waiting if timed.next_rep > start]
        return _cut_task(cells, max(1, min(limits)))


def batch_size(cells: Group, bundled: int = 0) -> int:
    """Return how many replications of a group to compute at once, in a bundle of so many cells in all."""
    process = cells[0].process
    observations = _BATCH
    if process.recursive:  # which pays Python's overhead in every period
        observations *= 8
    if bundled >= _MANY_CELLS:  # they share most of their arithmetic, but not that overhead
        observations *= 4
    elif held_rows(cells) <= _FEW_ROWS:  # so little arithmetic that the overhead stands out
        observations *= 2
    size = min(
        observations // (process.n + process.burn_in),
        _BATCH_NUMBERS // held_numbers(cells),
        int(_BATCH_SECONDS / _seconds_per_rep(cells)),
        _BATCH_REPS,
    )
    return max(1, size)


def _seconds_per_rep(cells: Group) -> float:
    """Guess the time of one replication of a group. Cells that differ only in their nulls count once."""
    efforts = {cell.method.key: cell.plan.effort for cell in cells}
    nanoseconds_per_observation = 100 + 1.5 * held_rows(cells) + 20 * sum(efforts.values())
    process = cells[0].process
    return 1e-9 * (process.n + process.burn_in) * nanoseconds_per_observation


def _most_reps(cells: Sequence[Cell]) -> int:
    """Return how many replications a task may hold the results of."""
    return _RESULT_NUMBERS // stored_numbers(cells)


# Built-in work, which is cut beforehand


def _built_in_tasks(missing: Missing, workers: int) -> list[Task]:
    """Cut all the work into tasks. The short ones come last, where they fill the workers' idle time."""
    bundles = [(groups, reps, sum(map(_seconds_per_rep, groups))) for groups, reps in _bundles(missing)]
    total = sum(seconds_per_rep * len(reps) for _, reps, seconds_per_rep in bundles)
    # A short run gives each worker four tasks. A long one lengthens them, rather than write ever more chunks.
    for_short_run = min(_CHUNK_SECONDS, total / (4 * workers))
    for_long_run = total / max(_MOST_CHUNKS * len(bundles), 16 * workers)
    usual_seconds = max(for_short_run, for_long_run)

    tasks = []
    for groups, reps, seconds_per_rep in bundles:
        # Where the run is long enough, a bundle takes as long as its groups would, so its chunks are no smaller.
        seconds = max(usual_seconds, min(_CHUNK_SECONDS * len(groups), total / (16 * workers)))
        cells = [cell for group in groups for cell in group]
        task_reps = max(1, min(int(seconds / seconds_per_rep), _most_reps(cells)))
        batch_reps = min(task_reps, *(batch_size(group, len(cells)) for group in groups))
        for piece in _pieces(reps, task_reps, batch_reps):
            tasks.append(Task(groups, piece, batch_reps, seconds_per_rep))
    # The times are rounded, so that tasks of about the same length keep their order.
    return sorted(tasks, key=lambda task: -round(2 * task.seconds / usual_seconds))


def _bundles(missing: Missing) -> Iterator[tuple[list[Group], range]]:
    """Yield a few groups at a time that share their shocks, with the replications that they all lack."""
    alike: dict[tuple[str, range], list[Group]] = defaultdict(list)
    for cells, reps in _stretches(missing):
        alike[cells[0].shocks, reps] += _affordable_groups(cells)
    for (_, reps), groups in alike.items():
        for start in range(0, len(groups), _BUNDLE):
            yield groups[start : start + _BUNDLE], reps


def _stretches(missing: Missing) -> Iterator[tuple[Group, range]]:
    """Yield each stretch of replications, with all the cells that lack it and share their samples."""
    groups = defaultdict(list)
    for cell in missing:
        groups[cell.samples].append(cell)
    for group in groups.values():
        gaps = [gap for cell in group for gap in missing[cell]]
        edges = {gap.start for gap in gaps} | {gap.stop for gap in gaps}
        for start, stop in pairwise(sorted(edges)):
            lacking = [cell for cell in group if any(start in gap for gap in missing[cell])]
            if lacking:
                yield lacking, range(start, stop)


def _affordable_groups(cells: Group) -> list[Group]:
    """Halve a group until its shared work fits in memory. Larger sieves come first, as smaller ones reuse them."""
    cells = sorted(cells, key=lambda cell: -sum(cell.plan.footprint.values()))
    smallest_batch = max(held_rows(cells) * (_BATCH // 8), held_numbers(cells))
    if len(cells) == 1 or smallest_batch <= _BATCH_NUMBERS:
        return [cells]
    middle = len(cells) // 2
    return _affordable_groups(cells[:middle]) + _affordable_groups(cells[middle:])


def _pieces(reps: range, task_reps: int, batch_reps: int) -> list[range]:
    """Cut replications into pieces of about `task_reps`.

    Each holds a whole number of equal batches, as a short batch costs as much Python as a full one.
    """
    batch_count = ceil(len(reps) / batch_reps)
    piece_count = ceil(len(reps) / task_reps)
    edges = []
    for piece in range(piece_count + 1):
        batches_before = batch_count * piece // piece_count
        edges.append(reps.start + len(reps) * batches_before // batch_count)
    return [range(start, stop) for start, stop in pairwise(edges)]


# The user's Python, which is cut by the clock


@dataclass(eq=False)
class _TimedCell:
    """A cell with the user's Python: what it still lacks, and how long a replication has been taking."""

    cell: Cell
    gaps: deque[range]  # the replications that are not yet handed out
    reps_left: int  # those, and the ones under way
    reps_timed: int = 0
    seconds_per_rep: float = 1e-4
    audited: bool = False

    @property
    def next_rep(self) -> int:
        return self.gaps[0].start

    @property
    def seconds_left(self) -> float:
        return self.seconds_per_rep * self.reps_left

    def record(self, count: int, slowness: float) -> None:
        """Learn from `count` replications that took `slowness` times as long as expected.

        All earlier ones weigh as four at most, since first calls are often slowed by imports.
        """
        weight = count / (count + min(self.reps_timed, 4))
        self.seconds_per_rep *= 1 + weight * (slowness - 1)
        self.reps_timed += count
        self.reps_left -= count


def _laggards(waiting: Sequence[_TimedCell]) -> list[_TimedCell]:
    """Choose the cell that is furthest behind, and the timed ones level with it, as far as they are quick."""
    first, *others = sorted(waiting, key=lambda timed: timed.next_rep)
    cells = [first]
    if not first.reps_timed:
        return cells
    seconds_per_rep = first.seconds_per_rep
    for timed in others:
        is_quick = seconds_per_rep + timed.seconds_per_rep <= _LONGEST_SECONDS / 2
        if timed.reps_timed and timed.next_rep == first.next_rep and is_quick:
            cells.append(timed)
            seconds_per_rep += timed.seconds_per_rep
    return cells


def _cut_task(cells: Sequence[_TimedCell], count: int) -> Task:
    """Take the next `count` replications out of the gaps of some cells that are level."""
    reps = cells[0].gaps[0][:count]
    for timed in cells:
        rest = timed.gaps.popleft()[count:]
        if rest:
            timed.gaps.appendleft(rest)
    audit = not cells[0].audited
    cells[0].audited = True

    group = [timed.cell for timed in cells]
    seconds_per_rep = sum(timed.seconds_per_rep for timed in cells)
    batch_reps = max(1, min(batch_size(group), _PYTHON_BATCH_REPS, int(_SHORTEST_SECONDS / seconds_per_rep)))
    return Task([group], reps, batch_reps, seconds_per_rep, _PATIENCE, has_python=True, audit=audit)
