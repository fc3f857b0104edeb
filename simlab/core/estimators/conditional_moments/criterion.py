"""The keys of the conditional moment estimators, and their search. The package's docstring has the formulas."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Literal, Protocol

import numpy as np

from ....errors import SimlabError, unknown
from ....expressions import FUNCTIONS
from ....expressions.polynomial import coefficients
from ....fields import MAX_TERMS, Array, Interval, Named, Range, Trait, traits
from ...batch import Batch, largest, shared, stacked
from ...composed import Criterion, Estimator, register
from ...design import Dimension
from ...keys import Part
from ...model.estimate import Estimate
from ...model.model import Model, ParametricModel
from ...model.targets import check_interval
from ...numerics.gauss_newton import Function, Minimum
from ...numerics.linalg import combine, span
from ...numerics.scan import Separable
from ...roles import Roles
from ...sieves.basis import nonzero
from ...traits import REGRESSION, WEIGHS
from ...within import row_weights
from ...written.evaluation import Evaluation
from ...written.formulas import Formulas
from ...written.scales import linear_unknowns
from ...written.scan import linear_coefficients, scanned_minimum, unstarted_frequencies
from ...written.steps import refuse_jumps
from ..parts.exogeneity import exogeneity
from .objectives import (
    Averages,
    ConditionalCriterion,
    IndicatorAverages,
    InstrumentAverages,
    PolynomialResidual,
    fourier_coefficients,
    logistic_coefficients,
    polynomial_minimum,
    with_controls,
)

Bounds = tuple[Array, Array] | None  # the parameters' lower and upper bounds

_FOURIER = Trait("the criterion fourier, or optimal_iv for a polynomial in one parameter")
_HIGHEST_ORDER = 400
_MOST_COEFFICIENTS = 10 * MAX_TERMS
_WITHOUT_JUMPS = "smooth a threshold, as in logistic((x - c) / s), or use sieve_quantile_iv for a quantile"
_UNDETERMINED = (
    "other parameters fit as well as the best, as when terms repeat or a kink lies at the data's edge; "
    "drop a term, or set method.bounds"
)


class Search(Protocol):
    """A way to minimise the criterion. A paper may bring its own, to match the failures in its tables."""

    def __call__(
        self, batch: Batch, model: Model, problem: ConditionalCriterion, bounds: Bounds
    ) -> tuple[Array, Array]:
        """Return the ``(R, k)`` minimiser, and whether each replication's search converged."""


@dataclass(frozen=True)
class WideSearch:
    """Exact for a residual that is linear, or a polynomial in its one parameter; else the best that a scan finds."""

    def __call__(
        self, batch: Batch, model: Model, problem: ConditionalCriterion, bounds: Bounds
    ) -> tuple[Array, Array]:
        if problem.powers is not None:
            theta = polynomial_minimum(problem, bounds)
            return theta, np.isfinite(theta[:, 0])
        evaluation = _residual(batch, model).evaluation
        zero = np.zeros((batch.count, len(model.coefficients)))

        def scan(problem: ConditionalCriterion) -> Minimum:
            assert evaluation is not None
            return scanned_minimum(
                evaluation.formulas,
                evaluation.value,
                problem.moments,
                problem.jacobian,
                zero,
                batch.n,
                bounds,
            )

        def descend(start: Array, linear: Array) -> Minimum:
            local_search = Separable(problem.moments, problem.jacobian, linear, bounds)
            nothing_held = np.zeros(len(linear), bool)
            return local_search(start, nothing_held, None)

        if evaluation is None:
            best = descend(zero, np.ones(zero.shape[1], bool))
        elif isinstance(problem.averages, InstrumentAverages) and unstarted_frequencies(evaluation.formulas):
            # Some wave of a high frequency fits a few Fourier moments by chance. The indicators tell them apart.
            indicators = IndicatorAverages(stacked(batch, model.roles.instruments))
            start = scan(replace(problem, averages=indicators)).coef
            best = descend(start, linear_coefficients(evaluation))
        else:
            best = scan(problem)
        return best.coef, best.converged


@dataclass(frozen=True)
class _Instruments:
    """The instruments, sorted by what they do in the Fourier criterion."""

    expanded: tuple[str, ...]  # in the product of Fourier terms
    controls: tuple[str, ...] = ()  # their own instruments, outside it


