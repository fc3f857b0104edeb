"""Penalised sieve least squares and two-stage least squares."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Annotated

from ...errors import SimlabError
from ...fields import Trait, traits
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..keys import Part
from ..model.estimate import Estimate
from ..model.model import Model
from ..objectives.distance import Linear
from ..roles import Roles
from ..traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, ORDINARY, REFITS, REGRESSION
from ..variances.base import Variance
from .likelihood import MEstimation
from .parts.instruments import Instruments, InstrumentSet
from .parts.penalty import PENALISED, Penalty
from .parts.shapes import Shaping
from .parts.system import System
from .parts.weighting import Weighting

_PROFILES = Trait("linear regressors and a penalty")


def additive_roles(roles: Roles, method: str, instruments: Instruments | None) -> Roles:
    needed = ["outcome", "nonparametric", *["instruments"] * bool(instruments)]
    roles.require(method, *needed)
    return roles.only("linear", *needed)


def additive_system(
    model: Model, penalty: Penalty, instruments: Instruments | None
) -> tuple[System, set[Trait]]:
    """With what it offers."""
    found = instruments.resolve(model, model.regressors.size) if instruments else None
    return System(model, penalty, found), penalty.checked(model) | (found.offers if found else set())


@dataclass(frozen=True)
class MeanRegression(Criterion):
    """A conditional mean that is partially linear and additive."""

    penalty: Part[Penalty] = Penalty()
    weighting: Part[Weighting] = Weighting()
    shaping: Part[Shaping] = Shaping()
    profile: Annotated[bool, _PROFILES] = False
    instruments: Part[Instruments | None] = None

    def read(self, roles: Roles, method: str) -> Roles:
        return additive_roles(roles, method, self.instruments)

    def for_networks(self) -> Criterion:
        return MEstimation(self.penalty) if self == MeanRegression(self.penalty) else super().for_networks()

    def under(self, variance: Variance) -> "MeanRegression":
        return replace(self, weighting=self.weighting.under(variance))

    def checked(self, model: Model, instruments: InstrumentSet | None) -> set[Trait]:
        """What it offers, also for a written residual."""
        weighting, shaped = self.weighting.weighting, self.shaping.used
        if shaped + self.profile + (weighting == "continuous") > 1:
            raise SimlabError(
                "method.shape (or .variation), method.profile and method.weighting=continuous exclude each "
                "other; keep one"
            )
        smoother = instruments.smoother if instruments else "series"
        if smoother != "series" and weighting not in ("identity", *["optimal"] * (smoother == "none")):
            raise SimlabError(f"method.smoother={smoother} takes no method.weighting={weighting}; drop one")
        offers = {CHI_SQUARE, DISTANCE, ONE_RESIDUAL, *REGRESSION, *self.weighting.offers}
        offers |= self.penalty.checked(model) | self.shaping.checked(model)
        offers |= traits(
            {REFITS: not (shaped or self.profile), _PROFILES: PENALISED in offers and model.roles.linear}
        )
        offers |= traits(
            {ORDINARY: not (instruments or self.weighting.used or shaped or PENALISED in offers)}
        )
        offers -= self.weighting.bars
        return (offers | instruments.offers) - instruments.bars if instruments else offers

    def plan(self, model: Model) -> Estimator:
        system = additive_system(model, self.penalty, self.instruments)[0]
        return Estimator(
            solve=partial(self._solve, system),
            scores=system.scores,
            offers=self.checked(model, system.instruments),
            footprint=system.footprint,
            expected=system.expected,
            summed=system.summed and not (self.weighting.used or self.shaping.used),
            effort=self.weighting.effort,
        )

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        posed, roles = system.at(batch, dimension), system.model.roles
        if self.profile:
            posed = replace(posed, linear=replace(posed.linear, profiled=len(roles.linear)))
        criterion, minimum = self.weighting.applied(batch, posed.linear, posed.linear.minimise(), roles)
        if not self.shaping.used:
            return posed.estimate(minimum, criterion)
        assert isinstance(criterion, Linear)
        minimum = self.shaping.corners(posed.functions, batch.n).minimum(criterion, minimum)
        return posed.estimate(
            minimum, criterion, problems=self.shaping.problems(posed.functions, criterion.factor.kept)
        )


register("sieve_ls", MeanRegression())
register("sieve_iv", MeanRegression(instruments=Instruments()))
