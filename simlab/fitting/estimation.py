"""Fitting a sample, and arranging what the method returns."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, fields
from functools import cache, partial
from typing import Any, cast

import numpy as np

from .. import seeding
from ..config.tree import assigned, tied
from ..core.errors import SimlabError, unknown
from ..core.fields import Array
from ..core.functionals import Functional
from ..methods.advice import idle_settings, unused_roles
from ..methods.base import Method, Plan
from ..methods.batch import Batch
from ..methods.choice import default_method, read_method
from ..methods.testing.base import RESAMPLES
from ..methods.traits import INDEPENDENT, ROW_DRAWS
from ..methods.variances.base import VARIANCES
from ..reporting.replications import Replications, Target
from ..roles import Landmarks, Roles
from ..running.columns import FAILURE
from ..running.compute import checked_columns
from ..running.designer import Designer
from ..running.records import Record
from ..settings import flatten, plain
from .sample import FitOptions, Sample

log = logging.getLogger("simlab")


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


def _method(sample: Sample, settings: Mapping[str, Any]) -> Method:
    """Unless the user says otherwise, curves get a fine grid and the widest kind of band that is valid."""
    config = Designer().config("method", settings.get("method") or default_method(sample.roles))[0]
    tree = {"method": config, "n": sample.n}
    for key, value in settings.items():
        tree = assigned(tree, key, value) if key.startswith("method.") else tree
    config = tied(tree)["method"]
    if config.get("name") == "python":
        raise SimlabError("method is a Python function, which simlab has no need to fit; call it on the data")
    default = "variance" not in config or settings.get("method") in (None, config.get("name"))
    if sample.roles.cluster and default and "method.variance" not in settings:
        config = config | {"variance": "cluster"}
    method = read_method(config, {"n": sample.n})
    own = method.settings()
    if not own.get("standard_errors", True):
        raise SimlabError("method.standard_errors=false is for simulations; leave it out")
    if "curve" not in own:
        return method
    bands = VARIANCES[str(own["variance"])].bands
    defaults = {"points": 101, "bands": "pointwise" if config.get("intervals", "wald") != "wald" else bands}
    return read_method(config | {"curve": defaults | (config.get("curve") or {})}, {"n": sample.n})


def has_intercept(sample: Sample, settings: Mapping[str, Any]) -> bool:
    return bool(_method(sample, settings).settings().get("intercept", True))


def _ordered(sample: Sample, plan: Plan) -> Mapping[str, Array]:
    """The bootstrap gives each row its own weight, so independent rows are sorted, lest their order matter."""
    if {RESAMPLES, ROW_DRAWS}.isdisjoint(plan.offers) or INDEPENDENT not in plan.offers:
        return sample.data
    order = np.lexsort([sample.data[name][0] for name in plan.roles.variables])
    return {name: values[:, order] for name, values in sample.data.items()}


def estimate(sample: Sample, options: FitOptions, settings: Mapping[str, Any]) -> Fitted:
    method = _method(sample, settings)
    plan = method.plan(sample.roles, sample.n, cache(lambda name: Landmarks.of(sample.data[name])))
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
    batch = Batch(
        _ordered(sample, plan), partial(seeding.generators, options.seed, seeding.METHOD, 0, 1), strict=True
    )
    with np.errstate(all="ignore"):
        columns = checked_columns(method.run(batch, plan, nulls), 1, np.float64)
        if cause := columns[FAILURE][0]:
            raise SimlabError(cause)
        diagnostics = method.diagnostics(batch, plan)
    record = Record({"method": plain(method)}, "", dict.fromkeys(nulls, np.nan), nulls, list(plan.tests), {})
    return Fitted(method, plan, sample, Replications(record, columns).targets, diagnostics)
