"""Our numbers beside the published ones."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property, reduce
from math import inf, isfinite, nan, sqrt
from operator import add
from typing import Any, TypeVar

import numpy as np

from .measures import compute, left_out
from .montecarlo import Measure
from .replications import Reader, Target
from .tables import Entry, Table, number, with_error

T = TypeVar("T")
COLUMNS = (
    "paper", "table", "design", "statistic", "published", "value", "mcse", "replications", "failed", "z",
    "verdict", "note",
)  # fmt: skip
_MARKS = {
    "†": "† is compared at the design that the printed number belongs to.",
    "°": "° has a tolerance wider than the printed number itself, so it confirms little.",
}


def decimals(printed: str) -> int:
    return -int(Decimal(printed).as_tuple().exponent)


def _error(mcse: float, used: int, their_reps: int) -> float:
    """Of the gap. The published number's standard error is ours, scaled to the paper's replications."""
    return mcse * sqrt(1 + used / their_reps)


def _tolerance(error: float, printed: str) -> float:
    return 3 * error + 0.5 * 10.0 ** -decimals(printed)


def verdict(value: float, mcse: float, used: int, printed: str, their_reps: int) -> tuple[float, bool]:
    """z, and whether the gap is within three combined standard errors plus half a printed unit."""
    gap, error = value - float(printed), _error(mcse, used, their_reps)
    z = gap / error if error else 0.0 if gap == 0 else gap * inf
    return z, isfinite(error) and abs(gap) <= _tolerance(error, printed)


@dataclass(frozen=True)
class Result:
    entry: Mapping[str, Any]
    value: float
    mcse: float
    failed: int
    verdict: str = ""  # match, differs or varied; empty where nothing is published
    z: float = nan
    loose: bool = False  # the tolerance is wider than the printed number


class Exhibit:
    """A study's own table or figure, as the manifest describes it."""

    def __init__(self, spec: Mapping[str, Any], reader: Reader) -> None:
        self.spec, self.reader = spec, reader
        self.id, self.reps = spec["id"], spec["reps"] or max(reader.manifest.reps.values(), default=0)
        self.title = spec["title"] or (
            "Beside the printed numbers" if spec["kind"] == "table" else spec["name"]
        )

    def target(self, entry: Mapping[str, Any]) -> Target:
        return self.reader(entry["cell"], self.reps).target(entry["targets"][0])

    def measure(self, entry: Mapping[str, Any]) -> Measure:
        """Averaged over the entry's targets; with a `base` cell, the percentage change from it."""

        def of(cell: str) -> Measure:
            found = self.reader(cell, self.reps)
            parts = [compute(found.target(name), entry["measure"]) for name in entry["targets"]]
            mean = reduce(add, parts) * (entry.get("scale", 1) / len(parts))
            return mean * -1 if entry.get("absolute") and mean.value < 0 else mean

        if not entry.get("base"):
            return of(entry["cell"])
        with np.errstate(all="ignore"):
            ratio = of(entry["cell"]) / of(entry["base"])
            return ratio.mapped(100 * (ratio.value - 1), 100)

    def each(self, function: Callable[[Mapping[str, Any]], T]) -> list[T]:
        """A function of every entry, computed cell by cell so that each is read once."""
        entries, position = self.spec["entries"], {cell: j for j, cell in enumerate(self.spec["cells"])}
        order = sorted(range(len(entries)), key=lambda j: position.get(entries[j]["cell"], -1))
        found = {j: function(entries[j]) for j in order}
        return [found[j] for j in range(len(entries))]

    def _result(self, entry: Mapping[str, Any]) -> Result:
        value, mcse, failed = nan, nan, 0
        if entry["cell"]:
            ours, cell = self.measure(entry), self.reader(entry["cell"], self.reps)
            failed = max(left_out(entry["measure"], cell.target(name)) for name in entry["targets"])
            value, mcse = float(ours.value), ours.mcse
        if not (printed := entry.get("published")):
            return Result(entry, value, mcse, failed)
        used, theirs, text = self.reps - failed, int(printed["replications"]), printed["value"]
        z, matches = verdict(value, mcse, used, text, theirs)
        if entry.get("varied"):
            return Result(entry, value, mcse, failed, "varied", z)
        loose = _tolerance(_error(mcse, used, theirs), text) > abs(float(text))
        return Result(entry, value, mcse, failed, "match" if matches else "differs", z, loose)

    @cached_property
    def results(self) -> list[Result]:
        """One for each number of a table."""
        return self.each(self._result) if self.spec["kind"] == "table" else []

    @cached_property
    def failed(self) -> dict[str, int]:
        """The failed replications of each cell that has any."""
        doubtful = dict.fromkeys(x.entry["cell"] for x in self.results if x.failed)
        cells = doubtful if self.results else self.spec["cells"]
        counts = {cell: self.reader(cell, self.reps).failed for cell in cells}
        return {cell: count for cell, count in counts.items() if count}

    @property
    def drawable(self) -> bool:
        """Whether it is a figure, and has a result of each of its cells. A power curve may have gaps."""
        whole = self.spec["kind"] == "power" or self.reps not in self.failed.values()
        return self.spec["kind"] != "table" and not self.spec["skipped"] and whole

    def count(self, *verdicts: str) -> int:
        return sum(x.verdict in verdicts for x in self.results)

    def rows(self) -> list[list[Any]]:
        """Of comparison.csv."""
        rows = []
        for x in self.results:
            if printed := x.entry.get("published"):
                notes = [f"compared at {printed['compare_at']}"] if printed["compare_at"] else []
                notes += [printed["note"], x.entry.get("why", "") if x.verdict == "differs" else ""]
                notes += [f"skipped: {x.entry['skipped']}"] if x.entry.get("skipped") else []
                rows.append([
                    self.spec["paper"], self.spec["name"], printed["design"], printed["statistic"], printed["value"],
                    x.value, x.mcse, self.reps, x.failed, float(x.z), x.verdict, "; ".join(filter(None, notes)),
                ])  # fmt: skip
        return rows

    def _entry(self, x: Result) -> Entry:
        detail = x.entry.get("skipped") or f"{x.value:.6g} ± {x.mcse:.2g}"
        text, error = with_error(x.value, x.mcse)
        aside, marks = f"({error})", ""
        if printed := x.entry.get("published"):
            text, aside = number(x.value, decimals(printed["value"])), f"[{printed['value']}]"
            marks = "*" * (x.verdict == "differs") + "†" * bool(printed["compare_at"]) + "°" * x.loose
            detail += f", z = {x.z:.1f}" + f", compared at {printed['compare_at']}" * ("†" in marks)
        return Entry(x.entry["labels"], text, aside, marks, detail, x.entry["cell"] or "", x.failed)

    def table(self) -> Table:
        entries, judged = [self._entry(x) for x in self.results], self.count("match", "differs")
        notes = [f"{self.reps:,} replications."]
        if judged:
            score = f"{self.count('match')} of {judged} match, and * marks one that differs"
            notes.append(f"Published values are in brackets; {score}.")
        if varied := self.count("varied"):
            notes.append(
                f"{varied} published values, in brackets, belong to the printed design and not to ours."
            )
        notes += ["Monte Carlo standard errors are in parentheses."] * any(
            not x.verdict for x in self.results
        )
        notes += [text for mark, text in _MARKS.items() if any(mark in x.marks for x in entries)]
        notes += [f"n/a: {x}." for x in dict.fromkeys(x.entry.get("skipped") for x in self.results) if x][:3]
        layout, caption = self.spec["layout"], ", ".join(filter(None, [self.spec["source"], self.title]))
        return Table(
            self.id.replace("/", "_"),
            caption + ", varied" * bool(self.spec.get("varied")),
            layout["rows"],
            layout["columns"],
            entries,
            self.spec["names"],
            notes + self.departures,
        )

    @property
    def departures(self) -> list[str]:
        """From the paper's text, and from the printed design."""
        basis = {
            "inferred": "inferred from the published numbers",
            "fitted": "merely fitted to the published numbers",
        }
        varied = [f"Varied by {self.spec['varied']}."] if self.spec.get("varied") else []
        return varied + [
            f"Departure from the text, {basis[x['basis']]}: {x['text']}" for x in self.spec["departures"]
        ]
