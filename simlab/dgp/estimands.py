"""What a regression of a DGP's outcome estimates: its conditional mean, or a conditional quantile.

The roles state ``y = stated + error``, where `stated` is the sum of their linear terms and functions. A regression
estimates that sum plus the mean or the quantile of the error, so a method is scored against it:

- Usually that is a constant, which is added to the first function.
- If the regressors scale the error, as in ``h(x) + (1 + x) * exponential()``, it is a curve. The module `outcome`
  gives its formula, which is then split into the roles' terms.
- The error keeps its own law whatever the regressors are. So under endogeneity the estimand is the structural
  function, or the structural quantile function (Chernozhukov and Hansen 2005), and a method that ignores the
  endogeneity shows its bias.

Which case holds is read from the equations where they show it, and else tested on the pilot. docs/dgp.md has the
rules as a user meets them.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import itemgetter

import numpy as np
import scipy  # which loads scipy.optimize, a fifth of a second, only on its first use

from ..errors import SimlabError
from ..expressions import FUNCTIONS, Function
from ..expressions.calculus import is_special
from ..fields import Array
from .equations import System
from .outcome import Outcome, read_outcome
from .population import Population, Sample
from .truth import TrueValues

SIGNIFICANT = 5  # a t ratio that is not put down to chance
_SUSPECT = 2  # a t ratio in the pilot that is worth a census
_BLOCKS = 64  # from whose means a t ratio is found


@dataclass(frozen=True)
class Estimand:
    """The true values of a regression.

    Attributes
    ----------
    values : those values.
    moved : if they come from the census, the values one standard error away. The difference that this makes to a
        target is added to its Monte Carlo error.
    warnings : what the user should know about them.
    """

    values: TrueValues
    moved: TrueValues | None = None
    warnings: Sequence[str] = ()


def stated_values(population: Population) -> TrueValues:
    """Return the true values just as the DGP's roles state them."""
    process = population.process
    functions = {unknown.name: population.function(unknown) for unknown in process.roles.functions}
    return TrueValues(process.coefficients, functions)


def estimand(population: Population, quantile: float | None) -> Estimand:
    """Return what a regression of the outcome estimates: its mean, or with a `quantile` that quantile."""
    key = quantile or "mean"
    if key not in population.estimands:
        regression = _Regression(population)
        population.estimands[key] = regression.quantile(quantile) if quantile else regression.mean()
    return population.estimands[key]


def residual_estimand(population: Population) -> Estimand:
    """Return what one written residual, such as ``y - h(x)``, estimates.

    The first function takes the constant that gives the residual mean zero. The stated values stay if no constant
    makes the model hold, since a study may misspecify it on purpose.
    """
    if "residual" not in population.estimands:
        population.estimands["residual"] = _centred_residual(population)
    return population.estimands["residual"]


def has_additive_error(population: Population) -> bool:
    """Return whether the outcome is the stated function plus an error.

    One that is binary, counted, censored or transformed is not: its stated function is a latent index.
    """
    regression = _Regression(population)
    _, counts = np.unique(regression.y, return_counts=True)
    has_atom = counts.max() > 0.01 * regression.y.size
    return not has_atom and (regression.is_python or regression.is_stated_plus_noise)


