"""Private. What a method may know of the data: the part that each variable plays, and no true value.

The values that a variable can take, as far as its draws show.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ..errors import SimlabError
from ..expressions import Expression
from ..fields import Array


@dataclass(frozen=True)
class Support:
    """Closed intervals in rising order. Each of a discrete variable's is one value."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, draws: Array) -> "Support":
        """A variable is discrete if it is whole, or if under 5% of its draws have a value to themselves.

        That share estimates the chance of a value not yet seen (Good and Turing). Any other variable has a gap
        wherever two neighbours are 25 times as far apart as those beside them, and by over 1% of its central range.
        """
        ordered = np.sort(draws)
        values, counts = np.unique(ordered, return_counts=True)
        if (values % 1 == 0).all() or (counts == 1).sum() < 0.05 * len(draws):
            return cls(values, values)
        low, high = np.quantile(ordered, [0.025, 0.975])
        wide = np.flatnonzero(np.diff(ordered) > 0.01 * (high - low))
        k = max(len(ordered) // 100, 10)  # neighbours on each side
        wide = wide[(wide >= k) & (wide + k + 1 < len(ordered))]
        usual = (ordered[wide] - ordered[wide - k] + ordered[wide + 1 + k] - ordered[wide + 1]) / (2 * k)
        gaps = wide[ordered[wide + 1] - ordered[wide] > 25 * usual]
        first, last = np.r_[0, gaps + 1], np.r_[gaps, len(ordered) - 1]
        held = last - first >= min(k, len(ordered) - 1)  # unlike a few stray draws between two gaps
        return cls(ordered[first[held]], ordered[last[held]])

    @property
    def discrete(self) -> bool:
        return bool((self.starts == self.ends).all())

    def position(self, points: Array) -> Array:
        """Of the interval that is nearest to each point."""
        return np.searchsorted((self.ends[:-1] + self.starts[1:]) / 2, points)

    def piece(self, point: float) -> tuple[float, float]:
        """The ends of the nearest interval."""
        position = self.position(np.array(point))
        return float(self.starts[position]), float(self.ends[position])

    def rounded(self, point: float, digits: int) -> float:
        """The nearest value that can occur, with as few further digits as that takes."""
        start, end = self.piece(point)
        point = min(max(point, start), end)
        candidates = (float(np.round(point, digits + more)) for more in range(12))
        return next((x for x in candidates if start <= x <= end), point) + 0.0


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