@dataclass(frozen=True)
class ConditionalMoments(Criterion):
    """Finite parameters from E[residual | instruments] = 0.

    Attributes
    ----------
    order
        The highest frequency of the Fourier coefficients.
    mapping, standardise
        How an instrument is brought into a bounded range before those are taken, and whether it is first centred
        and scaled.
    bounds
        For all parameters or none.
    revealing
        The function of the instruments whose Fourier coefficients are taken.
    """

    criterion: Literal["fourier", "indicators", "least_squares", "optimal_iv"] = "fourier"
    order: Annotated[int, Range(0, _HIGHEST_ORDER), _FOURIER] = 5
    mapping: Annotated[Literal["logistic", "none"], _FOURIER] = "logistic"
    bounds: Named[Interval] = field(default_factory=Named)
    standardise: Annotated[bool, _FOURIER] = True
    search: Part[Search] = WideSearch()
    revealing: Annotated[Literal["exp", "logistic"], _FOURIER] = "exp"

    @property
    def _uses_fourier(self) -> bool:
        return self.criterion in ("fourier", "optimal_iv")

    @property
    def _uses_quadrature(self) -> bool:
        return self._uses_fourier and self.revealing == "logistic"

    def read(self, roles: Roles, method: str) -> Roles:
        label = f"{self.criterion} ({method})"
        if roles.functions:
            raise SimlabError(
                f"method {label} needs the roles residual and parameters, with no unknown function; "
                "change the roles, or use a sieve method"
            )
        needed = ["residual", "parameters"] if roles.residual or roles.parameters else ["outcome", "linear"]
        roles.require(label, *needed)
        if len(roles.residual) > 1:
            raise SimlabError(f"method {label} takes one residual, not {len(roles.residual)}; keep one")
        if self.criterion == "least_squares":
            return roles.only(*needed)
        roles = replace(roles, instruments=roles.instruments or roles.linear)
        roles.require(label, "instruments")
        return roles.only(*needed, "instruments")

    def formulas(self, roles: Roles) -> Formulas | None:
        return Formulas("residual", roles.residual, roles) if roles.residual else None

    def plan(self, model: Model) -> Estimator:
        parameters = list(model.coefficients)
        is_polynomial = _is_polynomial(model)
        if self.criterion == "optimal_iv" and not is_polynomial:
            # Its roots cannot all be listed, and that of the least sum of squares is the consistent one.
            return replace(self, criterion="least_squares").plan(model)
        instruments = _sorted_instruments(model)
        if self.criterion in ("fourier", "indicators"):
            _check_excluded(model)
        fourier_count = self._fourier_count(instruments, len(parameters)) if self._uses_fourier else 0
        self._check_bounds(parameters)
        if model.formulas:
            model.formulas.require(parameters)
            refuse_jumps(model.formulas, model.locate, _WITHOUT_JUMPS)
        return Estimator(
            solve=partial(self._solve, model, instruments),
            offers=traits({_FOURIER: self._uses_fourier, WEIGHS: self.criterion == "least_squares"})
            | {*REGRESSION},
            footprint={"fourier": 2 * fourier_count, repr(self): 8 * len(parameters)},
            effort=1 if is_polynomial and not self._uses_quadrature else 100,
            warnings=list(self._saturation_warnings(model, instruments)),
        )

    def _fourier_count(self, instruments: _Instruments, parameters: int) -> int:
        """Return the number of the Fourier criterion's moments, and refuse too few or too many coefficients."""
        variables = len(instruments.expanded)
        if self._uses_quadrature:
            if self.mapping == "none" or variables > 2:
                raise SimlabError(
                    "method.revealing=logistic integrates numerically, and so needs method.mapping=logistic and at "
                    "most two instruments; use exp"
                )
            variables += 1  # the intercept has frequencies too
        count = int((2 * self.order + 1) ** variables)
        control_moments = len(instruments.controls) + 1 if instruments.controls else 0  # with the constant
        least = max(parameters - control_moments, 1)
        if not least <= count <= _MOST_COEFFICIENTS:
            raise SimlabError(
                f"method.order={self.order} gives {count:,} Fourier coefficients of "
                f"{', '.join(instruments.expanded)}, which must number between {least} and "
                f"{_MOST_COEFFICIENTS:,}; {self._count_fix(variables, least)}"
            )
        return count + control_moments

    def _count_fix(self, variables: int, least: int) -> str:
        """Return the advice for a refused order: the nearest one that serves, or else another method."""
        orders = [
            order
            for order in range(_HIGHEST_ORDER + 1)
            if least <= (2 * order + 1) ** variables <= _MOST_COEFFICIENTS
        ]
        if not orders:
            return "list fewer instruments, or use method=dominguez_lobato, or nls if every regressor is exogenous"
        nearest = min(orders, key=lambda order: abs(order - self.order))
        return f"set method.order={nearest}"

    def _check_bounds(self, parameters: list[str]) -> None:
        for name, interval in self.bounds.items():
            if name not in parameters:
                raise unknown("parameter", name, parameters, "method.bounds")
            check_interval(interval, f"method.bounds.{name}")
        if self.bounds and len(self.bounds) < len(parameters):
            raise SimlabError(
                f"method.bounds covers {len(self.bounds)} of {len(parameters)} parameters; bound all or none"
            )

    def _saturation_warnings(self, model: Model, instruments: _Instruments) -> Iterator[str]:
        """Yield a warning for each instrument that the logistic map, without standardising, makes nearly constant."""
        if not self._uses_fourier or self.mapping != "logistic" or self.standardise:
            return
        for name in instruments.expanded:
            marks = model.locate(name)
            if marks.constant:
                continue
            if np.mean(np.abs(marks.rows) > 5) > 0.5 or marks.most - marks.least < 0.05:
                yield (
                    f"the logistic mapping of {name}, which runs from about {marks.low:g} to {marks.high:g}, "
                    "saturates or is nearly constant, and loses its information; set method.standardise=true"
                )

    def _solve(self, model: Model, instruments: _Instruments, batch: Batch, dimension: Dimension) -> Estimate:
        """Return the estimate on a batch. There is no sieve, so the dimension plays no part."""
        residual = _residual(batch, model)
        averages = self._averages(batch, model, instruments)
        powers = None
        if residual.powers is not None:
            averaged_powers = self._averaged_powers(batch, model, instruments, averages)
            powers = PolynomialResidual(residual.powers, averaged_powers)
        problem = ConditionalCriterion(
            residual.values, residual.jacobian, averages, self.criterion == "optimal_iv", powers
        )
        bounds = None
        if self.bounds:
            lower, upper = np.array([self.bounds[name] for name in model.coefficients]).T
            bounds = lower, upper

        theta, converged = self.search(batch, model, problem, bounds)
        problems = {"the search found no finite minimum; set method.bounds": ~converged}
        if powers is None:
            problems[_UNDETERMINED] = converged & ~span(problem.jacobian(theta)).kept.all(-1)
        minimum = Minimum(theta, np.zeros(batch.count), converged)
        return Estimate(minimum=minimum, linearise=problem.fit, problems=problems)

    def _averages(self, batch: Batch, model: Model, instruments: _Instruments) -> Averages:
        """Return the criterion's map W."""
        if self.criterion == "least_squares":
            return Averages()
        if self.criterion == "indicators":
            return IndicatorAverages(stacked(batch, model.roles.instruments))
        if self._orders_are_nested(instruments):
            shared_rows = _one_variable_fourier(
                batch, self.order, instruments.expanded, self.mapping, self.standardise
            )
            return InstrumentAverages(shared_rows[:, : 2 * self.order + 1])
        x = _mapped(batch, instruments.expanded, self.mapping, self.standardise)
        coefficients_of = fourier_coefficients if self.revealing == "exp" else logistic_coefficients
        rows = coefficients_of(x, self.order)
        if instruments.controls:
            rows = with_controls(rows, stacked(batch, instruments.controls))
        return InstrumentAverages(rows)

    def _averaged_powers(
        self, batch: Batch, model: Model, instruments: _Instruments, averages: Averages
    ) -> Array:
        """Return W times each coefficient of a polynomial residual."""
        if self._orders_are_nested(instruments):
            shared_averages = _one_variable_averages(batch, self.order, model, self.mapping, self.standardise)
            return shared_averages[..., : 2 * self.order + 1]
        powers = _residual(batch, model).powers
        assert powers is not None
        return averages(powers)

    def _orders_are_nested(self, instruments: _Instruments) -> bool:
        """Return whether the Fourier coefficients lead those of any higher order, so that cells can share them."""
        is_one_variable = len(instruments.expanded) == 1 and not instruments.controls
        return self._uses_fourier and self.revealing == "exp" and is_one_variable


