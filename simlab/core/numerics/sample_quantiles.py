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
        return _interpolated(self._sorted, places, increasing)

    def of_distances(self, centre: Array, levels: Array) -> Array:
        """Return quantiles of the distances from an ``(R, 1)`` centre, at ``(R, 1)`` levels or one for all.

        The t largest distances lie among the t least and the t greatest values, so a high level sorts only those.
        """
        places = levels * (self.n - 1)
        tail = self.n - int(places.min())
        outer = self._sorted
        if 2 * tail < self.n:
            outer = np.hstack([outer[:, :tail], outer[:, -tail:]])
        return _interpolated(np.sort(np.abs(outer - centre)), places - (self.n - outer.shape[1]))

    def columns(self, levels: Array | list[float]) -> Array:
        """Return the quantiles as ``(m, R, 1)``, to be unpacked into columns that broadcast against the samples."""
        return self(levels).T[..., None]


def _interpolated(ordered: Array, places: Array, increasing: Callable[[Array], Array] = np.asarray) -> Array:
    """Return a function of each replication's `ordered` values, at positions that need not be whole numbers."""
    replications = np.arange(len(ordered))[:, None]
    below = increasing(ordered[replications, np.floor(places).astype(int)])
    above = increasing(ordered[replications, np.ceil(places).astype(int)])
    return below + places % 1 * (above - below)
