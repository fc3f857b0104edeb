"""What a worker does: draw samples, apply methods, and record what failed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from .. import seeding
from ..core.batch import Batch, Kept
from ..core.method import Columns, Empty, Output
from ..dgp.draws import Shocks
from ..errors import SimlabError, describe
from ..fields import Array
from ..user.estimator import WARNING, Python
from ..user.faults import raise_if_fault
from .cells import Cell
from .columns import FAILURE, joined
from .memory import small_buffers


@dataclass
class Common:
    """What the same replications keep for other DGPs with their shocks."""

    shocks: Shocks | None = None
    work: Kept = field(default_factory=dict)


def _finite(values: Array) -> bool:
    """A sum of squares is quicker than a mask, but may overflow."""
    return bool(np.isfinite(np.vecdot(values, values)).all() or np.isfinite(values).all())


def make_batch(cell: Cell, reps: range, common: Common, strict: bool = False) -> Batch:
    shocks = common.shocks or Shocks(seeding.generators(cell.seed, seeding.DATA, reps.start, reps.stop))
    shocks.rewind()
    data = cell.process.sample(shocks)
    if not callable(cell.process.draw):
        common.shocks = shocks  # only when they are complete, since their generators are soon reused
    for name in cell.process.roles.variables:
        if not _finite(data[name]):
            raise SimlabError(f"the draw of {name} is not finite; keep its arguments in range")
    rngs = partial(seeding.generators, cell.seed, seeding.METHOD, reps.start, reps.stop)
    return Batch(data, rngs, strict, common.work)


def apply(cell: Cell, batch: Batch) -> Columns:
    if isinstance(cell.method, Python):  # which checks its own results, and may leave some out
        output = cell.method.run(batch, cell.plan, cell.nulls, cell.functions)
        causes = np.full(batch.count, None, object)
        for cause, spoilt in output.problems.items():
            causes[spoilt] = cause
        return output.columns | {FAILURE: causes}
    with small_buffers():
        output = cell.method.run(batch, cell.plan, cell.nulls)
    columns = output.columns | _sample_errors(cell, batch.data, output)
    return checked_columns(replace(output, columns=columns), batch.count, cell.curve_type)


def checked_columns(output: Output, count: int, curve_type: type) -> Columns:
    """A failed replication gets its cause in one column, and NaN in the others.

    An entry that is only left empty is NaN too, with its reason in the column of warnings.
    """
    columns = dict(output.columns)
    causes, failed = np.full(count, None, object), np.zeros(count, bool)

    def record(cause: str, spoilt: Array) -> None:
        if spoilt.any():
            causes[spoilt & ~failed], failed[spoilt] = cause, True

    for cause, spoilt in output.problems.items():
        record(cause, spoilt)
    for name, values in columns.items():
        values = np.asarray(values, curve_type if np.ndim(values) == 2 else np.float64)
        columns[name] = values if values.ndim else np.full(count, values)
        bad = np.isnan(values) if name.endswith(("low", "high")) else ~np.isfinite(values)
        for masks in output.empty.values():
            if name in masks:
                is_empty = np.broadcast_to(masks[name].T, columns[name].T.shape).T
                columns[name], bad = np.where(is_empty, np.nan, columns[name]), bad & ~is_empty
        if bad.any():
            cause = f"{name.replace('/', ' ')} is not finite; the fit or its variance is singular"
            record(cause, np.broadcast_to(bad.any(-1) if bad.ndim == 2 else bad, count))
    if failed.any():
        columns = {name: np.where(failed, np.nan, values.T).T for name, values in columns.items()}
    if output.empty:
        columns[WARNING] = _reasons(output.empty, failed)
    return columns | {FAILURE: causes}


def _reasons(empty: Empty, failed: Array) -> Array:
    """Why each replication that has not failed has empty entries, one reason to a line; or None."""
    lines: list[list[str]] = [[] for _ in failed]
    for reason, masks in empty.items():
        holds = np.zeros(len(failed), bool)
        for mask in masks.values():
            holds |= mask.reshape(len(failed), -1).any(-1)
        for rep in np.flatnonzero(holds & ~failed):
            lines[rep].append(reason)
    return np.array(["\n".join(reasons) or None for reasons in lines], object)


def _sample_errors(cell: Cell, data: Mapping[str, Array], output: Output) -> Columns:
    errors = {}
    for function, truth in zip(cell.plan.roles.functions, cell.functions, strict=True):
        if function.name in output.fitted:
            drawn = cell.process.variable(f"{function.name}({', '.join(function.arguments)})")
            values = truth([data[x] for x in function.arguments], known=data[drawn] if drawn else None)
            errors[f"{function.name}/sample_error"] = ((output.fitted[function.name] - values) ** 2).mean(-1)
    return errors


def replicate(cells: Sequence[Cell], reps: range, common: Common | None = None) -> list[Columns]:
    """The columns of cells that share their samples. A batch that raises is halved until one is to blame."""

    def halves(some: Sequence[Cell], error: Exception) -> list[Columns]:
        if len(reps) == 1 or not isinstance(error, MemoryError):  # half a batch may fit
            raise_if_fault(error)
        if len(reps) == 1:
            return [{FAILURE: np.array([describe(error)], object)} for _ in some]
        parts = (replicate(some, half) for half in (reps[: len(reps) // 2], reps[len(reps) // 2 :]))
        return [joined(pair) for pair in zip(*parts, strict=True)]

    with np.errstate(all="ignore"):
        try:
            batch = make_batch(cells[0], reps, common or Common())
        except Exception as error:
            return halves(cells, error)
        for cell in cells:
            batch.expect(cell.plan.expected)
        found = []
        for cell in cells:
            try:
                found.append(apply(cell, batch))
            except Exception as error:
                found += halves([cell], error)
        return found
