"""Jackknife IV (``jive1`` and ``jive2``), which is less biased than ``tsls`` under many instruments.

The model, X and Z are those of linear.py. Two-stage least squares is biased because a row's fitted regressors hold
a share h_i of its own regressors, and so of its own error. Here h_i is the diagonal of P = QQ'. The jackknife takes
that share out::

    jive1:  W_i = ((PX)_i - h_i X_i) / (1 - h_i),    which is X_i as the other rows predict it
    jive2:  W_i =  (PX)_i - h_i X_i

The estimate is ``b = (W'X)^-1 W'y``, and its standard errors are those of IV with the instruments W. They do not
allow for many or weak instruments.

References
----------
Angrist, Imbens and Krueger (1999).
"""

from dataclasses import dataclass
from functools import partial

from ...fields import Array
from ..batch import Batch
from ..composed import Criterion, Estimator, register
from ..design import Dimension
from ..keys import Fixed
from ..model.estimate import Estimate
from ..model.model import LinearModel, Model
from ..numerics.clusters import inflation
from ..numerics.linalg import Span
from ..roles import Roles
from ..tests.weak_instruments import LINEAR_IV
from ..traits import REGRESSION, WEIGHS
from .linear import linear_roles, linear_system
from .parts.system import BatchSystem, System

_FITTED_ALONE = (
    "an instrument fits one row alone, which the others cannot predict; drop the row or the instrument"
)


@dataclass(frozen=True)
class Jackknife(Criterion):
    """``jive1`` if its instruments are `rescaled` by 1 / (1 - h_i), and else ``jive2``. It has no keys."""

    rescaled: Fixed[bool]

    def read(self, roles: Roles, method: str) -> Roles:
        return linear_roles(roles, method, instrumented=True)

    def plan(self, model: Model) -> Estimator:
        system = linear_system(model)
        offers = {
            *REGRESSION,
            LINEAR_IV,
            WEIGHS,
        }  # a swept row would still hold its own error, through its effect
        return Estimator(solve=partial(self._solve, system), offers=offers, footprint=system.footprint)

    def _solve(self, system: System, batch: Batch, dimension: Dimension) -> Estimate:
        batch_system = system.at(batch, dimension)
        instruments, fitted_alone = self.instruments(batch_system)
        return batch_system.just_identified(instruments, {_FITTED_ALONE: fitted_alone & self.rescaled})

    def instruments(self, batch_system: BatchSystem) -> tuple[Array, Array]:
        """Return what `jackknifed` does, for all of the regressors. A variant may leave some as they are."""
        return jackknifed(batch_system.regressors.rows, batch_system.linear.instruments, self.rescaled)


def jackknifed(regressors: Array, instruments: Span, rescaled: bool) -> tuple[Array, Array]:
    """Return the instruments W, ``(R, k, n)``, and whether a sample has a row with h_i = 1, ``(R,)``."""
    leverage = (instruments.basis**2).sum(1, keepdims=True)
    factors = inflation(leverage, 1)  # 1 / (1 - h_i), or zero where h_i = 1
    constructed = instruments.fitted(regressors) - leverage * regressors
    if rescaled:
        constructed = constructed * factors
    return constructed, factors.min((1, 2)) == 0


register("jive1", Jackknife(rescaled=True), LinearModel())
register("jive2", Jackknife(rescaled=False), LinearModel())
