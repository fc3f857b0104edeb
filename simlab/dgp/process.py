"""A DGP, checked and ready to draw from."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.errors import SimlabError, shorten
from ..core.fields import Array
from ..expressions import FUNCTIONS, Function
from ..roles import Roles
from .draws import SHAPED, Shocks
from .equations import Equation, simulate


@dataclass(frozen=True)
class Process:
    n: int
    params: Mapping[str, float]
    functions: Mapping[str, Function]
    draw: Sequence[Equation] | Callable[..., Any]  # or a Python function of (rng, n, **params)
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
        """Every variable, ``(R, n)``."""
        n = n or self.n
        if callable(self.draw):
            samples = [_checked(self.draw(rng, n, **self.params), n) for rng in shocks.rngs]
            return {name: np.array([sample[name] for sample in samples]) for name in samples[0]}
        with np.errstate(all="ignore"):
            constants, functions = {"n": self.n, **self.params}, {**FUNCTIONS, **self.functions}
            variables = simulate(self.draw, constants, functions, shocks, self.burn_in + n)
        return {name: values[:, self.burn_in :] for name, values in variables.items()}


def _checked(sample: Any, n: int) -> dict[str, Array]:
    if not hasattr(sample, "keys"):
        raise SimlabError(f"dgp.draw returned {shorten(sample)}; return a dict or DataFrame of variables")
    variables = {str(name): np.asarray(sample[name], float) for name in sample}
    for name, values in variables.items():
        if values.shape != (n,):
            raise SimlabError(f"dgp.draw returned {name} with shape {values.shape}; return n={n} values")
    return variables
