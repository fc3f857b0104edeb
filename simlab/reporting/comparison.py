"""Our numbers beside the published ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, reduce
from math import inf, isfinite, sqrt
from operator import add
from typing import Any, TypeVar

import numpy as np

from .measures import compute
from .montecarlo import Measure
from .replications import Reader, Target
from .tables import Entry, Table, number

T = TypeVar("T")
COLUMNS = (
    "paper", "table", "design", "statistic", "published", "value", "mcse", "replications", "failed", "z",
    "verdict", "note",
)  # fmt: skip


def decimals(printed: str) -> int:
    return -int(Decimal(printed).as_tuple().exponent)


def verdict(value: float, mcse: float, used: int, printed: str, their_reps: int) -> tuple[float, bool]:
    """z, and whether the gap is within three combined standard errors plus half a printed unit.

    The published number's standard error is ours, scaled to the paper's replications.
    """
    gap, error = value - float(printed), mcse * sqrt(1 + used / their_reps)
    z = gap / error if error else 0.0 if gap == 0 else gap * inf
    return z, isfinite(error) and abs(gap) <= 3 * error + 0.5 * 10.0 ** -decimals(printed)


@dataclass(frozen=True)
class Result:
    entry: Mapping[str, Any]
    value: float
    mcse: float
    failed: int
    z: float | None = None  # these two are None where nothing is published
    matches: bool | None = None


class Exhibit:
    """A table or figure of a paper, as the manifest describes it."""

    def __init__(self, spec: Mapping[str, Any], reader: Reader) -> None:
        self.spec, self.reader = spec, reader
        self.id, self.reps = spec["id"], spec["reps"]

    def target(self, entry: Mapping[str, Any]) -> Target:
        return self.reader(entry["cell"], self.reps).target(entry["targets"][0])

    def measure(self, entry: Mapping[str, Any]) -> Measure:
        """Averaged over the entry's targets; with a `base` cell, the percentage change from it."""

        def of(cell: str) -> Measure:
            found = self.reader(cell, self.reps)
            parts = [compute(found.target(name), entry["measure"]) for name in entry["targets"]]
            return reduce(add, parts) * (1 / len(parts))

        if not entry.get("base"):
            return of(entry["cell"])
        with np.errstate(all="ignore"):
            ratio = of(entry["cell"]) / of(entry["base"])
            return ratio.mapped(100 * (ratio.value - 1), 100)

    def each(self, function: Callable[[Mapping[str, Any]], T]) -> list[T]:
        """A function of every entry, computed cell by cell so that each is read once."""
        entries, position = self.spec["entries"], {cell: j for j, cell in enumerate(self.spec["cells"])}
        order = sorted(range(len(entries)), key=lambda j: position[entries[j]["cell"]])
        found = {j: function(entries[j]) for j in order}
        return [found[j] for j in range(len(entries))]

    def _result(self, entry: Mapping[str, Any]) -> Result:
        ours, failed = self.measure(entry), self.reader(entry["cell"], self.reps).failed
        judged: tuple[Any, ...] = ()
        if printed := entry.get("published"):
            used, theirs = self.reps - failed, int(printed["replications"])
            judged = verdict(ours.value, ours.mcse, used, printed["value"], theirs)
        return Result(entry, float(ours.value), ours.mcse, failed, *judged)

    @cached_property
    def results(self) -> list[Result]:
        """One for each number of a table."""
        return self.each(self._result) if self.spec["kind"] == "table" else []

    @cached_property
    def failed(self) -> dict[str, int]:
        """The failed replications of each cell that has any."""
        counts = {x.entry["cell"]: x.failed for x in self.results}
        counts = counts or {cell: self.reader(cell, self.reps).failed for cell in self.spec["cells"]}
        return {cell: count for cell, count in counts.items() if count}

    @property
    def drawable(self) -> bool:
        """Whether it is a figure, and has a result of each of its cells. A power curve may have gaps."""
        whole = self.spec["kind"] == "power" or self.reps not in self.failed.values()
        return self.spec["kind"] != "table" and not self.spec["skipped"] and whole

    @property
    def score(self) -> tuple[int, int]:
        """Cells matched, and cells published."""
        return sum(bool(x.matches) for x in self.results), sum(x.matches is not None for x in self.results)

    def rows(self) -> list[list[Any]]:
        """Of comparison.csv."""
        rows = []
        for x in self.results:
            if printed := x.entry.get("published"):
                notes = [f"compared at {printed['compare_at']}"] if printed["compare_at"] else []
                notes += [printed["note"], "" if x.matches else x.entry.get("why", "")]
                rows.append([
                    self.spec["paper"], self.spec["name"], printed["design"], printed["statistic"], printed["value"],
                    x.value, x.mcse, self.reps, x.failed, float(x.z or 0), "match" if x.matches else "differs",
                    "; ".join(filter(None, notes)),
                ])  # fmt: skip
        return rows

    def table(self) -> Table:
        entries = []
        for x in self.results:
            labels, cell, detail = x.entry["labels"], x.entry["cell"], f"{x.value:.6g} ± {x.mcse:.2g}"
            if printed := x.entry.get("published"):
                text, aside = number(x.value, decimals(printed["value"])), f"[{printed['value']}]"
                marks = "*" * (not x.matches) + "†" * bool(printed["compare_at"])
                detail += f", z = {x.z:.1f}" + (
                    f", compared at {printed['compare_at']}" if printed["compare_at"] else ""
                )
            else:
                text, aside, marks = number(x.value, 4), f"({number(x.mcse, 4)})", ""
            entries.append(Entry(labels, text, aside, marks, detail, cell, x.failed))
        matched, published = self.score
        notes = [f"{self.reps:,} replications."]
        if published:
            notes.append(
                f"Published values are in brackets; {matched} of {published} match, and * marks one that differs."
            )
        else:
            notes.append("Monte Carlo standard errors are in parentheses.")
        notes += ["† is compared at the design that the printed number belongs to."] * any(
            "†" in x.marks for x in entries
        )
        layout = self.spec["layout"]
        caption = f"{self.spec['source']}, {self.spec['title']}"
        name = self.id.replace("/", "_")
        return Table(
            name,
            caption,
            layout["rows"],
            layout["columns"],
            entries,
            self.spec["names"],
            notes + self.departures,
        )

    @property
    def departures(self) -> list[str]:
        basis = {
            "inferred": "inferred from the published numbers",
            "fitted": "merely fitted to the published numbers",
        }
        return [f"Departure from the text, {basis[x['basis']]}: {x['text']}" for x in self.spec["departures"]]
