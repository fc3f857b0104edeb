"""Estimators of a finite parameter from a conditional moment restriction."""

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
from ...traits import REGRESSION
from ...written.evaluation import Evaluation
from ...written.formulas import Formulas
from ...written.scales import linear_unknowns
from ...written.scan import evaluator, frequencies, linear_coefficients, scanned_minimum
from ...written.steps import refuse_jumps
from .objectives import (
    Averages,
    Conditional,
    Indicators,
    Instruments,
    Powers,
    fourier_coefficients,
    logistic_coefficients,
    polynomial_minimum,
)

_FOURIER = Trait("the criterion fourier, or optimal_iv for a polynomial in one parameter")
_WITHOUT_JUMPS = "smooth a threshold, as in logistic((x - c) / s), or use sieve_quantile_iv for a quantile"
_UNDETERMINED = (
    "other parameters fit as well as the best, as when terms repeat or a kink lies at the data's edge; "
    "drop a term, or set method.bounds"
)
Bounds = tuple[Array, Array] | None


@dataclass(frozen=True)
class _Residual:
    values: Function
    derivative: Function
    powers: Array | None  # its coefficients, if it is a polynomial in its one parameter
    written: Evaluation | None = None  # unless the roles are linear


@shared
def _residual(batch: Batch, model: Model) -> _Residual:
    roles, p = model.roles, len(model.coefficients)
    if not model.formulas:
        y, x = batch.data[str(roles.outcome)], model.regressors.design.functions(batch, Dimension(1)).design()
        line = np.stack([y, -x[:, 0]], 1) if p == 1 else None
        return _Residual(lambda theta: y - combine(theta, x), lambda theta: -x, line)
    written = Evaluation(model.formulas, batch)
    found = _powers(model.formulas, batch.data)
    return _Residual(
        lambda theta: written.values(theta)[:, 0],
        lambda theta: written.jacobian(theta)[:, :, 0],
        np.stack([np.broadcast_to(coef, (batch.count, batch.n)) for coef in found], 1) if found else None,
        written,
    )


def _powers(formulas: Formulas, data: Mapping[str, Array]) -> tuple[Array, ...] | None:
    roles = formulas.roles
    single = len(roles.parameters) == 1 and set(roles.residual[0].calls) <= FUNCTIONS.keys()
    return (
        coefficients(roles.residual[0], roles.parameters[0], {**roles.constants, **data}) if single else None
    )


def _check_excluded(model: Model) -> None:
    """An instrument that is a linear regressor serves itself, and its powers must not stand in for a missing one."""
    instruments = [name for name in model.roles.instruments if not model.locate(name).constant]
    regressors = list(model.roles.linear)
    if formulas := model.formulas:
        graph, (residual,) = formulas.graph, formulas.outputs
        variables = {name: graph.variable(name) for name in formulas.variables([residual])}
        slopes = {name: graph.slope(residual, node) for name, node in variables.items()}
        regressors = [
            name
            for name, slope in slopes.items()
            if formulas.moves(slope)
            and not formulas.variables([slope])
            and linear_unknowns(graph, [residual], [[variables[name]]])[0]
        ]
    endogenous = [name for name in regressors if name not in instruments and not model.locate(name).constant]
    if endogenous and set(instruments) <= set(regressors):
        raise SimlabError(
            f"{endogenous[0]} has no instrument, as each of the instruments is a regressor itself; add one that "
            f"the model excludes, or list {endogenous[0]} among them if it is exogenous"
        )


def _mapped(batch: Batch, names: tuple[str, ...], mapping: str, standardise: bool) -> Array:
    x = stacked(batch, names)
    x = (x - x.mean(-1, keepdims=True)) / nonzero(x.std(-1, keepdims=True)) if standardise else x
    return FUNCTIONS["logistic"](x) if mapping == "logistic" else x


@largest
def _fourier(
    batch: Batch, order: int, names: tuple[str, ...], mapping: str, standardise: bool, own: int
) -> Array:
    """Those of one variable are the leading ones of any higher order's; for several, each has its `own`."""
    return fourier_coefficients(_mapped(batch, names, mapping, standardise), order)


@largest
def _averaged(batch: Batch, order: int, model: Model, mapping: str, standardise: bool) -> Array:
    rows = _fourier(batch, order, model.roles.instruments, mapping, standardise, 0)
    powers = _residual(batch, model).powers
    assert powers is not None
    return Instruments(rows[:, : 2 * order + 1])(powers)


class Search(Protocol):
    def __call__(
        self, batch: Batch, model: Model, problem: Conditional, bounds: Bounds
    ) -> tuple[Array, Array]:
        """The minimiser, and whether it was found."""


@dataclass(frozen=True)
class WideSearch:
    """Exact for a residual that is linear, or a polynomial in its one parameter; else the best that a scan finds."""

    def __call__(
        self, batch: Batch, model: Model, problem: Conditional, bounds: Bounds
    ) -> tuple[Array, Array]:
        if problem.powers is not None:
            theta = polynomial_minimum(problem, bounds)
            return theta, np.isfinite(theta[:, 0])
        written, start = _residual(batch, model).written, np.zeros((batch.count, len(model.coefficients)))

        def scanned(criterion: Conditional) -> Minimum:
            assert written is not None
            moments, jacobian = criterion.consistent, criterion.consistent_slopes
            return scanned_minimum(
                written.formulas, evaluator(written), moments, jacobian, start, batch.n, bounds
            )

        def nearest(theta: Array, linear: Array) -> Minimum:
            search = Separable(problem.consistent, problem.consistent_slopes, linear, bounds)
            return search(theta, np.zeros(len(linear), bool), None)

        if written is None:
            best = nearest(start, np.ones(start.shape[1], bool))
        elif isinstance(problem.averages, Instruments) and frequencies(written.formulas):
            # Some wave of a high frequency fits a few Fourier moments by chance. The indicators tell them apart.
            indicators = Indicators(stacked(batch, model.roles.instruments))
            best = nearest(scanned(replace(problem, averages=indicators)).coef, linear_coefficients(written))
        else:
            best = scanned(problem)
        return best.coef, best.converged


