"""Ordinary and two-stage least squares for a linear model."""

from dataclasses import dataclass, replace
from functools import partial

from ...errors import SimlabError
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import CONSTANT, Candidates, Dimension
from ..keys import Fixed
from ..model.estimate import Estimate
from ..model.model import LinearModel, Model, linear_terms
from ..roles import Roles
from ..traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, ORDINARY, OVERIDENTIFIED, REFITS, REGRESSION
from .parts.instruments import InstrumentSet
from .parts.system import System


def linear_roles(roles: Roles, method: str, instrumented: bool) -> Roles:
    needed = ["outcome", "linear", *["instruments"] * instrumented]
    roles.require(method, *needed)
    return roles.only(*needed)


def linear_system(model: Model) -> System:
    """The intercept, or a constant regressor, is its own instrument."""
    roles = model.roles
    if not roles.instruments:
        return System(model)
    constants = [name for name in roles.linear if model.locate(name).constant]
    names = tuple(dict.fromkeys([*constants, *roles.instruments]))
    if len(names) < len(roles.linear):
        raise SimlabError(
            f"roles: {len(names)} instrument(s) cannot identify {len(roles.linear)} linear regressors; add "
            "instruments, and list each exogenous regressor among them"
        )
    design = linear_terms(names, model.locate, model.intercept)[0]
    design.check(1, model.n, "instruments")
    included = replace(
        design, linear=tuple(x for x in design.linear if x.source in (*roles.linear, CONSTANT.source))
    )
    endogenous = tuple(name for name in roles.linear if name not in names)
    return System(model, instruments=InstrumentSet(model, Candidates(design), included, endogenous))


@dataclass(frozen=True)
class LinearRegression(Criterion):
    instrumented: Fixed[bool]

    def read(self, roles: Roles, method: str) -> Roles:
        return linear_roles(roles, method, self.instrumented)

    def plan(self, model: Model) -> Estimator:
        system = linear_system(model)
        spare = system.instruments is not None and system.instruments.candidates.size > model.regressors.size
        offers = (REFITS, CHI_SQUARE, ONE_RESIDUAL, DISTANCE, *REGRESSION, *[OVERIDENTIFIED] * spare)
        offers += (ORDINARY,) * (not self.instrumented)
        return Estimator(solve=partial(_solve, system), offers=offers, footprint=system.footprint)


def _solve(system: System, batch: Batch, dimension: Dimension) -> Estimate:
    posed = system.at(batch, dimension)
    return posed.estimate(posed.linear.minimise(), posed.linear)


register("ols", LinearRegression(instrumented=False), LinearModel())
register("tsls", LinearRegression(instrumented=True), LinearModel())