class _Regression:
    """The regression that a DGP's roles state, on its pilot.

    Attributes
    ----------
    values : the stated true values.
    y, stated, errors : the outcome, the sum of the roles' terms, and their difference.
    rounding : the size of a difference between these that may be mere rounding.
    outcome : y as a function of the regressors and of noise, if the equations show that.
    is_additive : whether y is known to be linear in its noise.
    """

    def __init__(self, population: Population) -> None:
        self.population = population
        self.pilot = population.pilot
        self.roles = population.regression
        self.values = stated_values(population)
        self.y = self.pilot[str(self.roles.outcome)]
        self.stated = population.stated(self.pilot)
        self.errors = self.y - self.stated
        self.rounding = 1e-12 * float(np.abs(self.stated).max() + np.abs(self.y.ravel()[:64]).min())

        draw = population.process.draw
        self.is_python = not isinstance(draw, System)
        self.outcome: Outcome | None = None
        if isinstance(draw, System):
            self.outcome = read_outcome(draw, str(self.roles.outcome), self.roles.regressors)
        self.is_additive = self.outcome is not None and self.outcome.is_linear_in_noise

    # The mean

    def mean(self) -> Estimand:
        """Return the stated values plus the mean of the error."""
        if not np.isfinite(self.errors).all():
            return Estimand(self.values)
        shift = self._exact_error_mean()
        if shift is not None:
            return self._with_constant(shift)
        if self._has_no_noise:
            return self._with_constant(self._as_constant(self.errors) or 0.0)
        if self._varies(self.errors):
            if not self.is_additive:  # the stated function is a latent index, or nothing more is known
                return Estimand(self.values)
            curve = self._mean_curve() if self._is_scaled else None
            if curve:
                return curve
        population = self.population
        return self._with_constant(
            *_census_mean(population, lambda part: population.weighted(population.errors(part), part))
        )

    def _exact_error_mean(self) -> float | None:
        """The error's mean if the laws of the draws give it as a constant, and the pilot agrees."""
        if not (self.outcome and self.is_additive):
            return None
        at_means = self.outcome.given(self.outcome.noise_means())
        shift = self._as_constant(self._on_pilot(at_means) - self.stated)
        if shift is not None and (self._has_no_noise or self._has_mean_zero(self.errors - shift)):
            return shift
        return None

    def _mean_curve(self) -> Estimand | None:
        """The mean where the regressors scale an error whose mean is not zero: g with the noise at its means.

        It is None if the pilot rejects that curve, or if it is no sum of the roles' terms.
        """
        outcome = self.outcome
        assert outcome is not None
        means = outcome.noise_means()
        moved_means = {}
        for name in outcome.noise:
            if np.isnan(means[name]):
                means[name], error = _census_mean(self._noise, itemgetter(name))
                moved_means[name] = means[name] + error
        curve = outcome.given(means)
        if self._varies(self.y - self._on_pilot(curve)):
            return None
        values = self._split_into_terms(curve)
        if values is None:
            return None
        moved = self._split_into_terms(outcome.given(means | moved_means)) if moved_means else None
        return Estimand(values, moved)

    # A quantile

    def quantile(self, level: float) -> Estimand:
        """Return the stated values plus a quantile of the error, or refuse if that cannot be derived."""
        if self._has_no_noise:
            return self.mean()
        curve = self._quantile_curve(level) if self._is_scaled else None
        if curve:
            return curve
        shift, error = _census_quantile(self.population, self.population.errors, level)
        is_below = self.errors <= shift
        if self.population.process.roles.weights and not self._has_mean_zero(is_below - is_below.mean()):
            raise SimlabError(
                f"the weights depend on the error, so simlab cannot derive the weighted {level:g} quantile of "
                f"{self.roles.outcome}; draw them from the regressors alone"
            )
        if not self._varies(is_below):
            return self._with_constant(shift, error)

        # The quantile varies. Either the error's scale or shape does, in a way not derived above, or it is endogenous.
        is_scaled = self._spread_varies() if self.is_python else self._is_scaled
        if is_scaled or self._is_centred:
            raise _unknown_quantile(f"the {level:g} quantile of {self.roles.outcome}")
        warning = (
            "the error depends on the exogenous variables, as under endogeneity, "
            "so bias and size are measured against the DGP's structural function"
        )
        structural = self._with_constant(shift, error) if self.is_additive else Estimand(self.values)
        return replace(structural, warnings=[warning])

    def _quantile_curve(self, level: float) -> Estimand | None:
        """The quantile where the outcome is monotone in its one noise term u.

        It is g at u's quantile where g rises with u, and at the opposite quantile where g falls. If g does both,
        at different regressors, it is the larger of the two above the median and the smaller below.
        """
        outcome = self.outcome
        assert outcome is not None
        if len(outcome.noise) > 1:
            return None
        (name,) = outcome.noise
        low_noise, high_noise = np.quantile(self._noise.pilot[name], [0.01, 0.99])
        at_low = self._on_pilot(outcome.given({name: low_noise}))
        at_high = self._on_pilot(outcome.given({name: high_noise}))
        if (at_low <= at_high).all():
            noise_levels = [level]
        elif (at_low >= at_high).all():
            noise_levels = [1 - level]
        else:
            noise_levels = [level, 1 - level]
        quantiles = [_census_quantile(self._noise, itemgetter(name), p) for p in noise_levels]

        def curve_at(standard_errors: int) -> Outcome:
            curves = [outcome.given({name: value + standard_errors * error}) for value, error in quantiles]
            if len(curves) == 1:
                return curves[0]
            return curves[0].extreme("max" if level > 0.5 else "min", curves[1])

        curve = curve_at(0)
        if self._is_centred and self._varies(self.y <= self._on_pilot(curve) + self.rounding):
            return None  # the noise is not endogenous, and yet its law depends on the exogenous variables
        values = self._split_into_terms(curve)
        if values is None:
            raise SimlabError(
                f"the {level:g} quantile of {self.roles.outcome} is not a sum of the roles' terms, so they have no "
                "true values; make the error's scale such a sum, or one nonparametric function of all its regressors"
            )
        return Estimand(values, self._split_into_terms(curve_at(1)))

    # What kind of error it is

    @cached_property
    def _has_no_noise(self) -> bool:
        """Whether the error is a constant."""
        return self._as_constant(self.errors) is not None

    @cached_property
    def _is_centred(self) -> bool:
        """Whether the stated function is the outcome's conditional median or mean, up to a constant."""
        return not self._varies(self.errors <= np.median(self.errors)) or not self._varies(self.errors)

    @cached_property
    def is_stated_plus_noise(self) -> bool:
        """Whether, without its noise, the outcome is the stated function up to a constant."""
        return self.is_additive and self._as_constant(self._with_noise_at(0) - self.stated) is not None

    @cached_property
    def _is_scaled(self) -> bool:
        """Whether the regressors change the effect of the noise, in an outcome that is built on the stated function."""
        if not (self.outcome and self.outcome.noise):
            return False
        effect_of_noise = self._with_noise_at(1) - self._with_noise_at(0)
        if self._as_constant(effect_of_noise) is not None:
            return False
        return self.is_stated_plus_noise or self._is_centred

    def _spread_varies(self) -> bool:
        """Whether the error's spread depends on an exogenous variable, judged without the DGP's equations.

        The errors of rows that are neighbours in that variable differ by their spread, and not by their mean.
        """
        for name in self._exogenous:
            order = np.argsort(self.pilot[name], axis=None, kind="stable")
            distances = np.empty(self.errors.size)
            distances[order] = np.abs(np.diff(self.errors.ravel()[order], append=0))
            is_far = distances.reshape(self.errors.shape) > np.median(distances)
            if _mean_varies(is_far, self.pilot, [name]):
                return True
        return False

    def _has_mean_zero(self, values: Array) -> bool:
        """Whether some values on the pilot have the mean zero, under any weights."""
        return t_ratio(self.population.weighted(values, self.pilot)) <= SIGNIFICANT

    def _varies(self, values: Array) -> bool:
        """Whether the mean of some values on the pilot depends on an exogenous variable."""
        return _mean_varies(values, self.pilot, self._exogenous)

    @property
    def _exogenous(self) -> Sequence[str]:
        return self.roles.instruments or self.roles.regressors

    # Curves on the pilot

    @cached_property
    def _noise(self) -> Population:
        """The population in which each noise term is a variable."""
        assert self.outcome is not None
        return Population(replace(self.population.process, draw=self.outcome.noise_system()))

    def _with_noise_at(self, value: float) -> Array:
        """The outcome on the pilot, if every noise term had this value."""
        assert self.outcome is not None
        return self._on_pilot(self.outcome.given(dict.fromkeys(self.outcome.noise, value)))

    def _on_pilot(self, curve: Outcome) -> Array:
        """The values of a curve, which is an outcome whose noise is given, at the pilot's regressors."""
        names = self.roles.regressors
        values = curve.function(names)(*(self.pilot[name] for name in names))
        return np.broadcast_to(values, self.y.shape)

    def _as_constant(self, values: Array) -> float | None:
        """The number that all values equal but for rounding, if there is one."""
        middle = float(np.median(values.ravel()[::61]))
        if not np.abs(values - middle).max() <= self.rounding + 1e-12 * abs(middle):
            return None
        return middle if abs(middle) > self.rounding else 0.0

    # From a constant or a curve to true values

    def _with_constant(self, shift: float, error: float = 0.0) -> Estimand:
        """The stated values plus a constant that has this standard error."""
        moved = self._shifted(self.values, shift + error) if error else None
        return Estimand(self._shifted(self.values, shift), moved)

    def _shifted(self, values: TrueValues, shift: float) -> TrueValues:
        """The values plus a constant. The first function takes it, or else a constant regressor, or else nothing."""
        if self.roles.nonparametric:
            return values.shifted(self.roles.nonparametric[0].name, shift)
        for name in self.roles.linear:
            level = float(self.pilot[name].flat[0])
            if shift and level and np.ptp(self.pilot[name]) == 0:
                coefficient = values.parameters[name] + shift / level
                return replace(values, parameters={**values.parameters, name: coefficient})
        return values

    def _split_into_terms(self, curve: Outcome) -> TrueValues | None:
        """A curve in all regressors as the roles' linear terms and functions, or None if it is no such sum.

        Each term is read off the curve with the other regressors at their medians. The pilot then shows whether
        the terms add up to the curve again, but for a constant.
        """
        gap = self._on_pilot(curve) - self.stated
        shift = self._as_constant(gap)
        if shift is not None:
            return self._shifted(self.values, shift)
        regressors = self.roles.regressors
        medians = {name: float(np.quantile(self.pilot[name], 0.5, method="lower")) for name in regressors}

        def along(arguments: Sequence[str]) -> Function:
            others = {name: median for name, median in medians.items() if name not in arguments}
            return curve.given(others).function(arguments)

        total = np.zeros(self.y.shape)
        parameters = dict(self.values.parameters)
        for name in self.roles.linear:
            low, high = self.pilot[name].min(), self.pilot[name].max()
            if low < high:
                at_low, at_high = along([name])(np.array([low, high]))
                parameters[name] = float((at_high - at_low) / (high - low))
            total += parameters[name] * self.pilot[name]

        functions = dict(self.values.functions)
        for unknown in self.roles.nonparametric:
            stated = functions[unknown.name]
            derived = along(unknown.arguments)
            centre = [np.array([medians[name]]) for name in unknown.arguments]
            shift = float((stated(centre) - derived(*centre))[0])  # so that it keeps its value at the medians
            functions[unknown.name] = replace(stated, function=derived, shift=shift, stated=False)
            total += functions[unknown.name]([self.pilot[name] for name in unknown.arguments])

        remainder = gap + self.stated - total
        if not np.ptp(remainder) <= 100 * self.rounding + 1e-9 * np.ptp(gap):
            return None
        return self._shifted(TrueValues(parameters, functions), float(remainder.mean()))


