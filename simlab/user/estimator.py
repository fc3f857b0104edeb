"""The method ``python``: an estimator that the user writes as a plain function of one sample.

`Python.plan` lists the targets and the grids of the curves from the DGP's roles, as for a built-in method.
`Python.run` then calls the function on each sample of a batch, and `returned` turns what it gives into columns.
An exception or an impossible result fails that replication alone.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from inspect import Parameter, signature
from math import isfinite, isnan
from typing import Annotated, Any

import numpy as np

from ..core.batch import Batch
from ..core.method import Columns, Curve, Locate, Method, Nulls, Output, Plan
from ..core.model.targets import CurveSettings, FunctionalSettings, away_from_anchor
from ..core.numerics.laws import Side
from ..core.roles import Roles
from ..core.sieves.additive import Location
from ..core.sieves.functionals import Coefficient, Target
from ..errors import SimlabError, describe, shorten, unknown
from ..expressions import check_name
from ..fields import Array, Interval, Named, Probability, Range
from .faults import raise_if_fault
from .filters import recording_warnings
from .generators import PROCESS_LOCK, RngOf, seeded_calls
from .identity import Sealed, held_generators, name_of, sealed, unsealed
from .returned import ANCHOR, CurveScorer, ResultReader, Row

WARNING = "warning"  # the column of a replication's warnings, one to a line
_MOST_WARNINGS = 10
_OTHER_GENERATOR = (
    "the estimator uses or seeds a generator other than rng, which simlab seeds anew for each replication; "
    "add the argument rng, and draw from it"
)

Outcome = tuple[Row | str, list[str]]  # of one call: its row or the cause of its failure, and its warnings


@dataclass(frozen=True)
class CurveGrid:
    """Those keys of ``method.curve`` that need nothing but the fitted function."""

    points: Annotated[int, Range(0, 2001)] = 41
    over: Interval | None = None
    derivative: bool = False
    sample: bool = False


@dataclass(frozen=True, eq=False)
class PythonPlan(Plan):
    """The plan of an estimator whose model simlab does not know.

    Attributes
    ----------
    vectors : the names of the entries of each of the DGP's vectors that its samples hold in only one form.
    """

    vectors: Mapping[str, Sequence[str]] = field(default_factory=dict)

    def with_targets(self, names: Iterable[str]) -> "PythonPlan":
        """Return the plan with further scalars that the estimator may return."""
        new = {name: Coefficient(0) for name in names if name not in self.targets}
        return replace(self, targets={**self.targets, **new}, reported=(*self.reported, *new))


@dataclass(frozen=True, kw_only=True)
class Python(Method):
    """A Python function of one sample.

    Attributes
    ----------
    function : takes a dict of arrays, the `params` by keyword, and ``rng``, ``nulls``, ``weights`` and ``absorb``
        if it asks for them.
    functional, functionals, curve : what simlab computes from the fitted functions that it returns.
    level : that of the intervals that it returns.
    quantile : says that it estimates this quantile of the outcome and not the mean, which sets the true values.
    side : the alternative of the tests and intervals that simlab forms from its standard errors.
    """

    name = "python"
    function: Any = None
    params: Named[Any] = field(default_factory=Named)
    functional: FunctionalSettings = field(default_factory=FunctionalSettings)
    functionals: Named[FunctionalSettings] = field(default_factory=Named)
    curve: CurveGrid = field(default_factory=CurveGrid)
    level: Probability = 0.95
    quantile: Probability | None = None
    side: Side = "two_sided"

    def __post_init__(self) -> None:
        if self.function is None:  # the defaults, from which a config starts
            return
        function = self.function.value if isinstance(self.function, Sealed) else self.function
        if not callable(function):
            raise SimlabError(
                f"method.function={shorten(function)} is no function; write method=FILE.py:FUNCTION"
            )
        object.__setattr__(self, "function", Sealed(function))
        object.__setattr__(self, "params", Named(sealed(dict(self.params))))

    @property
    def code(self) -> list[Any]:
        """The settings that may hold Python objects, each sealed."""
        return [self.function, dict(self.params)]

    @cached_property
    def _held_generators(self) -> list[Any]:
        return held_generators(self.code)

    @cached_property
    def _extra_arguments(self) -> set[str]:
        """Which of those four the function asks for. Its other arguments must fit the params."""
        try:
            accepted = signature(self.function.value)
        except (TypeError, ValueError):  # a compiled function may not tell
            return set()
        parameters = accepted.parameters
        takes_any_keyword = any(parameter.kind is Parameter.VAR_KEYWORD for parameter in parameters.values())
        for name in self.params:
            if name not in parameters and not takes_any_keyword:
                raise unknown("argument", name, list(parameters)[1:], "method.params")

        extras = set()
        if "rng" in parameters:
            extras.add("rng")
        if "nulls" in parameters and parameters["nulls"].default is Parameter.empty:
            extras.add("nulls")
        extras |= {"weights", "absorb"} & parameters.keys()
        extras -= self.params.keys()
        try:
            accepted.bind(None, **self.params, **dict.fromkeys(extras))
        except TypeError as error:
            raise SimlabError(
                f"method {name_of(self.function.value)}: {error}; it takes the sample, and then method.params"
            ) from None
        return extras

    def check_rows(self, roles: Roles) -> None:
        """The function shows that it allows for each of the two roles by an argument of that name."""
        for role in ("absorb", "weights"):
            if self.function and getattr(roles, role) and role not in self._extra_arguments:
                raise SimlabError(
                    f"method {name_of(self.function.value)} would ignore the role {role}; give it the argument "
                    f"{role}, or drop the role"
                )

    def _row_arguments(self, roles: Roles, sample: Mapping[str, Array]) -> dict[str, Array | None]:
        """Return the weights, ``(n,)``, and the absorbed labels, ``(n, sets)``, if the DGP has those roles."""
        arguments: dict[str, Array | None] = dict.fromkeys(self._required_row_arguments)
        if roles.weights:
            arguments["weights"] = sample[roles.weights].copy()
        if roles.absorb:
            arguments["absorb"] = np.column_stack([sample[name] for name in roles.absorb])
        return arguments

    @cached_property
    def _required_row_arguments(self) -> list[str]:
        """Those of the two that have no default, and get None instead."""
        asked = self._extra_arguments & {"weights", "absorb"}
        return [
            name
            for name in asked
            if signature(self.function.value).parameters[name].default is Parameter.empty
        ]

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        if self.function is None:
            raise SimlabError("method.function is missing; write method=FILE.py:FUNCTION")
        _ = self._extra_arguments, self._held_generators  # cached now, so that workers get them
        targets = self._targets(roles, locate)
        if self.quantile and not (roles.outcome and roles.regressors):
            raise SimlabError(
                "method.quantile needs the roles outcome, and linear or nonparametric; add them"
            )
        curves = CurveSettings(**vars(self.curve)).resolve(roles, locate)
        anchors = _anchors(roles, locate)
        pins = [Location(tuple(float(x[0]) for x in anchor.points)) for anchor in anchors.values()]
        return PythonPlan(
            roles,
            targets,
            reported=(*targets, *curves),
            tests=("test", "wald"),
            curves=curves | anchors,
            locations=tuple(pins) if roles.absorb else (),
            quantile=self.quantile,
        )

    def _targets(self, roles: Roles, locate: Locate) -> dict[str, Target]:
        """List the coefficients, the parameters and the functionals. Only the names of the first two are used."""
        targets: dict[str, Target] = {name: Coefficient(0) for name in (*roles.linear, *roles.parameters)}
        if roles.functions:
            settings = self.functional
            if roles.absorb:  # as for a built-in method, whose function has no error at the medians
                medians = tuple(locate(name).middle for name in roles.functions[0].arguments)
                settings = away_from_anchor(settings, roles.functions[0], medians, locate)
            targets["functional"] = settings.resolve(roles, locate, "method.functional")
        elif self.functionals:
            raise SimlabError("method.functionals needs a function; add dgp.roles.nonparametric")
        function_names = [function.name for function in roles.functions]
        for name, settings in self.functionals.items():
            check_name(name, "method.functionals")
            if name in targets or name in function_names:
                raise SimlabError(f"method.functionals.{name}: the name is taken; choose another")
            targets[name] = settings.resolve(roles, locate, f"method.functionals.{name}")
        return targets

    def run(
        self, batch: Batch, plan: Plan, nulls: Nulls, truths: Sequence[Callable[..., Array]] = ()
    ) -> Output:
        """Call the function on each sample. A result that a replication leaves out is NaN.

        `truths` are the DGP's true functions. They only score what the estimator returns, and it never sees them.
        """
        assert isinstance(plan, PythonPlan)
        reader = ResultReader(
            coefficients=(*plan.roles.linear, *plan.roles.parameters),
            functions=tuple(function.name for function in plan.roles.functions),
            scalars=tuple(plan.targets),
        )
        scorer = CurveScorer(plan, truths, at_observations=self.curve.sample)
        variables = {name: values for name, values in batch.data.items() if not name.startswith("#")}

        def estimate(rep: int, rng_of: RngOf) -> Outcome:
            arguments = unsealed(self.params) if self.params else {}
            if "rng" in self._extra_arguments:
                arguments["rng"] = rng_of(rep)
            if "nulls" in self._extra_arguments:
                arguments["nulls"] = dict(nulls)
            try:
                sample = {name: values[rep].copy() for name, values in variables.items()}
                arguments |= self._row_arguments(plan.roles, sample)
                if plan.vectors:
                    sample = _SampleWithVectors(sample, plan.vectors)
                results = reader.read(self.function.value(sample, **arguments))
                # Fitted functions are evaluated at once, since the next call may fit the same model again.
                return scorer.row(results, batch.data, rep), take_warnings()
            except (Exception, SystemExit) as error:
                if batch.strict:
                    raise
                raise_if_fault(error)
                return describe(error), take_warnings()

        with PROCESS_LOCK, recording_warnings() as take_warnings:
            return _stack_outcomes(seeded_calls(estimate, batch.rngs(), self._held_generators))


class _SampleWithVectors(dict[str, Array]):
    """A sample in which a vector z can be looked up both whole, ``(n, k)``, and by its entries z1, z2, ...

    The keys are those that the DGP gave, and the other form is made when it is asked for. So
    ``pd.DataFrame(sample)`` still works, and an estimator that needs one form does not pay for both.
    """

    def __init__(self, variables: Mapping[str, Array], vectors: Mapping[str, Sequence[str]]) -> None:
        super().__init__(variables)
        self._vectors = vectors
        self._other_forms: dict[str, Array] = {}

    def __missing__(self, name: str) -> Array:
        if name not in self._other_forms:
            self._other_forms[name] = self._other_form(name)
        return self._other_forms[name]

    def _other_form(self, name: str) -> Array:
        for vector, entries in self._vectors.items():
            if name == vector and self.keys() >= set(entries):
                return np.column_stack([self[entry] for entry in entries])
            if name in entries and self.keys() >= {vector}:
                return self[vector][:, entries.index(name)].copy()
        raise KeyError(name)

    def __contains__(self, name: Any) -> bool:
        try:
            self[name]
        except KeyError:
            return False
        return True

    def get(self, name: str, default: Any = None) -> Any:
        return self[name] if name in self else default  # noqa: SIM401

    def copy(self) -> "_SampleWithVectors":
        return _SampleWithVectors(self, self._vectors)


def _anchors(roles: Roles, locate: Locate) -> dict[str, Curve]:
    """Return, for each function in a sum but the first, the point at which it is shifted to meet the truth.

    Absorbed effects take up any constant, so the first then has such a point too.
    """
    if not roles.outcome or roles.residual:
        return {}
    anchors = {}
    first = 0 if roles.absorb else 1
    for index, function in enumerate(roles.functions[first:], start=first):
        medians = tuple(np.array([locate(argument).middle]) for argument in function.arguments)
        anchors[ANCHOR + function.name] = Curve(index, 0, medians, np.ones(1))
    return anchors


def _stack_outcomes(calls: Sequence[tuple[Outcome, bool]]) -> Output:
    """Make the batch's columns from each call's outcome, and from whether it used a generator other than rng."""
    count = len(calls)
    columns: Columns = {}
    problems: Columns = {}
    for rep, ((row, warnings), used_other_generator) in enumerate(calls):
        cause = row if isinstance(row, str) else _impossibility(row)
        if cause:
            problems.setdefault(cause, np.zeros(count, bool))[rep] = True
        elif isinstance(row, dict):
            for name, value in row.items():
                if name not in columns:
                    columns[name] = np.full((count, *np.shape(value)), np.nan)
                columns[name][rep] = value

        lines = warnings[:_MOST_WARNINGS]
        if used_other_generator:
            lines.append(_OTHER_GENERATOR)
        if lines:
            if WARNING not in columns:
                columns[WARNING] = np.full(count, None, object)
            columns[WARNING][rep] = "\n".join(lines)
    return Output(columns, problems)


def _impossibility(row: Row) -> str:
    """Say why a row of well-formed results cannot be true. The text is empty if it can."""
    for column, value in row.items():
        if isinstance(value, float):
            least = most = value
        else:
            least, most = value.min(), value.max()
        is_finite = isfinite(least) and isfinite(most)
        if is_finite and column.endswith(("/estimate", "/curve")):
            continue
        target, _, part = column.rpartition("/")
        kind = part.removeprefix("curve_")
        is_open_end = kind in ("low", "high") and not isnan(least)
        if not (is_finite or is_open_end):
            return f"{target} {part.replace('_', ' ')} is not finite; the fit or its variance is singular"
        if kind == "se" and least < 0:
            return f"negative se of {target}; a standard error is at least 0"
        if kind.endswith(".pvalue") and not 0 <= value <= 1:
            return f"the p-value of {target} is impossible; a p-value lies in [0, 1]"
        if kind == "low" and np.any(value > row[f"{column.removesuffix('low')}high"]):
            return f"the interval of {target} has low above high; swap them"
    return ""
