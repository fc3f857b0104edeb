"""The JIVE2 that fits Table I of Angrist, Imbens and Krueger (1999)."""

from dataclasses import dataclass

import numpy as np

from ..core.composed import register
from ..core.estimators.liml_jive import Jackknife, jackknifed
from ..core.estimators.parts.system import BatchSystem
from ..core.model.model import LinearModel
from ..errors import SimlabError
from ..fields import Array


@dataclass(frozen=True)
class KeptConstant(Jackknife):
    """The constant stays its own instrument, so the estimate changes with a regressor's origin."""

    def instruments(self, posed: BatchSystem) -> tuple[Array, Array]:
        assert posed.system.instruments is not None
        if not (names := posed.system.instruments.endogenous):
            raise SimlabError("angrist_imbens_krueger_1999 needs an endogenous regressor; use ols")
        x = np.stack([posed.batch.data[name] for name in names], 1)
        fitted, alone = jackknifed(x, posed.linear.instruments, self.rescaled)
        return np.concatenate([fitted, np.ones_like(x[:, :1])], 1), alone


register("angrist_imbens_krueger_1999", KeptConstant(rescaled=False), LinearModel())
