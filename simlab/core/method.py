"""What every method is given, and what it returns.

A method is used in two steps.

1. `Method.plan` runs once for a cell, before any sample is drawn. It checks the keys against the roles and the
   sample size, and returns a `Plan`, which says what will be estimated.
2. `Method.run` runs on each batch of R samples, and returns an `Output`: columns with one row to a replication.

A column's name is ``target/field``, such as ``x/estimate``, ``x/se`` or ``h/curve``. A test's fields are
``test.value``, ``test.df`` and so on. Most methods are a `composed.Composed`, and differ only in their criterion.
"""

from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Protocol

import numpy as np

from ..fields import Array, Trait
from . import keys
from .batch import Batch
from .groups import Group
from .numerics.fit import Problems
from .numerics.laws import Statistic
from .roles import Landmarks, Roles
from .sieves.additive import Location
from .sieves.functionals import Target
from .traits import ABSORBS, CLUSTERED, WEIGHS, WITHIN_UNITS, require

Columns = dict[str, Array]  # "target/field" -> (R,) or, along a curve, (R, m)
Nulls = Mapping[str, float]  # the hypothesised value of each target
Locate = Callable[[str], Landmarks]  # a variable's name -> where its values lie
Facts = dict[str, str | bool | int | float | Sequence[float] | dict[str, float]]  # about a fit of real data
Empty = dict[str, dict[str, Array]]  # reason -> column -> which of its entries the sample cannot support

DIAGNOSTIC = "mean:"  # starts the field of a number that a report only averages
METHODS: dict[str, Callable[[], "Method"]] = {}  # name -> a function that makes the method with its defaults


class Method:
    """An estimator with its inference: a batch of samples in, named statistics out.

    A subclass is a frozen dataclass whose fields are its keys and its parts (see `keys`). It supplies `plan` and
    `run`. One that sets `name` is entered in `METHODS` as soon as it is defined.
    """

    name: str

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls

    def reads(self, roles: Roles) -> Roles:
        """Return those of the roles that the method may use."""
        return roles

    def check_rows(self, roles: Roles) -> None:
        """Refuse the roles `absorb` and `weights`, which no method may ignore. One that takes them overrides this."""
        require_row_roles(self.name, roles, offers=())

    def plan(self, roles: Roles, n: int, locate: Locate) -> "Plan":
        """Check the keys against the roles and the sample size, and say what will be estimated."""
        raise NotImplementedError

    def run(self, batch: Batch, plan: "Plan", nulls: Nulls) -> "Output":
        """Estimate and test in each sample of a batch. Only the tests may look at the `nulls`."""
        raise NotImplementedError

    def diagnostics(self, batch: Batch, plan: "Plan") -> Facts:
        """Return what a user should know about the fit of a batch of one, which has run without a problem."""
        return {"converged": True}

    @cached_property
    def key(self) -> str:
        """A text that stands for the method, with all its settings, in the calls of `@shared` functions."""
        return repr(self)

    def settings(self, defaults: bool = True) -> dict[str, object]:
        """Return the value of each key; without `defaults`, only the values that differ from theirs."""
        return dict(self._all_settings if defaults else self._changed_settings)

    def as_config(self, defaults: bool = True) -> dict[str, object]:
        """Return the `settings` with the method's name, as a config holds them."""
        return {"name": self.name, **self.settings(defaults)}

    def idle(self, offers: frozenset[Trait]) -> dict[str, Trait]:
        """Return the keys that have no effect under a plan's `offers`, each with the trait that it lacks."""
        if offers not in self._idle_by_offers:
            self._idle_by_offers[offers] = keys.idle(self, offers)
        return self._idle_by_offers[offers]

    # The cells of a sweep share a method, and each of them asks for these.

    @cached_property
    def _all_settings(self) -> dict[str, object]:
        return keys.values(self)

    @cached_property
    def _changed_settings(self) -> dict[str, object]:
        defaults = keys.values(METHODS[self.name]())
        return {key: value for key, value in self._all_settings.items() if value != defaults[key]}

    @cached_property
    def _idle_by_offers(self) -> dict[frozenset[Trait], dict[str, Trait]]:
        return {}


@dataclass(frozen=True, eq=False)
class Curve:
    """The grid on which an estimated function, or a derivative of it, is stored."""

    function: int  # its position among the roles' functions
    derivative: int  # the order
    points: tuple[Array, ...]  # (m,) for each argument
    weights: Array  # (m,): they integrate over the grid


class Plugged(Protocol):
    """The written expressions of a model, evaluated with any values in the place of its unknowns."""

    def __call__(
        self,
        data: Mapping[str, Array],
        parameters: Mapping[str, float],
        functions: Mapping[str, Callable[..., Array]],
    ) -> Array: ...


