"""A row of the calibration: one Monte Carlo study, and what theory promises of it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

import simlab

ALTERNATIVE, POWER = 4.5, 0.9  # so many standard errors from the truth, a test has at least this power
MOST_FAILURES = 0.002  # as a share of the replications
SHRINKS = 0.85  # a root-n error halves when n is quadrupled, and a function's falls by less

Bounds = Mapping[str, tuple[float, float]]


@dataclass(frozen=True)
class Check:
    """A measure that must equal `low`, up to Monte Carlo error, or else lie between `low` and `high`."""

    kind: str  # size, coverage, se/sd, power, error ratio, failures or bound
    what: str
    value: float
    low: float
    high: float | None = None
    mcse: float = 0.0
    replications: int = 0


@dataclass(frozen=True)
class Row:
    """Every size at 5%, coverage and se/sd that the study reports of its `targets` is checked.

    The name is GROUP/VARIANT. If the first target has an estimate, its tests must also have power. `bounds` holds
    statistics to an interval in the place of those checks, such as a rejection rate under a false null. The errors of
    the targets in `converge` must be larger at a quarter of the setting `dgp.n`.
    """

    name: str
    dgp: Any
    method: Any
    targets: tuple[str, ...] = ("functional",)
    reps: int = 2000
    settings: Mapping[str, Any] = field(default_factory=dict)
    bounds: Bounds = field(default_factory=dict)
    converge: tuple[str, ...] = ()

    def _summary(self, reps: int, **options: Any) -> pd.DataFrame:
        settings = {"method.targets": [*dict.fromkeys(self.targets + self.converge)], **self.settings}
        return simlab.run(
            self.dgp, self.method, settings=settings, reps=reps, jobs=1, progress=False, **options
        ).summary

    def _alternatives(self) -> list[float]:
        pilot = self._summary(8)
        errors = pilot.value[(pilot.target == self.targets[0]) & (pilot.statistic == "mean_se")]
        return [0, *(float(f"{ALTERNATIVE * se:.3g}") for se in errors.dropna())]

    def checks(self) -> list[Check]:
        alternatives = [0] if self.bounds else self._alternatives()
        summary = self._summary(self.reps, sweep={"alternative": alternatives})
        moved = summary.get("alternative", pd.Series(0, summary.index)) != 0
        failures = Check("failures", "share of failures", summary.failed.max() / self.reps, 0, MOST_FAILURES)
        found = [*self._under_null(summary[~moved]), *self._powers(summary[moved])]
        if len(found) < max(len(self.bounds), 1):
            raise ValueError(f"{self.name} reports too little to check; look at its targets and bounds")
        return [failures, *found, *self._convergence(summary[~moved])]

    def _convergence(self, summary: pd.DataFrame) -> Iterator[Check]:
        if self.converge:
            smaller = replace(self, settings={**self.settings, "dgp.n": self.settings["dgp.n"] // 4})
            ratios = _errors(summary) / _errors(smaller._summary(self.reps // 2))
            for name in self.converge:
                yield Check("error ratio", f"error of {name} over that at n/4", ratios[name], 0, SHRINKS)

    def _under_null(self, summary: pd.DataFrame) -> Iterator[Check]:
        for x in summary[summary.target.isin(self.targets)].itertuples():
            what = f"{x.statistic} of {x.target}"
            kind, nominal = _promise(x.statistic)
            if x.statistic in self.bounds:
                low, high = self.bounds[x.statistic]
                kind = "power" if kind == "size" and low > nominal else kind
                yield Check(kind, what, x.value, low, high)
            elif nominal and not self.bounds:
                yield Check(kind, what, x.value, nominal, None, x.mcse, x.replications)

    def _powers(self, summary: pd.DataFrame) -> Iterator[Check]:
        for x in summary[summary.target == self.targets[0]].itertuples():
            if _promise(x.statistic)[0] == "size":
                yield Check("power", f"power, {x.statistic} of {x.target}", x.value, POWER, 1)


def _errors(summary: pd.DataFrame) -> pd.Series:
    """Each target's root mean squared error, which is integrated for a function."""
    return summary[summary.statistic.isin(["mse", "imse"])].set_index("target").value ** 0.5


def _promise(statistic: str) -> tuple[str, float]:
    """A series variance also reports its statistic against chi-square, to show that law's error."""
    if statistic.endswith("reject_0.05") and "chi2" not in statistic:
        return "size", 0.05
    if statistic in ("coverage_0.95", "uniform_coverage_0.95"):
        return "coverage", 0.95
    return ("se/sd", 1) if statistic == "se_over_sd" else ("bound", 0)
