"""What is true of a DGP: its landmarks, and the true values of what a method estimates."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .. import seeding
from ..core.additive import Location, Points
from ..core.errors import SimlabError
from ..core.fields import Array
from ..core.functionals import Functional
from ..core.optimise import slope
from ..expressions import Function
from ..roles import Landmarks
from .draws import Shocks
from .process import Process
from .roles import check_roles


@dataclass(frozen=True)
class TrueFunction:
    """An unknown function, normalised as the method normalises its estimate."""

    function: Function
    shift: float
    scale: float  # of its first argument, for differencing

    def __call__(self, points: Points, derivative: int = 0) -> Array:
        with np.errstate(all="ignore"):
            if derivative == 0:
                return self.function(*points) + self.shift
            return slope(lambda x: self.function(x, *points[1:]), points[0], derivative, self.scale)


class Population:
    """Draws a pilot sample, which also proves that the DGP runs.

    Its seed is fixed, so that a study's targets do not depend on its own.
    """

    def __init__(self, process: Process) -> None:
        self.process = process
        self._n, self._count = process.pilot_shape()
        self._landmarks: dict[str, Landmarks] = {}
        self._averages: dict[Hashable, float] = {}
        self._offsets: dict[float, tuple[float, bool]] = {}
        try:
            self.pilot = self._sample(0)
        except SimlabError:
            raise
        except Exception as error:  # from a user's Python function
            raise SimlabError(f"dgp.draw raised {type(error).__name__}: {error}") from error
        check_roles(process.roles, self.pilot)
        for name, values in self.pilot.items():
            if not np.isfinite(values).all():
                bad = values[~np.isfinite(values)]
                raise SimlabError(
                    f"dgp.draw.{name}: gives {'NaN' if np.isnan(bad[0]) else 'infinity'} in {bad.size:,} of "
                    f"{values.size:,} trial draws; keep the arguments of log, sqrt, powers and draws in range"
                )

    def _sample(self, index: int) -> dict[str, Array]:
        rngs = seeding.generators(0, seeding.PILOT, index * self._count, (index + 1) * self._count)
        return self.process.sample(Shocks(rngs), self._n)

    def _census(self) -> Iterator[Mapping[str, Array]]:
        return map(self._sample, range(self.process.census_size()))

    def landmarks(self, name: str) -> Landmarks:
        if name not in self._landmarks:
            self._landmarks[name] = Landmarks.of(self.pilot[name])
        return self._landmarks[name]

    def functions(self, locations: Sequence[Location], quantile: float | None) -> list[TrueFunction]:
        """Later functions take their `locations`, and the first the rest, with the error's quantile."""
        unknowns = self.process.roles.functions
        functions = [self.process.functions[unknown.name] for unknown in unknowns]
        shifts = [
            0.0
            if location.anchor is None
            else location.level - float(function(*map(np.float64, location.anchor)))
            for function, location in zip(functions, locations or [Location()] * len(functions), strict=True)
        ]
        if shifts:
            shifts[0] = (0 if quantile is None else self.error_quantile(quantile)[0]) - sum(shifts)
        spreads = [self.landmarks(unknown.arguments[0]) for unknown in unknowns]
        return [
            TrueFunction(function, shift, (spread.high - spread.low) / 4 or 1.0)
            for function, shift, spread in zip(functions, shifts, spreads, strict=True)
        ]

    def value(self, functional: Functional, truth: TrueFunction) -> float:
        def total(data: Mapping[str, Array]) -> float:
            weights, points = functional.rule(data)
            return float(
                np.mean((weights * truth(points, functional.derivative) ** functional.power).sum(-1))
            )

        key = truth, functional.arguments, functional.derivative, functional.power, functional.weight
        if not functional.nodes and key not in self._averages:
            self._averages[key] = float(np.mean([total(sample) for sample in self._census()]))
        found = total({}) if functional.nodes else self._averages[key]
        with np.errstate(all="ignore"):
            return float(functional.transform(np.array(found)) if functional.transform else found)

    def _errors(self, sample: Mapping[str, Array]) -> Array:
        roles, process = self.process.roles, self.process
        errors = sample[str(roles.outcome)] - sum(
            process.coefficients[name] * sample[name] for name in roles.linear
        )
        for unknown in roles.nonparametric:
            errors = errors - process.functions[unknown.name](*(sample[name] for name in unknown.arguments))
        return errors

    def error_quantile(self, quantile: float) -> tuple[float, bool]:
        """A quantile of the outcome's error, and whether it is the same at all values of the instruments.

        A quantile that the census cannot tell from zero is zero.
        """
        if quantile not in self._offsets:
            errors = np.concatenate([self._errors(sample).astype(np.float32) for sample in self._census()])
            offset = 0.0 if _has_mean(errors <= 0, quantile) else float(np.quantile(errors, quantile))
            below, constant = self._errors(self.pilot) <= offset, True
            for name in self.process.roles.instruments or self.process.roles.regressors:
                bins = np.searchsorted(np.quantile(self.pilot[name], [0.15, 0.5, 0.85]), self.pilot[name])
                constant &= all(_has_mean((bins == j) * (below - quantile), 0) for j in range(4))
            self._offsets[quantile] = offset, constant
        return self._offsets[quantile]


def _has_mean(values: Array, mean: float) -> bool:
    """Whether the means of 64 long blocks, which allow for dependence, lie within 5 standard errors."""
    means = values.ravel()[: values.size // 64 * 64].reshape(64, -1).mean(-1)
    return bool(abs(means.mean() - mean) <= 5 * means.std() / 8)
