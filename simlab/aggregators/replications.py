"""A cell's replications, arranged by what they estimate or test."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.numerics.laws import Statistic, critical_t
from ..fields import Array
from ..runner.columns import FAILURE, Columns
from ..runner.records import Record
from ..user.estimator import WARNING, Python
from ..user.returned import DIAGNOSTIC

if TYPE_CHECKING:
    from ..runner.store import Manifest, Store

_BLOCK = 1 << 17  # numbers


@dataclass(frozen=True, eq=False)
class Target:
    """One coefficient, functional, hypothesis or function. `fields` holds the replications that are `ok`."""

    name: str
    fields: Mapping[str, Array]
    ok: Array
    record: Record
    _pvalues: dict[str, Array] = field(default_factory=dict, init=False)

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def has(self, need: str) -> bool:
        return self.name in self.record.truths if need == "truth" else self._field(need) in self.fields

    def _field(self, need: str) -> str:
        """The needs interval and curve_interval are met by stored ends, or else by a standard error."""
        prefix = need.removesuffix("interval")
        if prefix == need:
            return need
        wald = f"{prefix}low" not in self.fields and ("curve" if prefix else "estimate") in self.fields
        return prefix + ("se" if wald else "low")

    @cached_property
    def empty(self) -> dict[str, Array]:
        """For each field that is NaN in some of the `ok` replications, in which."""
        found = {}
        for name, values in self.fields.items():
            missing = np.isnan(values)
            if missing.any():
                found[name] = np.asarray(missing.reshape(len(values), -1).any(-1))
        return found

    def among(self, replications: Array) -> "Target":
        """With only those of its replications that are true in a mask over all of the cell's."""
        return self._keeping(replications[self.ok])

    def _keeping(self, kept: Array) -> "Target":
        if kept.all():
            return self
        ok = self.ok.copy()
        ok[self.ok] = kept
        return replace(self, fields={name: values[kept] for name, values in self.fields.items()}, ok=ok)

    def having(self, *needs: str) -> "Target":
        """With only the replications that have these fields. A method may leave some empty."""
        names = [self._field(need) for need in needs]
        names += [name.replace("low", "high") for name in names if name in ("low", "curve_low")]
        masks = [self.empty[name] for name in names if name in self.empty]
        return self._keeping(~np.any(masks, axis=0)) if masks else self

    def testing(self, test: str) -> "Target":
        """With only the replications that have a p-value of this test."""
        return self._keeping(~np.isnan(self.pvalues(test))) if self.empty else self

    @property
    def level(self) -> float:
        """Of intervals and bands."""
        return self.record.config["method"].get("level", 0.95)

    @property
    def errors(self) -> Array:
        return self["estimate"] - self.record.truths[self.name]

    def with_truth_moved(self, side: int) -> "Target":
        """With the true value, and a null that follows it, one of the census's standard errors away."""
        record, name = self.record, self.name
        step = side * record.truth_errors[name]
        nulls = record.nulls | {name: record.nulls[name] + step * (name not in record.config["h0"])}
        truths = record.truths | {name: record.truths[name] + step}
        return replace(self, record=replace(record, truths=truths, nulls=nulls))

    @cached_property
    def grid(self) -> dict[str, Any]:
        return {key: np.array(value) for key, value in self.record.curves[self.name].items()}

    def curve_errors(self) -> Iterator[Array]:
        """In double precision, and so for only as many replications at a time as the cache holds. Each is new."""
        curves, truth = self["curve"], self.grid["truth"].astype(float)
        for start in range(0, len(curves), step := max(_BLOCK // len(truth), 64)):
            errors = curves[start : start + step].astype(float)
            errors -= truth
            yield errors

    def of_curve_errors(self, function: Callable[[Array], Array]) -> Array:
        """A `function` of each replication's."""
        return np.concatenate([function(errors) for errors in self.curve_errors()])

    def interval(self, level: float, prefix: str = "") -> tuple[Array, Array]:
        """The stored interval if there is one, and else Wald's. The prefix curve_ gives pointwise ones."""
        if f"{prefix}low" in self.fields and level == self.level:
            return self[f"{prefix}low"], self[f"{prefix}high"]
        centre = self["curve" if prefix else "estimate"]
        half = critical_t(level, self.fields.get(f"{prefix}terms")) * self[f"{prefix}se"]
        return centre - half, centre + half

    @cached_property
    def tests(self) -> dict[str, Statistic]:
        """The method's first test comes first. A t or F test also appears as its chi-square version."""
        found = {}
        if self.has("se") and self.has("truth") and self.has("estimate"):
            gaps, se = self["estimate"] - self.record.nulls[self.name], self["se"]
            with np.errstate(all="ignore"):
                ratios = np.where((gaps == 0) & (se == 0), 0, gaps / se)
            found["wald"] = Statistic(ratios, terms=self.fields.get("terms"))
        for test in dict.fromkeys(name.partition(".")[0] for name in self.fields if "." in name):
            parts = ("value", "df", "terms", "pvalue", "denominator")
            value, *law = (self.fields.get(f"{test}.{x}") for x in parts)
            found[test] = Statistic(self[f"{test}.pvalue"] if value is None else value, *law)
        found = {test: found[test] for test in [*self.record.tests, *found] if test in found}
        finite = {t: x for t, x in found.items() if x.terms is not None or x.denominator is not None}
        return found | {f"{t}_chi2": Statistic(x.value, x.df, pvalue=x.pvalue) for t, x in finite.items()}

    @property
    def two_procedures(self) -> tuple[str, str] | None:
        """The first test and the kind of interval, if they differ, so that size and coverage need not add up to 1."""
        if is_python(self.record) or not (self.tests and self.has("interval")):
            return None
        test = next(iter(self.tests))
        interval = (self.record.config["method"].get("intervals") or test) if self.has("low") else "wald"
        return None if test == interval else (test, interval)

    def pvalues(self, test: str) -> Array:
        if test not in self._pvalues:
            self._pvalues[test] = self.tests[test].pvalues()
        return self._pvalues[test]


def is_python(record: Record) -> bool:
    return record.config["method"].get("name") == Python.name


def gap(record: Record, target: str) -> float | None:
    """The true value less the null, the largest of a joint test's; None if simlab cannot know."""
    names = [target] if target in record.truths else []
    if target == "joint":
        names = record.config["method"].get("joint") or list(record.truths)
    return max((_gap(record, name) for name in names), key=abs, default=None)


def _gap(record: Record, name: str) -> float:
    """A null that the user typed may differ by rounding from the true value, which is computed."""
    truth, null = record.truths[name], record.nulls[name]
    typed = name in record.config.get("h0", ())
    return 0.0 if abs(truth - null) <= typed * 1e-12 * (1 + abs(truth)) else truth - null


class Replications:
    def __init__(self, record: Record, columns: Columns) -> None:
        self.record, self.causes = record, columns[FAILURE]
        self.ok, self._warnings = ~self.causes.astype(bool), columns.get(WARNING, self.causes[:0])
        self.count, self.failed = len(self.ok), int((~self.ok).sum())
        fields: dict[str, Columns] = {}
        for name, values in columns.items():
            if name not in (FAILURE, WARNING) and not (is_python(record) and np.isnan(values).all()):
                target, _, part = name.rpartition("/")
                fields.setdefault(target, {})[part] = values[self.ok] if self.failed else values
        self.targets = {name: Target(name, own, self.ok, record) for name, own in fields.items()}

    def target(self, name: str) -> Target:
        """Where every replication failed, there may be no columns, and the target is empty."""
        return self.targets[name] if self.ok.any() else Target(name, {}, self.ok, self.record)

    def failures(self) -> list[tuple[int, str]]:
        return [(int(rep), self.causes[rep]) for rep in np.flatnonzero(~self.ok)]

    def remarks(self) -> Iterator[str]:
        """The method's warnings, which say why a result is left empty, and what the user's estimator left out."""
        if warned := [(rep, texts) for rep, texts in enumerate(self._warnings) if texts]:
            counts = Counter(text for _, texts in warned for text in texts.splitlines())
            shown = [
                f"{text} ({count:,})" if len(counts) > 1 else text for text, count in counts.most_common(3)
            ]
            shown += [f"and {len(counts) - 3:,} other warnings"] * (len(counts) > 3)
            share = f"{len(warned):,} of {self.count:,} replications warned"
            yield f"{share}, such as rep={warned[0][0]}: {'; '.join(shown)}"
        if not (is_python(self.record) and self.targets):
            return
        known, roles = self.record.truths.keys() | self.record.curves, self.record.config["dgp"]["roles"]
        strangers = any(name not in known and x.has("estimate") for name, x in self.targets.items())
        expected = (
            self.record.truths if strangers else [*roles.get("linear", ()), *roles.get("parameters", ())]
        )
        if absent := [name for name in expected if name in known and name not in self.targets]:
            yield f"{', '.join(absent)} got no result: the estimator returned only {', '.join(self.targets)}"
        lacking = [
            f"{name} {part.removeprefix('test.')} in {mask.sum():,}"
            for name, target in self.targets.items()
            for part, mask in target.empty.items()
            if not part.startswith(DIAGNOSTIC)
        ]
        if lacking:
            yield (
                f"the estimator left out {', '.join(lacking[:6])} of {self.count:,} replications; "
                "a measure that needs it counts those as failed"
            )

    def commonest_failure(self) -> tuple[int, str]:
        """The first replication with the most frequent cause, and that cause."""
        cause = Counter(self.causes[~self.ok]).most_common(1)[0][0]
        return list(self.causes).index(cause), cause


class Reader:
    """Loads cells on demand, and keeps only a few in memory."""

    def __init__(self, store: "Store", manifest: "Manifest") -> None:
        self.manifest, self._store = manifest, store
        self._remarks: dict[tuple[str, int], list[str]] = {}
        held = max(4, min(64, 40_000 // max(manifest.reps.values(), default=1)))
        self.load = lru_cache(held)(self._load)

    def _load(self, cell: str, reps: int) -> Replications:
        found = Replications(self.manifest.cells[cell], self._store.read(cell, reps))
        self._remarks[cell, reps] = list(found.remarks())
        return found

    def remarks(self, cell: str, reps: int | None = None) -> list[str]:
        """`Replications.remarks`, without reading the cell a second time."""
        key = cell, reps or self.manifest.reps[cell]
        if key not in self._remarks:
            self.load(*key)
        return self._remarks[key]

    def __call__(self, cell: str, reps: int | None = None) -> Replications:
        return self.load(cell, reps or self.manifest.reps[cell])
