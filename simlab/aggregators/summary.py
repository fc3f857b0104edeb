"""The summary of a sweep: every measure of every target in every cell.

`Sweep` holds the cells that ran, and computes a `SummaryRow` for each line of summary.csv. Tables, figures and
findings all start from these rows. A row keeps only a value and its error. Whatever needs the replications again,
as a paired difference does, asks the sweep for them.

Size-adjusted power takes its critical value from another cell, in which the null is true. `NullCells` finds it.
"""

import json
import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from math import isclose, isfinite, nan
from typing import Any, TypeVar

from ..progress import with_progress
from ..runner.records import Record
from . import measures, wording
from .causes import Miss, split_miss
from .montecarlo import Measure
from .names import Labels, Names, is_null_key
from .replications import Reader, Replications, Target

Item = TypeVar("Item")
Key = TypeVar("Key", bound=Hashable)

_KEY_PREFIX = re.compile(r"^(dgp\.(params\.|functions\.)?|method\.)")


@dataclass(frozen=True)
class SweepCell:
    """A cell that ran, with its `number` in cells.csv, which counts skipped cells too, and its `id` in the store."""

    number: int
    labels: Labels
    id: str
    record: Record

    @property
    def n(self) -> int:
        """The sample size."""
        return self.record.config["dgp"]["n"]


@dataclass(frozen=True)
class SummaryRow:
    """A row of summary.csv or differences.csv. A cell in which everything failed has one, without a target."""

    cell: SweepCell
    target: str
    statistic: str
    value: float
    mcse: float
    replications: int  # with the failed ones
    failed: int
    procedure: str = ""  # the test or the interval behind the value, where the cell's two differ
    tied: bool = False  # for a difference: whether it is within Monte Carlo error of zero

    @property
    def labels(self) -> Labels:
        """The cell's value of each swept key."""
        return self.cell.labels

    @property
    def used(self) -> int:
        """The number of replications behind the value."""
        return self.replications - self.failed

    @property
    def null_gap(self) -> float | None:
        """The target's true value less its null, as in the function `null_gap`."""
        return null_gap(self.cell.record, self.target)


def summary_row(cell: SweepCell, target: Target, statistic: str, measure: Measure) -> SummaryRow:
    """Return the row for a measure that was computed from this target."""
    return SummaryRow(
        cell,
        target.name,
        statistic,
        float(measure.value),
        measure.mcse,
        replications=len(target.ok),
        failed=measures.count_unusable(target, statistic),
        procedure=measures.procedure(target, statistic),
    )


