"""Paired comparisons of methods that were applied to the same samples.

`paired_differences` gives the rows of differences.csv. The errors of two methods on one sample move together, so
their difference is known far better than either. `is_worse` decides whether a difference in RMSE or IMSE is more
than chance, for these rows and for the report's findings.

Methods are compared on the samples that all of them fit. If each were judged on those that it fits, one that fails
on the hard samples would look best.
"""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from math import hypot

import numpy as np

from ..fields import Array
from ..progress import with_progress
from .measures import compute, integrated_squared_errors, is_test_rate, usable
from .montecarlo import mean
from .replications import Target
from .summary import SummaryRow, Sweep, SweepCell, group_by, other_labels, summary_row

# The beginnings of the statistics' names
_COMPARED = ("bias", "sd", "rmse", "mad", "coverage", "length", "imse", "sup_error", "reject")


def paired_differences(sweep: Sweep) -> Iterator[tuple[SummaryRow, SweepCell]]:
    """Yield each cell's measures less those of its baseline, together with that baseline.

    The baseline is the first of the cells that differ only in their method, and so share their samples and nulls.
    """
    method_keys = [key for key in sweep.keys if key.startswith("method")]
    designs = {cell.number: other_labels(cell.labels, *method_keys) for cell in sweep.cells}

    def comparison_of(row: SummaryRow) -> Hashable:
        return designs[row.cell.number], row.target, row.statistic

    rows = [row for row in sweep.summary if _is_compared(row.statistic)]
    rows_by_cell = group_by(rows, lambda row: row.cell.number)
    rivals = group_by(rows, comparison_of)

    @lru_cache(256)
    def samples_of(comparison: Hashable) -> Array:
        return common_samples(sweep, rivals[comparison])

    baselines: dict[Hashable, SweepCell] = {}
    # Go by cell, so that few are read again.
    for cell in with_progress(sweep.cells, "comparing methods", sweep.progress):
        baseline = baselines.setdefault(designs[cell.number], cell)
        if cell is baseline:
            continue
        for row in rows_by_cell.get(cell.number, []):
            comparison = comparison_of(row)
            first = rivals[comparison][0]
            if first.cell is baseline:
                yield _difference(sweep, row, first, samples_of(comparison)), baseline


def _is_compared(statistic: str) -> bool:
    if statistic.startswith(_COMPARED):
        return True
    return is_test_rate(statistic) and "adjusted_power" not in statistic


def _difference(sweep: Sweep, row: SummaryRow, baseline_row: SummaryRow, samples: Array) -> SummaryRow:
    """Return one row less another, both computed again from these samples."""
    statistic = row.statistic
    if row.used == 0 or baseline_row.used == 0:
        samples = np.zeros_like(samples)
    target = sweep.target(row).among(samples)
    baseline = sweep.target(baseline_row).among(samples)
    difference = compute(target, statistic) - compute(baseline, statistic)

    tied = abs(difference.value) <= 1.96 * difference.mcse
    if tied and statistic in ("rmse", "imse"):
        worse, better = (target, baseline) if difference.value > 0 else (baseline, target)
        tied = not is_worse(statistic, worse, better)
    return replace(summary_row(row.cell, target, statistic, difference), tied=bool(tied))


def common_samples(sweep: Sweep, rows: Sequence[SummaryRow]) -> Array:
    """Return a mask of the replications that all of these rows use. A row that can use none does not count."""
    common = np.ones(rows[0].replications, bool)
    for row in rows:
        if row.failed and row.used:
            common &= usable(sweep.target(row), row.statistic).ok
    return common


def on_samples(sweep: Sweep, row: SummaryRow, samples: Array) -> SummaryRow:
    """Return a row as computed from a subset of its replications, given as a mask."""
    if row.used == np.count_nonzero(samples):
        return row
    target = sweep.target(row).among(samples)
    return summary_row(row.cell, target, row.statistic, compute(target, row.statistic))


def is_worse(statistic: str, target: Target, rival: Target) -> bool:
    """Whether `target` has a larger ``rmse`` or ``imse`` than `rival` at the 5% level, on the same replications."""
    if statistic == "imse":
        return _mean_is_positive(integrated_squared_errors(target) - integrated_squared_errors(rival))
    census_error = 0.0
    if target.name in target.record.truth_errors:
        census_error = (compute(target, "mse") - compute(rival, "mse")).census_error
    return _mean_is_positive(target.errors**2 - rival.errors**2, census_error)


def _mean_is_positive(differences: Array, census_error: float = 0.0) -> bool:
    """Test whether ``(R,)`` differences have a positive mean, by a t test that a few wild samples cannot blunt.

    One huge difference d among R gives a mean of d / R and a standard error of d / R, so a t ratio of 1 whatever
    the others say. Capping the differences from above can only lower their mean: ``E min(d, c) <= E d``. So if the
    capped mean is clearly positive, so is the true one. The caps that are tried cut off the largest 0, 1, 2, 4, ...
    differences, up to a tenth of them.
    """
    reps = len(differences)
    if reps < 2:
        return False
    descending = np.sort(differences)[::-1]
    cut_off = 0
    while cut_off <= reps // 10:
        capped = mean(np.minimum(differences, descending[cut_off]))
        if capped.value > 1.96 * hypot(capped.mcse, census_error):
            return True
        cut_off = max(1, 2 * cut_off)
    return False
