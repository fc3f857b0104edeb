"""What sampling shows of a DGP: its landmarks and its averages."""

from collections.abc import Callable, Hashable, Iterator, Mapping
from copy import copy
from functools import cached_property
from typing import Any

import numpy as np

from .. import seeding
from ..core.roles import Landmarks, Roles, Unknown
from ..core.sieves.functionals import Functional
from ..errors import SimlabError
from ..fields import Array
from .draws import Shocks
from .process import Process
from .python import blaming_the_draw
from .roles import check_roles
from .truth import TrueFunction, exact_value, refuse_breaks

_BLOCK = 1 << 23  # numbers of a burn-in that are held at once


class Population:
    """Draws a pilot sample, which also proves that the DGP runs.

    Its seed is fixed, so that a study's targets do not depend on its own.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self._n, self._count = process.pilot_shape()
        self._landmarks: dict[str, Landmarks] = {}
        self._averages: dict[Hashable, tuple[float, float]] = {}
        self.estimands: dict[Hashable, Any] = {}  # what the module of that name has found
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

    def census(self) -> Iterator[Mapping[str, Array]]:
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
        totals = [statistic(sample) for sample in self.census()]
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
    def regression(self) -> Roles:
        """The roles of the model that estimates the functions."""
        roles = self.process.roles
        return roles.of_first_step() if roles.first_step else roles

    @property
    def has_errors(self) -> bool:
        """Whether the roles say that an outcome is the sum of the other terms and an error."""
        return bool(self.regression.outcome)

    def stated(self, sample: Mapping[str, Array]) -> Array:
        """The sum of the functions and the linear terms that the roles state."""
        roles, process = self.regression, self.process
        total = np.zeros(sample[str(roles.outcome)].shape)
        for name in roles.linear:
            total += process.coefficients[name] * sample[name]
        for unknown in roles.nonparametric:
            total += process.functions[unknown.name](*(sample[name] for name in unknown.arguments))
        return total

    def errors(self, sample: Mapping[str, Array]) -> Array:
        return sample[str(self.regression.outcome)] - self.stated(sample)

    @cached_property
    def error_spread(self) -> float:
        """The interquartile range."""
        with np.errstate(all="ignore"):
            return float(np.ptp(np.quantile(self.errors(self.pilot).ravel()[::17], [0.25, 0.75])))
