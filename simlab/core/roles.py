"""What a method may know of the data before it sees a sample. None of it is a true value.

`Roles` says which part each variable plays. `Landmarks` says where a variable's values lie, so that curves and
functionals have default places. `Dependence` says how the rows depend on each other, which decides the default
variance. A DGP supplies all three in a study, and the user's columns do in a fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace

import numpy as np

from ..errors import SimlabError
from ..expressions import Expression
from ..fields import Array

_KEPT_ROWS = 4096  # of a variable's values, about so many stay with its landmarks


@dataclass(frozen=True)
class Unknown:
    """A function to estimate, with the variables that it takes."""

    name: str
    arguments: tuple[str, ...]


@dataclass(frozen=True)
class FirstStep:
    """The roles of the regression that estimates the unknown functions before a second step.

    `parameters` are those that it estimates. If it holds any others, it is fitted anew for each value of them.
    """

    outcome: str = ""
    instruments: tuple[str, ...] = ()
    residual: tuple[Expression, ...] = ()
    loglik: tuple[Expression, ...] = ()
    parameters: tuple[str, ...] = ()


@dataclass(frozen=True)
class Roles:
    """The part that each variable plays in a model. A role that is not given is empty.

    Attributes
    ----------
    outcome, linear, nonparametric
        A regression of the outcome on linear regressors and on a sum of unknown functions.
    instruments
        The variables given which the residual has mean zero.
    parameters
        The finite unknowns of the written roles.
    residual, moments, loglik
        A model that is written as expressions: conditional moments, unconditional ones, or one log likelihood.
    first_step
        How the functions are estimated, if that comes before the parameters.
    density
        Unknown functions that are densities.
    constants
        Known numbers that the expressions use.
    cluster
        A variable whose rows with the same value, whatever it is, are one cluster.
    second_cluster
        Another such variable, for two-way clusters.
    time
        In a panel, the variable that orders the rows of each cluster.
    absorb
        Variables each of whose values has a fixed effect, which is swept out and not reported.
    weights
        A variable that multiplies each row's squared residual, moments or log likelihood.
    """

    outcome: str | None = None
    linear: tuple[str, ...] = ()
    nonparametric: tuple[Unknown, ...] = ()
    instruments: tuple[str, ...] = ()
    parameters: tuple[str, ...] = ()
    residual: tuple[Expression, ...] = ()
    moments: tuple[Expression, ...] = ()
    first_step: FirstStep | None = None
    density: tuple[Unknown, ...] = ()
    constants: Mapping[str, float] = field(default_factory=dict)
    cluster: str | None = None
    loglik: tuple[Expression, ...] = ()
    second_cluster: str | None = None
    time: str | None = None
    absorb: tuple[str, ...] = ()
    weights: str | None = None

    @property
    def clusters(self) -> tuple[str, ...]:
        """The variables that name clusters: none, one or two."""
        return tuple(name for name in (self.cluster, self.second_cluster) if name)

    @property
    def functions(self) -> tuple[Unknown, ...]:
        """All unknown functions. Elsewhere a function is known by its position among these."""
        return self.nonparametric + self.density

    @property
    def written(self) -> tuple[Expression, ...]:
        """Every expression. The DGP's known functions are written out in them."""
        step = self.first_step or FirstStep()
        return self.residual + self.moments + self.loglik + step.residual + step.loglik

    @property
    def regressors(self) -> tuple[str, ...]:
        """The linear regressors and the arguments of the nonparametric functions, each once."""
        names = list(self.linear)
        for function in self.nonparametric:
            names += function.arguments
        return tuple(dict.fromkeys(names))

    @property
    def variables(self) -> tuple[str, ...]:
        """Every variable that has a role, each once."""
        step = self.first_step or FirstStep()
        names = [self.outcome, *self.regressors]
        names += [function.arguments[0] for function in self.density]
        names += [*self.instruments, step.outcome, *step.instruments]
        numbers = {*self.parameters, *self.constants}
        for expression in self.written:
            names += [name for name in expression.names if name not in numbers]
        names += [*self.clusters, self.time, *self.absorb, self.weights]
        return tuple(dict.fromkeys(name for name in names if name))

    def only(self, *names: str) -> "Roles":
        """Return the named roles alone. Constants, and the roles that group and weight rows, always stay."""
        of_rows = ("cluster", "second_cluster", "time", "absorb", "weights")
        kept = {name: getattr(self, name) for name in (*names, "constants", *of_rows)}
        return Roles(**kept)

    def of_first_step(self) -> "Roles":
        """Return the roles of the first step, as those of a method that is run alone."""
        step = self.first_step or FirstStep()
        step_roles = {role.name: getattr(step, role.name) for role in fields(step)}
        return replace(self.only("nonparametric", "density"), **step_roles)

    def require(self, method: str, *names: str) -> None:
        """Refuse the `method` if one of the named roles is missing."""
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
    serial
        Whether they depend on a time series that runs over the whole sample.
    groups
        The grouping variables within which their other time series run, as in a panel.
    shared
        The grouping variables whose groups share a draw, or a sum of draws.
    """

    serial: bool = False
    groups: tuple[str, ...] = ()
    shared: tuple[str, ...] = ()


@dataclass(frozen=True)
class Support:
    """The values that a variable can take, as far as its draws show: closed intervals in rising order.

    Each interval of a discrete variable is a single value.
    """

    starts: Array
    ends: Array

    @classmethod
    def of(cls, draws: Array) -> "Support":
        """Estimate the support from a vector of draws.

        A variable is discrete if it is whole, or if under 5% of its draws have a value to themselves. That share
        estimates the chance of a value not yet seen (Good and Turing). Any other variable is cut at its gaps.
        """
        ordered = np.sort(draws)
        values, counts = np.unique(ordered, return_counts=True)
        if (values % 1 == 0).all() or (counts == 1).sum() < 0.05 * len(draws):
            return cls(values, values)
        neighbours = max(len(ordered) // 100, 10)
        gaps = _gaps(ordered, neighbours)
        first = np.r_[0, gaps + 1]
        last = np.r_[gaps, len(ordered) - 1]
        # A few stray draws between two gaps make no interval.
        is_populated = last - first >= min(neighbours, len(ordered) - 1)
        return cls(ordered[first[is_populated]], ordered[last[is_populated]])

    @property
    def discrete(self) -> bool:
        return bool((self.starts == self.ends).all())

    def position(self, points: Array) -> Array:
        """Return the index of the interval that is nearest to each point."""
        middles_of_gaps = (self.ends[:-1] + self.starts[1:]) / 2
        return np.searchsorted(middles_of_gaps, points)

    def piece(self, point: float) -> tuple[float, float]:
        """Return the ends of the interval that is nearest to a point."""
        position = self.position(np.array(point))
        return float(self.starts[position]), float(self.ends[position])

    def rounded(self, point: float, digits: int) -> float:
        """Return the nearest value that can occur, rounded to `digits`, or to as few more as keep it possible."""
        start, end = self.piece(point)
        point = min(max(point, start), end)
        for decimals in range(digits, digits + 12):
            candidate = float(np.round(point, decimals))
            if start <= candidate <= end:
                point = candidate
                break
        return point + 0.0  # which turns -0.0 into 0.0


def _gaps(ordered: Array, neighbours: int) -> Array:
    """Return the positions of the sorted draws that a gap follows.

    A gap is over 1% of the central range, and over 25 times the mean spacing of the `neighbours` on each side.
    """
    low, high = np.quantile(ordered, [0.025, 0.975])
    wide = np.flatnonzero(np.diff(ordered) > 0.01 * (high - low))
    wide = wide[(wide >= neighbours) & (wide + neighbours + 1 < len(ordered))]
    span_below = ordered[wide] - ordered[wide - neighbours]
    span_above = ordered[wide + 1 + neighbours] - ordered[wide + 1]
    usual_spacing = (span_below + span_above) / (2 * neighbours)
    return wide[ordered[wide + 1] - ordered[wide] > 25 * usual_spacing]


@dataclass(frozen=True)
class Landmarks:
    """Where a variable's values lie.

    Attributes
    ----------
    low, middle, high
        Its 2.5%, 50% and 97.5% quantiles, rounded to values that can occur. By default a curve runs from `low` to
        `high`, and a functional sits at `middle`.
    least, most
        Its extremes.
    rows
        Some of its values, from the same rows for every variable.
    support
        The values that it can take.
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
        """Find the landmarks in several samples, ``(R, n)``, or in one, ``(n,)``."""
        samples = np.atleast_2d(values)
        is_fixed_design = (samples == samples[0]).all()  # whose repeats are no sign of a discrete law
        support = Support.of(samples[0] if is_fixed_design else values.ravel())
        least, low, middle, high, most = map(float, np.quantile(values, [0, 0.025, 0.5, 0.975, 1]))
        if len(support.starts) > 1 and not support.discrete:  # the median may lie at the edge of a gap
            start, end = support.piece(middle)
            middle = float(np.median(values[(start <= values) & (values <= end)]))
        spread = (high - low) or (most - least) or 1
        digits = 1 - int(np.floor(np.log10(spread)))  # two significant digits of the spread
        odd_stride = (values.size // _KEPT_ROWS) | 1
        return cls(
            low=support.rounded(low, digits + 1),
            middle=support.rounded(middle, digits),
            high=support.rounded(high, digits + 1),
            least=least,
            most=most,
            rows=values.ravel()[::odd_stride],
            support=support,
        )

    @property
    def constant(self) -> bool:
        return self.least == self.most

    @property
    def levels(self) -> int:
        """The number of values of a variable that labels groups."""
        return len(self.support.starts)

    @property
    def far(self) -> bool:
        """Whether the variable lies so far from zero that rounding could hardly tell it from a constant."""
        return abs(self.middle) > 300 * (self.most - self.least) > 0

    def reach(self, n: int) -> tuple[float, float]:
        """Return the range that a sample of n observations usually covers."""
        if n >= len(self.rows) / 2:
            return self.least, self.most
        tail = 0.5 / n
        low, high = np.quantile(self.rows, [tail, 1 - tail])
        return low, high
