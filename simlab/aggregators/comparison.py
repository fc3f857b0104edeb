"""Simulated numbers beside the published ones.

An `Exhibit` is a table or a figure that a paper, or a user's study, lays out for itself. The manifest lists its
entries, each with a cell, a measure and perhaps a printed number. This module computes the entries and judges
them. `tables.exhibits` and `figures.exhibits` show them.

A number *matches* if ``|value - published| <= 3 se + half a printed unit``. Here se^2 = mcse^2 (1 + R / R_paper):
the published number is taken to have the same Monte Carlo error, scaled to the paper's replications.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from functools import cached_property
from math import inf, isfinite, nan, sqrt
from typing import Any, TypeVar

import numpy as np

from .measures import compute, count_unusable
from .montecarlo import Measure
from .names import Names
from .replications import Reader, Replications, Target

T = TypeVar("T")
EntrySpec = Mapping[str, Any]  # an entry in the manifest; the docstring of `Exhibit` lists its keys

_BASES_OF_DEPARTURE = {
    "inferred": "inferred from the published numbers",
    "fitted": "merely fitted to the published numbers",
}


def verdict(value: float, mcse: float, reps: int, printed: str, published_reps: int) -> tuple[float, bool]:
    """Return z, the gap from a printed number in combined standard errors, and whether the two match."""
    gap = value - float(printed)
    se = _combined_se(mcse, reps, published_reps)
    if se:
        z = gap / se
    elif gap == 0:
        z = 0.0
    else:
        z = gap * inf
    return z, isfinite(se) and abs(gap) <= _tolerance(se, printed)


def printed_decimals(printed: str) -> int:
    """Return the number of decimals with which a number was printed."""
    return -int(Decimal(printed).as_tuple().exponent)


def _combined_se(mcse: float, reps: int, published_reps: int) -> float:
    return mcse * sqrt(1 + reps / published_reps)


def _tolerance(se: float, printed: str) -> float:
    return 3 * se + 0.5 * 10.0 ** -printed_decimals(printed)


@dataclass(frozen=True)
class Result:
    """The simulated value of one entry of a table, and how it compares with print."""

    entry: EntrySpec
    value: float
    mcse: float
    failed: int
    verdict: str = ""  # match, differs or varied; empty where nothing is published
    z: float = nan
    loose: bool = False  # whether the tolerance is wider than the printed number, so that a match says little

    @property
    def is_judged(self) -> bool:
        """Whether a number is published for this very design."""
        return self.verdict in ("match", "differs")


class Exhibit:
    """A table or a figure of a paper or a study, with its simulated numbers.

    Attributes
    ----------
    spec : its description in the manifest, which `study.exhibits` writes. Each of its ``entries`` has ``labels``,
        the id of a ``cell`` (None if that was skipped), ``targets`` and a ``measure``. It may have a ``scale``, the
        flag ``absolute``, a ``base`` cell, and the ``published`` number.
    names : what a reader calls its labels and their values.
    kind : ``table``, or the kind of figure.
    reps : the replications that it uses. A cell that several exhibits share may hold more.
    """

    def __init__(self, spec: Mapping[str, Any], reader: Reader) -> None:
        given = {**spec["names"], **reader.manifest.study.get("names", {})}
        labels = {key for entry in spec["entries"] for key in entry["labels"]}
        self.names = Names(given, keys={key: key for key in labels & given.keys()})
        self.spec = {**spec, "names": self.names.given}
        self.reader = reader
        self.id: str = spec["id"]
        self.kind: str = spec["kind"]
        self.file_name = self.id.replace("/", "_")
        self.reps: int = spec["reps"] or max(reader.manifest.reps.values(), default=0)
        default_title = "Beside the printed numbers" if self.kind == "table" else spec["name"]
        self.title: str = spec["title"] or default_title

    def read(self, cell: str) -> Replications:
        """Return the replications of a cell that this exhibit uses."""
        return self.reader.read(cell, self.reps)

    def target(self, entry: EntrySpec) -> Target:
        """Return the replications of an entry's first target."""
        return self.read(entry["cell"]).target(entry["targets"][0])

    def measure(self, entry: EntrySpec) -> Measure:
        """Compute an entry. With a ``base`` cell, it is the percentage change from the value there."""
        if not entry.get("base"):
            return self._measure_in(entry["cell"], entry)
        with np.errstate(all="ignore"):
            ratio = self._measure_in(entry["cell"], entry) / self._measure_in(entry["base"], entry)
            return ratio.transformed(100 * (ratio.value - 1), 100)

    def _measure_in(self, cell: str, entry: EntrySpec) -> Measure:
        """Compute an entry's measure in a cell: averaged over its targets, scaled, and perhaps without its sign."""
        replications = self.read(cell)
        parts = [compute(replications.target(name), entry["measure"]) for name in entry["targets"]]
        average = sum(parts[1:], start=parts[0]) * (entry.get("scale", 1) / len(parts))
        if entry.get("absolute") and average.value < 0:
            return average * -1
        return average

    def map_entries(self, function: Callable[[EntrySpec], T]) -> list[T]:
        """Return a function of every entry. The work goes cell by cell, so that each is read only once."""
        entries = self.spec["entries"]
        cell_order = {cell: position for position, cell in enumerate(self.spec["cells"])}
        by_cell = sorted(range(len(entries)), key=lambda index: cell_order.get(entries[index]["cell"], -1))
        values = {index: function(entries[index]) for index in by_cell}
        return [values[index] for index in range(len(entries))]

    @cached_property
    def results(self) -> list[Result]:
        """A result for each entry of a table. A figure has none."""
        return self.map_entries(self._result) if self.kind == "table" else []

    def _result(self, entry: EntrySpec) -> Result:
        value = mcse = nan
        failed = 0
        if entry["cell"]:
            measure = self.measure(entry)
            value = float(measure.value)
            mcse = measure.mcse
            replications = self.read(entry["cell"])
            failed = max(
                count_unusable(replications.target(name), entry["measure"]) for name in entry["targets"]
            )
        if not entry.get("published"):
            return Result(entry, value, mcse, failed)

        printed = entry["published"]["value"]
        published_reps = int(entry["published"]["replications"])
        used = self.reps - failed
        z, matches = verdict(value, mcse, used, printed, published_reps)
        if entry.get("varied"):
            return Result(entry, value, mcse, failed, "varied", z)
        tolerance = _tolerance(_combined_se(mcse, used, published_reps), printed)
        loose = tolerance > abs(float(printed))
        return Result(entry, value, mcse, failed, "match" if matches else "differs", z, loose)

    def count(self, *verdicts: str) -> int:
        """Count the results that have one of these verdicts."""
        return sum(result.verdict in verdicts for result in self.results)

    @cached_property
    def failed(self) -> dict[str, int]:
        """The number of failed replications in each cell that has any."""
        cells = self.spec["cells"]
        if self.results:  # which show that most cells need not be read again
            cells = dict.fromkeys(result.entry["cell"] for result in self.results if result.failed)
        counts = {cell: self.read(cell).failed for cell in cells}
        return {cell: count for cell, count in counts.items() if count}

    @property
    def is_drawable(self) -> bool:
        """Whether it is a figure, and none of its cells failed entirely. Only a power curve may have such gaps."""
        if self.kind == "table" or self.spec["skipped"]:
            return False
        return self.kind == "power" or self.reps not in self.failed.values()

    @property
    def departures(self) -> list[str]:
        """Sentences on how the simulation departs from the printed design, and from the paper's text."""
        sentences = []
        if self.spec.get("varied"):
            sentences.append(f"Varied by {self.spec['varied']}.")
        for departure in self.spec["departures"]:
            basis = _BASES_OF_DEPARTURE[departure["basis"]]
            sentences.append(f"Departure from the text, {basis}: {departure['text']}")
        return sentences

    @property
    def fit_findings(self) -> list[str]:
        """Sentences on the estimate, for a figure that shows a fit of real data."""
        return self.spec.get("fit", {}).get("findings", [])
