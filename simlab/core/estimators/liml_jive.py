"""Limited-information maximum likelihood and jackknife IV for a linear model.

Linear IV estimators with less bias than two-stage least squares when the instruments are many.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

import numpy as np

from ...fields import Array, NonNegative
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..keys import Fixed
from ..method import DIAGNOSTIC
from ..model.estimate import Estimate
from ..model.model import LinearModel, Model
from ..numerics.clusters import inflation
from ..numerics.fit import Fit, Problems
from ..numerics.gauss_newton import Minimum
from ..numerics.linalg import Span, combine, cross, gram, identity, product, project, solve, span, transpose
from ..objectives.distance import Linear
from ..roles import Roles
from ..traits import REGRESSION
from .linear import linear_roles, linear_system
from .parts.system import BatchSystem, System


@dataclass(frozen=True, eq=False, kw_only=True)
class KClassFit(Fit):
    """Its sandwich has the bread ``inv(X'(I - kappa M)X)``, and the scores of two-stage least squares."""

    inverse: Array  # (R, k, k): that bread

    def unit_covariance(self, gradient: Array, loadings: Array) -> Array:
        return cross(product(gradient, self.inverse), gradient)

    @property
    def hat_root(self) -> Array:
        assert self.projected_regressors is not None
        return self.instruments.expand(span(self.projected_regressors).basis)


def liml(two_stage: Linear, regressors: Span, fuller: float) -> tuple[KClassFit, Array]:
    """The fit and its kappa, less Fuller's ``fuller / (n - number of instruments)``.

    ``1 - 1 / kappa`` is the least squared canonical correlation of the instruments with the outcome and the
    regressors. The work starts from the two-stage residuals, so that the outcome's origin costs no digits.
    """
    instruments, start = two_stage.instruments, two_stage.minimise().coef
    residuals, slopes = two_stage.residuals(start), instruments.coordinates(regressors.rows)
    whole = span(np.concatenate([regressors.rows, residuals[:, None]], 1))
    squares = np.nan_to_num(gram(instruments.coordinates(whole.basis)))
    least = np.maximum(np.linalg.eigvalsh(squares)[:, 0], 0)
    kappa = 1 / (1 - least) - fuller / (residuals.shape[-1] - instruments.rank)
    share, eye = 1 - 1 / kappa, identity(*start.shape)
    inner = solve(squares[:, :-1, :-1] - share[:, None, None] * eye, regressors.transform)
    inverse = product(transpose(regressors.transform), inner) / kappa[:, None, None]
    moments = project(slopes, instruments.coordinates(residuals))
    moments = kappa[:, None] * (moments - share[:, None] * project(regressors.rows, residuals))
    move = project(inverse, moments)
    residuals, bread = residuals - combine(move, regressors.rows), product(inverse, slopes)
    return KClassFit(
        start + move, bread, instruments, residuals, projected_regressors=slopes, inverse=inverse
    ), kappa


def k_class_instruments(x: Array, instruments: Span, kappa: Array) -> Array:
    """``(I - kappa M) X``, for which plain IV gives the k-class estimate."""
    return x - kappa[:, None, None] * (x - instruments.fitted(x))


def jackknifed(x: Array, instruments: Span, rescaled: bool) -> tuple[Array, Array]:
    """Each row's fitted regressors without its own share, and whether any row has a leverage of one.

    If `rescaled`, they are the predictions from the other rows: JIVE1 of Angrist, Imbens and Krueger (1999).
    """
    leverage = (instruments.basis**2).sum(1, keepdims=True)
    fitted, gains = instruments.fitted(x) - leverage * x, inflation(leverage, 1)
    return fitted * gains if rescaled else fitted, gains.min((1, 2)) == 0


def _plain_iv(posed: BatchSystem, instruments: Array) -> tuple[Fit, Problems]:
    """With one instrument for each regressor."""
    linear = Linear(instruments=span(instruments), x=posed.linear.x, y=posed.linear.y)
    cause = "the constructed instruments are unrelated to a regressor; use stronger instruments"
    return linear.linearised(linear.minimise().coef), {cause: linear.factor.rank < posed.regressors.rank}


def _estimate(posed: BatchSystem, fit: Fit, problems: Problems) -> Estimate:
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

    def instruments(self, posed: BatchSystem) -> tuple[Array, Array]:
        return jackknifed(posed.regressors.rows, posed.linear.instruments, self.rescaled)


register("liml", Liml(), LinearModel())
register("jive1", Jackknife(rescaled=True), LinearModel())
register("jive2", Jackknife(rescaled=False), LinearModel())
