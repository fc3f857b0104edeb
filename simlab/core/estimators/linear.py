"""Ordinary least squares (``ols``) and two-stage least squares (``tsls``) in the linear model y = Xb + u.

X holds the role `linear` and an intercept. Z holds the role `instruments` and the intercept, or is X in ``ols``.
With an orthonormal basis Q of Z, and the projected regressors D = Q'X::

    b = A Q'y,        where the bread is  A = (D'D)^-1 D'.

The influence of observation i on g'b is ``(Q A'g)_i e_i``, for the residuals e = y - Xb.

This is sieve_regression.py without a sieve or a penalty, and the same code computes it: `System.at` in
parts/system.py builds the matrices, and `Linear` in ../objectives/distance.py solves. liml.py and jive.py start
from the roles and the system that are set up here.

Under the roles `weights` and `absorb`, y, X and Z are first transformed, as ../within.py says. The effects then hold
the intercept.
"""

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
from ..tests.weak_instruments import LINEAR_IV
from ..traits import CHI_SQUARE, DISTANCE, ONE_RESIDUAL, ORDINARY, OVERIDENTIFIED, REFITS, REGRESSION
from .parts.instruments import InstrumentSet
from .parts.system import System


@dataclass(frozen=True)
class LinearRegression(Criterion):
    """Two-stage least squares if `instrumented`, and else ordinary least squares. It has no keys."""

    instrumented: Fixed[bool]

    def read(self, roles: Roles, method: str) -> Roles:
        return linear_roles(roles, method, self.instrumented)

    def plan(self, model: Model) -> Estimator:
        system = linear_system(model)
        offers = {REFITS, CHI_SQUARE, ONE_RESIDUAL, DISTANCE, *REGRESSION, *system.offers}
        offers.add(LINEAR_IV if self.instrumented else ORDINARY)
        if system.instruments and system.instruments.candidates.size > model.regressors.size:
            offers.add(OVERIDENTIFIED)
        return Estimator(solve=partial(self._solve, system), offers=offers, footprint=system.footprint)

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        batch_system = system.at(batch, dimension)
        criterion = batch_system.linear
        return batch_system.estimate(criterion.minimise(), criterion)


def linear_roles(roles: Roles, method: str, instrumented: bool) -> Roles:
    """Return the roles that a linear model reads, and refuse the `method` if one is missing."""
    needed = ["outcome", "linear"]
    if instrumented:
        needed.append("instruments")
    roles.require(method, *needed)
    return roles.only(*needed)


def linear_system(model: Model) -> System:
    """Return the system of a linear model, whose instruments enter as they are and through no sieve.

    The intercept, or a constant regressor, is its own instrument.
    """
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
    design, _ = linear_terms(names, model.locate, model.intercept)
    design.check(1, model.n, "instruments")
    regressors = (*roles.linear, CONSTANT.source)
    exogenous = tuple(column for column in design.linear if column.source in regressors)
    instruments = InstrumentSet(
        model,
        candidates=Candidates(design),
        included=replace(design, linear=exogenous),
        endogenous=tuple(name for name in roles.linear if name not in names),
    )
    return System(model, instruments=instruments)


register("ols", LinearRegression(instrumented=False), LinearModel())
register("tsls", LinearRegression(instrumented=True), LinearModel())
