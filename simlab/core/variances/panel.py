"""The kernel variance within the units of a panel, which are independent of each other.

The role `cluster` names the units, and `time` orders their rows. With S_it the influence of unit i in the t-th period
in which it is observed, and a kernel k::

    V = sum over i, s and t of k(|s - t| / B) S_is S_it'

So the periods on either side of a gap are neighbours, as in a single series, and as in pyfixest and linearmodels. Rows
of one unit and one period are added up. Like the kernel variance, it demeans the influence, has no correction for
degrees of freedom, and gives a normal t ratio. With B = 1, Bartlett's kernel gives HC0, and a large B gives CR0.

Andrews' bandwidth takes the first autocorrelation within the units, pooled over them, and all their periods as n.
"""

from dataclasses import dataclass

import numpy as np
import scipy

from ...fields import Array
from ..batch import Batch, shared
from ..method import Facts
from ..numerics.lag_windows import LAG_WINDOWS
from ..numerics.linalg import cross, transpose
from ..roles import Roles
from ..traits import WITHIN_UNITS
from .base import Covariance, Influence
from .cluster import clusters_of
from .kernel import Kernel


class PanelKernel(Kernel):
    """What `kernel` becomes under the roles `cluster` and `time`."""

    offers = (WITHIN_UNITS,)

    def __call__(self, influence: Influence) -> Covariance:
        panel = _panel(influence.batch, influence.roles.cluster, influence.roles.time)
        count, p, n = influence.values.shape
        centred = influence.values - influence.values.mean(-1, keepdims=True)
        sums = clusters_of(influence.batch, influence.roles.cluster, influence.roles.time).sums(
            centred.reshape(influence.batch.count, -1, n)
        )
        series = np.pad(sums, [(0, 0), (0, 0), (0, n - sums.shape[-1])]).reshape(len(sums), -1, p, n)
        smoothed = self._smoothed(series, panel, self._bandwidths(series, panel))
        matrix = cross(series.reshape(count, p, n), smoothed.reshape(count, p, n))
        return Covariance((matrix + transpose(matrix)) / 2)

    def _bandwidths(self, series: Array, panel: "_Panel") -> Array:
        """Return B for the p series at each of m points of a curve: ``(R, m, p, n) -> (R, m)``."""
        if self.bandwidth != "andrews":
            return np.full(series.shape[:2], float(self.bandwidth))
        lagged = np.vecdot(series[..., 1:] * panel.follows[:, None, None], series[..., :-1])
        rho = lagged / np.vecdot(series, series)
        return LAG_WINDOWS[self.kind].plug_in_bandwidth(rho, 1 - rho**2, panel.periods[:, None])

    def _smoothed(self, series: Array, panel: "_Panel", bandwidths: Array) -> Array:
        """Return the sum over s of ``k(|s - t| / B) S_is`` for each i and t, in the shape of the series.

        It is a convolution, which Fourier transforms do for all units of one length at once.
        """
        smoothed = np.zeros(series.shape)
        for replications, cells in panel.by_length:
            length = cells.shape[1]
            lags = length - np.abs(np.arange(2 * length) - length)  # around a circle
            response = scipy.fft.rfft(LAG_WINDOWS[self.kind].weights(lags / bandwidths[..., None])).real
            place = replications[:, None], slice(None), slice(None), cells
            spectra = scipy.fft.rfft(series[place], 2 * length, axis=1)  # (units, frequencies, m, p)
            spectra *= transpose(response)[replications, ..., None]
            smoothed[place] = scipy.fft.irfft(spectra, axis=1)[:, :length]
        return smoothed

    def facts(self, batch: Batch, roles: Roles) -> Facts:
        return {"units": int(clusters_of(batch, roles.cluster).counts[0])}


@dataclass(frozen=True)
class _Panel:
    """The cells of each sample: one for each period of each unit, in the order of the units and then of time."""

    periods: Array  # (R,): the number of cells
    follows: Array  # (R, n - 1): whether the next cell is of the same unit
    by_length: list[tuple[Array, Array]]  # for the c units of T periods: their (c,) samples and (c, T) cells


@shared
def _panel(batch: Batch, unit: str | None, time: str | None) -> _Panel:
    cells = clusters_of(batch, unit, time)
    unit_of_cell = np.full((batch.count, batch.n), -1)
    np.put_along_axis(unit_of_cell, cells.codes, clusters_of(batch, unit).codes, -1)
    follows = np.diff(unit_of_cell) == 0

    is_cell = unit_of_cell >= 0
    replications, firsts = np.nonzero(is_cell & np.pad(~follows, [(0, 0), (1, 0)], constant_values=True))
    _, lasts = np.nonzero(is_cell & np.pad(~follows, [(0, 0), (0, 1)], constant_values=True))
    lengths = lasts - firsts + 1
    by_length = [
        (replications[lengths == length], firsts[lengths == length, None] + np.arange(length))
        for length in np.unique(lengths)
    ]
    return _Panel(cells.counts, follows, by_length)
