"""Running a method on a real sample, and arranging what it returns.

`estimate` runs the method as a study would for one replication, so a fit and a simulation share all their
econometrics. The differences are that nothing has a true value, that nulls default to zero, and that a failure is
an error and is not recorded.
"""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from ..aggregators.replications import Replications, Target
from ..core.batch import Batch
from ..core.estimators.choice import read_method
from ..core.method import Empty, Method, Plan, idle_settings, unused_roles
from ..core.numerics.laws import opened
from ..core.roles import Roles
from ..core.sieves.functionals import Functional
from ..dgp.resampling import content_of
from ..errors import SimlabError, unknown
from ..fields import Array
from ..log import log
from ..runner.columns import FAILURE
from ..runner.compute import checked_columns
from ..runner.records import Record
from ..settings import flatten, plain
from .default_method import Defaults, method_config, with_panel_clusters
from .reading.table import Table
from .redundancy import without_redundancy
from .sample import FitOptions, Sample, read_sample

ROW = "#row"  # the variable of `Fitted.batch` that holds each row's number in the sample
_LISTED = 4  # targets that a note names


class EstimateRow(NamedTuple):
    """A row of estimates.csv."""

    target: str
    estimate: float
    se: float
    ci_low: float
    ci_high: float


class TestRow(NamedTuple):
    """A row of tests.csv. `null` and `df` are NaN for a test that has none."""

    target: str
    test: str
    null: float
    statistic: float
    df: float
    pvalue: float


@dataclass(frozen=True)
class Fitted:
    """A method's results on a sample. Each of the `targets` holds one replication."""

    method: Method
    plan: Plan
    sample: Sample
    targets: Mapping[str, Target]
    diagnostics: Mapping[str, Any]
    options: FitOptions
    defaults: Defaults

    @cached_property
    def batch(self) -> Batch:
        """The sample as the method saw it, for further work on the estimate. It is large, and so is made again."""
        data = {**self.sample.data, ROW: np.arange(self.sample.n)[None]}
        return replace(self.defaults, sample=replace(self.sample, data=data)).batch(self.plan)

    @cached_property
    def content(self) -> str:
        """A digest of the sample, by which a check notices that a file has changed."""
        return content_of(self.sample.data.values())

    @property
    def level(self) -> float:
        """The confidence level of the intervals and bands."""
        return cast(float, self.method.settings().get("level", 0.95))

    def estimates(self) -> list[EstimateRow]:
        """Return the estimate, standard error and interval of each target that is a number."""
        rows = []
        for name, target in self.targets.items():
            if target.has("se"):
                low, high = target.interval(self.level)
                ends = np.where(low > high, np.nan, [low, high])  # an empty set has none
                columns = (target["estimate"], target["se"], *ends)
                rows.append(EstimateRow(name, *(float(column[0]) for column in columns)))
        return rows

    def sets(self) -> dict[str, list[tuple[float, float]]]:
        """Return the ends of the pieces of each confidence set, for intervals that may be split or empty."""
        sets = {}
        for name, target in self.targets.items():
            if target.gaps(self.level) and not np.isnan(target["low"][0]):
                spans = [target.interval(self.level), *target.gaps(self.level)]
                ends = sorted(float(end[0]) for low, high in spans if low <= high for end in (low, high))
                sets[name] = list(zip(ends[::2], ends[1::2], strict=True))
        return sets

    def tests(self) -> list[TestRow]:
        """Return the result of each test of each target."""
        rows = []
        for name, target in self.targets.items():
            null = target.record.nulls.get(name, np.nan)
            for test, statistic in target.tests.items():
                df = np.nan if statistic.df is None else float(np.max(statistic.df))
                pvalue = float(target.pvalues(test)[0])
                rows.append(TestRow(name, test, null, float(statistic.value[0]), df, pvalue))
        return rows

    def curves(self) -> dict[str, dict[str, Array]]:
        """Return the ``(m,)`` columns of each function or derivative: x, x2, ..., the estimate, and any bands."""
        curves = {}
        for name, grid in self.plan.curves.items():
            if name in self.targets:
                arguments = {f"x{j + 1}" if j else "x": points for j, points in enumerate(grid.points)}
                curves[name] = arguments | self._curve_with_bands(self.targets[name])
        return curves

    def _curve_with_bands(self, target: Target) -> dict[str, Array]:
        columns = {"estimate": target["curve"][0]}
        if target.has("curve_se"):
            low, high = target.interval(self.level, "curve_")
            columns["se"] = target["curve_se"][0]
            columns["ci_low"] = low[0]
            columns["ci_high"] = high[0]
        if target.has("band"):
            half_width = target["band"][0] * columns["se"]  # the uniform critical value times the error
            band = opened(target.side, columns["estimate"] - half_width, columns["estimate"] + half_width)
            columns["band_low"], columns["band_high"] = band
        return columns

    def meaning(self, name: str) -> str:
        """Return a functional in words, such as "average of h'", or "" for any other target."""
        functional = self.plan.targets.get(name)
        if not isinstance(functional, Functional):
            return ""
        primes = "'" * functional.derivative
        function = self.plan.roles.functions[functional.function].name + primes
        is_at_one_point = functional.nodes and len(functional.nodes[0]) == 1
        if functional.nodes and is_at_one_point:
            point = ", ".join(f"{coordinate[0]:g}" for coordinate in functional.nodes[1])
            text = f"{function}({point})"
            pin = self.plan.locations[functional.function]
            # Under absorbed effects only a difference is identified.
            if self.plan.roles.absorb and not (functional.derivative or pin.level):
                text += f" - {function}({', '.join(f'{x:g}' for x in pin.anchor or ())})"
        else:
            text = f"integral of {function}" if functional.nodes else f"average of {function}"
            if functional.weight:
                text = f"weighted {text}"
            if functional.power == 2:
                text += " squared"
        return f"a transform of {text}" if functional.transform else text


