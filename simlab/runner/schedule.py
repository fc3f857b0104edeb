"""Handing out tasks. Built-in work is cut beforehand, and the user's Python by the time that it turns out to take."""

from collections import defaultdict, deque
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from .cells import Cell
from .tasks import batch_size, make_tasks, most_reps
from .work import Done, Task, code_of

_SPAN, _PATIENCE, _BRIEF = 3.0, 6.0, 0.2  # seconds: of a task, until it hands in, and too few to divide
_GROWTH = 16  # a task has at most this many replications for each that has been timed
_BATCH = 128  # the clock is read between batches


@dataclass(eq=False)
class _Timed:
    """What a cell with Python still lacks."""

    cell: Cell
    gaps: deque[range]
    seconds: float = 1e-4  # per replication
    timed: int = 0
    audited: bool = False

    @property
    def left(self) -> int:
        return sum(map(len, self.gaps))


class Schedule:
    """`seconds` is the expected time of all that is unfinished, and `spent` that of the rest."""

    def __init__(self, missing: Mapping[Cell, Sequence[range]], workers: int) -> None:
        self._workers = workers
        self._timed = {
            cell.id: _Timed(cell, deque(x)) for cell, x in missing.items() if x and code_of([cell])
        }
        self._fixed = deque(
            make_tasks({k: x for k, x in missing.items() if k.id not in self._timed}, workers)
        )
        self._untried = deque(self._timed.values())
        self._families: dict[str, list[_Timed]] = defaultdict(list)
        for own in self._timed.values():
            self._families[own.cell.samples].append(own)
        self._open = deque(self._families)  # those that may have gaps
        self._unfinished = {name: own.left for name, own in self._timed.items()}
        self.code = code_of([own.cell for own in self._timed.values()])
        self.spent = 0.0
        self.seconds = sum(task.seconds * len(task.reps) for task in self._fixed)
        self.seconds += sum(own.seconds * own.left for own in self._timed.values())

    def take(self) -> Task | None:
        """One replication of each cell with Python comes first, so that the whole is soon known."""
        if self._untried:
            return self._cut([self._untried.popleft()], 1)
        if self._fixed:
            return self._fixed.popleft()
        while self._open:
            family = self._families[self._open[0]]
            if waiting := sorted((own for own in family if own.gaps), key=lambda own: own.gaps[0].start):
                return self._next_of(waiting)
            self._open.popleft()
        return None

    def _next_of(self, waiting: Sequence[_Timed]) -> Task:
        """The cells that lag behind share their samples, unless one replication of all would take long."""
        start, chosen, seconds = waiting[0].gaps[0].start, [waiting[0]], waiting[0].seconds
        for own in waiting[1:] if waiting[0].timed else ():
            if own.timed and own.gaps[0].start == start and seconds + own.seconds <= _SPAN / 2:
                chosen.append(own)
                seconds += own.seconds
        least = _BRIEF if self._workers > 1 else _SPAN / 3  # one worker waits for no other
        span = min(_SPAN, max(least, self.seconds / (4 * self._workers)))
        ahead = (own.gaps[0].start - start for own in waiting if own.gaps[0].start > start)
        limits = [int(span / seconds), most_reps([own.cell for own in chosen]), *ahead]
        limits += [min(len(own.gaps[0]), _GROWTH * own.timed) for own in chosen]
        return self._cut(chosen, max(1, min(limits)))

    def _cut(self, chosen: Sequence[_Timed], count: int) -> Task:
        reps, cells = chosen[0].gaps[0][:count], [own.cell for own in chosen]
        for own in chosen:
            if rest := own.gaps.popleft()[count:]:
                own.gaps.appendleft(rest)
        seconds = sum(own.seconds for own in chosen)
        batch = max(1, min(batch_size(cells), _BATCH, int(_BRIEF / seconds)))
        audit, chosen[0].audited = not chosen[0].audited, True
        return Task([cells], reps, batch, seconds, _PATIENCE, python=True, audit=audit)

    def finish(self, task: Task, done: Done) -> None:
        """What a task left undone is handed out again."""
        count, rest = len(done.reps), task.reps[len(done.reps) :]
        if task.cells[0].id not in self._timed:
            self._fixed.extendleft([replace(task, reps=rest)] * bool(rest))
            self.spent, self.seconds = self.spent + task.seconds * count, self.seconds - task.seconds * count
            return
        chosen = [self._timed[cell.id] for cell in task.cells]
        factor = max(done.seconds, 1e-6) / count / sum(own.seconds for own in chosen)
        for own in chosen:
            name, weight = own.cell.id, count / (count + min(own.timed, 4))
            self.seconds -= own.seconds * self._unfinished[name]
            own.seconds, own.timed = own.seconds * (1 + weight * (factor - 1)), own.timed + count
            self._unfinished[name] -= count
            self.seconds += own.seconds * self._unfinished[name]
            own.gaps = deque(sorted([*own.gaps, *[rest] * bool(rest)], key=lambda gap: gap.start))
        self._open.extendleft([task.cells[0].samples] * bool(rest))
        self.spent += done.seconds