class Sweep:
    """The cells of a study that `run` made, and their summary.

    Attributes
    ----------
    keys : the swept keys.
    null_keys : those that only move a null. They change rejection rates, and no estimate.
    headings : what a reader calls each key.
    cells : the cells that ran.
    planned : the manifest's ``labels``, ``cell`` and reason for being ``skipped`` of every cell, run or not.
    levels : the levels of the rejection rates.
    main_rate : the name of the first test's rejection rate at the level nearest to 5%.
    """

    def __init__(self, reader: Reader, progress: bool = False) -> None:
        self.reader = reader
        self.manifest = reader.manifest
        self.progress = progress
        study = self.manifest.study

        self.keys: list[str] = study["keys"]
        self.null_keys = list(filter(is_null_key, self.keys))
        self.headings = wording.key_headings(self.keys, study.get("names", {}))
        self._names = Names(study.get("names"), self.headings)
        self.planned: list[dict[str, Any]] = study["rows"]
        self.cells = [
            SweepCell(number, planned["labels"], planned["cell"], self.manifest.cells[planned["cell"]])
            for number, planned in enumerate(self.planned)
            if planned["cell"]
        ]
        self.levels: list[float] = study["levels"]
        main_level = min(self.levels, key=lambda level: abs(level - 0.05))
        self.main_rate = f"reject_{main_level:g}"
        self._landmarks = study.get("landmarks", {})
        self._null_cells: dict[str, NullCells] = {}
        self._misses: dict[tuple[str, str], Miss | None] = {}

    @property
    def reps(self) -> int:
        """The number of replications of a cell."""
        return max(self.manifest.reps.values())

    # The summary

    @cached_property
    def summary(self) -> list[SummaryRow]:
        """The rows of summary.csv."""
        rows = []
        for cell in with_progress(self.cells, "summarising", self.progress):
            replications = self.read(cell)
            if replications.failed == replications.count:
                rows.append(SummaryRow(cell, "", "", nan, nan, replications.count, replications.failed))
                continue
            for target in replications.targets.values():
                for statistic in measures.statistics(target, self.levels):
                    rows.append(summary_row(cell, target, statistic, measures.compute(target, statistic)))
                rows.extend(self._adjusted_powers(cell, target))
        return rows

    def _adjusted_powers(self, cell: SweepCell, target: Target) -> Iterator[SummaryRow]:
        """Yield a row for each rejection rate that the target also has under a true null."""
        null = self._target_under_null(cell, target.name)
        if null is None or not null.ok.any():
            return
        rates_under_null = measures.rejection_statistics(null, self.levels)
        for rate in measures.rejection_statistics(target, self.levels):
            if rate in rates_under_null:
                power = measures.adjusted_power(target, null, rate)
                yield summary_row(cell, target, measures.adjusted_name(rate), power)

    def worst_rejection_mcse(self) -> float:
        """Return the largest Monte Carlo error of any rejection rate, which `target_mcse` bounds."""
        errors = []
        for cell in self.cells:
            for target in self.read(cell).targets.values():
                if target.ok.any():
                    rates = measures.rejection_statistics(target, self.levels)
                    errors += [measures.compute(target, rate).mcse for rate in rates]
        return max(filter(isfinite, errors), default=0.0)

    # Back to the replications

    def read(self, cell: SweepCell) -> Replications:
        """Return a cell's replications."""
        return self.reader.read(cell.id)

    def target(self, row: SummaryRow) -> Target:
        """Return the replications from which a row was computed."""
        return self.read(row.cell).targets[row.target]

    def measure(self, row: SummaryRow) -> Measure:
        """Compute a row's value again, with its influence, so that it can be combined with others."""
        if "adjusted_power" not in row.statistic:
            return measures.compute(self.target(row), row.statistic)
        null = self._target_under_null(row.cell, row.target)
        assert null is not None
        return measures.adjusted_power(self.target(row), null, row.statistic)

    def miss(self, row: SummaryRow) -> Miss | None:
        """Return the parts of the miss in the coverage of a row's target, if it has enough intervals."""
        key = row.cell.id, row.target
        if key not in self._misses:
            target = self.target(row)
            self._misses[key] = split_miss(target, target.limits.get("pseudo_true"))
        return self._misses[key]

    # Nulls

    def alternative_key(self, target: str) -> str | None:
        """Return the swept key that moves a target's true value away from its null, if any does."""
        return self._nulls(target).alternative_key

    def _nulls(self, target: str) -> "NullCells":
        if target not in self._null_cells:
            self._null_cells[target] = NullCells(target, self.cells)
        return self._null_cells[target]

    def _target_under_null(self, cell: SweepCell, target: str) -> Target | None:
        null_cell = self._nulls(target).null_of(cell)
        return None if null_cell is None else self.read(null_cell).targets.get(target)

    # Words

    @cached_property
    def target_names(self) -> dict[str, str]:
        """What a reader calls each target throughout the sweep, such as h(0)."""
        records = {(row.target, row.cell.id): row.cell.record for row in self.summary}
        occurrences = [(target, record) for (target, _), record in records.items()]
        usual = wording.target_names(occurrences, self._landmarks)
        return {target: self._names.given.get(target, name) for target, name in usual.items()}

    def meaning(self, record: Record, target: str) -> str:
        """Return what a target is in one cell, such as h(0)."""
        return wording.meaning(record, target, self._landmarks.get(record.samples, {}))

    def phrase(self, key: str, value: str) -> str:
        """Return a key's value for running text, such as "n = 250". A method's or a DGP's name stands alone."""
        return self._names.phrase(key, value)

    def title(self, labels: Labels) -> str:
        """Return labels for running text, such as "dimension = 3, n = 250"."""
        return ", ".join(self.phrase(key, value) for key, value in labels.items() if value)


# Labels and rows


def describe(labels: Labels) -> str:
    """Return labels for a message, each key by the end of what a user types, such as "sieve.dim = 3"."""
    return ", ".join(f"{_KEY_PREFIX.sub('', key)} = {value}" for key, value in labels.items() if value)


def as_number(label: str) -> float:
    """Return a label as a number, or NaN if it is none."""
    try:
        return float(label)
    except ValueError:
        return nan


def other_labels(labels: Labels, *keys: str) -> tuple[tuple[str, str], ...]:
    """Return the labels of all other keys in a hashable form, by which to group cells that differ only in these."""
    return tuple((key, value) for key, value in labels.items() if key not in keys)


def group_by(items: Iterable[Item], key: Callable[[Item], Key]) -> dict[Key, list[Item]]:
    """Return the items that have each value of `key`, in the order of appearance."""
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def group_along(rows: Iterable[SummaryRow], keys: Sequence[str]) -> list[tuple[Labels, list[SummaryRow]]]:
    """Group the rows of one target and statistic that differ only in these keys, under their other labels."""
    groups = group_by(rows, lambda row: (other_labels(row.labels, *keys), row.target, row.statistic))
    return [(dict(labels), group) for (labels, _, _), group in groups.items()]


def drop_keys(rows: Iterable[SummaryRow], keys: Sequence[str]) -> list[SummaryRow]:
    """Keep the last of the rows that differ only in these keys, and take the keys out of its labels."""
    kept = []
    for labels, group in group_along(rows, keys):
        row = group[-1]
        kept.append(replace(row, cell=replace(row.cell, labels=labels)))
    return kept


