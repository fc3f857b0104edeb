"""Summarising a sweep: every measure of every cell, size-adjusted power, and paired differences."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache

import numpy as np

from ..fields import Array
from ..progress import counted
from .measures import REJECTION, adjusted_power, compute, left_out, procedure, rejections, statistics, usable
from .montecarlo import Measure
from .nulls import Labels, Nulls
from .replications import Reader, Replications, Target, gap
from .ties import SQUARED_ERRORS, is_worse
from .wording import key_headings, meaning, target_names

_PREFIX = re.compile(r"^(dgp\.(params\.|functions\.)?|method\.)")
_PAIRED = ("bias", "sd", "rmse", "mad", "coverage", "length", "imse", "sup_error", "reject")


@dataclass(frozen=True)
class Point:
    """A cell of the sweep that ran. `index` counts skipped cells too."""

    index: int
    labels: Labels
    cell: str


@dataclass(frozen=True)
class Line:
    """A row of summary.csv."""

    point: Point
    target: str
    statistic: str
    value: float
    mcse: float
    replications: int
    failed: int
    procedure: str = ""  # the test or the interval behind it, where a cell's two differ
    tied: bool = False  # of a difference: it is within Monte Carlo error of zero


def without(labels: Labels, *keys: str) -> tuple[tuple[str, str], ...]:
    return tuple((key, value) for key, value in labels.items() if key not in keys)


def as_number(label: str) -> float:
    """NaN for a label that is no number."""
    try:
        return float(label)
    except ValueError:
        return float("nan")


def collapsed(lines: Sequence[Line], keys: Sequence[str]) -> list[Line]:
    """One of the lines that differ only in some keys, without those labels."""
    found = {(without(x.point.labels, *keys), x.target, x.statistic): x for x in lines}
    return [replace(x, point=replace(x.point, labels=dict(labels))) for (labels, _, _), x in found.items()]


def describe(labels: Labels) -> str:
    """Swept values for a message, each key by the end of what a user types."""
    return ", ".join(f"{_PREFIX.sub('', key)} = {value}" for key, value in labels.items() if value)


def _line(point: Point, target: Target, statistic: str, measure: Measure) -> Line:
    counts = len(target.ok), left_out(statistic, target)
    value = float(measure.value)
    return Line(point, target.name, statistic, value, measure.mcse, *counts, procedure(target, statistic))


class Sweep:
    def __init__(self, reader: Reader, progress: bool = False) -> None:
        self.reader, self.manifest, self._progress = reader, reader.manifest, progress
        study = self.manifest.study
        self.keys: list[str] = study["keys"]
        self.null_keys = [key for key in self.keys if key.startswith(("alternative", "h0."))]
        self.levels: list[float] = study["levels"]
        self.main_rate = f"reject_{min(self.levels, key=lambda level: abs(level - 0.05)):g}"
        self.rows, self._landmarks = study["rows"], study.get("landmarks", {})
        self.headings = key_headings(self.keys, study.get("names", {}))
        self._nulls = cache(self._find_nulls)
        self.points = [Point(j, row["labels"], row["cell"]) for j, row in enumerate(self.rows) if row["cell"]]

    @cached_property
    def targets(self) -> dict[str, str]:
        """What each target is, such as h(0)."""
        found = dict.fromkeys((line.target, line.point.cell) for line in self.lines)
        return target_names(((name, self.manifest.cells[cell]) for name, cell in found), self._landmarks)

    def meaning(self, point: Point, target: str) -> str:
        record = self.manifest.cells[point.cell]
        return meaning(record, target, self._landmarks.get(record.samples, {}))

    def named(self, key: str, value: str) -> str:
        """A key's value in running text. The name of a method or a design speaks for itself."""
        return value if key in ("method", "dgp") else f"{self.headings[key]} = {value or 'default'}"

    def title(self, labels: Labels | Sequence[tuple[str, str]]) -> str:
        return ", ".join(self.named(key, value) for key, value in dict(labels).items() if value)

    def read(self, point: Point) -> Replications:
        return self.reader(point.cell)

    def gap(self, point: Point, target: str) -> float | None:
        return gap(self.manifest.cells[point.cell], target)

    def _find_nulls(self, target: str) -> Nulls:
        records = [self.manifest.cells[point.cell] for point in self.points]
        return Nulls(target, [point.labels for point in self.points], records)

    def alternative_key(self, target: str) -> str | None:
        """The swept key that moves the truth away from the null."""
        return self._nulls(target).key

    @cached_property
    def _positions(self) -> dict[int, int]:
        return {point.index: position for position, point in enumerate(self.points)}

    def _under_null(self, point: Point, target: str) -> Target | None:
        """The target in the cell that differs from this one only in having a true null."""
        null = self._nulls(target).null_of(self._positions[point.index])
        return None if null is None else self.read(self.points[null]).targets.get(target)

    @cached_property
    def lines(self) -> list[Line]:
        lines = []
        for point in counted(self.points, "summarising", self._progress):
            found = self.read(point)
            if found.failed == found.count:
                lines.append(Line(point, "", "", float("nan"), float("nan"), found.count, found.failed))
                continue
            for name, target in found.targets.items():
                for statistic in statistics(target, self.levels):
                    lines.append(_line(point, target, statistic, compute(target, statistic)))
                null = self._under_null(point, name)
                if null is None or not null.ok.any():
                    continue
                for rate in rejections(target, self.levels):
                    if rate in rejections(null, self.levels):
                        statistic = rate.replace("reject", "adjusted_power")
                        lines.append(_line(point, target, statistic, adjusted_power(target, null, rate)))
        return lines

    def target(self, line: Line) -> Target:
        return self.read(line.point).targets[line.target]

    def measure(self, line: Line) -> Measure:
        """A line's value with each replication's share of its error, so that it can be combined with others."""
        if "adjusted_power" not in line.statistic:
            return compute(self.target(line), line.statistic)
        null = self._under_null(line.point, line.target)
        assert null is not None
        return adjusted_power(self.target(line), null, line.statistic)

    def common_samples(self, lines: Sequence[Line]) -> Array:
        """The replications that all of these lines use. A line that can use none is left out of any comparison.

        A method that fails on the hard samples would look best if each were judged on its own.
        """
        common = np.ones(lines[0].replications, bool)
        for line in lines:
            if 0 < line.failed < line.replications:
                common &= usable(self.target(line), line.statistic).ok
        return common

    def on_samples(self, line: Line, samples: Array) -> Line:
        """A line computed again from only some of its replications."""
        if line.failed == np.count_nonzero(~samples):
            return line
        target = self.target(line).among(samples)
        return _line(line.point, target, line.statistic, compute(target, line.statistic))

    def differences(self) -> Iterator[tuple[Line, Point]]:
        """Each cell's measures less those of the first cell that has the same samples and nulls."""
        method_keys = [key for key in self.keys if key.startswith("method")]
        designs = {point.index: without(point.labels, *method_keys) for point in self.points}
        rivals, paired = defaultdict(list), defaultdict(list)
        for line in self.lines:
            is_rate = REJECTION.fullmatch(line.statistic) and "adjusted_power" not in line.statistic
            if is_rate or line.statistic.startswith(_PAIRED):
                rivals[designs[line.point.index], line.target, line.statistic].append(line)
                paired[line.point.index].append(line)
        baselines: dict[object, Point] = {}
        common = lru_cache(256)(lambda group: self.common_samples(rivals[group]))
        for point in counted(self.points, "comparing methods", self._progress):
            baseline = baselines.setdefault(designs[point.index], point)
            for line in paired[point.index] if point is not baseline else ():
                group = designs[point.index], line.target, line.statistic
                if rivals[group][0].point is baseline:
                    yield self._difference(line, rivals[group][0], common(group)), baseline

    def _difference(self, line: Line, baseline: Line, samples: Array) -> Line:
        statistic = line.statistic
        if baseline.failed == baseline.replications or line.failed == line.replications:
            samples = np.zeros_like(samples)
        ours, theirs = self.target(line).among(samples), self.target(baseline).among(samples)
        difference = compute(ours, statistic) - compute(theirs, statistic)
        tied = abs(difference.value) <= 1.96 * difference.mcse
        if tied and statistic in SQUARED_ERRORS:
            worse, better = (ours, theirs) if difference.value > 0 else (theirs, ours)
            tied = not is_worse(statistic, worse, better)
        return replace(_line(line.point, ours, statistic, difference), tied=bool(tied))

    def worst_rejection_mcse(self) -> float:
        targets = (target for point in self.points for target in self.read(point).targets.values())
        errors = [compute(x, name).mcse for x in targets if x.ok.any() for name in rejections(x, self.levels)]
        return max(filter(np.isfinite, errors), default=0.0)
