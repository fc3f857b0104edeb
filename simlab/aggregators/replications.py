"""A cell's stored replications, arranged by what they estimate or test.

The store holds a cell as columns named ``TARGET/FIELD``, with one row for each replication. A `Reader` loads them
as `Replications`, which sets the failed ones aside and groups the columns into a `Target` each. Measures and plots
take a target, which also derives what is not stored: the errors, Wald's intervals and tests, and the p-values.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.inference.intervals import GAPS
from ..core.numerics.laws import SIGNS, Statistic, critical_t, equal_tailed, opened
from ..fields import Array
from ..runner.columns import FAILURE, Columns
from ..runner.records import Record
from ..user.estimator import WARNING, Python
from ..user.returned import DIAGNOSTIC

if TYPE_CHECKING:
    from ..runner.store import Manifest, Store

_NUMBERS_IN_BLOCK = 1 << 17  # of curve errors: a megabyte
_REPLICATIONS_IN_MEMORY = 40_000
_WARNINGS_SHOWN = 3
_MISSING_FIELDS_SHOWN = 6


@dataclass(frozen=True, eq=False)
class Target:
    """The results of a cell for one coefficient, functional, hypothesis or function.

    Attributes
    ----------
    name : the target's name in the output.
    fields : the stored arrays, each with a row for every `ok` replication; ``target["se"]`` gives one. A number may
        have ``estimate``, ``se``, the degrees of freedom ``terms``, and an interval's ends ``low`` and ``high``. A
        function has ``curve``, ``(R, m)``, and may have those others with the prefix ``curve_``, and the critical
        value ``band`` of a uniform band. A test's fields are named ``TEST.value``, ``TEST.df`` and so on.
    ok : a mask over all of the cell's replications, true for those that `fields` holds.
    record : the cell's config, true values and nulls.
    """

    name: str
    fields: Mapping[str, Array]
    ok: Array
    record: Record
    _pvalues: dict[str, Array] = field(default_factory=dict, init=False)

    def __getitem__(self, name: str) -> Array:
        return self.fields[name]

    def has(self, need: str) -> bool:
        """Whether the target has a field, one of its `limits`, ``truth``, ``interval`` or ``curve_interval``."""
        if need == "truth":
            return self.name in self.record.truths
        return self._field_for(need) in self.fields or need in self.limits

    def _field_for(self, need: str) -> str:
        """Return the field that meets a need. An interval has stored ends, or else comes from a standard error."""
        if not need.endswith("interval"):
            return need
        prefix = need.removesuffix("interval")
        centre = "curve" if prefix else "estimate"
        if f"{prefix}low" not in self.fields and centre in self.fields:
            return f"{prefix}se"
        return f"{prefix}low"

    # Errors

    @property
    def truth(self) -> float:
        """The true value of a number. That of a function is in its `grid`."""
        return self.record.truths[self.name]

    @property
    def limits(self) -> Mapping[str, list[float]]:
        """What a census has found, such as the ``pseudo_true`` value, each with its standard error."""
        return self.record.limits.get(self.name, {})

    @property
    def errors(self) -> Array:
        """The estimates less the true value, ``(R,)``."""
        return self["estimate"] - self.truth

    @cached_property
    def grid(self) -> dict[str, Any]:
        """A function's ``arguments``, and the ``points``, integration ``weights`` and ``truth`` of its grid."""
        return {key: np.array(value) for key, value in self.record.curves[self.name].items()}

    def curve_errors(self) -> Iterator[Array]:
        """Yield the estimated less the true function, in new arrays ``(some replications, m)``.

        Curves are the bulk of a store, which keeps them in single precision. They are converted to double
        precision a block at a time, to save memory.
        """
        curves = self["curve"]
        truth = self.grid["truth"].astype(float)
        block_size = max(_NUMBERS_IN_BLOCK // len(truth), 64)
        for start in range(0, len(curves), block_size):
            errors = curves[start : start + block_size].astype(float)
            errors -= truth
            yield errors

    def map_curve_errors(self, function: Callable[[Array], Array]) -> Array:
        """Apply a function to each block of `curve_errors`, and join the results over the replications."""
        return np.concatenate([function(errors) for errors in self.curve_errors()])

    def with_truth_moved(self, side: int) -> "Target":
        """Return the target with its true value one standard error of the census higher (+1) or lower (-1).

        The null moves along, unless the user gave it as a number.
        """
        step = side * self.record.truth_errors[self.name]
        truths = self.record.truths | {self.name: self.truth + step}
        nulls = dict(self.record.nulls)
        if self.name not in self.record.config["h0"]:
            nulls[self.name] += step
        return replace(self, record=replace(self.record, truths=truths, nulls=nulls))

    # Intervals and tests

    @property
    def level(self) -> float:
        """The confidence level of the method's intervals and bands."""
        return self.record.config["method"].get("level", 0.95)

    @property
    def kernel(self) -> str | None:
        """The kernel whose fixed-b law goes with `terms`. A curve with a uniform band has the jackknife's t law."""
        method = self.record.config["method"]
        is_fixed_b = method.get("critical") == "fixed_b" and "band" not in self.fields
        return method["kernel"]["kind"] if is_fixed_b else None

    @property
    def side(self) -> int:
        """1 or -1 if the alternative is that the target is greater or less than its null, and else 0."""
        return SIGNS[self.record.config["method"].get("side", "two_sided")]

    def gaps(self, level: float) -> list[tuple[Array, Array]]:
        """Return the ends of the gaps that a confidence set leaves within its `interval`."""
        if level != self.level:
            return []
        return [(self[f"{gap}_low"], self[f"{gap}_high"]) for gap in GAPS if self.has(f"{gap}_low")]

    def interval(self, level: float, prefix: str = "") -> tuple[Array, Array]:
        """Return the lower and upper ends of the stored intervals at this level, or else of Wald's.

        With the prefix ``curve_`` they are a function's pointwise intervals, ``(R, m)``.
        """
        if f"{prefix}low" in self.fields and level == self.level:
            return self[f"{prefix}low"], self[f"{prefix}high"]
        centre = self["curve" if prefix else "estimate"]
        variance_df = self.fields.get(f"{prefix}terms")
        critical = critical_t(equal_tailed(level, self.side), variance_df, self.kernel)
        half_width = critical * self[f"{prefix}se"]
        return opened(self.side, centre - half_width, centre + half_width)

    def covers(self, level: float) -> Array:
        """Return whether each interval holds the true value. A set does not if that lies in one of its gaps."""
        low, high = self.interval(level)
        covers = (low <= self.truth) & (self.truth <= high)
        for gap_low, gap_high in self.gaps(level):
            covers &= (self.truth <= gap_low) | (gap_high <= self.truth)
        return covers

    @cached_property
    def tests(self) -> dict[str, Statistic]:
        """The test statistics by name, in the order in which the method lists its tests.

        A test with a t or F law appears again as ``TEST_chi2``, with its limit law.
        """
        available = {}
        if self.has("se") and self.has("truth") and self.has("estimate"):
            available["wald"] = self._t_ratio()
        for test in dict.fromkeys(name.partition(".")[0] for name in self.fields if "." in name):
            available[test] = self._stored_test(test)
        tests = {test: available[test] for test in [*self.record.tests, *available] if test in available}
        for test, statistic in list(tests.items()):
            if statistic.terms is not None or statistic.denominator is not None:
                tests[f"{test}_chi2"] = Statistic(statistic.value, statistic.df, pvalue=statistic.pvalue)
        return tests

    def _t_ratio(self) -> Statistic:
        """Return (estimate - null) / se, where 0 / 0 counts as 0."""
        distance = self["estimate"] - self.record.nulls[self.name]
        se = self["se"]
        with np.errstate(all="ignore"):
            ratio = np.where((distance == 0) & (se == 0), 0, distance / se)
        return Statistic(ratio, terms=self.fields.get("terms"), kernel=self.kernel)

    def _stored_test(self, test: str) -> Statistic:
        """Return a test from its fields. If it gave only p-values, they also stand for the statistic."""
        value = self[f"{test}.value"] if f"{test}.value" in self.fields else self[f"{test}.pvalue"]
        return Statistic(
            value,
            df=self.fields.get(f"{test}.df"),
            terms=self.fields.get(f"{test}.terms"),
            pvalue=self.fields.get(f"{test}.pvalue"),
            denominator=self.fields.get(f"{test}.denominator"),
            kernel=self.kernel,
        )

    def pvalues(self, test: str) -> Array:
        """Return a test's p-values, ``(R,)``."""
        if test not in self._pvalues:
            self._pvalues[test] = self.tests[test].pvalues_towards(self.side)
        return self._pvalues[test]

    @cached_property
    def two_procedures(self) -> tuple[str, str] | None:
        """The first test and the test that the intervals invert, if they differ; otherwise None."""
        if _is_python(self.record) or not (self.tests and self.has("interval")):
            return None
        test = next(iter(self.tests))
        interval = "wald"
        if self.has("low"):
            interval = self.record.config["method"].get("intervals") or test
        return None if test == interval else (test, interval)

    # Subsets of the replications

    @cached_property
    def missing(self) -> dict[str, Array]:
        """For each field that the method left empty (NaN) somewhere, a mask of the rows in which it did."""
        masks = {}
        for name, values in self.fields.items():
            is_nan = np.isnan(values)
            if is_nan.any():
                masks[name] = np.asarray(is_nan.reshape(len(values), -1).any(-1))
        return masks

    def having(self, *needs: str) -> "Target":
        """Return the target with only the replications in which these needs, as in `has`, are filled in."""
        names = [self._field_for(need) for need in needs]
        names += [name.replace("low", "high") for name in names if name in ("low", "curve_low")]
        masks = [self.missing[name] for name in names if name in self.missing]
        if not masks:
            return self
        return self._select(~np.any(masks, axis=0))

    def having_test(self, test: str) -> "Target":
        """Return the target with only the replications in which this test has a p-value."""
        if not self.missing:
            return self
        return self._select(~np.isnan(self.pvalues(test)))

    def among(self, replications: Array) -> "Target":
        """Return the target with only the replications that are true in a mask over all of the cell's."""
        return self._select(replications[self.ok])

    def _select(self, rows: Array) -> "Target":
        """Keep the rows of `fields` that are true in a mask."""
        if rows.all():
            return self
        ok = self.ok.copy()
        ok[self.ok] = rows
        return replace(self, fields={name: values[rows] for name, values in self.fields.items()}, ok=ok)


class Replications:
    """All replications of one cell.

    Attributes
    ----------
    targets : the results of those that did not fail, by the target's name.
    ok : ``(R,)``, true for those that did not fail.
    causes : ``(R,)``, why each of the others failed.
    count, failed : the number of all replications, and of the failed ones.
    """

    def __init__(self, record: Record, columns: Columns) -> None:
        self.record = record
        self.causes = columns[FAILURE]
        self.ok = ~self.causes.astype(bool)
        self.count = len(self.ok)
        self.failed = int((~self.ok).sum())
        self._warnings = columns.get(WARNING, ())

        fields_by_target: dict[str, Columns] = {}
        for name, values in columns.items():
            if name in (FAILURE, WARNING):
                continue
            if _is_python(record) and np.isnan(values).all():  # the user's estimator never returned it
                continue
            target, _, field_name = name.rpartition("/")
            fields = fields_by_target.setdefault(target, {})
            fields[field_name] = values[self.ok] if self.failed else values
        self.targets = {
            name: Target(name, fields, self.ok, record) for name, fields in fields_by_target.items()
        }

    def target(self, name: str) -> Target:
        """Return a target by name. If every replication failed, there may be no columns, and it has no fields."""
        if not self.ok.any():
            return Target(name, {}, self.ok, self.record)
        return self.targets[name]

    def failures(self) -> list[tuple[int, str]]:
        """Return the number and the cause of each failed replication."""
        return [(int(rep), self.causes[rep]) for rep in np.flatnonzero(~self.ok)]

    def commonest_failure(self) -> tuple[int, str]:
        """Return the first replication that failed for the most frequent cause, and that cause."""
        cause, _ = Counter(self.causes[~self.ok]).most_common(1)[0]
        return list(self.causes).index(cause), cause

    def remarks(self) -> list[str]:
        """Return sentences on the method's warnings, and on what a user's estimator did not return."""
        remarks = [self._remark_on_warnings()]
        if _is_python(self.record) and self.targets:
            remarks += [self._remark_on_absent_targets(), self._remark_on_missing_fields()]
        return [remark for remark in remarks if remark]

    def _remark_on_warnings(self) -> str:
        warned = [rep for rep, text in enumerate(self._warnings) if text]
        if not warned:
            return ""
        counts: Counter[str] = Counter()
        for rep in warned:
            counts.update(self._warnings[rep].splitlines())
        if len(counts) == 1:
            shown = list(counts)
        else:
            shown = [f"{text} ({count:,})" for text, count in counts.most_common(_WARNINGS_SHOWN)]
        if len(counts) > _WARNINGS_SHOWN:
            shown.append(f"and {len(counts) - _WARNINGS_SHOWN:,} other warnings")
        return f"{len(warned):,} of {self.count:,} replications warned, such as rep={warned[0]}: {'; '.join(shown)}"

    def _remark_on_absent_targets(self) -> str:
        """An estimator should return the model's parameters. If it returns an unknown name, any may be misspelt."""
        known = self.record.truths.keys() | self.record.curves
        roles = self.record.config["dgp"]["roles"]
        if any(name not in known and target.has("estimate") for name, target in self.targets.items()):
            expected = list(self.record.truths)
        else:
            expected = [*roles.get("linear", ()), *roles.get("parameters", ())]
        absent = [name for name in expected if name in known and name not in self.targets]
        if not absent:
            return ""
        return f"{', '.join(absent)} got no result: the estimator returned only {', '.join(self.targets)}"

    def _remark_on_missing_fields(self) -> str:
        omissions = []
        for name, target in self.targets.items():
            for field_name, mask in target.missing.items():
                if not field_name.startswith(DIAGNOSTIC):
                    omissions.append(f"{name} {field_name.removeprefix('test.')} in {mask.sum():,}")
        if not omissions:
            return ""
        return (
            f"the estimator left out {', '.join(omissions[:_MISSING_FIELDS_SHOWN])} of {self.count:,} replications; "
            "a measure that needs it counts those as failed"
        )


class Reader:
    """Loads the cells of a store on demand, and keeps the latest few in memory."""

    def __init__(self, store: "Store", manifest: "Manifest") -> None:
        self.manifest = manifest
        self._store = store
        self._remarks: dict[tuple[str, int], list[str]] = {}
        most_reps = max(manifest.reps.values(), default=1)
        cells_in_memory = max(4, min(2000, _REPLICATIONS_IN_MEMORY // most_reps))
        self._load_cached = lru_cache(cells_in_memory)(self._load)

    def read(self, cell: str, reps: int | None = None) -> Replications:
        """Return the first `reps` replications of the cell with this id, by default all."""
        return self._load_cached(cell, reps or self.manifest.reps[cell])

    def remarks(self, cell: str) -> list[str]:
        """Return a cell's `Replications.remarks`. They are kept, so that the report need not read it again."""
        reps = self.manifest.reps[cell]
        if (cell, reps) not in self._remarks:
            self.read(cell, reps)
        return self._remarks[cell, reps]

    def _load(self, cell: str, reps: int) -> Replications:
        replications = Replications(self.manifest.cells[cell], self._store.read(cell, reps))
        self._remarks[cell, reps] = replications.remarks()
        return replications


def _is_python(record: Record) -> bool:
    """Whether the cell's method is a function of the user's."""
    return record.config["method"].get("name") == Python.name