# Which cell is the null of which


def null_gap(record: Record, target: str) -> float | None:
    """Return the true value less the null, which is zero where the null holds.

    A joint test has the gap that is largest in size. It is None if simlab cannot know, as for a specification test.
    """
    if target == "joint":
        names = record.config["method"].get("joint") or record.truths
        return max((_single_gap(record, name) for name in names), key=abs, default=None)
    return _single_gap(record, target) if target in record.truths else None


def _single_gap(record: Record, name: str) -> float:
    """A null that the user typed holds if it differs only by rounding from the true value, which is computed."""
    truth = record.truths[name]
    gap = truth - record.nulls[name]
    is_typed = name in record.config.get("h0", ())
    tolerance = 1e-12 * (1 + abs(truth)) if is_typed else 0.0
    return 0.0 if abs(gap) <= tolerance else gap


# What a key does to the gap, from the best axis for a power curve to the worst.
_SWITCHES_NULL, _WIDENS_GAP, _CHANGES_TEST = range(3)


class NullCells:
    """Finds, for one target, the cell with a true null that belongs to each cell of a sweep.

    A user may move the null with ``alternative``, or the truth with a param of the DGP, so the keys that matter are
    recognised by their effect on the gap. Nothing depends on the order of the keys or of their values.

    Attributes
    ----------
    alternative_key : the swept key along which power is drawn, or None if no key changes the gap.
    """

    def __init__(self, target: str, cells: Sequence[SweepCell]) -> None:
        self._cells = cells
        self._gaps = {cell.number: null_gap(cell.record, target) for cell in cells}
        self._laws: dict[str, str] = {}

        ranks = self._rank_keys()
        self.alternative_key = min(ranks, key=lambda key: (ranks[key], key), default=None)
        self._switching_keys = [key for key, (effect, _) in ranks.items() if effect == _SWITCHES_NULL]
        self._true_nulls = {}
        if self._switching_keys:
            self._true_nulls = group_by([cell for cell in cells if self._null_holds(cell)], self._design)

    def null_of(self, cell: SweepCell) -> SweepCell | None:
        """Return the nearest cell with a true null: with the same law if possible, then with the fewest changes."""

        def distance(null: SweepCell) -> tuple[object, ...]:
            changes = sorted(null.labels.items() - cell.labels.items())
            return self._law(null) != self._law(cell), len(changes), changes

        candidates = self._true_nulls.get(self._design(cell), [])
        return min(candidates, key=distance, default=None)

    def _null_holds(self, cell: SweepCell) -> bool:
        return self._gaps[cell.number] == 0

    def _design(self, cell: SweepCell) -> Hashable:
        """Return what a cell has in common with its null: n, and every key that does not switch the null."""
        return cell.n, other_labels(cell.labels, *self._switching_keys)

    def _rank_keys(self) -> dict[str, tuple[int, bool]]:
        """Rank the keys that change the gap as axes for power. The lowest rank is the best."""
        if len(set(self._gaps.values())) == 1:
            return {}
        ranks = {key: self._rank(key) for key in self._cells[0].labels}
        return {key: rank for key, rank in ranks.items() if rank is not None}

    def _rank(self, key: str) -> tuple[int, bool] | None:
        """Return a key's effect on the gap, and whether it changes the samples' law; None if it has no effect.

        Each set of cells that differ only in this key is judged, and the best counts.
        """
        ranks = []
        for cells in group_by(self._cells, lambda cell: other_labels(cell.labels, key)).values():
            gaps = [self._gaps[cell.number] or 0.0 for cell in cells]
            if isclose(min(gaps), max(gaps), rel_tol=1e-6):
                continue
            if key.startswith("method") or len({cell.n for cell in cells}) > 1:
                effect = _CHANGES_TEST
            elif any(self._null_holds(cell) for cell in cells):
                effect = _SWITCHES_NULL
            else:
                effect = _WIDENS_GAP
            changes_law = len({self._law(cell) for cell in cells}) > 1
            ranks.append((effect, changes_law))
        return min(ranks, default=None)

    def _law(self, cell: SweepCell) -> str:
        samples = cell.record.samples
        if samples not in self._laws:
            self._laws[samples] = _law_of_samples(cell.record)
        return self._laws[samples]


def _law_of_samples(record: Record) -> str:
    """Return a text that is the same for DGPs whose samples have the same distribution.

    It leaves out the params that no equation uses, such as c in ``alternative=c/sqrt(n)``. A DGP written in Python
    may read any param, and keeps them all.
    """
    dgp: dict[str, Any] = dict(record.config["dgp"])
    if isinstance(dgp.get("draw"), Mapping):
        params = dgp.pop("params", None) or {}
        words = set(re.findall(r"\w+", json.dumps(dgp, ensure_ascii=False)))
        dgp["params"] = {name: value for name, value in params.items() if name in words}
    return json.dumps(dgp, sort_keys=True)
