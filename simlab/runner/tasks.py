"""Cutting what a store lacks into tasks that fit in memory and are worth sending to a worker."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

from .cells import Cell
from .sizes import held_numbers, held_rows, stored_numbers
from .work import Task

_BATCH = 1 << 16  # observations of one variable in a batch: enough to hide Python's overhead
_MANY = 12  # cells, which share most of their work and so leave more of that overhead
_THIN = 64  # rows per replication, which are so little work that it stands out too
_MEMORY = 1 << 25  # numbers that a batch may hold, unless one replication needs more
_BUNDLE = 4  # groups of cells that draw their shocks once; more would gain little
_CHUNK_SECONDS, _MOST_CHUNKS, _CHUNK_NUMBERS = 2.0, 200, 1 << 22


def _seconds(cells: Sequence[Cell]) -> float:
    """A guess at the time of one replication. Nulls of one method share its work."""
    efforts = {cell.method.key: cell.plan.effort for cell in cells}
    process = cells[0].process
    per_observation = 100 + 1.5 * held_rows(cells) + 20 * sum(efforts.values())
    return 1e-9 * (process.n + process.burn_in) * per_observation


def _affordable(cells: Sequence[Cell]) -> Iterator[Sequence[Cell]]:
    """Groups whose shared work fits in memory. Larger sieves come first, as smaller ones reuse their work."""
    cells = sorted(cells, key=lambda cell: -sum(cell.plan.footprint.values()))
    if len(cells) == 1 or max(held_rows(cells) * (_BATCH // 8), held_numbers(cells)) <= _MEMORY:
        yield cells
    else:
        yield from _affordable(cells[: len(cells) // 2])
        yield from _affordable(cells[len(cells) // 2 :])


def _stretches(missing: Mapping[Cell, Sequence[range]]) -> Iterator[tuple[list[Cell], range]]:
    """Each stretch of replications with all the cells that lack it and share their samples."""
    groups = defaultdict(list)
    for cell in missing:
        groups[cell.samples].append(cell)
    for group in groups.values():
        edges = sorted({edge for cell in group for gap in missing[cell] for edge in (gap.start, gap.stop)})
        for start, stop in pairwise(edges):
            if lacking := [cell for cell in group if any(start in gap for gap in missing[cell])]:
                yield lacking, range(start, stop)


def _bundles(missing: Mapping[Cell, Sequence[range]]) -> Iterator[tuple[list[Sequence[Cell]], range]]:
    """A few groups at a time that lack the same replications and share their shocks."""
    alike: dict[tuple[str, range], list[Sequence[Cell]]] = defaultdict(list)
    for cells, reps in _stretches(missing):
        alike[cells[0].shocks, reps] += _affordable(cells)
    for (_, reps), groups in alike.items():
        for start in range(0, len(groups), _BUNDLE):
            yield groups[start : start + _BUNDLE], reps


def batch_size(cells: Sequence[Cell], bundled: int = 0) -> int:
    """How many replications to compute at once, if so many cells are `bundled` with these."""
    process = cells[0].process
    length = process.n + process.burn_in
    wanted = _BATCH * (8 if process.recursive else 1)  # a recursion pays Python's overhead every period
    wanted *= 4 if bundled >= _MANY else 2 if held_rows(cells) <= _THIN else 1
    return max(1, min(wanted // length, _MEMORY // held_numbers(cells), int(2 / _seconds(cells)), 2048))


def most_reps(cells: Sequence[Cell]) -> int:
    """As many as a worker may hold the results of."""
    return _CHUNK_NUMBERS // stored_numbers(cells)


def _pieces(reps: range, most: int, batch: int) -> list[range]:
    """Of about `most` replications each. They end with a batch, as a short one costs as much Python as a full one."""
    batches, wanted = -(-len(reps) // batch), -(-len(reps) // max(1, most))
    edges = [reps.start + len(reps) * (batches * piece // wanted) // batches for piece in range(wanted + 1)]
    return [range(*ends) for ends in pairwise(edges)]


def make_tasks(missing: Mapping[Cell, Sequence[range]], workers: int) -> list[Task]:
    work = [(groups, reps, sum(map(_seconds, groups))) for groups, reps in _bundles(missing)]
    total = sum(seconds * len(reps) for _, reps, seconds in work)
    span = max(
        min(_CHUNK_SECONDS, total / (4 * workers)), total / max(_MOST_CHUNKS * len(work), 16 * workers)
    )
    tasks = []
    for groups, reps, seconds in work:
        # In a long run a bundle takes longer, so that its chunks are no smaller.
        own_span = max(span, min(_CHUNK_SECONDS * len(groups), total / (16 * workers)))
        bundled = [x for cells in groups for x in cells]
        most = min(int(own_span / seconds), most_reps(bundled))
        batch = max(1, min(most, *(batch_size(x, len(bundled)) for x in groups)))
        tasks += [Task(groups, own, batch, seconds) for own in _pieces(reps, most, batch)]
    return sorted(tasks, key=lambda task: -round(task.seconds * len(task.reps) / span * 2))  # short ones last
