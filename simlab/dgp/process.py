"""A DGP, checked and ready to draw from.

`reading.read_process` makes a `Process`. The runner draws the study's samples from it, and `population` draws the
pilot and the census, whose sizes are chosen here.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field, replace
from math import ceil
from typing import Any

import numpy as np

from ..core.roles import Dependence, Roles
from ..errors import SimlabError
from ..expressions import Function
from ..fields import Array
from .draws import Shocks
from .equations import System, dependence, is_hidden
from .fitted_rows import FittedRows
from .means import NamedEstimand
from .python import PythonDraw
from .vectors import entry_names

PILOT = 1 << 16  # observations in a pilot
_PILOT_NUMBERS = 1 << 22  # a pilot with many variables has fewer observations, so as to hold about this many
_PILOT_SAMPLES = 256  # at most
_CENSUS = 64  # pilots in a census, at least
_WHOLE_SAMPLES = (
    1 << 12
)  # in the census of a DGP whose rows differ in law, as far as _MOST_OBSERVATIONS allows
_MOST_OBSERVATIONS = 1 << 26


@dataclass(frozen=True)
class Process:
    """A data generating process.

    Attributes
    ----------
    n : the sample size.
    params : the params that are numbers.
    functions : the true functions, and the other functions of scalars.
    draw : its equations, or the user's Python function.
    burn_in : the periods that are drawn before the sample, and dropped.
    roles : what a method sees of a sample.
    coefficients : the true linear coefficients and parameters.
    config : all of the above in one canonical form, from which `read_process` builds it again.
    matrices : the matrices of a Python function whose columns have roles.
    estimands : the true values that it names, each for the target of that name.
    fitted_rows : those that it draws, if it is the world of a fit.
    """

    n: int
    params: Mapping[str, float]
    functions: Mapping[str, Function]
    draw: System | PythonDraw
    burn_in: int
    roles: Roles
    coefficients: Mapping[str, float]
    config: Mapping[str, Any]
    matrices: Collection[str] = ()
    estimands: Mapping[str, NamedEstimand] = field(default_factory=dict)
    fitted_rows: FittedRows | None = None

    def sample(self, shocks: Shocks, n: int | None = None) -> dict[str, Array]:
        """Return every variable, ``(R, n)``, for the replications of the `shocks`.

        A Python function's variables may have further axes. `n` is the DGP's own unless it is given.
        """
        n = n or self.n
        if isinstance(self.draw, System):
            return self.draw.sample(shocks, n, self.burn_in)
        sample = self.draw(shocks.rngs, n)
        for name in self.matrices:
            columns = np.ascontiguousarray(np.moveaxis(sample[name], 2, 0))
            sample.update(zip(entry_names(name, len(columns)), columns, strict=True))
        return sample

    # What its equations show. Of a Python function, nothing can be told.

    @property
    def recursive(self) -> bool:
        """Whether it has lags."""
        return isinstance(self.draw, System) and self.draw.recursive

    def dependence(self, variables: Iterable[str]) -> Dependence:
        """Return how the rows of these variables depend on each other. A sample holds each grouping named there."""
        if isinstance(self.draw, System) and self.fitted_rows and self.fitted_rows.block:
            return replace(dependence(self.draw.equations, variables), serial=True)
        if isinstance(self.draw, System):
            return dependence(self.draw.equations, variables)
        return Dependence()

    def variable(self, text: str) -> str | None:
        """Return the variable whose whole equation is `text`, such as ``h(x)``, if there is one."""
        if isinstance(self.draw, System):
            for equation in self.draw.equations:
                if equation.expression.text == text and not is_hidden(equation.names[0]):
                    return equation.names[0]
        return None

    # What tells it from other DGPs

    @property
    def identity(self) -> dict[str, Any]:
        """The config, in which a data file counts by its content and not by its name."""
        identity = dict(self.config)
        resample = self.config.get("resample")
        if resample:
            variables = list(resample["columns"])
            identity["resample"] = [variables, resample.get("replace", True), resample["content"]]
            identity["resample"] += [resample[key] for key in ("fit", "block") if key in resample]
        return identity

    @property
    def shocks(self) -> list[Any] | None:
        """A key that is equal for DGPs which take the same standard draws from a seed, or None if that is unknown.

        The runner draws the `Shocks` of such DGPs once for all of them.
        """
        if not isinstance(self.draw, System) or self.draw.shock_pattern is None:
            return None
        return [self.draw.shock_pattern, *map(self.identity.get, ("n", "burn_in", "resample", "fixed"))]

    # The sizes of its pilot and its census

    def pilot_shape(self) -> tuple[int, int]:
        """Return the length and the number of the samples that make a pilot.

        With an index, groups or fixed draws, only whole samples have the law of the study's. If rows are plainly
        independent or stationary any length serves, and a fixed one lets a sweep over n share its pilot.
        """
        if self._is_positional:
            length = self.n
        elif self.recursive or not isinstance(self.draw, System):
            length = min(self.n, PILOT)
        else:
            length = 1024
        observations = min(max(_PILOT_NUMBERS // self.draw.width, PILOT // 8), PILOT)
        return length, min(ceil(observations / length), _PILOT_SAMPLES)

    def census_size(self) -> int:
        """Return the number of pilots over which a true value is averaged.

        Rows that share a draw tell less than independent ones, so a DGP with groups gets more.
        """
        length, samples = self.pilot_shape()
        if length * _CENSUS > _MOST_OBSERVATIONS:
            raise SimlabError(
                f"dgp.n={self.n:,} is too large to find a true average or quantile with an index, groups or "
                f"fixed draws; the limit is {_MOST_OBSERVATIONS // _CENSUS:,}"
            )
        observations = _CENSUS * min(PILOT, _PILOT_SAMPLES * length)
        if self._is_positional:
            observations = max(observations, min(_WHOLE_SAMPLES * length, _MOST_OBSERVATIONS))
        return max(_CENSUS, observations // (length * samples))

    @property
    def _is_positional(self) -> bool:
        draws_clusters = self.fitted_rows is not None and self.fitted_rows.starts is not None
        return draws_clusters or (isinstance(self.draw, System) and self.draw.positional)
