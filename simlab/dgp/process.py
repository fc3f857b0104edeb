"""A DGP, checked and ready to draw from."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..core.roles import Dependence, Roles
from ..errors import SimlabError
from ..expressions import Function
from ..fields import Array
from .dependence import dependence
from .draws import Shocks
from .python import PythonDraw
from .scope import entry_names
from .system import System

PILOT = 1 << 16  # observations
_PILOT_NUMBERS = 1 << 22  # which gives a DGP with many variables fewer observations
_CENSUS = 64  # pilots
_WHOLE_SAMPLES, _MOST_OBSERVATIONS = 1 << 12, 1 << 26  # in the census of a DGP whose rows differ in law


@dataclass(frozen=True)
class Process:
    n: int
    params: Mapping[str, float]  # those that are numbers
    functions: Mapping[str, Function]
    draw: System | PythonDraw
    burn_in: int
    roles: Roles
    coefficients: Mapping[str, float]  # the true linear coefficients and parameters
    config: Mapping[str, Any]  # all of the above in one canonical form, which builds it again
    matrices: Collection[str] = ()  # those of a Python function whose columns have roles

    @property
    def recursive(self) -> bool:
        return not callable(self.draw) and self.draw.recursive

    @property
    def identity(self) -> dict[str, Any]:
        """The config, in which a data file counts by its content alone."""
        rows = self.config.get("resample")
        kept = rows and {"resample": [list(rows["columns"]), rows.get("replace", True), rows["content"]]}
        return {**self.config, **(kept or {})}

    @property
    def shocks(self) -> list[Any] | None:
        """Equal for DGPs that take the same standard draws from a seed; None if that cannot be told."""
        if callable(self.draw) or self.draw.drawing is None:
            return None
        return [self.draw.drawing, *map(self.identity.get, ("n", "burn_in", "resample", "fixed"))]

    def dependence(self, variables: Iterable[str]) -> Dependence:
        """How the rows of these variables depend on each other. A sample holds each grouping that it names."""
        return Dependence() if callable(self.draw) else dependence(self.draw.equations, variables)

    def pilot_shape(self) -> tuple[int, int]:
        """The length and the count of the samples that make a pilot.

        With an index, groups or fixed draws, only whole samples have the law of the study's.
        """
        draw = self.draw
        if callable(draw):
            length = min(self.n, PILOT)
        else:
            length = self.n if draw.positional else min(self.n, PILOT) if draw.recursive else 1024
        size = min(max(_PILOT_NUMBERS // draw.width, PILOT // 8), PILOT)
        return length, min(-(-size // length), 256)

    def census_size(self) -> int:
        """The pilots over which a true value is averaged. Rows that share a draw tell less, so they get more."""
        positional = not callable(self.draw) and self.draw.positional
        length, count = self.pilot_shape()
        if length * _CENSUS > _MOST_OBSERVATIONS:
            raise SimlabError(
                f"dgp.n={self.n:,} is too large to find a true average or quantile with an index, groups or "
                f"fixed draws; the limit is {_MOST_OBSERVATIONS // _CENSUS:,}"
            )
        wanted = min(_WHOLE_SAMPLES * length, _MOST_OBSERVATIONS) * positional
        return max(_CENSUS, max(wanted, _CENSUS * min(PILOT, 256 * length)) // (length * count))

    def variable(self, text: str) -> str | None:
        """The variable whose whole equation is `text`, if there is one."""
        equations = () if callable(self.draw) else self.draw.equations
        return next(
            (x.names[0] for x in equations if x.expression.text == text and x.names[0][0] != "#"), None
        )

    def sample(self, shocks: Shocks, n: int | None = None) -> dict[str, Array]:
        """Every variable, ``(R, n)``; a Python function's may have further axes."""
        n = n or self.n
        if not callable(self.draw):
            return self.draw.sample(shocks, n, self.burn_in)
        sample = self.draw(shocks.rngs, n)
        for name in self.matrices:
            columns = np.ascontiguousarray(np.moveaxis(sample[name], 2, 0))
            sample |= zip(entry_names(name, len(columns)), columns, strict=True)
        return sample
