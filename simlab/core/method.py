"""What a user should be told of a method's plan: the settings and roles that it leaves unused.

What every method is given, and what it returns.
"""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Protocol

import numpy as np

from ..fields import Array, Trait
from . import keys
from .batch import Batch
from .numerics.fit import Problems
from .numerics.laws import Statistic
from .roles import Landmarks, Roles
from .sieves.additive import Location
from .sieves.functionals import Target

Columns = dict[str, Array]  # "target/field" -> (R,) or, along a curve, (R, m)
Nulls = Mapping[str, float]  # the hypothesised value of each target
Locate = Callable[[str], Landmarks]
Facts = dict[str, str | bool | int | float | Sequence[float] | dict[str, float]]
Empty = dict[str, dict[str, Array]]  # reason -> column -> which of its entries the sample cannot support

DIAGNOSTIC = "mean:"  # starts the field of a number that is only averaged
METHODS: dict[str, Callable[[], "Method"]] = {}  # each makes the method with its defaults


@dataclass(frozen=True, eq=False)
class Curve:
    """Where an estimated function is stored: m points for each argument, with weights that integrate."""

    function: int
    derivative: int
    points: tuple[Array, ...]
    weights: Array


class Plugged(Protocol):
    def __call__(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array:
        """The written expressions of a model, with any values in the place of its unknowns."""


@dataclass(frozen=True, eq=False)
class Plan:
    """A method's settings, resolved against the roles."""

    roles: Roles  # those that the method reads
    targets: Mapping[str, Target]  # every scalar that it estimates
    reported: tuple[str, ...]  # the targets and curves that get columns
    tests: tuple[str, ...] = ("wald",)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    locations: tuple[Location, ...] = ()
    written: Plugged | None = None  # what the true values must leave unchanged when they take the locations
    moments: Plugged | None = None  # the same for a second step, whose parameters alone may move
    quantile: float | None = None  # the functions are this quantile of the outcome, and not its mean
    intercept: str | None = None  # the target that the method adds, and that no DGP gives a true value
    footprint: Mapping[str, int] = field(default_factory=dict)  # rows of n numbers held, by shared name
    expected: Mapping[str, Sequence[object]] = field(default_factory=dict)  # for `Batch.expect`
    effort: float = 1.0  # time, in fits of a linear model
    offers: Collection[Trait] = ()  # a setting that needs anything else is idle
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Output:
    columns: Columns
    problems: Problems = field(default_factory=dict)
    fitted: Columns = field(default_factory=dict)  # function -> its estimate at the sample, (R, n)
    empty: Empty = field(default_factory=dict)  # unlike a problem, it leaves the other columns standing


def test_columns(target: str, test: str, statistic: Statistic) -> Columns:
    parts = {f.name: getattr(statistic, f.name) for f in fields(statistic)}
    return {f"{target}/{test}.{name}": np.asarray(x, float) for name, x in parts.items() if x is not None}


class Method:
    """A subclass is a frozen dataclass of settings and parts. One that sets `name` is found by it."""

    name: str

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls

    @cached_property
    def key(self) -> str:
        """Names work that depends on all of the settings."""
        return repr(self)

    def settings(self, defaults: bool = True) -> dict[str, object]:
        """The value of each key, or only of those that differ from their `defaults`."""
        return dict(self._values if defaults else self._changes)

    @cached_property
    def _values(self) -> dict[str, object]:
        return keys.values(self)

    @cached_property
    def _changes(self) -> dict[str, object]:
        usual = keys.values(METHODS[self.name]())
        return {key: value for key, value in self._values.items() if value != usual[key]}

    def idle(self, offers: frozenset[Trait]) -> dict[str, Trait]:
        """`keys.idle`, remembered for the cells of a sweep that share the method."""
        if offers not in (known := vars(self).setdefault("_idle", {})):
            known[offers] = keys.idle(self, offers)
        return known[offers]

    def as_config(self, defaults: bool = True) -> dict[str, object]:
        return {"name": self.name, **self.settings(defaults)}

    def reads(self, roles: Roles) -> Roles:
        """Those of the roles that it may use."""
        return roles

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        """Check the settings against the roles and the sample size."""
        raise NotImplementedError

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        raise NotImplementedError

    def diagnostics(self, batch: Batch, plan: Plan) -> Facts:
        """What a user should know about the fit of a batch of one, which has run without a problem."""
        return {"converged": True}


def idle_settings(method: Method, plan: Plan, given: Collection[str]) -> dict[str, str]:
    """For each of the method's keys that the user has `given`, why it cannot affect the results, or else ""."""
    if not (own := [key for key in given if key.startswith("method.")]):
        return {}
    idle, found = method.idle(frozenset(plan.offers)), {}
    for key in own:
        need = next((x for name, x in idle.items() if f"{key}.".startswith(f"method.{name}.")), None)
        found[key] = f"{key} has no effect here, as it needs {need.what}; {need.fix}" if need else ""
    return found


def unused_roles(
    method: Method, plan: Plan, roles: Roles, names: Collection[str]
) -> Iterator[tuple[str, str]]:
    """For each of the named roles that is there, why it is idle, or else ""."""
    for name in (name for name in names if getattr(roles, name)):
        used = getattr(plan.roles, name) and (
            name != "cluster" or keys.chosen("variance", name) in plan.offers
        )
        fix = "set method.variance=cluster" if name == "cluster" else "drop it, or choose another method"
        yield name, "" if used else f"method {method.name} ignores the role {name}; {fix}"
