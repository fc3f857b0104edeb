"""What a regression of a DGP's outcome estimates: its conditional mean, or a conditional quantile.

That is the stated function plus the mean or the quantile of the error, which may depend on the regressors. The error
keeps its own law whatever the regressors are. So under endogeneity this is the structural function, or the structural
quantile function (Chernozhukov and Hansen 2005), and a method that ignores the endogeneity shows its bias.
"""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import cast

import numpy as np
from scipy import optimize

from ..errors import SimlabError
from ..expressions import FUNCTIONS, Function
from ..expressions.calculus import is_special
from ..fields import Array
from .normalisation import TrueValues
from .outcome import Outcome, read_outcome
from .population import Population

SIGNIFICANT = 5  # a t ratio
_SUSPECT = 2  # a t ratio in the pilot that is worth a census

Sample = Mapping[str, Array]


@dataclass(frozen=True)
class Estimand:
    values: TrueValues
    moved: TrueValues | None = None  # by one standard error, if they come from the census
    warnings: Sequence[str] = ()


def stated_values(population: Population) -> TrueValues:
    process = population.process
    return TrueValues(process.coefficients, {x.name: population.function(x) for x in process.roles.functions})


def estimand(population: Population, quantile: float | None) -> Estimand:
    """Of the mean, or of a `quantile`."""
    if quantile:
        return _once(population, quantile, lambda: _Regression(population).quantile(quantile))
    return _once(population, "mean", lambda: _Regression(population).mean())


def _once(population: Population, key: Hashable, find: Callable[[], Estimand]) -> Estimand:
    """The cells of a DGP share it."""
    if key not in population.estimands:
        population.estimands[key] = find()
    return cast(Estimand, population.estimands[key])


