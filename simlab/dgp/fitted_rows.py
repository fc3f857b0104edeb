"""The rows of a world like a fit's data, which the key ``resample.fit`` gives to a DGP.

`realdata/world/` makes them. Each row holds the fit's variables but its outcome, and the row's own `error`. The
DGP's equation puts the outcome together again. A sample draws with replacement, in one of three ways.

=================  =================================================================================================
Independent rows   One row at a time
Clusters           Whole clusters, until there are n rows; the last may be cut short. Each copy is a new cluster
A time series      Blocks of adjacent rows, which wrap around at the end (Politis and Romano's circular bootstrap)
=================  =================================================================================================

A row keeps its weight, its time and its absorbed labels. But each copy of a cluster gets new labels for the absorbed
sets that are nested in the clusters, as a new state has new counties.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from math import ceil

import numpy as np

from ..core.method import Plan
from ..core.roles import Landmarks
from ..errors import SimlabError
from ..expressions import Function
from ..fields import Array

_FEWEST_BLOCKS = 4


@dataclass(frozen=True, eq=False)
class FittedRows:
    """The rows of a fit, with what the fit has found out about them.

    Attributes
    ----------
    names, values : the variables, and their ``(variables, rows)`` values.
    file, content : the data file as a store may name it, and the digest of the fit's sample.
    vectors : the variables that a name such as regressors stands for.
    functions : the fitted functions, under the names by which the DGP calls them.
    landmarks : those of the fit, so that default points and grids are its own.
    error : the name of the error, unless the model is written.
    effects : the name of the sum of a row's absorbed effects, if there are any.
    quantile : the error's quantile that is zero given the instruments, or None if its mean is.
    smoothing : the spread of a normal draw that is added to the error.
    starts : with clusters, the first row of each and then the number of rows.
    nested : the variables that label clusters, or groups within them. Their values count from 0 in each cluster.
    block : in a time series, the length of a block.
    """

    names: tuple[str, ...] = field(repr=False)
    values: Array = field(repr=False)
    file: str
    content: str
    vectors: Mapping[str, tuple[str, ...]] = field(default_factory=dict, repr=False)
    functions: Mapping[str, Function] = field(default_factory=dict, repr=False)
    landmarks: Mapping[str, Landmarks] = field(default_factory=dict, repr=False)
    error: str | None = None
    effects: str | None = None
    quantile: float | None = None
    smoothing: float = 0.0
    starts: Array | None = field(default=None, repr=False)
    nested: tuple[str, ...] = ()
    block: int | None = None

    def with_block(self, block: int | None) -> "FittedRows":
        """Return the rows with any `block` that the user has given. Without one, refuse too persistent a series."""
        n = self.values.shape[1]
        if block:
            if not self.block:
                raise SimlabError("dgp.resample.block is for the fit of a time series; leave it out")
            return replace(self, block=block)
        if self.block and _FEWEST_BLOCKS * self.block > n:
            raise SimlabError(
                f"the errors are so persistent that it would take blocks of {self.block:,} of the {n:,} rows to keep "
                f"that; write a DGP with ar1(), or accept a kinder world with dgp.resample.block={n // _FEWEST_BLOCKS}"
            )
        return self

    def drawn(self, uniform: Array, normal: Array | None) -> tuple[Array, ...]:
        """Return each variable, ``(R, length)``, from uniform shocks of that shape, and normal ones for smoothing."""
        if self.starts is None:
            variables = self._at(self._blocks(uniform), 0)
        else:
            variables = self._at(*self._clusters(uniform, self.starts))
        if self.error and normal is not None:
            variables[self.error] += self.smoothing * normal
        return tuple(variables.values())

    def _at(self, rows: Array, copies: Array | int) -> dict[str, Array]:
        """Return the variables at ``(R, length)`` rows, with labels that tell the `copies` of clusters apart."""
        variables = dict(zip(self.names, np.take(self.values, rows, 1), strict=True))
        for name in self.nested:
            variables[name] += copies * (self.values[self.names.index(name)].max() + 1)
        return variables

    def _blocks(self, uniform: Array) -> Array:
        """Return the rows of some blocks. Independent rows are blocks of one."""
        count, length = uniform.shape
        size, total = self.block or 1, self.values.shape[1]
        firsts = (uniform[:, : ceil(length / size), None] * total).astype(np.intp)
        return ((firsts + np.arange(size)) % total).reshape(count, -1)[:, :length]

    def _clusters(self, uniform: Array, starts: Array) -> tuple[Array, Array]:
        """Return the rows of some clusters, and for each row, the number of the draw that it belongs to."""
        length = uniform.shape[1]
        sizes = np.diff(starts)
        picks = (uniform[:, : ceil(length / sizes.min())] * len(sizes)).astype(np.intp)
        ends = np.cumsum(sizes[picks], -1)
        places = np.arange(length)
        copies = np.array([np.searchsorted(of_sample, places, "right") for of_sample in ends])
        rows_left = np.take_along_axis(ends, copies, -1) - places
        return starts[np.take_along_axis(picks, copies, -1) + 1] - rows_left, copies

    @property
    def population(self) -> dict[str, Array]:
        """All rows as one sample, over which an average is exact."""
        rows = np.arange(self.values.shape[1])[None]
        return self._at(rows, 0 if self.starts is None else np.searchsorted(self.starts, rows, "right"))

    def has_fits_errors(self, plan: Plan, errors: Array, pilot: Mapping[str, Array]) -> bool:
        """Tell whether a DGP's `errors` on the pilot are a multiple of the fit's, less any effects that a plan absorbs.

        They are unless the equations were edited. The stated values are then the true mean or quantile of the fit.
        """
        if self.error is None:
            return False
        if self.effects and plan.roles.absorb:
            errors = errors - pilot[self.effects]
        own = pilot[self.error].ravel()
        errors = errors.ravel()
        multiple = errors @ own / (own @ own)
        return bool(multiple >= 0 and np.abs(errors - multiple * own).max() <= 1e-6 * np.abs(errors).max())
