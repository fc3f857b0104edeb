"""A task, and performing it. This is all that a worker does.

A task is computed batch by batch, and its results go back as bytes. So a worker holds one batch at a time, and
needs no file system in shared_work with the main process.
"""

from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass
from time import perf_counter
from typing import Any

import numpy as np

from ..user.estimator import WARNING, Python
from ..user.faults import Fault
from ..user.identity import sealed_objects
from ..user.reach import ITSELF, Reach
from ..user.returned import DIAGNOSTIC
from ..user.shipping import Parcel, Sender, received
from .cells import Cell
from .columns import Columns, encode, joined
from .compute import SharedWork, replicate
from .memory import collected_afterwards, heap_held_open, one_thread


@dataclass(frozen=True)
class Task:
    """Some consecutive replications of some cells.

    Attributes
    ----------
    groups
        The cells. Those of one group share their samples, and all groups share their shocks.
    reps
        The replications.
    batch_size
        How many of them to compute at once.
    seconds_per_rep
        A guess at the time of one replication of all the cells.
    patience
        The seconds after which the task hands in what it has, so that little work is ever at risk.
    has_python
        Whether the cells hold some of the user's Python.
    audit
        Whether to find out if that Python carries state from one replication to the next.
    """

    groups: Sequence[Sequence[Cell]]
    reps: range
    batch_size: int
    seconds_per_rep: float
    patience: float = 30
    has_python: bool = False
    audit: bool = False

    @property
    def cells(self) -> list[Cell]:
        return [cell for group in self.groups for cell in group]

    @property
    def seconds(self) -> float:
        """A guess at the time of the whole task."""
        return self.seconds_per_rep * len(self.reps)


@dataclass(frozen=True)
class Outcome:
    """What a task hands in.

    Attributes
    ----------
    reps
        The replications that it finished. They are the first of those that it was given, and usually all.
    chunks
        Their Parquet bytes, by cell.
    seconds
        The time that they took.
    warning
        What the audit has to say, if anything.
    fault
        The trouble of the machine that stopped the task, if any.
    """

    reps: range
    chunks: dict[str, bytes]
    seconds: float
    warning: str = ""
    fault: str = ""


def perform(task: Task, beside_threads: bool = False) -> Outcome:
    """Compute a task's replications, until they are done, its patience ends or a fault stops it.

    `beside_threads` says that other threads of this process are performing tasks too.
    """
    state_before = Reach(python_objects(task.cells)).parts if task.audit else {}
    batches: list[list[Columns]] = []  # the columns of each cell in each batch
    count = 0
    warning = fault = ""
    with one_thread(), heap_held_open():
        started = perf_counter()
        while count < len(task.reps):
            reps = task.reps[count : count + task.batch_size]
            try:
                # The user's Python may need the garbage collector at any time.
                with nullcontext() if task.has_python else collected_afterwards(beside_threads):
                    batches.append(_compute_batch(task, reps))
            except Fault as error:
                fault = str(error)
                break
            count += len(reps)
            if perf_counter() - started >= task.patience:
                break
        seconds = perf_counter() - started
        if task.audit and batches:
            warning = _audit(task, state_before, batches[0])

    finished = task.reps[:count]
    chunks = {}
    if finished:
        for index, cell in enumerate(task.cells):
            chunks[cell.id] = encode(joined([batch[index] for batch in batches]), finished)
    return Outcome(finished, chunks, seconds, warning, fault)


def perform_sent(parcel: Parcel, letter: bytes) -> Outcome:
    """Perform a task with the user's Python on a worker. The parcel holds that Python, and the letter the task."""
    try:
        with received(parcel, letter) as task:
            return perform(task)
    except Fault as error:
        return Outcome(range(0), {}, 0, fault=str(error))


def _compute_batch(task: Task, reps: range) -> list[Columns]:
    shared_work = SharedWork()
    results = []
    for cells in task.groups:
        results += replicate(cells, reps, shared_work)
    return results


def python_objects(cells: Sequence[Cell]) -> list[Any]:
    """Return the user's Python objects in the DGPs and methods of some cells, each once."""
    settings: list[Any] = []
    for cell in cells:
        settings.append(cell.process.config)
        if isinstance(cell.method, Python):
            settings.append(cell.method.code)
    return list({id(value): value for value in sealed_objects(settings)}.values())


def _audit(task: Task, state_before: dict[str, str], first_batch: Sequence[Columns]) -> str:
    """Return a warning if the user's Python carries state from one replication to the next, and else nothing.

    If the calls have changed what the functions hold, then a copy of them, as they are now, computes the first
    replication again. A cache gives the same numbers and passes. A warm start does not.
    """
    objects = python_objects(task.cells)
    state_after = Reach(objects).parts
    changed = [name for name, digest in state_after.items() if digest != state_before.get(name)]
    if not changed:
        return ""
    try:
        sender = Sender(objects)
        with received(sender.parcel(False), sender.letter(task), keep=False) as copy:
            repeated = _compute_batch(copy, task.reps[:1])
    except Fault:  # it cannot be copied
        return ""
    if all(map(_same_first_replication, first_batch, repeated)):
        return ""
    places = ["its own values" if name == ITSELF else name for name in changed[:4]]
    return (
        f"your Python carries state from one replication to the next (in {', '.join(places)}), "
        "so its results depend on jobs and on any resume; keep that state inside one call"
    )


def _same_first_replication(first: Columns, repeated: Columns) -> bool:
    """Warnings and diagnostics, such as a count of iterations, may differ."""
    for name, values in repeated.items():
        if name == WARNING or DIAGNOSTIC in name:
            continue
        if name not in first or not np.array_equal(first[name][:1], values, equal_nan=values.dtype != object):
            return False
    return True
