"""An estimator that the user writes as a plain function of one sample."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from inspect import signature
from typing import Any

import numpy as np

from ..core.errors import SimlabError, describe, shorten, unknown
from ..core.fields import Named
from ..core.functionals import Coefficient, Target
from ..roles import Roles
from .base import Batch, Columns, Locate, Method, Nulls, Output, Plan
from .targets import FunctionalSettings

_FIELDS = {"estimate": "estimate", "se": "se", "pvalue": "test.pvalue"}


@dataclass(frozen=True, kw_only=True)
class Python(Method):
    """A Python function of one sample."""

    name = "python"
    function: Any = None
    params: Named[Any] = field(default_factory=Named)
    functional: FunctionalSettings = field(default_factory=FunctionalSettings)

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        if not callable(self.function):
            raise SimlabError(
                f"method.function={shorten(self.function)} is no function; pass one to simlab.run"
            )
        accepted = signature(self.function).parameters
        for name in self.params:
            if name not in accepted and not any(p.kind is p.VAR_KEYWORD for p in accepted.values()):
                raise unknown("argument", name, accepted, "method.params")
        targets: dict[str, Target] = {name: Coefficient(0) for name in (*roles.linear, *roles.parameters)}
        if roles.functions:
            targets["functional"] = self.functional.resolve(roles, locate, "method.functional")
        return Plan(roles, targets, tuple(targets), ("test", "wald"), effort=10, details="rng" in accepted)

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        columns: Columns = {}
        problems: Columns = {}
        for r, rng in enumerate(batch.rngs()):
            sample = {name: values[r].copy() for name, values in batch.data.items()}
            try:
                result = self.function(sample, **self.params, **({"rng": rng} if plan.details else {}))
                for name, value in _flattened(result, list(plan.targets)).items():
                    columns.setdefault(name, np.full(batch.count, np.nan))[r] = value
            except Exception as error:
                if batch.strict:
                    raise
                problems.setdefault(describe(error), np.zeros(batch.count, bool))[r] = True
        return Output(columns, problems)


def _flattened(result: Any, targets: list[str]) -> dict[str, float]:
    """Columns from an estimate, a pair with its standard error, a dict of fields, or a dict of those."""
    if not isinstance(result, Mapping) or set(result) <= set(_FIELDS):
        if len(targets) > 1:
            raise SimlabError(
                f"the estimator returned one result; return a dict by target ({', '.join(targets)})"
            )
        result = {targets[0] if targets else "estimate": result}
    flat = {}
    for target, value in result.items():
        if not isinstance(value, Mapping):
            parts = list(value) if isinstance(value, tuple | list) else [value]
            value = dict(zip(("estimate", "se", "third value"), parts, strict=False))
        for name, number in value.items():
            if name not in _FIELDS:
                raise unknown("result", name, _FIELDS, "the estimator")
            flat[f"{target}/{_FIELDS[name]}"] = float(number)
    if not flat:
        raise SimlabError("the estimator returned nothing; return an estimate or (estimate, se)")
    return flat