def usable_sample(table: Table, options: FitOptions, settings: Mapping[str, Any]) -> Sample:
    """Return the sample that the method in the settings takes from a table, without its redundant variables."""
    sample = read_sample(table, options)
    intercept = has_intercept(sample, settings)
    if not intercept:
        sample = read_sample(table, options, intercept=False)
    return without_redundancy(sample, intercept)


def has_intercept(sample: Sample, settings: Mapping[str, Any]) -> bool:
    """Return whether the method in the settings adds an intercept."""
    method = read_method(method_config(sample, settings), {"n": sample.n})
    return bool(method.settings().get("intercept", True))


def estimate(
    sample: Sample, options: FitOptions, settings: Mapping[str, Any], is_repeat: bool = False
) -> Fitted:
    """Run the method that the `settings` describe, under keys such as ``method.sieve.dim``, on a sample.

    If a fit `is_repeat`, simlab has written those settings out, and so none of them is called idle.
    """
    config = method_config(sample, settings)
    sample = with_panel_clusters(sample, config)
    defaults = Defaults(sample, config, options.seed)
    with np.errstate(all="ignore"):
        method, sieve_notes = defaults.method()
    plan = defaults.plan(method)
    batch = defaults.batch(plan)
    _log_warnings(method, plan, sample, {} if is_repeat else settings)
    for name in options.h0:
        if name not in plan.targets:
            raise unknown("target", name, plan.targets, "h0")
    nulls = {name: options.h0.get(name, 0.0) for name in plan.targets}

    with np.errstate(all="ignore"):
        output = method.run(batch, plan, nulls)
        columns = checked_columns(output, 1, np.float64)
        failure = columns[FAILURE][0]
        if failure:
            raise SimlabError(failure)
        diagnostics = {
            **sieve_notes,
            **_normalisation(plan),
            "variance": str(method.settings()["variance"]),
            **method.diagnostics(batch, plan),
            **_left_empty(output.empty),
        }
    truths = dict.fromkeys(nulls, np.nan)
    record = Record({"method": plain(method)}, "", truths, nulls, list(plan.tests), {})
    return Fitted(method, plan, sample, Replications(record, columns).targets, diagnostics, options, defaults)


def _log_warnings(method: Method, plan: Plan, sample: Sample, settings: Mapping[str, Any]) -> None:
    """Log the plan's warnings, and one for each setting or role that has no effect."""
    role_names = [role.name for role in fields(Roles) if role.name != "constants"]
    idle = idle_settings(method, plan, flatten(settings))
    idle |= dict(unused_roles(method, plan, sample.roles, role_names))
    for warning in [*plan.warnings, *idle.values()]:
        if warning:
            log.warning(warning)


def _normalisation(plan: Plan) -> dict[str, str]:
    """Return a diagnostic that says where the functions are pinned, if absorbed effects have taken their level."""
    pins = [
        f"{function.name}({', '.join(f'{x:g}' for x in location.anchor or ())}) = {location.level:g}"
        for function, location in zip(plan.roles.functions, plan.locations, strict=False)
    ]
    return (
        {"normalised": f"{', '.join(pins)}, as the effects hold the level"}
        if pins and plan.roles.absorb
        else {}
    )


def _left_empty(empty: Empty) -> dict[str, str]:
    """Return a diagnostic that says which targets lack a standard error or a test, and why; or none."""
    notes = []
    for reason, masks in empty.items():
        descriptions: dict[str, str] = {}  # by target
        for column, mask in masks.items():
            if mask.any():
                target = column.rpartition("/")[0]
                is_curve = mask.ndim == 2
                description = f"{target} at {mask.sum()} of {mask.size} points" if is_curve else target
                descriptions.setdefault(target, description)
        if descriptions:
            listed = ", ".join(list(descriptions.values())[:_LISTED])
            if len(descriptions) > _LISTED:
                listed += f" and {len(descriptions) - _LISTED} more"
            notes.append(f"{listed} ({reason})")
    return {"left_empty": "; ".join(notes)} if notes else {}