def t_ratio(values: Array) -> float:
    """The absolute t ratio of a mean, from the means of 64 long blocks, which allow for dependence."""
    means = values.ravel()[: values.size // 64 * 64].reshape(64, -1).mean(-1)
    return float(abs(means.mean()) / (means.std() / 8)) if means.mean() else 0.0


def _varies(values: Array, pilot: Sample, variables: Iterable[str]) -> bool:
    """Whether the mean of the values differs between the tails and the middle of any variable."""
    centred = values - values.mean()
    for name in variables:
        bins = np.searchsorted(np.quantile(pilot[name].ravel()[::7], [0.15, 0.5, 0.85]), pilot[name])
        if any(t_ratio((bins == j) * centred) > SIGNIFICANT for j in range(4)):
            return True
    return False


def _mean(population: Population, variable: Callable[[Sample], Array]) -> tuple[float, float]:
    """With its standard error. One that cannot be told from zero is zero."""
    in_pilot = t_ratio(variable(population.pilot))
    if in_pilot <= _SUSPECT:
        return 0.0, 0.0
    mean, error = population.mean(lambda sample: float(variable(sample).mean()))
    is_zero = abs(mean) <= SIGNIFICANT * error and in_pilot <= SIGNIFICANT
    return (0.0, 0.0) if is_zero else (mean, error)


def _quantile(
    population: Population, variable: Callable[[Sample], Array], level: float
) -> tuple[float, float]:
    """With its standard error. One that the census cannot tell from zero is zero."""
    rough = float(np.quantile(variable(population.pilot), level))
    parts = [(variable(sample) - rough).astype(np.float32).ravel() for sample in population.census()]
    values = np.concatenate(parts)
    if t_ratio((values <= -rough) - np.float32(level)) <= SIGNIFICANT:
        return 0.0, 0.0
    error = np.std([np.quantile(part, level) for part in parts], ddof=1) / np.sqrt(len(parts))
    return rough + float(np.quantile(values, level)), float(error)


def has_additive_error(population: Population) -> bool:
    """Unlike an outcome that is binary, counted, censored or transformed, whose stated function is a latent index."""
    regression = _Regression(population)
    has_atom = np.unique(regression.y, return_counts=True)[1].max() > 0.01 * regression.y.size
    return not has_atom and (regression.is_python or regression.is_stated_plus_noise)


class _Regression:
    """``y = stated + error``, where `stated` is the sum of the roles' functions and linear terms."""

    def __init__(self, population: Population) -> None:
        self.population, self.pilot, self.roles = population, population.pilot, population.regression
        self.values = stated_values(population)
        self.y, self.stated = self.pilot[str(self.roles.outcome)], population.stated(self.pilot)
        self.errors = self.y - self.stated
        self.rounding = 1e-12 * float(np.abs(self.stated).max() + np.abs(self.y.ravel()[:64]).min())
        draw = population.process.draw
        self.is_python = callable(draw)
        self.outcome = (
            None if callable(draw) else read_outcome(draw, str(self.roles.outcome), self.roles.regressors)
        )
        self.is_additive = self.outcome is not None and self.outcome.is_linear_in_noise

    def mean(self) -> Estimand:
        if not np.isfinite(self.errors).all():
            return Estimand(self.values)
        if self.outcome and self.is_additive:  # the laws of the draws may give the error's mean exactly
            shift = self._constant(
                self._evaluated(self.outcome.given(self.outcome.noise_means())) - self.stated
            )
            if shift is not None and (self._is_exact or t_ratio(self.errors - shift) <= SIGNIFICANT):
                return Estimand(self._shifted(shift))
        if not self._is_exact and self._varies(self.errors):
            if not self.is_additive:
                return Estimand(self.values)
            if self._is_scaled and (found := self._mean_curve()):
                return found
        shift = self._constant(self.errors)
        return self._of_shift(
            *((shift, 0.0) if shift is not None else _mean(self.population, self.population.errors))
        )

    def quantile(self, level: float) -> Estimand:
        if self._is_exact:
            return self.mean()
        if self._is_scaled and (found := self._quantile_curve(level)):
            return found
        shift, error = _quantile(self.population, self.population.errors, level)
        if not self._varies(self.errors <= shift):
            return self._of_shift(shift, error)
        scaled = self._spread_varies() if self.is_python else self._is_scaled
        if scaled or self._is_centred:
            raise _unknown_quantile(f"the {level:g} quantile of {self.roles.outcome}")
        warning = (
            "the error depends on the exogenous variables, as under endogeneity, "
            "so bias and size are measured against the DGP's structural function"
        )
        structural = self._of_shift(shift, error) if self.is_additive else Estimand(self.values)
        return replace(structural, warnings=[warning])

    def _mean_curve(self) -> Estimand | None:
        """Where the regressors scale an error whose mean is not zero."""
        assert self.outcome is not None
        means, moved = self.outcome.noise_means(), {}
        for name in [name for name, mean in means.items() if np.isnan(mean)]:
            means[name], error = _mean(self._noise, itemgetter(name))
            moved[name] = means[name] + error
        curve = self.outcome.given(means)
        if self._varies(self.y - self._evaluated(curve)) or not (values := self._in_terms(curve)):
            return None
        return Estimand(values, self._in_terms(self.outcome.given(means | moved)) if moved else None)

    def _quantile_curve(self, level: float) -> Estimand | None:
        """Where the outcome rises or falls with one noise term u: g at u's quantile, or at its opposite one."""
        outcome = self.outcome
        assert outcome is not None
        if len(outcome.noise) > 1:
            return None
        (name,) = outcome.noise
        low, high = (
            self._evaluated(outcome.given({name: u}))
            for u in np.quantile(self._noise.pilot[name], [0.01, 0.99])
        )
        levels = (
            [level] if (low <= high).all() else [1 - level] if (low >= high).all() else [level, 1 - level]
        )
        quantiles = [_quantile(self._noise, itemgetter(name), own) for own in levels]

        def curve(errors: int) -> Outcome:
            first, *other = (outcome.given({name: value + errors * error}) for value, error in quantiles)
            return first.or_else(other[0], "max" if level > 0.5 else "min") if other else first

        if self._is_centred and self._varies(self.y <= self._evaluated(curve(0)) + self.rounding):
            return None  # the noise is not endogenous, and yet its law depends on the exogenous variables
        if not (values := self._in_terms(curve(0))):
            raise SimlabError(
                f"the {level:g} quantile of {self.roles.outcome} is not a sum of the roles' terms, so they have no "
                "true values; make the error's scale such a sum, or one nonparametric function of all its regressors"
            )
        return Estimand(values, self._in_terms(curve(1)))

    @cached_property
    def _noise(self) -> Population:
        assert self.outcome is not None
        return Population(replace(self.population.process, draw=self.outcome.noise_system()))

    @cached_property
    def _is_exact(self) -> bool:
        return self._constant(self.errors) is not None

    @cached_property
    def _is_centred(self) -> bool:
        """Whether the stated function is the outcome's conditional median or mean, up to a constant."""
        return not self._varies(self.errors <= np.median(self.errors)) or not self._varies(self.errors)

    @cached_property
    def is_stated_plus_noise(self) -> bool:
        """Whether, without its noise, the outcome is the stated function up to a constant."""
        return self.is_additive and self._constant(self._with_all_noise_at(0) - self.stated) is not None

    @cached_property
    def _is_scaled(self) -> bool:
        """Whether the regressors change the effect of the noise, in an outcome that is built on the stated function."""
        if not (self.outcome and self.outcome.noise):
            return False
        if self._constant(self._with_all_noise_at(1) - self._with_all_noise_at(0)) is not None:
            return False
        return self.is_stated_plus_noise or self._is_centred

    def _with_all_noise_at(self, value: float) -> Array:
        assert self.outcome is not None
        return self._evaluated(self.outcome.given(dict.fromkeys(self.outcome.noise, value)))

    def _varies(self, values: Array) -> bool:
        return _varies(values, self.pilot, self.roles.instruments or self.roles.regressors)

    def _spread_varies(self) -> bool:
        """From the differences between the errors of rows that are next to each other in an exogenous variable."""
        for name in self.roles.instruments or self.roles.regressors:
            order, distances = np.argsort(self.pilot[name], None, "stable"), np.empty(self.errors.size)
            distances[order] = np.abs(np.diff(self.errors.ravel()[order], append=0))
            if _varies(distances.reshape(self.errors.shape) > np.median(distances), self.pilot, [name]):
                return True
        return False

    def _evaluated(self, curve: Outcome) -> Array:
        """On the pilot."""
        names = self.roles.regressors
        return np.broadcast_to(curve.function(names)(*(self.pilot[name] for name in names)), self.y.shape)

    def _constant(self, values: Array) -> float | None:
        """The number that all values equal but for rounding, if there is one."""
        middle = float(np.median(values.ravel()[::61]))
        if not np.abs(values - middle).max() <= self.rounding + 1e-12 * abs(middle):
            return None
        return middle if abs(middle) > self.rounding else 0.0

    def _of_shift(self, shift: float, error: float) -> Estimand:
        return Estimand(self._shifted(shift), self._shifted(shift + error) if error else None)

    def _shifted(self, shift: float, values: TrueValues | None = None) -> TrueValues:
        """The first function holds the constant, or else a constant regressor does."""
        values = values or self.values
        if self.roles.nonparametric:
            return _with_shift(values, self.roles.nonparametric[0].name, shift)
        for name in self.roles.linear:
            if shift and np.ptp(self.pilot[name]) == 0 and (level := float(self.pilot[name].flat[0])):
                return replace(
                    values, parameters={**values.parameters, name: values.parameters[name] + shift / level}
                )
        return values

    def _in_terms(self, curve: Outcome) -> TrueValues | None:
        """A curve in all regressors as the roles' functions and linear terms. None if it is no such sum."""
        gap = self._evaluated(curve) - self.stated
        if (shift := self._constant(gap)) is not None:
            return self._shifted(shift)
        middle = {x: float(np.quantile(self.pilot[x], 0.5, method="lower")) for x in self.roles.regressors}

        def along(arguments: Sequence[str]) -> Function:
            return curve.given({x: at for x, at in middle.items() if x not in arguments}).function(arguments)

        parameters, functions = dict(self.values.parameters), dict(self.values.functions)
        total = np.zeros(self.y.shape)
        for name in self.roles.linear:
            ends = np.array([self.pilot[name].min(), self.pilot[name].max()])
            if ends[0] < ends[1]:
                parameters[name] = float(np.diff(along([name])(ends))[0] / np.ptp(ends))
            total += parameters[name] * self.pilot[name]
        for unknown in self.roles.nonparametric:
            function, stated = along(unknown.arguments), functions[unknown.name]
            at = [np.array([middle[x]]) for x in unknown.arguments]
            shift = float((stated(at) - function(*at))[0])  # each keeps its value at the medians
            functions[unknown.name] = replace(stated, function=function, shift=shift, stated=False)
            total += functions[unknown.name]([self.pilot[x] for x in unknown.arguments])
        rest = gap + self.stated - total
        if not np.ptp(rest) <= 100 * self.rounding + 1e-9 * np.ptp(gap):
            return None
        return self._shifted(float(rest.mean()), TrueValues(parameters, functions))


def _with_shift(values: TrueValues, name: str, shift: float) -> TrueValues:
    function = values.functions[name]
    return replace(
        values, functions={**values.functions, name: replace(function, shift=function.shift + shift)}
    )


def _unknown_quantile(quantile: str) -> SimlabError:
    return SimlabError(
        f"{quantile} is not the DGP's function plus a constant, and simlab cannot derive it; make "
        "that function the quantile curve, or use the role outcome with one error that only the regressors scale"
    )


def residual_estimand(population: Population) -> Estimand:
    """Of one written residual, such as ``y - h(x)``: the first function takes the constant that gives it mean zero.

    The stated values stay if no constant makes the model hold, since a study may misspecify it on purpose.
    """
    return _once(population, "residual", lambda: _of_residual(population))


def _of_residual(population: Population) -> Estimand:
    roles, stated, pilot = population.regression, stated_values(population), population.pilot
    if len(roles.residual) != 1 or not roles.nonparametric or any(map(is_special, roles.residual[0].calls)):
        return Estimand(stated)
    first, exogenous = roles.nonparametric[0], roles.instruments or roles.regressors

    def residuals(sample: Sample, shift: float = 0.0) -> Array:
        functions = _with_shift(stated, first.name, shift).callables()
        values: Array = roles.residual[0](
            {**sample, **roles.constants, **stated.parameters}, FUNCTIONS | functions
        )
        return values

    at_stated = residuals(pilot)
    if not np.isfinite(at_stated).all() or not _mean(population, residuals)[0]:
        return Estimand(stated)
    shift = _root(lambda c: residuals(pilot, c).mean())
    if shift is None:
        return Estimand(stated)
    if _varies(residuals(pilot, shift), pilot, exogenous):
        sides = np.unique(at_stated)
        median = _root(lambda c: residuals(pilot, c).mean() - sides.mean()) if len(sides) == 2 else None
        if median is not None and not _varies(residuals(pilot, median), pilot, exogenous):
            raise _unknown_quantile("the quantile that the residual defines")
        return Estimand(stated)
    # One Newton step, from the pilot's root to the census's.
    slope = (residuals(pilot, 1.2 * shift).mean() - residuals(pilot, 0.8 * shift).mean()) / (0.4 * shift)
    mean, error = population.mean(lambda sample: float(residuals(sample, shift).mean()))
    shift -= mean / slope
    return Estimand(
        _with_shift(stated, first.name, shift), _with_shift(stated, first.name, shift + error / slope)
    )


def _root(function: Callable[[float], float]) -> float | None:
    """One near zero, of any size."""
    sign = np.sign(function(0.0))
    for size in 4.0 ** np.arange(-20, 21):
        for end in (size, -size):
            if np.sign(function(end)) == -sign:
                return float(optimize.brentq(function, 0, end, xtol=1e-6 * size))
    return None