@dataclass(frozen=True, eq=False)
class Plan:
    """A method's keys, resolved against the roles: what it will estimate, and what that will cost.

    Attributes
    ----------
    roles
        Those that the method reads.
    targets
        Every scalar that it estimates, by name.
    reported
        The scalars, curves and hypotheses that get columns.
    tests
        The tests of each scalar. A report leads with the first.
    curves
        The grid of each stored function.
    locations
        How each function's level is normalised. The study normalises the true functions in the same way.
    written
        The model's expressions, which that normalisation of the true values must leave unchanged.
    moments
        The same for a second step, whose parameters alone may move.
    quantile
        If given, the functions are this quantile of the outcome, and not its mean.
    intercept
        The target that the method adds, and to which no DGP gives a true value.
    footprint
        The memory that a replication takes, in rows of n numbers. Cells share the entries of one name.
    effort
        The time that a replication takes, in fits of a linear model.
    offers
        The traits of all its parts. A key that needs any other has no effect.
    warnings
        What to tell the user before the run.
    """

    roles: Roles
    targets: Mapping[str, Target]
    reported: tuple[str, ...]
    tests: tuple[str, ...] = ("wald",)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    locations: tuple[Location, ...] = ()
    written: Plugged | None = None
    moments: Plugged | None = None
    quantile: float | None = None
    intercept: str | None = None
    footprint: Mapping[str, int] = field(default_factory=dict)
    effort: float = 1.0
    offers: Collection[Trait] = ()
    warnings: Sequence[str] = ()


@dataclass(frozen=True)
class Output:
    """What a method returns for a batch.

    Attributes
    ----------
    columns
        The statistics to store.
    problems
        For each cause, the ``(R,)`` mask of the replications that it makes fail.
    fitted
        Each function's estimate at the sample, ``(R, n)``, if that is asked for.
    empty
        The entries to leave empty. Unlike a problem, this leaves a replication's other columns standing.
    """

    columns: Columns
    problems: Problems = field(default_factory=dict)
    fitted: Columns = field(default_factory=dict)
    empty: Empty = field(default_factory=dict)


def require_row_roles(method: str, roles: Roles, offers: Collection[Trait]) -> None:
    """Refuse the role `absorb` or `weights` unless the named method offers what it needs."""
    for role, need in (("absorb", ABSORBS), ("weights", WEIGHS)):
        if getattr(roles, role):
            require(f"method {method}: the role {role}", [need], offers)


def test_columns(target: str, test: str, statistic: Statistic) -> Columns:
    """Return the columns that store a statistic with its law, such as ``joint/wald.value`` and ``joint/wald.df``."""
    columns = {}
    for part in fields(statistic):
        values = getattr(statistic, part.name)
        if values is not None and not isinstance(values, str):  # a kernel's name is in the config
            columns[f"{target}/{test}.{part.name}"] = np.asarray(values, float)
    return columns


def idle_settings(method: Method, plan: Plan, given: Collection[str]) -> dict[str, str]:
    """Return, for each of the method's keys among those `given`, a warning if it has no effect, and else ""."""
    warnings = {key: "" for key in given if key.startswith("method.")}
    if not warnings:
        return {}
    idle = method.idle(frozenset(plan.offers))
    for key in warnings:
        for name, need in idle.items():
            if f"{key}.".startswith(f"method.{name}."):
                warnings[key] = f"{key} has no effect here, as it needs {need.what}; {need.fix}"
                break
    return warnings


def unused_roles(
    method: Method, plan: Plan, roles: Roles, names: Collection[str]
) -> Iterator[tuple[str, str]]:
    """Yield each of the named roles that the data have, with a warning if the method ignores it, and else ""."""
    for name in names:
        if not getattr(roles, name):
            continue
        is_used = bool(getattr(plan.roles, name))
        fix = "drop it, or choose another method"
        if name == "cluster":
            is_used = is_used and (CLUSTERED in plan.offers or WITHIN_UNITS in plan.offers)
            fix = "set method.variance=cluster"
        yield name, "" if is_used else f"method {method.name} ignores the role {name}; {fix}"


def gathered(parts: Iterable[tuple[Group, Output]]) -> Output:
    """Put together the outputs of the groups of one batch."""
    whole = Output({})
    for group, output in parts:
        _fill(whole.columns, output.columns, group.members)
        _fill(whole.fitted, output.fitted, group.members)
        _fill(whole.problems, output.problems, group.members)
        for reason, masks in output.empty.items():
            _fill(whole.empty.setdefault(reason, {}), masks, group.members)
    return whole


def _fill(whole: Columns, of_group: Columns, members: Array) -> None:
    """Write a group's arrays into its `members`' rows of the whole batch's. The other rows start as zeros."""
    for name, values in of_group.items():
        if name not in whole:
            whole[name] = np.zeros((len(members), *np.shape(values)[1:]), np.asarray(values).dtype)
        whole[name][members] = values
