"""Penalised sieve least squares and two-stage least squares."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated, Literal

from ...core.distance import Linear
from ...core.errors import SimlabError
from ...core.fields import Trait, traits
from ...core.monotone import monotone
from ...core.sieves.spline import Spline
from ...roles import Roles
from ..batch import Batch
from ..composed import register
from ..design import Dimension
from ..estimate import Estimate
from ..keys import Part
from ..models.base import Model
from ..traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, ORDINARY, REFITS, REGRESSION
from .base import Criterion, Estimator
from .instruments import Instruments
from .likelihood import MEstimation
from .penalty import PENALISED, Penalty
from .system import System
from .weighting import Weighting

_PROFILES = Trait("linear regressors and a penalty")


def additive_roles(roles: Roles, method: str, instruments: Instruments | None) -> Roles:
    needed = ["outcome", "nonparametric", *["instruments"] * bool(instruments)]
    roles.require(method, *needed)
    return roles.only("linear", *needed)


def additive_system(
    model: Model, penalty: Penalty, instruments: Instruments | None
) -> tuple[System, set[Trait]]:
    """With what it offers."""
    found = instruments.resolve(model, model.roles.regressors, model.regressors.size) if instruments else None
    return System(model, penalty, found), penalty.checked(model) | (found.offers if found else set())


@dataclass(frozen=True)
class MeanRegression(Criterion):
    """A conditional mean that is partially linear and additive."""

    penalty: Part[Penalty] = Penalty()
    weighting: Part[Weighting] = Weighting()
    shape: Literal["none", "increasing", "decreasing"] = "none"
    profile: Annotated[bool, _PROFILES] = False
    instruments: Part[Instruments | None] = None

    def read(self, roles: Roles, method: str) -> Roles:
        return additive_roles(roles, method, self.instruments)

    def for_networks(self) -> Criterion:
        return MEstimation(self.penalty) if self == MeanRegression(self.penalty) else super().for_networks()

    def plan(self, model: Model) -> Estimator:
        system, offers = additive_system(model, self.penalty, self.instruments)
        first, shaped = model.regressors.design.sieves[0], self.shape != "none"
        if shaped and not (issubclass(first.sieve.family, Spline) and len(first.arguments) == 1):
            raise SimlabError(
                f"method.shape={self.shape} needs a spline of one variable; set method.sieve.kind=spline"
            )
        if shaped + self.profile + (self.weighting.weighting == "continuous") > 1:
            raise SimlabError(
                "method.shape, method.profile and method.weighting=continuous exclude each other; keep one"
            )
        offered = {
            CHI_SQUARE: True,
            DISTANCE: True,
            REFITS: not (shaped or self.profile),
            ONE_RESIDUAL: not self.weighting.used,
            ORDINARY: not (self.instruments or self.weighting.used or shaped or PENALISED in offers),
            _PROFILES: PENALISED in offers and model.roles.linear,
        }
        return Estimator(
            solve=partial(self._solve, system),
            scores=system.scores,
            offers=offers | self.weighting.offers | traits(offered) | {*REGRESSION},
            footprint=system.footprint,
            effort=self.weighting.effort,
            corrections=system.corrections | self.weighting.corrections,
        )

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        posed, roles = system.at(batch, dimension), system.model.roles
        plain = replace(posed.linear, profiled=len(roles.linear)) if self.profile else posed.linear
        criterion, minimum = self.weighting.applied(
            batch, plain, plain.minimise(), roles.instruments or roles.regressors
        )
        if self.shape == "none":
            return posed.estimate(minimum, criterion)
        assert isinstance(criterion, Linear)
        sign = 1 if self.shape == "increasing" else -1
        coef, whole = monotone(criterion, len(roles.linear), posed.functions.components[0].size, sign)
        problems = {"a piece of the monotone spline has too few observations; use quantile knots": ~whole}
        return posed.estimate(replace(minimum, coef=coef), criterion, problems=problems)


register("sieve_ls", MeanRegression())
register("sieve_iv", MeanRegression(instruments=Instruments()))
