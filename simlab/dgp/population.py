"""What sampling shows of a DGP: where its variables lie, and the averages that are its true values.

Two large draws stand in for the population. The *pilot*, of about 65,000 observations, is drawn once and kept. It
proves that the DGP runs, and places the default points and grids. The *census* is 64 or more such pilots, drawn
one at a time whenever an average is needed, and their spread gives that average's standard error.

Their seed is fixed, so that what a study estimates does not depend on its own seed.
"""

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

Sample = Mapping[str, Array]
"""A pilot, or one part of the census: each variable as ``(samples, length)``."""

_BURN_IN_NUMBERS = 1 << 23  # that are held at once


class Population:
    """The pilot and the census of a DGP. Making one refuses a DGP that fails, or whose roles do not fit its sample.

    Attributes
    ----------
    process : the DGP.
    pilot : the first part of the census.
    estimands : what the module `estimands` has derived so far, which all cells of this DGP share.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self._length, self._samples = process.pilot_shape()
        self._landmarks = dict(process.fitted_rows.landmarks) if process.fitted_rows else {}
        self._averages: dict[Hashable, tuple[float, float]] = {}
        self.estimands: dict[Hashable, Any] = {}
        with blaming_the_draw():
            self.pilot = self._draw_part(0)
        check_roles(process.roles, self.pilot)
        _refuse_non_finite(self.pilot)

    def of(self, process: Process) -> "Population":
        """Return the population of a DGP that differs from this one only in an n which no equation reads.

        It shares the pilot and all that has been computed, if its pilot would have the same shape.
        """
        if process.pilot_shape() != (self._length, self._samples):
            return Population(process)
        population = copy(self)
        population.process = process
        return population

    # The pilot and the census

    def landmarks(self, name: str) -> Landmarks:
        """Return a variable's range, quantiles and support in the pilot."""
        if name not in self._landmarks:
            self._landmarks[name] = Landmarks.of(self.pilot[name])
        return self._landmarks[name]

    def census(self) -> Iterator[Sample]:
        """Yield the parts of the census. They are the same at every call, and are drawn again and not kept."""
        return map(self._draw_part, range(self.process.census_size()))

    def mean(self, statistic: Callable[[Sample], float]) -> tuple[float, float]:
        """Return the mean of a statistic over the parts of the census, and its standard error."""
        values = [statistic(part) for part in self.census()]
        error = float(np.std(values, ddof=1) / np.sqrt(len(values)))
        if error <= 1e-13 * abs(values[0]):  # mere rounding
            error = 0.0
        return float(np.mean(values)), error

    def _draw_part(self, index: int) -> dict[str, Array]:
        rngs = seeding.generators(0, seeding.PILOT, index * self._samples, (index + 1) * self._samples)
        process = self.process
        if process.burn_in <= self._length:
            return process.sample(Shocks(rngs), self._length)

        # A few samples at a time, each copied so that its long burn-in is freed.
        step = max(_BURN_IN_NUMBERS // (process.draw.width * process.burn_in), 1)
        blocks = []
        for start in range(0, len(rngs), step):
            block = process.sample(Shocks(rngs[start : start + step]), self._length)
            block = {name: values.copy() for name, values in block.items()}
            blocks.append(block)
        return {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}

    # True functions and their functionals

    def function(self, unknown: Unknown) -> TrueFunction:
        """Return an unknown function as the DGP states it."""
        landmarks = self.landmarks(unknown.arguments[0])
        spread = (landmarks.high - landmarks.low) / 4
        return TrueFunction(self.process.functions[unknown.name], spread or 1.0, landmarks.least)

    def value(self, functional: Functional, truth: TrueFunction) -> tuple[float, float]:
        """Return a functional's true value, and a standard error that is zero unless it averages over the census."""
        if functional.nodes:
            value, error = exact_value(functional, truth), 0.0
        else:
            value, error = self._average(functional, truth)
        if functional.transform and functional.transform_slope:  # the delta method
            error *= abs(float(functional.transform_slope(np.array(value))))
            value = float(functional.transform(np.array(value)))
        return value, error

    def named_estimand(self, name: str) -> tuple[float, float]:
        """Return the value of one of the DGP's `estimands`, and its standard error."""
        if name not in self._averages:
            self._averages[name] = self.process.estimands[name].value(self.census())
        return self._averages[name]

    def _average(self, functional: Functional, truth: TrueFunction) -> tuple[float, float]:
        """A functional that averages over the regressors, such as the average derivative, before its transform."""

        def average_in(part: Sample) -> float:
            weights, points = functional.rule(part)
            terms = weights * truth(points, functional.derivative) ** functional.power
            sizes = functional.row_counts(part).sum(-1) if functional.row_counts else None
            return float(np.average(terms.sum(-1), weights=sizes))

        key = truth, functional.arguments, functional.derivative, functional.power, functional.weight
        if key not in self._averages:
            first, *others = map(self.landmarks, functional.arguments)
            medians = tuple(other.middle for other in others)
            refuse_breaks(truth, functional.derivative, (first.least, first.most), medians)
            rows = self.process.fitted_rows
            is_exact = rows and set(functional.arguments) <= set(rows.names)
            self._averages[key] = (
                (average_in(rows.population), 0.0) if rows and is_exact else self.mean(average_in)
            )
        return self._averages[key]

    # The regression that the roles state: outcome = linear terms + functions + error

    @cached_property
    def regression(self) -> Roles:
        """The roles of the model that estimates the functions: those of the first step, if there is one."""
        roles = self.process.roles
        return roles.of_first_step() if roles.first_step else roles

    @property
    def has_errors(self) -> bool:
        """Whether that model has an outcome, and so an error."""
        return bool(self.regression.outcome)

    def stated(self, sample: Sample) -> Array:
        """Return the sum of the linear terms and the functions, at their stated true values."""
        roles = self.regression
        total = np.zeros(sample[str(roles.outcome)].shape)
        for name in roles.linear:
            total += self.process.coefficients[name] * sample[name]
        for unknown in roles.nonparametric:
            total += self.process.functions[unknown.name](*(sample[name] for name in unknown.arguments))
        return total

    def errors(self, sample: Sample) -> Array:
        """Return the outcome less that sum."""
        return sample[str(self.regression.outcome)] - self.stated(sample)

    def weighted(self, values: Array, sample: Sample) -> Array:
        """Return values whose plain mean is their mean under the role `weights`."""
        name = self.process.roles.weights
        return values * (sample[name] / sample[name].mean()) if name else values

    @cached_property
    def error_spread(self) -> float:
        """The interquartile range of the errors, from a part of the pilot."""
        with np.errstate(all="ignore"):
            lower, upper = np.quantile(self.errors(self.pilot).ravel()[::17], [0.25, 0.75])
            return float(upper - lower)


def _refuse_non_finite(pilot: Sample) -> None:
    for name, values in pilot.items():
        bad = values[~np.isfinite(values)]
        if bad.size:
            raise SimlabError(
                f"dgp.draw.{name}: gives {'NaN' if np.isnan(bad[0]) else 'infinity'} in {bad.size:,} of "
                f"{values.size:,} trial draws; keep the arguments of log, sqrt, powers and draws in range"
            )