def _unknown_quantile(quantile: str) -> SimlabError:
    return SimlabError(
        f"{quantile} is not the DGP's function plus a constant, and simlab cannot derive it; make "
        "that function the quantile curve, or use the role outcome with one error that only the regressors scale"
    )


# A written residual


def _centred_residual(population: Population) -> Estimand:
    """The stated values, with the constant in the first function that gives the one written residual mean zero."""
    roles = population.regression
    pilot = population.pilot
    stated = stated_values(population)
    if len(roles.residual) != 1 or not roles.nonparametric or any(map(is_special, roles.residual[0].calls)):
        return Estimand(stated)
    (residual,) = roles.residual
    first_function = roles.nonparametric[0].name

    def residuals(sample: Sample, shift: float = 0.0) -> Array:
        variables = {**sample, **roles.constants, **stated.parameters}
        values = residual(variables, FUNCTIONS | stated.shifted(first_function, shift).callables())
        return population.weighted(values, sample)

    def pilot_mean(shift: float) -> float:
        return residuals(pilot, shift).mean()

    def varies(shift: float) -> bool:
        return _mean_varies(residuals(pilot, shift), pilot, roles.instruments or roles.regressors)

    at_stated = residuals(pilot)
    if not np.isfinite(at_stated).all():
        return Estimand(stated)
    stated_mean, _ = _census_mean(population, residuals)
    shift = _root_near_zero(pilot_mean) if stated_mean else None
    if shift is None:
        return Estimand(stated)

    if varies(shift):
        # A residual with two values defines a quantile. If the model holds at the median, it is not misspecified
        # on purpose: the error is heteroskedastic, and the true quantile curve is not the stated one.
        levels = np.unique(at_stated)
        if len(levels) == 2:
            median_shift = _root_near_zero(lambda trial: pilot_mean(trial) - levels.mean())
            if median_shift is not None and not varies(median_shift):
                raise _unknown_quantile("the quantile that the residual defines")
        return Estimand(stated)

    # One Newton step, from the pilot's root to the census's.
    slope = (pilot_mean(1.2 * shift) - pilot_mean(0.8 * shift)) / (0.4 * shift)
    mean, error = population.mean(lambda part: float(residuals(part, shift).mean()))
    root = shift - mean / slope
    return Estimand(
        stated.shifted(first_function, root), stated.shifted(first_function, root + error / slope)
    )


