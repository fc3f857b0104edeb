"""A task, and performing it here or on a worker."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from ..user.estimator import WARNING, Python
from ..user.faults import Fault
from ..user.identity import contents
from ..user.reach import ITSELF, Reach
from ..user.returned import DIAGNOSTIC
from ..user.shipping import Parcel, Sender, received
from .cells import Cell
from .chunks import encode
from .columns import Columns, joined
from .compute import Common, replicate
from .memory import one_thread, recycled


def code_of(cells: Sequence[Cell]) -> list[Any]:
    """The user's Python objects in some cells."""
    settings = [
        [cell.process.config, cell.method.code if isinstance(cell.method, Python) else []] for cell in cells
    ]
    return list({id(value): value for value in contents(settings)}.values())


@dataclass(frozen=True)
class Task:
    """Some replications of groups of cells. The groups share their shocks, and each one's cells their samples."""

    groups: Sequence[Sequence[Cell]]
    reps: range
    batch: int
    seconds: float  # a guess at the time per replication
    patience: float = 30  # seconds after which it hands in what it has, so that little is ever at risk
    python: bool = False  # whether the cells hold some of the user's
    audit: bool = False  # whether to find out if that carries state

    @property
    def cells(self) -> list[Cell]:
        return [cell for group in self.groups for cell in group]


@dataclass(frozen=True)
class Done:
    reps: range
    chunks: dict[str, bytes]  # by cell
    seconds: float
    warning: str = ""
    fault: str = ""  # what stopped the task


def perform(task: Task) -> Done:
    """Workers return bytes, so they need no file system in common with the main process."""
    parts: list[list[Columns]] = []
    before = Reach(code_of(task.cells)).parts if task.audit else {}
    stop, warning, fault = task.reps.start, "", ""
    with one_thread():
        started = perf_counter()
        try:
            while stop < task.reps.stop and (not parts or perf_counter() < started + task.patience):
                parts.append(_batch(task, reps := range(stop, min(stop + task.batch, task.reps.stop))))
                stop = reps.stop
        except Fault as error:
            fault = str(error)
        seconds = perf_counter() - started
        if task.audit and parts:
            warning = _carried_state(task, before, parts[0])
    reps = range(task.reps.start, stop)
    columns = map(joined, zip(*parts, strict=True))
    chunks = {cell.id: encode(own, reps) for cell, own in zip(task.cells, columns, strict=bool(parts))}
    return Done(reps, chunks, seconds, warning, fault)


def perform_sent(parcel: Parcel, letter: bytes) -> Done:
    try:
        with received(parcel, letter) as task:
            return perform(task)
    except Fault as error:
        return Done(range(0), {}, 0, fault=str(error))


def _batch(task: Task, reps: range) -> list[Columns]:
    common, found = Common(), []
    for cells in task.groups:
        with nullcontext() if task.python else recycled():  # the user's Python may need the collector
            found += replicate(cells, reps, common)
    return found


def _carried_state(task: Task, before: dict[str, str], first: Sequence[Columns]) -> str:
    """If the calls changed what the functions hold, a copy does the first replication again. A cache passes."""
    after = Reach(code := code_of(task.cells)).parts
    changed = [
        "its own values" if name == ITSELF else name for name in after if after[name] != before.get(name)
    ]
    with suppress(Fault):
        if changed:
            sender = Sender(code)
            with received(sender.parcel(False), sender.letter(task), keep=False) as copy:
                again = _batch(copy, task.reps[:1])
            if not all(map(_agree, first, again)):
                return (
                    f"your Python carries state from one replication to the next (in {', '.join(changed[:4])}), "
                    "so its results depend on jobs and on any resume; keep that state inside one call"
                )
    return ""


def _agree(first: Columns, again: Columns) -> bool:
    names = [name for name in again if name != WARNING and DIAGNOSTIC not in name]
    return all(
        name in first and np.array_equal(first[name][:1], again[name], equal_nan=again[name].dtype != object)
        for name in names
    )
