"""Fitting a sample, and arranging what the method returns."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, cast

import numpy as np

from ..aggregators.replications import Replications, Target
from ..core.estimators.choice import read_method
from ..core.method import Empty, Method, Plan, idle_settings, unused_roles
from ..core.roles import Roles
from ..core.sieves.functionals import Functional
from ..errors import SimlabError, unknown
from ..fields import Array
from ..log import log
from ..runner.columns import FAILURE
from ..runner.compute import checked_columns
from ..runner.records import Record
from ..settings import flatten, plain
from .default_method import Defaults, method_config
from .sample import FitOptions, Sample

_LISTED = 4  # targets that a note names


@dataclass(frozen=True)
class Fitted:
    method: Method
    plan: Plan
    sample: Sample
    targets: Mapping[str, Target]  # each with one replication
    diagnostics: Mapping[str, Any]

    @property
    def level(self) -> float:
        return cast(float, self.method.settings().get("level", 0.95))

    def estimates(self) -> list[list[Any]]:
        """target, estimate, se, ci_low and ci_high."""
        return [
            [name, *(float(x[0]) for x in (target["estimate"], target["se"], *target.interval(self.level)))]
            for name, target in self.targets.items()
            if target.has("se")
        ]

    def tests(self) -> list[list[Any]]:
        """target, test, null, statistic, df and pvalue."""
        return [
            [name, test, target.record.nulls.get(name, np.nan), float(x.value[0]),
             np.nan if x.df is None else float(np.max(x.df)), float(target.pvalues(test)[0])]
            for name, target in self.targets.items()
            for test, x in target.tests.items()
        ]  # fmt: skip

    def curves(self) -> dict[str, dict[str, Array]]:
        """For each function or derivative: its arguments as x, x2, ..., the estimate, and any bands."""
        curves = {}
        for name, curve in self.plan.curves.items():
            if target := self.targets.get(name):
                found = {f"x{j + 1}" if j else "x": points for j, points in enumerate(curve.points)}
                found["estimate"] = centre = target["curve"][0]
                if target.has("curve_se"):
                    found["se"] = se = target["curve_se"][0]
                    found["ci_low"], found["ci_high"] = (
                        end[0] for end in target.interval(self.level, "curve_")
                    )
                if target.has("band"):
                    found["band_low"], found["band_high"] = (
                        centre + side * target["band"][0] * se for side in (-1, 1)
                    )
                curves[name] = found
        return curves

    def meaning(self, name: str) -> str:
        """A functional in words."""
        target = self.plan.targets.get(name)
        if not isinstance(target, Functional):
            return ""
        function = self.plan.roles.functions[target.function].name + "'" * target.derivative
        if target.nodes and len(target.nodes[0]) == 1:
            text = f"{function}({', '.join(f'{x[0]:g}' for x in target.nodes[1])})"
        else:
            text = f"{'weighted ' * bool(target.weight)}{'integral' if target.nodes else 'average'} of {function}"
            text += " squared" * (target.power == 2)
        return f"a transform of {text}" if target.transform else text


def has_intercept(sample: Sample, settings: Mapping[str, Any]) -> bool:
    return bool(
        read_method(method_config(sample, settings), {"n": sample.n}).settings().get("intercept", True)
    )


def _left_empty(empty: Empty) -> dict[str, str]:
    """Which targets lack a standard error or a test, and why."""
    notes = []
    for reason, masks in empty.items():
        targets: dict[str, str] = {}
        for column, mask in masks.items():
            name = column.rpartition("/")[0]
            if mask.any():
                targets.setdefault(
                    name, f"{name} at {mask.sum()} of {mask.size} points" if mask.ndim == 2 else name
                )
        names = [*targets.values()]
        if names:
            more = f" and {len(names) - _LISTED} more" * (len(names) > _LISTED)
            notes.append(f"{', '.join(names[:_LISTED])}{more} ({reason})")
    return {"left_empty": "; ".join(notes)} if notes else {}


def estimate(sample: Sample, options: FitOptions, settings: Mapping[str, Any]) -> Fitted:
    defaults = Defaults(sample, method_config(sample, settings), options.seed)
    with np.errstate(all="ignore"):
        method, notes = defaults.method()
    plan = defaults.plan(method)
    batch = defaults.batch(plan)
    roles = [role.name for role in fields(Roles) if role.name != "constants"]
    idle = idle_settings(method, plan, flatten(settings)) | dict(
        unused_roles(method, plan, sample.roles, roles)
    )
    for warning in filter(None, [*plan.warnings, *idle.values()]):
        log.warning(warning)
    for name in options.h0:
        if name not in plan.targets:
            raise unknown("target", name, plan.targets, "h0")
    nulls = {name: options.h0.get(name, 0.0) for name in plan.targets}
    with np.errstate(all="ignore"):
        output = method.run(batch, plan, nulls)
        columns = checked_columns(output, 1, np.float64)
        if cause := columns[FAILURE][0]:
            raise SimlabError(cause)
        variance = {"variance": str(method.settings()["variance"])}
        diagnostics = notes | variance | method.diagnostics(batch, plan) | _left_empty(output.empty)
    record = Record({"method": plain(method)}, "", dict.fromkeys(nulls, np.nan), nulls, list(plan.tests), {})
    return Fitted(method, plan, sample, Replications(record, columns).targets, diagnostics)