@dataclass(frozen=True)
class _Residual:
    """The residual on a batch, as a function of the ``(R, k)`` parameters."""

    values: Function  # (R, n)
    jacobian: Function  # (R, k, n)
    powers: Array | None  # (R, degree + 1, n): its coefficients, if it is a polynomial in its one parameter
    evaluation: Evaluation | None = None  # None for the roles outcome and linear


@shared
def _residual(batch: Batch, model: Model) -> _Residual:
    """Return the residual, times the root of any weights."""
    plain, weights = _unweighted_residual(batch, model), row_weights(batch, model.roles)
    if weights is None:
        return plain
    root = np.sqrt(weights)
    return replace(
        plain,
        values=lambda theta: plain.values(theta) * root,
        jacobian=lambda theta: plain.jacobian(theta) * root[:, None],
        powers=None if plain.powers is None else plain.powers * root[:, None],
    )


def _unweighted_residual(batch: Batch, model: Model) -> _Residual:
    if not model.formulas:
        y = batch.data[str(model.roles.outcome)]
        x = model.regressors.design.functions(batch, Dimension(1)).design()
        powers = np.stack([y, -x[:, 0]], 1) if len(model.coefficients) == 1 else None
        return _Residual(lambda theta: y - combine(theta, x), lambda theta: -x, powers)

    evaluation = Evaluation(model.formulas, batch)
    polynomial = _polynomial_coefficients(model.formulas, batch.data)
    powers = None
    if polynomial:
        powers = np.stack([np.broadcast_to(coef, (batch.count, batch.n)) for coef in polynomial], 1)
    return _Residual(
        values=lambda theta: evaluation.values(theta)[:, 0],
        jacobian=lambda theta: evaluation.jacobian(theta)[:, :, 0],
        powers=powers,
        evaluation=evaluation,
    )


