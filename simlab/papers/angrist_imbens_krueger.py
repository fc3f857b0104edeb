"""The JIVE2 that fits Table I of Angrist, Imbens and Krueger (1999).

simlab's `jive2` leaves each row out of its own first stage for every regressor, the constant included. The printed
numbers fit a version that does so only for the endogenous regressors, and keeps the constant as its own
instrument. That estimate changes with a regressor's origin, so it is no default.
"""

from dataclasses import dataclass

import numpy as np

from ..core.composed import register
from ..core.estimators.jive import Jackknife, jackknifed
from ..core.estimators.parts.system import BatchSystem
from ..core.model.model import LinearModel
from ..errors import SimlabError
from ..fields import Array


@dataclass(frozen=True)
class KeptConstant(Jackknife):
    """JIVE with jackknifed endogenous regressors and a plain constant as its instruments."""

    def instruments(self, batch_system: BatchSystem) -> tuple[Array, Array]:
        """Return the instruments, ``(R, k, n)``, and whether any row of each sample has a leverage of one."""
        assert batch_system.system.instruments is not None
        names = batch_system.system.instruments.endogenous
        if not names:
            raise SimlabError("angrist_imbens_krueger_1999 needs an endogenous regressor; use ols")
        endogenous = np.stack([batch_system.batch.data[name] for name in names], 1)
        fitted, has_unit_leverage = jackknifed(endogenous, batch_system.linear.instruments, self.rescaled)
        constant = np.ones_like(endogenous[:, :1])
        return np.concatenate([fitted, constant], 1), has_unit_leverage


register("angrist_imbens_krueger_1999", KeptConstant(rescaled=False), LinearModel())
