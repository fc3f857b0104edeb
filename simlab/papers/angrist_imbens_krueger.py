"""The JIVE2 that fits Table I of Angrist, Imbens and Krueger (1999)."""

from dataclasses import dataclass

import numpy as np

from ..core.errors import SimlabError
from ..core.fields import Array
from ..core.instrumental import jackknifed
from ..methods.composed import register
from ..methods.criteria.many_instruments import Jackknife
from ..methods.criteria.system import Posed
from ..methods.models.finite import LinearModel


@dataclass(frozen=True)
class KeptConstant(Jackknife):
    """The constant stays its own instrument, so the estimate changes with a regressor's origin."""

    def instruments(self, posed: Posed) -> tuple[Array, Array]:
        assert posed.system.instruments is not None
        if not (names := posed.system.instruments.endogenous):
            raise SimlabError("angrist_imbens_krueger_1999 needs an endogenous regressor; use ols")
        x = np.stack([posed.batch.data[name] for name in names], 1)
        fitted, alone = jackknifed(x, posed.linear.instruments, self.rescaled)
        return np.concatenate([fitted, np.ones_like(x[:, :1])], 1), alone


register("angrist_imbens_krueger_1999", KeptConstant(rescaled=False), LinearModel())
