"""What sampling shows of a DGP: its landmarks, its averages, and the law of its error."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import seeding
from ..core.errors import SimlabError
from ..core.fields import Array
from ..core.functionals import Functional
from ..roles import Landmarks, Roles, Unknown
from .draws import Shocks
from .process import Process
from .python import blaming_the_draw
from .roles import check_roles
from .truth import TrueFunction, exact_value, refuse_breaks

_BLOCK = 1 << 23  # numbers of a burn-in that are held at once


@dataclass(frozen=True)
class Offset:
    """A quantile of the outcome's error."""

    value: float
    error: float
    constant: bool  # at all values of the exogenous variables


class Population:
    """Draws a pilot sample, which also proves that the DGP runs.

    Its seed is fixed, so that a study's targets do not depend on its own.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self._n, self._count = process.pilot_shape()
        self._landmarks: dict[str, Landmarks] = {}
        self._averages: dict[Hashable, tuple[float, float]] = {}
        self._offsets: dict[float, Offset] = {}
        with blaming_the_draw():
            self.pilot = self._sample(0)
        check_roles(process.roles, self.pilot)
        for name, values in self.pilot.items():
            if not np.isfinite(values).all():
                bad = values[~np.isfinite(values)]
                raise SimlabError(
                    f"dgp.draw.{name}: gives {'NaN' if np.isnan(bad[0]) else 'infinity'} in {bad.size:,} of "
                    f"{values.size:,} trial draws; keep the arguments of log, sqrt, powers and draws in range"
                )

    def of(self, process: Process) -> "Population":
        """For a DGP that differs only in its n, which nothing reads: it shares the pilot, if that has its shape."""
        if process.pilot_shape() != (self._n, self._count):
            return Population(process)
        other = copy(self)
        other.process = process
        return other

    def _sample(self, index: int) -> dict[str, Array]:
        rngs = seeding.generators(0, seeding.PILOT, index * self._count, (index + 1) * self._count)
        process = self.process
        if process.burn_in <= self._n:
            return process.sample(Shocks(rngs), self._n)
        # A few samples at a time, each copied so that its long burn-in is freed.
        step = max(_BLOCK // (process.draw.width * process.burn_in), 1)
        blocks = [
            {name: x.copy() for name, x in process.sample(Shocks(rngs[j : j + step]), self._n).items()}
            for j in range(0, len(rngs), step)
        ]
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    def _census(self) -> Iterator[Mapping[str, Array]]:
        return map(self._sample, range(self.process.census_size()))

    def landmarks(self, name: str) -> Landmarks:
        if name not in self._landmarks:
            self._landmarks[name] = Landmarks.of(self.pilot[name])
        return self._landmarks[name]

    def function(self, unknown: Unknown) -> TrueFunction:
        marks = self.landmarks(unknown.arguments[0])
        return TrueFunction(
            self.process.functions[unknown.name], (marks.high - marks.low) / 4 or 1.0, marks.least
        )

    def value(self, functional: Functional, truth: TrueFunction) -> tuple[float, float]:
        """A functional's true value, and its standard error if it is an average over the census."""
        found, error = (
            (exact_value(functional, truth), 0.0) if functional.nodes else self._average(functional, truth)
        )
        if functional.transform and functional.transform_slope:
            return float(functional.transform(np.array(found))), abs(
                float(functional.transform_slope(np.array(found)))
            ) * error
        return found, error

    def mean(self, statistic: Callable[[Mapping[str, Array]], float]) -> tuple[float, float]:
        """Over the census, with its standard error."""
        totals = [statistic(sample) for sample in self._census()]
        error = float(np.std(totals, ddof=1) / np.sqrt(len(totals)))
        return float(np.mean(totals)), error * (error > 1e-13 * abs(totals[0]))

    def _average(self, functional: Functional, truth: TrueFunction) -> tuple[float, float]:
        def total(data: Mapping[str, Array]) -> float:
            weights, points = functional.rule(data)
            return float(
                np.mean((weights * truth(points, functional.derivative) ** functional.power).sum(-1))
            )

        key = truth, functional.arguments, functional.derivative, functional.power, functional.weight
        if key not in self._averages:
            first, *rest = map(self.landmarks, functional.arguments)
            refuse_breaks(
                truth, functional.derivative, (first.least, first.most), tuple(x.middle for x in rest)
            )
            self._averages[key] = self.mean(total)
        return self._averages[key]

    @cached_property
    def _regression(self) -> Roles:
        roles = self.process.roles
        return roles.of_first_step() if roles.first_step else roles

    @property
    def has_errors(self) -> bool:
        """Whether the roles say that an outcome is the sum of the other terms and an error."""
        return bool(self._regression.outcome)

    def _errors(self, sample: Mapping[str, Array]) -> Array:
        roles, process = self._regression, self.process
        errors = sample[str(roles.outcome)] - sum(
            process.coefficients[name] * sample[name] for name in roles.linear
        )
        for unknown in roles.nonparametric:
            errors = errors - process.functions[unknown.name](*(sample[name] for name in unknown.arguments))
        return errors

    @cached_property
    def error_mean(self) -> float:
        """Zero, unless the pilot shows another."""
        with np.errstate(all="ignore"):
            errors = self._errors(self.pilot)
        visible = abs(errors.mean()) > 1e-9 * np.abs(self.pilot[str(self._regression.outcome)]).max()
        return float(errors.mean()) if visible and not _has_mean(errors, 0) else 0.0

    @cached_property
    def error_spread(self) -> float:
        """The interquartile range."""
        with np.errstate(all="ignore"):
            return float(np.ptp(np.quantile(self._errors(self.pilot).ravel()[::17], [0.25, 0.75])))

    def error_quantile(self, quantile: float) -> Offset:
        """One that the census cannot tell from zero is zero."""
        if quantile not in self._offsets:
            rough = float(np.quantile(self._errors(self.pilot), quantile))
            parts = [(self._errors(sample) - rough).astype(np.float32).ravel() for sample in self._census()]
            errors, value, error = np.concatenate(parts), 0.0, 0.0
            if not _has_mean(errors <= -rough, quantile):
                value = rough + float(np.quantile(errors, quantile))
                error = float(
                    np.std([np.quantile(part, quantile) for part in parts], ddof=1) / np.sqrt(len(parts))
                )
            below, constant = self._errors(self.pilot) <= value, True
            share = below.mean()  # above the quantile's level, if the error has an atom there
            for name in self._regression.instruments or self._regression.regressors:
                bins = np.searchsorted(np.quantile(self.pilot[name], [0.15, 0.5, 0.85]), self.pilot[name])
                constant &= all(_has_mean((bins == j) * (below - share), 0) for j in range(4))
            self._offsets[quantile] = Offset(value, error, constant)
        return self._offsets[quantile]


def _has_mean(values: Array, mean: float) -> bool:
    """Whether the means of 64 long blocks, which allow for dependence, lie within 5 standard errors."""
    means = values.ravel()[: values.size // 64 * 64].reshape(64, -1).mean(-1)
    return bool(abs(means.mean() - mean) <= 5 * means.std() / 8)