def _polynomial_coefficients(formulas: Formulas, data: Mapping[str, Array]) -> tuple[Array, ...] | None:
    """Return the residual's coefficients, lowest first, if it is a polynomial in its one parameter."""
    roles = formulas.roles
    (residual,) = roles.residual
    if len(roles.parameters) != 1 or not set(residual.calls) <= FUNCTIONS.keys():
        return None
    return coefficients(residual, roles.parameters[0], {**roles.constants, **data})


def _is_polynomial(model: Model) -> bool:
    """Return whether the residual is a polynomial in its one parameter."""
    if not model.formulas:
        return len(model.coefficients) == 1
    one_row = {name: np.ones(1) for name in model.roles.variables}
    return bool(_polynomial_coefficients(model.formulas, one_row))


def _mapped(batch: Batch, instruments: tuple[str, ...], mapping: str, standardise: bool) -> Array:
    """Return the instruments, ``(R, variables, n)``, as their Fourier coefficients take them."""
    x = stacked(batch, instruments)
    if standardise:
        x = (x - x.mean(-1, keepdims=True)) / nonzero(x.std(-1, keepdims=True))
    return FUNCTIONS["logistic"](x) if mapping == "logistic" else x


@largest
def _one_variable_fourier(
    batch: Batch, order: int, instruments: tuple[str, ...], mapping: str, standardise: bool
) -> Array:
    """Return the Fourier coefficients of one instrument, of at least this order."""
    return fourier_coefficients(_mapped(batch, instruments, mapping, standardise), order)


@largest
def _one_variable_averages(batch: Batch, order: int, model: Model, mapping: str, standardise: bool) -> Array:
    """Return the averages of a polynomial residual's coefficients against those, of at least this order."""
    fourier = _one_variable_fourier(batch, order, model.roles.instruments, mapping, standardise)
    powers = _residual(batch, model).powers
    assert powers is not None
    return InstrumentAverages(fourier[:, : 2 * order + 1])(powers)


def _sorted_instruments(model: Model) -> _Instruments:
    """Set apart the exogenous regressors that enter only linearly.

    If the instruments are just the regressors, all stay in the product, which is the published estimator.
    """
    roles = model.roles
    variables = exogeneity(model)
    varying = [name for name in roles.instruments if not model.locate(name).constant]
    controls = tuple(name for name in varying if name in variables.linear)
    expanded = tuple(name for name in varying if name not in controls)
    in_residual = model.formulas.variables(model.formulas.outputs) if model.formulas else roles.linear
    has_excluded = any(name not in in_residual for name in expanded)
    if controls and expanded and (has_excluded or variables.endogenous):
        return _Instruments(expanded, controls)
    return _Instruments(roles.instruments)


def _check_excluded(model: Model) -> None:
    """Refuse an endogenous regressor if every instrument is a linear regressor itself.

    Such an instrument serves itself, and its powers must not stand in for a missing one.
    """
    instruments = [name for name in model.roles.instruments if not model.locate(name).constant]
    regressors = _linear_regressors(model.formulas) if model.formulas else list(model.roles.linear)
    endogenous = [name for name in regressors if name not in instruments and not model.locate(name).constant]
    if endogenous and set(instruments) <= set(regressors):
        raise SimlabError(
            f"{endogenous[0]} has no instrument, as each of the instruments is a regressor itself; add one that "
            f"the model excludes, or list {endogenous[0]} among them if it is exogenous"
        )


def _linear_regressors(formulas: Formulas) -> list[str]:
    """Return the variables that enter a written residual linearly, with an unknown coefficient."""
    graph = formulas.graph
    (residual,) = formulas.outputs
    variables = {name: graph.variable(name) for name in formulas.variables([residual])}
    slopes = {name: graph.differentiate(residual, variable) for name, variable in variables.items()}
    regressors = []
    for name, slope in slopes.items():
        is_coefficient = formulas.moves(slope) and not formulas.variables([slope])
        if is_coefficient and linear_unknowns(graph, [residual], [[variables[name]]])[0]:
            regressors.append(name)
    return regressors


register("conditional_moments", ConditionalMoments(), ParametricModel())
