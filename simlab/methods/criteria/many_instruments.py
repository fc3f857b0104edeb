"""Limited-information maximum likelihood and jackknife IV for a linear model."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ...core.distance import Linear
from ...core.fields import Array, NonNegative
from ...core.fit import Fit, Problems
from ...core.instrumental import jackknifed, k_class_instruments, liml
from ...core.linalg import span
from ...core.optimise import Minimum
from ...roles import Roles
from ..base import DIAGNOSTIC
from ..batch import Batch
from ..composed import register
from ..design import Dimension
from ..estimate import Estimate
from ..keys import Fixed
from ..models.base import Model
from ..models.finite import LinearModel
from ..traits import REGRESSION
from .base import Criterion, Estimator
from .linear import linear_roles, linear_system
from .system import Posed, System


def _plain_iv(posed: Posed, instruments: Array) -> tuple[Fit, Problems]:
    """With one instrument for each regressor."""
    linear = Linear(instruments=span(instruments), x=posed.linear.x, y=posed.linear.y)
    cause = "the constructed instruments are unrelated to a regressor; use stronger instruments"
    return linear.linearised(linear.minimise().coef), {cause: linear.factor.rank < posed.regressors.rank}


def _estimate(posed: Posed, fit: Fit, problems: Problems) -> Estimate:
    minimum = Minimum(fit.coef, np.zeros(len(fit.coef)), np.ones(len(fit.coef), bool))
    return posed.estimate(minimum, linearise=lambda coef: fit, problems=problems)


@dataclass(frozen=True)
class Liml(Criterion):
    fuller: NonNegative = 0.0
    errors: Literal["k_class", "iv"] = "k_class"

    def read(self, roles: Roles, method: str) -> Roles:
        return linear_roles(roles, method, instrumented=True)

    def plan(self, model: Model) -> Estimator:
        system = linear_system(model)
        return Estimator(solve=partial(self._solve, system), offers=REGRESSION, footprint=system.footprint)

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        assert system.instruments is not None
        posed, problems = system.at(batch, dimension), Problems()
        fit: Fit
        fit, kappa = liml(posed.linear, posed.regressors, self.fuller)
        if self.errors == "iv":
            instruments = k_class_instruments(posed.regressors.rows, posed.linear.instruments, kappa)
            fit, problems = _plain_iv(posed, instruments)
        found = _estimate(posed, fit, problems)
        columns = {f"{name}/{DIAGNOSTIC}kappa": kappa for name in system.instruments.endogenous}
        return replace(
            found, columns=found.columns | columns, facts=lambda: found.facts() | {"kappa": float(kappa[0])}
        )


@dataclass(frozen=True)
class Jackknife(Criterion):
    rescaled: Fixed[bool]

    def read(self, roles: Roles, method: str) -> Roles:
        return linear_roles(roles, method, instrumented=True)

    def plan(self, model: Model) -> Estimator:
        system = linear_system(model)
        return Estimator(solve=partial(self._solve, system), offers=REGRESSION, footprint=system.footprint)

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        posed = system.at(batch, dimension)
        instruments, alone = self.instruments(posed)
        fit, problems = _plain_iv(posed, instruments)
        cause = "an instrument fits one row alone, which the others cannot predict; drop the row or the instrument"
        return _estimate(posed, fit, {cause: alone & self.rescaled} | problems)

    def instruments(self, posed: Posed) -> tuple[Array, Array]:
        return jackknifed(posed.regressors.rows, posed.linear.instruments, self.rescaled)


register("liml", Liml(), LinearModel())
register("jive1", Jackknife(rescaled=True), LinearModel())
register("jive2", Jackknife(rescaled=False), LinearModel())
