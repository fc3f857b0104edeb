"""What every method is given, and what it returns."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, ClassVar, TypeVar

import numpy as np
from numpy.random import Generator

from ..core.additive import Location
from ..core.fields import Array
from ..core.fit import Problems
from ..core.functionals import Target
from ..core.laws import Statistic
from ..roles import Landmarks, Roles

T = TypeVar("T")
Columns = dict[str, Array]  # "target/field" -> (R,) or, along a curve, (R, m)
Nulls = Mapping[str, float]  # the hypothesised value of each target
Locate = Callable[[str], Landmarks]

METHODS: dict[str, type["Method"]] = {}


class Batch:
    """R samples, and the work that the methods applied to them have in common.

    `rngs` returns each replication's generator at the start of its stream, whatever was drawn before.
    When `strict`, a replication's exception is raised and not recorded.
    """

    def __init__(
        self, data: Mapping[str, Array], rngs: Callable[[], Sequence[Generator]], strict: bool = False
    ) -> None:
        self.data, self.rngs, self.strict = data, rngs, strict
        self.count, self.n = next(iter(data.values())).shape[:2]
        self._memo: dict[Hashable, Any] = {}

    def shared(self, key: Hashable, compute: Callable[[], T]) -> T:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    def largest(self, key: Hashable, size: int | tuple[int, ...], compute: Callable[[], T]) -> T:
        """Something of `size` or larger, for work whose leading part serves every smaller size."""
        if key not in self._memo or np.less(self._memo[key][0], size).any():
            self._memo[key] = size, compute()
        return self._memo[key][1]

    def stack(self, names: tuple[str, ...]) -> Array:
        """``(R, len(names), n)``."""
        return self.shared(("stack", names), lambda: np.stack([self.data[name] for name in names], 1))


@dataclass(frozen=True, eq=False)
class Curve:
    """Where an estimated function is stored: m points for each argument, with weights that integrate."""

    function: int
    derivative: int
    points: tuple[Array, ...]
    weights: Array


@dataclass(frozen=True, eq=False)
class Plan:
    """A method's settings, resolved against the roles."""

    roles: Roles
    targets: Mapping[str, Target]  # every scalar that needs a true value
    reported: tuple[str, ...]  # the targets and curves that get columns
    tests: tuple[str, ...] = ("wald",)
    curves: Mapping[str, Curve] = field(default_factory=dict)
    locations: tuple[Location, ...] = ()
    quantile: float | None = None  # the functions are this quantile of the outcome, and not its mean
    footprint: Mapping[str, int] = field(default_factory=dict)  # rows of n numbers held, by shared name
    effort: float = 1.0  # time, in fits of a linear model
    corrections: frozenset[str] = frozenset()  # since format 1, of the results; see docs/upgrading.md
    details: Any = None  # whatever else the method worked out


@dataclass(frozen=True)
class Output:
    columns: Columns
    problems: Problems = field(default_factory=dict)
    fitted: Columns = field(default_factory=dict)  # function -> its estimate at the sample, (R, n)


def test_columns(target: str, test: str, statistic: Statistic) -> Columns:
    parts = {f.name: getattr(statistic, f.name) for f in fields(statistic)}
    return {f"{target}/{test}.{name}": np.asarray(x, float) for name, x in parts.items() if x is not None}


@dataclass(frozen=True, kw_only=True)
class Method:
    """The fields are the method's settings; the first line of a subclass's docstring is its summary."""

    name: ClassVar[str]

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            METHODS[cls.name] = cls

    @cached_property
    def key(self) -> str:
        """Names work that depends on all of the settings."""
        return repr(self)

    def plan(self, roles: Roles, n: int, locate: Locate) -> Plan:
        """Check the settings against the roles and the sample size."""
        raise NotImplementedError

    def run(self, batch: Batch, plan: Plan, nulls: Nulls) -> Output:
        raise NotImplementedError

    def diagnostics(self, batch: Batch, plan: Plan) -> dict[str, Any]:
        """What a user should know about the fit of a batch of one, which has run without a problem."""
        return {"converged": True}
