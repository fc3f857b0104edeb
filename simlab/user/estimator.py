"""An estimator that the user writes as a plain function of one sample."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from inspect import Parameter, signature
from math import isfinite, isnan
from typing import Annotated, Any

import numpy as np

from ..core.batch import Batch
from ..core.method import Columns, Curve, Locate, Method, Nulls, Output, Plan
from ..core.model.targets import CurveSettings, FunctionalSettings
from ..core.roles import Roles
from ..core.sieves.functionals import Coefficient, Target
from ..errors import SimlabError, describe, shorten, unknown
from ..expressions import check_name
from ..fields import Array, Interval, Named, Probability, Range
from .faults import raise_if_fault
from .filters import recorded
from .generators import ALONE, Fresh, seeded_calls
from .identity import Sealed, held_generators, sealed, unsealed
from .labels import name_of
from .returned import ANCHOR, Reader, Row, Scorer

WARNING = "warning"  # the column of a replication's warnings, one to a line
_MOST_WARNINGS = 10
_GLOBAL = (
    "the estimator uses or seeds a generator other than rng, which simlab seeds anew for each replication; "
    "add the argument rng, and draw from it"
)


@dataclass(frozen=True)
class Grid:
    """The settings of `curve` that need nothing but the fitted function."""

    points: Annotated[int, Range(0, 2001)] = 41
    over: Interval | None = None
    derivative: bool = False
    sample: bool = False


class PythonPlan(Plan):
    """Of an estimator whose model simlab does not know."""


@dataclass(frozen=True, kw_only=True)
class Python(Method):
    """A Python function of one sample."""

    name = "python"
    function: Any = None
    params: Named[Any] = field(default_factory=Named)
    functional: FunctionalSettings = field(default_factory=FunctionalSettings)
    functionals: Named[FunctionalSettings] = field(default_factory=Named)
    curve: Grid = field(default_factory=Grid)
    level: Probability = 0.95
    quantile: Probability | None = None

    def __post_init__(self) -> None:
        if self.function is None:  # the defaults, from which a config starts
            return
        if not callable(
            function := unsealed(self.function) if isinstance(self.function, Sealed) else self.function
        ):
            raise SimlabError(
                f"method.function={shorten(function)} is no function; write method=FILE.py:FUNCTION"
            )
        object.__setattr__(self, "function", Sealed(function))
        object.__setattr__(self, "params", Named(sealed(dict(self.params))))

    @property
    def code(self) -> list[Any]:
        return [self.function, dict(self.params)]

    @cached_property
    def _held(self) -> list[Any]:
        return held_generators(self.code)

    @cached_property
    def _extras(self) -> set[str]:
        """Which of rng and nulls the function asks for. Its other arguments are checked against the params."""
        try:
            accepted = signature(self.function.value)
        except (TypeError, ValueError):
            return set()
        names = accepted.parameters
        for name in self.params:
            if name not in names and not any(x.kind is x.VAR_KEYWORD for x in names.values()):
                raise unknown("argument", name, list(names)[1:], "method.params")
        needed = {name for name, x in names.items() if x.default is Parameter.empty}
        extras = ({"rng"} & names.keys() | {"nulls"} & needed) - self.params.keys()
        try:
            accepted.bind(None, **self.params, **dict.fromkeys(extras))
        except TypeError as error:
            raise SimlabError(
                f"method {name_of(self.function.value)}: {error}; it takes the sample, and then method.params"
            ) from None
        return extras

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        if self.function is None:
            raise SimlabError("method.function is missing; write method=FILE.py:FUNCTION")
        _ = self._extras, self._held  # settled here, so that workers get them
        targets: dict[str, Target] = {name: Coefficient(0) for name in (*roles.linear, *roles.parameters)}
        if roles.functions:
            targets["functional"] = self.functional.resolve(roles, locate, "method.functional")
        elif self.functionals:
            raise SimlabError("method.functionals needs a function; add dgp.roles.nonparametric")
        if self.quantile and not (roles.outcome and roles.regressors):
            raise SimlabError(
                "method.quantile needs the roles outcome, and linear or nonparametric; add them"
            )
        for name, settings in self.functionals.items():
            if check_name(name, "method.functionals") in (*targets, *(x.name for x in roles.functions)):
                raise SimlabError(f"method.functionals.{name}: the name is taken; choose another")
            targets[name] = settings.resolve(roles, locate, f"method.functionals.{name}")
        curves = CurveSettings(**vars(self.curve)).resolve(roles, locate)
        reported = (*targets, *curves)
        for j, function in enumerate(roles.functions if roles.outcome and not roles.residual else ()):
            middle = tuple(np.array([locate(x).middle]) for x in function.arguments)
            curves |= {ANCHOR + function.name: Curve(j, 0, middle, np.ones(1))} if j else {}
        return PythonPlan(
            roles, targets, reported, tests=("test", "wald"), curves=curves, quantile=self.quantile
        )

    def run(
        self, batch: Batch, plan: Plan, nulls: Nulls, truths: Sequence[Callable[..., Array]] = ()
    ) -> Output:
        """A result that a replication leaves out is NaN. The estimator never sees the true functions."""
        roles = plan.roles
        reader = Reader(
            (*roles.linear, *roles.parameters), tuple(x.name for x in roles.functions), (*plan.targets,)
        )
        scorer = Scorer(plan, truths, self.curve.sample)
        function, params, extras = self.function.value, self.params, self._extras

        def estimate(r: int, fresh: Fresh) -> tuple[Row | str, list[str]]:
            """Only what cannot wait: the estimator leaves the cache cold, and may reuse what it returned."""
            given = unsealed(params) if params else {}
            for name in extras:
                given[name] = fresh(r) if name == "rng" else dict(nulls)
            try:
                sample = {name: x[r].copy() for name, x in batch.data.items() if not name.startswith("#")}
                results = reader.read(function(sample, **given))
                return scorer.row(results, batch.data, r), warned()
            except (Exception, SystemExit) as error:
                if batch.strict:
                    raise
                raise_if_fault(error)
                return describe(error), warned()

        with ALONE, recorded() as warned:
            return _gathered(seeded_calls(estimate, batch.rngs(), self._held))


def _gathered(found: Sequence[tuple[tuple[Row | str, list[str]], bool]]) -> Output:
    """From each replication's row or failure, its warnings, and whether it used a global generator."""
    columns: Columns = {}
    problems: Columns = {}
    for r, ((row, warnings), used_global) in enumerate(found):
        if cause := row if isinstance(row, str) else _impossibility(row):
            problems.setdefault(cause, np.zeros(len(found), bool))[r] = True
        for name, value in row.items() if isinstance(row, dict) and not cause else ():
            if name not in columns:
                columns[name] = np.full((len(found), *np.shape(value)), np.nan)
            columns[name][r] = value
        if warnings or used_global:
            if WARNING not in columns:
                columns[WARNING] = np.full(len(found), None, object)
            columns[WARNING][r] = "\n".join(warnings[:_MOST_WARNINGS] + [_GLOBAL] * used_global)
    return Output(columns, problems)


def _impossibility(row: Row) -> str:
    """Why a result that was returned as it should be cannot be true, if it cannot."""
    for name, value in row.items():
        if name.endswith(("/estimate", "/curve")) and isfinite(
            value if isinstance(value, float) else value.sum()
        ):
            continue
        least, most = (value, value) if isinstance(value, float) else (value.min(), value.max())
        target, _, part = name.rpartition("/")
        kind = part.removeprefix("curve_")
        if isnan(least) or (kind not in ("low", "high") and not (isfinite(least) and isfinite(most))):
            title = f"{target} {part.replace('_', ' ')}"
            return f"{title} is not finite; the fit or its variance is singular"
        if kind == "se" and least < 0:
            return f"negative se of {target}; a standard error is at least 0"
        if kind.endswith(".pvalue") and not 0 <= value <= 1:
            return f"the p-value of {target} is impossible; a p-value lies in [0, 1]"
        if kind == "low" and np.any(value > row[f"{name.removesuffix('low')}high"]):
            return f"the interval of {target} has low above high; swap them"
    return ""
