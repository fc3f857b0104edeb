"""Summarising a sweep: every measure of every cell, size-adjusted power, and paired differences."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property

from ..progress import counted
from .measures import REJECTION, adjusted_power, compute, left_out, rejections, statistics
from .montecarlo import Measure
from .replications import Reader, Replications, gap
from .wording import key_headings, meaning, target_names

Labels = Mapping[str, str]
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

    def alternative_key(self, target: str) -> str | None:
        """The swept key that moves the truth away from the null."""
        for key in sorted(self.keys, key=lambda key: key not in self.null_keys):
            gaps = defaultdict(set)
            for point in self.points:
                gaps[without(point.labels, key)].add(round(self.gap(point, target) or 0, 9))
            if any(len(found) > 1 for found in gaps.values()):
                return key
        return None

    def _find_nulls(self, target: str) -> dict[int, Point]:
        """For each point, the one in the sweep that differs from it only in having a true null."""
        if (key := self.alternative_key(target)) is None:
            return {}
        true = {without(point.labels, key): point for point in self.points if self.gap(point, target) == 0}
        return {p.index: true[rest] for p in self.points if (rest := without(p.labels, key)) in true}

    @cached_property
    def lines(self) -> list[Line]:
        lines = []
        for point in counted(self.points, "summarising", self._progress):
            found = self.read(point)
            if found.failed == found.count:
                lines.append(Line(point, "", "", float("nan"), float("nan"), found.count, found.failed))
                continue
            for name, target in found.targets.items():
                measures = {
                    statistic: compute(target, statistic) for statistic in statistics(target, self.levels)
                }
                true = self._nulls(name).get(point.index)
                null = self.read(true).targets.get(name) if true else None
                shared = set(rejections(null, self.levels)) if null and null.ok.any() else ()
                for statistic in (x for x in rejections(target, self.levels) if x in shared):
                    assert null is not None
                    measures[statistic.replace("reject", "adjusted_power")] = adjusted_power(
                        target, null, statistic
                    )
                lines += [
                    Line(
                        point,
                        name,
                        statistic,
                        float(x.value),
                        x.mcse,
                        found.count,
                        left_out(statistic, target),
                    )
                    for statistic, x in measures.items()
                ]
        return lines

    def measure(self, line: Line) -> Measure:
        """A line's value with each replication's share of its error, so that it can be combined with others."""
        target = self.read(line.point).targets[line.target]
        if "adjusted_power" not in line.statistic:
            return compute(target, line.statistic)
        null = self.read(self._nulls(line.target)[line.point.index]).targets[line.target]
        return adjusted_power(target, null, line.statistic)

    def differences(self) -> Iterator[tuple[Line, Point]]:
        """Each cell's measures less those of the first cell that has the same samples and nulls."""
        first: dict[object, Point] = {}
        method_keys = [key for key in self.keys if key.startswith("method")]
        for point in counted(self.points, "comparing methods", self._progress):
            baseline = first.setdefault(without(point.labels, *method_keys), point)
            if baseline is point:
                continue
            ours, theirs = self.read(point), self.read(baseline)
            for name in (name for name in ours.targets if name in theirs.targets):
                common = statistics(theirs.targets[name], self.levels)
                for statistic in statistics(ours.targets[name], self.levels):
                    if statistic in common and (
                        statistic.startswith(_PAIRED) or REJECTION.fullmatch(statistic)
                    ):
                        x = compute(ours.targets[name], statistic) - compute(theirs.targets[name], statistic)
                        failed = left_out(statistic, ours.targets[name], theirs.targets[name])
                        yield (
                            Line(point, name, statistic, float(x.value), x.mcse, ours.count, failed),
                            baseline,
                        )

    def worst_rejection_mcse(self) -> float:
        targets = (target for point in self.points for target in self.read(point).targets.values())
        errors = [compute(x, name).mcse for x in targets if x.ok.any() for name in rejections(x, self.levels)]
        return max(errors, default=0.0)
