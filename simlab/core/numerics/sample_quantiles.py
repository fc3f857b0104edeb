"""Quantiles of a batch of samples."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...fields import Array


class Quantiles:
    """The quantiles of ``(R, n)`` samples, by linear interpolation between order statistics.

    Unlike `np.quantile`, it sorts once for all calls, and lets each replication have its own levels.
    """

    def __init__(self, values: Array) -> None:
        self._values = values
        self.n = values.shape[1]

    @cached_property
    def _sorted(self) -> Array:
        return np.sort(self._values)

    def __call__(
        self, levels: Array | list[float], increasing: Callable[[Array], Array] = np.asarray
    ) -> Array:
        """Return the ``(R, m)`` quantiles of an `increasing` function of the values, at common levels or their own."""
        places = np.atleast_2d(levels) * (self.n - 1)
        if not places.size:
            return places
        replications = np.arange(len(self._values))[:, None]
        below = increasing(self._sorted[replications, np.floor(places).astype(int)])
        above = increasing(self._sorted[replications, np.ceil(places).astype(int)])
        return below + places % 1 * (above - below)

    def columns(self, levels: Array | list[float]) -> Array:
        """Return the quantiles as ``(m, R, 1)``, to be unpacked into columns that broadcast against the samples."""
        return self(levels).T[..., None]
