"""A DGP, checked and ready to draw from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.fields import Array
from ..expressions import FUNCTIONS, Function
from ..roles import Roles
from .draws import SHAPED, Shocks
from .equations import Equation, simulate
from .python import PythonDraw


@dataclass(frozen=True)
class Process:
    n: int
    params: Mapping[str, float]  # those that are numbers
    functions: Mapping[str, Function]
    draw: Sequence[Equation] | PythonDraw
    burn_in: int
    roles: Roles
    coefficients: Mapping[str, float]  # the true linear coefficients and parameters
    config: Mapping[str, Any]  # all of the above in one canonical form, which builds it again

    @property
    def recursive(self) -> bool:
        return not callable(self.draw) and any(equation.expression.lags for equation in self.draw)

    @property
    def standard(self) -> bool:
        """Whether the shocks are the same at all values of the params."""
        return not callable(self.draw) and not any(
            name in SHAPED for x in self.draw for name in x.expression.calls
        )

    def variable(self, text: str) -> str | None:
        """The variable whose whole equation is `text`, if there is one."""
        equations = () if callable(self.draw) else self.draw
        return next((x.names[0] for x in equations if x.expression.text == text), None)

    def sample(self, shocks: Shocks, n: int | None = None) -> dict[str, Array]:
        """Every variable, ``(R, n)``; a Python function's may have further axes."""
        n = n or self.n
        if callable(self.draw):
            return self.draw(shocks.rngs, n)
        with np.errstate(all="ignore"):
            constants, functions = {"n": self.n, **self.params}, {**FUNCTIONS, **self.functions}
            variables = simulate(self.draw, constants, functions, shocks, self.burn_in + n)
        return {name: values[:, self.burn_in :] for name, values in variables.items()}