@dataclass(frozen=True)
class ConditionalMoments(Criterion):
    """A finite parameter from E[residual | instruments] = 0."""

    criterion: Literal["fourier", "indicators", "least_squares", "optimal_iv"] = "fourier"
    order: Annotated[int, Range(0, 400), _FOURIER] = 5
    mapping: Annotated[Literal["logistic", "none"], _FOURIER] = "logistic"
    bounds: Named[Interval] = field(default_factory=Named)
    standardise: Annotated[bool, _FOURIER] = True
    search: Part[Search] = WideSearch()
    revealing: Annotated[Literal["exp", "logistic"], _FOURIER] = "exp"

    @property
    def _fourier(self) -> bool:
        return self.criterion in ("fourier", "optimal_iv")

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
        names, formulas = list(model.coefficients), model.formulas
        exact = len(names) == 1
        if formulas:
            exact = bool(_powers(formulas, {name: np.ones(1) for name in model.roles.variables}))
        if self.criterion == "optimal_iv" and not exact:
            # Its roots cannot all be listed, and that of the least sum of squares is the consistent one.
            return replace(self, criterion="least_squares").plan(model)
        logistic = self._fourier and self.revealing == "logistic"
        if logistic and (self.mapping == "none" or len(model.roles.instruments) > 2):
            raise SimlabError(
                "method.revealing=logistic integrates numerically, and so needs method.mapping=logistic and at "
                "most two instruments; use exp"
            )
        terms = (2 * self.order + 1) ** (len(model.roles.instruments) + logistic) if self._fourier else 0
        if terms and not len(names) <= terms <= 10 * MAX_TERMS:
            limits = f"between {len(names)} and {10 * MAX_TERMS:,}"
            raise SimlabError(
                f"method.order={self.order} gives {terms:,} Fourier coefficients; they must be {limits}"
            )
        for name, interval in self.bounds.items():
            if name not in names:
                raise unknown("parameter", name, names, "method.bounds")
            check_interval(interval, f"method.bounds.{name}")
        if self.bounds and len(self.bounds) < len(names):
            raise SimlabError(
                f"method.bounds covers {len(self.bounds)} of {len(names)} parameters; bound all or none"
            )
        if self.criterion in ("fourier", "indicators"):
            _check_excluded(model)
        if formulas:
            formulas.require(names)
            refuse_jumps(formulas, model.locate, _WITHOUT_JUMPS)
        return Estimator(
            solve=partial(self._solve, model),
            offers=traits({_FOURIER: self._fourier}) | {*REGRESSION},
            footprint={"fourier": 2 * terms, repr(self): 8 * len(names)},
            effort=1 if exact and not logistic else 100,
            warnings=list(self._warnings(model)),
        )

    def _warnings(self, model: Model) -> Iterator[str]:
        mapped = self._fourier and self.mapping == "logistic" and not self.standardise
        for name in model.roles.instruments if mapped else ():
            marks = model.locate(name)
            if not marks.constant and (
                np.mean(np.abs(marks.rows) > 5) > 0.5 or marks.most - marks.least < 0.05
            ):
                yield (
                    f"the logistic mapping of {name}, which runs from about {marks.low:g} to {marks.high:g}, "
                    "saturates or is nearly constant, and loses its information; set method.standardise=true"
                )

    def _averages(self, batch: Batch, names: tuple[str, ...]) -> Averages:
        if not self._fourier:
            return Indicators(stacked(batch, names)) if self.criterion == "indicators" else Averages()
        if self.revealing == "logistic":
            return Instruments(
                logistic_coefficients(_mapped(batch, names, self.mapping, self.standardise), self.order)
            )
        rows = _fourier(
            batch, self.order, names, self.mapping, self.standardise, self.order * (len(names) > 1)
        )
        return Instruments(rows[:, : (2 * self.order + 1) ** len(names)])

    def _solve(self, model: Model, batch: Batch, dimension: Dimension) -> Estimate:
        residual, averages = _residual(batch, model), self._averages(batch, model.roles.instruments)
        powers = None
        if (
            residual.powers is not None
            and self._fourier
            and len(model.roles.instruments) == 1
            and self.revealing == "exp"
        ):
            averaged = _averaged(batch, self.order, model, self.mapping, self.standardise)
            powers = Powers(residual.powers, averaged[..., : 2 * self.order + 1])
        elif residual.powers is not None:
            powers = Powers(residual.powers, averages(residual.powers))
        optimal = self.criterion == "optimal_iv"
        problem = Conditional(residual.values, residual.derivative, averages, optimal, powers)
        ends = np.array([self.bounds[name] for name in model.coefficients]).T if self.bounds else None
        theta, found = self.search(batch, model, problem, None if ends is None else tuple(ends))
        problems = {"the search found no finite minimum; set method.bounds": ~found}
        if powers is None:
            problems[_UNDETERMINED] = found & ~span(problem.consistent_slopes(theta)).kept.all(-1)
        return Estimate(
            minimum=Minimum(theta, np.zeros(batch.count), found),
            linearise=problem.fit,
            problems=problems,
        )


register("conditional_moments", ConditionalMoments(), ParametricModel())