def _root_near_zero(function: Callable[[float], float]) -> float | None:
    """A root of any size, from the first change of sign on the way out from zero, or None if there is none."""
    sign = np.sign(function(0.0))
    for size in 4.0 ** np.arange(-20, 21):
        for end in (size, -size):
            if np.sign(function(end)) == -sign:
                return float(scipy.optimize.brentq(function, 0, end, xtol=1e-6 * size))
    return None


# Tests on the pilot, and estimates from the census


def t_ratio(values: Array) -> float:
    """Return the absolute t ratio of a mean. It uses the means of long blocks, which allow for dependent rows."""
    whole_blocks = values.ravel()[: values.size // _BLOCKS * _BLOCKS]
    means = whole_blocks.reshape(_BLOCKS, -1).mean(-1)
    if not means.mean():
        return 0.0
    return float(abs(means.mean()) / (means.std() / np.sqrt(_BLOCKS)))


def _mean_varies(values: Array, pilot: Sample, variables: Iterable[str]) -> bool:
    """Whether the mean of some values differs between the tails and the middle of any of the variables."""
    centred = values - values.mean()
    for name in variables:
        edges = np.quantile(pilot[name].ravel()[::7], [0.15, 0.5, 0.85])
        bins = np.searchsorted(edges, pilot[name])
        if any(t_ratio((bins == j) * centred) > SIGNIFICANT for j in range(4)):
            return True
    return False


def _census_mean(population: Population, variable: Callable[[Sample], Array]) -> tuple[float, float]:
    """A variable's mean and its standard error. Both are zero if the mean cannot be told from zero."""
    pilot_t_ratio = t_ratio(variable(population.pilot))
    if pilot_t_ratio <= _SUSPECT:
        return 0.0, 0.0
    mean, error = population.mean(lambda part: float(variable(part).mean()))
    if abs(mean) <= SIGNIFICANT * error and pilot_t_ratio <= SIGNIFICANT:
        return 0.0, 0.0
    return mean, error


def _census_quantile(
    population: Population, variable: Callable[[Sample], Array], level: float
) -> tuple[float, float]:
    """A variable's quantile and its standard error. Both are zero if the quantile cannot be told from zero.

    The whole census is held at once, so it is kept in single precision, as distances from the pilot's quantile.
    """
    rough = float(np.quantile(variable(population.pilot), level))
    parts = [(variable(part) - rough).astype(np.float32).ravel() for part in population.census()]
    distances = np.concatenate(parts)
    is_below_zero = distances <= -rough
    if t_ratio(is_below_zero - np.float32(level)) <= SIGNIFICANT:
        return 0.0, 0.0
    error = np.std([np.quantile(part, level) for part in parts], ddof=1) / np.sqrt(len(parts))
    return rough + float(np.quantile(distances, level)), float(error)
