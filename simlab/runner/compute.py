"""One batch of replications: draw the samples, apply the methods, and record what failed.

A batch is R consecutive replications, whose variables are arrays of shape ``(R, n)``. All cells with the same
samples are applied to one batch, so that they share its bases, products and fits. A replication that fails is
never redrawn: it is stored with its cause, and the others of its batch do not notice.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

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


@dataclass
class SharedWork:
    """What a batch leaves for the same replications of other DGPs that have its shocks.

    Attributes
    ----------
    shocks
        The standard draws, once the first DGP has made them.
    work
        Work on some variables alone, such as a basis of the instruments. It serves each DGP in which those
        variables come out the same.
    """

    shocks: Shocks | None = None
    work: Kept = field(default_factory=dict)


def replicate(cells: Sequence[Cell], reps: range, shared_work: SharedWork | None = None) -> list[Columns]:
    """Return the columns of each cell for the replications `reps`. The cells must share their samples."""
    with np.errstate(all="ignore"):  # whatever is not finite is recorded as a failure
        try:
            batch = make_batch(cells[0], reps, shared_work or SharedWork())
        except Exception as error:
            return _isolate_failure(cells, reps, error)
        results = []
        for cell in cells:
            try:
                results.append(apply(cell, batch))
            except Exception as error:
                results += _isolate_failure([cell], reps, error)
    return results


def _isolate_failure(cells: Sequence[Cell], reps: range, error: Exception) -> list[Columns]:
    """Compute a batch that raised again in halves, until single replications are to blame.

    The machine's trouble is no replication's fault, and stops the run. Only a lack of memory is worth another
    try, since half a batch may fit.
    """
    if len(reps) == 1 or not isinstance(error, MemoryError):
        raise_if_fault(error)
    if len(reps) == 1:
        return [{FAILURE: np.array([describe(error)], object)} for _ in cells]
    middle = len(reps) // 2
    first_half = replicate(cells, reps[:middle])
    second_half = replicate(cells, reps[middle:])
    return [joined(halves) for halves in zip(first_half, second_half, strict=True)]


def make_batch(cell: Cell, reps: range, shared_work: SharedWork, strict: bool = False) -> Batch:
    """Draw a cell's samples for the replications `reps`. In a `strict` batch, the user's function may raise."""
    shocks = shared_work.shocks
    if shocks is None:
        shocks = Shocks(seeding.generators(cell.seed, seeding.DATA, reps.start, reps.stop))
    shocks.rewind()
    data = cell.process.sample(shocks)
    if not callable(cell.process.draw):
        shared_work.shocks = shocks  # only now that they are complete, since their generators are soon reused
    for name in cell.process.roles.variables:
        if not np.isfinite(data[name]).all():
            raise SimlabError(f"the draw of {name} is not finite; keep its arguments in range")
    method_rngs = partial(seeding.generators, cell.seed, seeding.METHOD, reps.start, reps.stop)
    return Batch(data, method_rngs, strict, shared_work.work)


def apply(cell: Cell, batch: Batch) -> Columns:
    """Run a cell's method on a batch, and return the columns to store."""
    if isinstance(cell.method, Python):  # which checks its results itself, and may leave some out
        output = cell.method.run(batch, cell.plan, cell.nulls, cell.functions)
        causes = np.full(batch.count, None, object)
        for cause, spoilt in output.problems.items():
            causes[spoilt] = cause
        return output.columns | {FAILURE: causes}
    output = cell.method.run(batch, cell.plan, cell.nulls)
    columns = output.columns | _sample_errors(cell, batch.data, output)
    return checked_columns(replace(output, columns=columns), batch.count, cell.curve_type)


def _sample_errors(cell: Cell, data: Mapping[str, Array], output: Output) -> Columns:
    """Return each fitted function's mean squared and mean absolute error over the observations of its sample."""
    errors = {}
    for function, truth in zip(cell.plan.roles.functions, cell.functions, strict=True):
        if function.name not in output.fitted:
            continue
        # The DGP may have a variable that is this very function of these arguments.
        variable = cell.process.variable(f"{function.name}({', '.join(function.arguments)})")
        arguments = [data[name] for name in function.arguments]
        true_values = truth(arguments, known=data[variable] if variable else None)
        gaps = output.fitted[function.name] - true_values
        errors[f"{function.name}/sample_error"] = (gaps**2).mean(-1)
        errors[f"{function.name}/sample_absolute_error"] = np.abs(gaps).mean(-1)
    return errors


def checked_columns(output: Output, count: int, curve_type: type) -> Columns:
    """Return a method's output for `count` replications in the form in which it is stored.

    A replication fails if the method says so, or if one of its numbers is not finite. It then has its first
    cause in the column of failures, and NaN in all others. An entry that the method only left empty, such as a
    standard error that rests on one row, is NaN too, and has its reason in the column of warnings.
    """
    problems: list[tuple[str, Any]] = list(output.problems.items())
    columns = {}
    for name, values in output.columns.items():
        columns[name], invalid = _checked_column(name, values, output.empty, count, curve_type)
        if invalid.any():
            cause = f"{name.replace('/', ' ')} is not finite; the fit or its variance is singular"
            problems.append((cause, np.any(invalid.reshape(count, -1), axis=1)))

    causes = np.full(count, None, object)
    failed = np.zeros(count, bool)
    for cause, spoilt in problems:
        causes[spoilt & ~failed] = cause
        failed |= spoilt
    if failed.any():
        columns = {name: np.where(failed, np.nan, values.T).T for name, values in columns.items()}
    if output.empty:
        columns[WARNING] = _reasons(output.empty, failed)
    return columns | {FAILURE: causes}


def _checked_column(
    name: str, values: Array, empty: Empty, count: int, curve_type: type
) -> tuple[Array, Array]:
    """Return a column with NaN in its empty entries, and a mask of the other entries that are no valid numbers."""
    values = np.asarray(values, curve_type if np.ndim(values) == 2 else np.float64)
    if values.ndim == 0:
        values = np.full(count, values)
    may_be_infinite = name.endswith(("low", "high"))  # the ends of an interval
    invalid = np.isnan(values) if may_be_infinite else ~np.isfinite(values)
    for masks in empty.values():
        if name in masks:
            is_empty = np.broadcast_to(masks[name].T, values.T.shape).T  # a mask may cover whole curves
            values = np.where(is_empty, np.nan, values)
            invalid &= ~is_empty
    return values, invalid


def _reasons(empty: Empty, failed: Array) -> Array:
    """Return why each replication that has not failed has empty entries, one reason to a line; or None."""
    reasons: list[list[str]] = [[] for _ in failed]
    for reason, masks in empty.items():
        applies = np.zeros(len(failed), bool)
        for mask in masks.values():
            applies |= mask.reshape(len(failed), -1).any(-1)
        for rep in np.flatnonzero(applies & ~failed):
            reasons[rep].append(reason)
    return np.array(["\n".join(lines) or None for lines in reasons], object)
