"""Estimators of a finite parameter from a conditional moment restriction."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Annotated, Literal, Protocol

import numpy as np

from ...core.conditional import (
    Averages,
    Conditional,
    Indicators,
    Instruments,
    Powers,
    fourier_coefficients,
    logistic_coefficients,
)
from ...core.errors import SimlabError, unknown
from ...core.fields import MAX_TERMS, Array, Interval, Named, Range, Trait, traits
from ...core.linalg import combine
from ...core.optimise import Function, Minimum
from ...core.search import global_minimum
from ...core.sieves.basis import nonzero
from ...expressions import FUNCTIONS
from ...expressions.polynomial import coefficients
from ...roles import Roles
from ..batch import Batch, largest, shared, stacked
from ..composed import register
from ..design import Dimension
from ..estimate import Estimate
from ..evaluation import Evaluation
from ..formulas import Formulas
from ..keys import Part
from ..models.base import Model
from ..models.finite import ParametricModel
from ..steps import refuse_jumps
from ..targets import check_interval
from ..traits import REGRESSION
from .base import Criterion, Estimator

_FOURIER = Trait("the criterion fourier or optimal_iv")
Bounds = tuple[Array, Array] | None


@dataclass(frozen=True)
class _Residual:
    values: Function
    derivative: Function
    curvature: Function
    powers: Array | None  # its coefficients, if it is a polynomial in its one parameter


@shared
def _residual(batch: Batch, model: Model) -> _Residual:
    roles, p = model.roles, len(model.coefficients)
    if not model.formulas:
        y, x = batch.data[str(roles.outcome)], model.regressors.design.functions(batch, Dimension(1)).design()
        line, flat = np.stack([y, -x[:, 0]], 1) if p == 1 else None, np.zeros((batch.count, p, p))
        return _Residual(lambda theta: y - combine(theta, x), lambda theta: -x, lambda theta: flat, line)
    written, (output,) = Evaluation(model.formulas, batch), model.formulas.outputs
    found = _powers(model.formulas, batch.data)
    return _Residual(
        lambda theta: written.values(theta)[:, 0],
        lambda theta: written.slopes(theta)[:, :, 0],
        lambda theta: written.hessian(theta, output, written.values(theta)[:, 0]),
        np.stack([np.broadcast_to(coef, (batch.count, batch.n)) for coef in found], 1) if found else None,
    )


def _powers(formulas: Formulas, data: Mapping[str, Array]) -> tuple[Array, ...] | None:
    roles = formulas.roles
    single = len(roles.parameters) == 1 and set(roles.residual[0].calls) <= FUNCTIONS.keys()
    return (
        coefficients(roles.residual[0], roles.parameters[0], {**roles.constants, **data}) if single else None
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
    def __call__(self, batch: Batch, problem: Conditional, p: int, bounds: Bounds) -> tuple[Array, Array]:
        """The minimiser, and whether it was found."""


@dataclass(frozen=True)
class GlobalSearch:
    def __call__(self, batch: Batch, problem: Conditional, p: int, bounds: Bounds) -> tuple[Array, Array]:
        return global_minimum(problem, batch.count, p, bounds)


@dataclass(frozen=True)
class ConditionalMoments(Criterion):
    """A finite parameter from E[residual | instruments] = 0."""

    criterion: Literal["fourier", "indicators", "least_squares", "optimal_iv"] = "fourier"
    order: Annotated[int, Range(0, 400), _FOURIER] = 5
    mapping: Annotated[Literal["logistic", "none"], _FOURIER] = "logistic"
    bounds: Named[Interval] = field(default_factory=Named)
    standardise: Annotated[bool, _FOURIER] = False
    search: Part[Search] = GlobalSearch()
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
        exact = len(names) == 1
        if formulas:
            formulas.require(names)
            refuse_jumps(
                formulas, model.locate, "use sieve_quantile_iv, or two_step_gmm with derivatives=perturbation"
            )
            exact = bool(_powers(formulas, {name: np.ones(1) for name in model.roles.variables}))
        return Estimator(
            solve=partial(self._solve, model),
            offers=traits({_FOURIER: self._fourier}) | {*REGRESSION},
            footprint={"fourier": 2 * terms, repr(self): 8 * len(names)},
            effort=1 if exact and not logistic else 100,
            warnings=list(self._warnings(model)),
        )

    def _warnings(self, model: Model) -> Iterator[str]:
        if model.roles.linear and not any(model.locate(name).constant for name in model.roles.linear):
            yield f"the criterion {self.criterion} fits no intercept; add a constant regressor, or use ols or tsls"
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
        problem = Conditional(
            residual.values, residual.derivative, residual.curvature, averages, optimal, powers
        )
        ends = np.array([self.bounds[name] for name in model.coefficients]).T if self.bounds else None
        theta, found = self.search(
            batch, problem, len(model.coefficients), None if ends is None else tuple(ends)
        )
        return Estimate(
            minimum=Minimum(theta, np.zeros(batch.count), found),
            linearise=problem.fit,
            problems={"the search did not converge; set method.bounds": ~found},
        )


register("conditional_moments", ConditionalMoments(), ParametricModel())
