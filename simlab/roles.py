"""Private. What a method may know of the data: the part that each variable plays, and no true value."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from .core.errors import SimlabError
from .core.fields import Array
from .core.support import Support
from .expressions import Expression

_ROWS = 4096


@dataclass(frozen=True)
class Unknown:
    """A function to estimate."""

    name: str
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class FirstStep:
    """The regression that estimates the unknown functions before a second step."""

    outcome: str = ""
    instruments: tuple[str, ...] = ()
    residual: tuple[Expression, ...] = ()
    loglik: tuple[Expression, ...] = ()
    parameters: tuple[
        str, ...
    ] = ()  # those that it estimates; it is fitted anew for each value of any others


@dataclass(frozen=True)
class Roles:
    outcome: str | None = None
    linear: tuple[str, ...] = ()
    nonparametric: tuple[Unknown, ...] = ()
    instruments: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep | None = None
    density: tuple[Unknown, ...] = ()
    constants: Mapping[str, float] = field(default_factory=dict)  # known numbers that the expressions use
    cluster: str | None = None  # rows with the same value, whatever it is, are one cluster
    loglik: tuple[Expression, ...] = ()  # at most one

    @property
    def functions(self) -> tuple[Unknown, ...]:
        return self.nonparametric + self.density

    @property
    def written(self) -> tuple[Expression, ...]:
        """Every expression. The DGP's known functions are written out in them."""
        step = self.first_step or FirstStep()
        return self.residual + self.moments + self.loglik + step.residual + step.loglik

    @property
    def regressors(self) -> tuple[str, ...]:
        arguments = (name for function in self.nonparametric for name in function.arguments)
        return tuple(dict.fromkeys((*self.linear, *arguments)))

    @property
    def variables(self) -> tuple[str, ...]:
        """Every variable that has a role."""
        first = (self.first_step.outcome, *self.first_step.instruments) if self.first_step else ()
        used = [name for expression in self.written for name in expression.names]
        names = (
            *([self.outcome] if self.outcome else []),
            *self.regressors,
            *(function.arguments[0] for function in self.density),
            *self.instruments,
            *filter(None, first),
            *(name for name in used if name not in (*self.parameters, *self.constants)),
            *([self.cluster] if self.cluster else []),
        )
        return tuple(dict.fromkeys(names))

    def only(self, *names: str) -> "Roles":
        """Without the other roles. Constants and clusters belong to no criterion, and stay."""
        return replace(
            Roles(constants=self.constants, cluster=self.cluster), **{x: getattr(self, x) for x in names}
        )

    def of_first_step(self) -> "Roles":
        step = self.first_step or FirstStep()
        own = {role.name: getattr(step, role.name) for role in fields(step)}
        return replace(self.only("nonparametric", "density"), **own)

    def require(self, method: str, *names: str) -> None:
        for name in names:
            if not getattr(self, name):
                raise SimlabError(
                    f"method {method} needs the role {name}, which is missing; add it or change method"
                )


@dataclass(frozen=True)
class Dependence:
    """How the rows of some variables depend on each other. The default is independent rows.

    Attributes
    ----------
    serial : whether they depend on a time series that runs over the whole sample.
    groups : the grouping variables within which their other time series run, as in a panel.
    shared : the grouping variables whose groups share a draw, or a sum of draws.
    """

    serial: bool = False
    groups: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()


@dataclass(frozen=True)
class Landmarks:
    """What a method may know of a variable before it sees a sample.

    `low`, `middle` and `high` are its 2.5%, 50% and 97.5% quantiles, rounded to values that can occur: where curves
    run and functionals sit by default. `rows` holds some of its values, from the same rows for every variable.
    """

    low: float
    middle: float
    high: float
    least: float
    most: float
    rows: Array = field(compare=False, repr=False)
    support: Support = field(compare=False, repr=False)

    @classmethod
    def of(cls, values: Array) -> "Landmarks":
        """From samples, ``(R, n)``, or from one."""
        samples = np.atleast_2d(values)
        fixed = (samples == samples[0]).all()  # so that repeats are no sign of a discrete law
        support = Support.of(samples[0] if fixed else values.ravel())
        least, low, middle, high, most = map(float, np.quantile(values, [0, 0.025, 0.5, 0.975, 1]))
        if len(support.starts) > 1 and not support.discrete:  # the median may lie at the edge of a gap
            start, end = support.piece(middle)
            middle = float(np.median(values[(start <= values) & (values <= end)]))
        digits = 1 - int(np.floor(np.log10(high - low or most - least or 1)))
        low, high = support.rounded(low, digits + 1), support.rounded(high, digits + 1)
        rows = values.ravel()[:: max(1, values.size // _ROWS) | 1]
        return cls(low, support.rounded(middle, digits), high, least, most, rows, support)

    @property
    def constant(self) -> bool:
        return self.least == self.most

    @property
    def far(self) -> bool:
        """Whether it lies so far from zero that rounding could hardly tell it from a constant."""
        return abs(self.middle) > 300 * (self.most - self.least) > 0

    def reach(self, n: int) -> tuple[float, float]:
        """The usual range of n observations."""
        tail = 0.5 / n if n < len(self.rows) / 2 else 0
        return (self.least, self.most) if not tail else tuple(np.quantile(self.rows, [tail, 1 - tail]))
