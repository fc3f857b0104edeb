"""Daubechies' orthogonal wavelets, periodised on [0, 1].

After the constant come 2^j terms for each level j = 0, 1, 2, .... They are ``2^(j/2) psi(2^j z - s)`` for the shifts
s = 0, ..., 2^j - 1, wrapped around the unit interval. The mother wavelet psi has no formula, so it is interpolated from
PyWavelets' table.
"""

from functools import cache

import numpy as np

from ...fields import Array, Trait
from .basis import DEGREE, SUPPORT, Basis, Sieve

_TABLE_LEVEL = 14
_TABLE_STEP = 2.0**-_TABLE_LEVEL


class Daubechies(Basis):
    """Periodised Daubechies wavelets with degree + 1 vanishing moments: resolution J has 2^J terms."""

    kind = "daubechies"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE, SUPPORT}

    @staticmethod
    def smoothness(sieve: Sieve) -> int:
        if sieve.degree >= 5:
            return 2
        return 1 if sieve.degree >= 2 else 0

    def basis_values(self, z: Array, derivative: int) -> Array:
        grid, table = _mother_wavelet(self.sieve.degree, derivative)
        values = np.zeros((len(z), self.size, z.shape[-1]))
        if derivative == 0:
            values[:, 0] = 1
        z = np.where(z == 1, 1 - _TABLE_STEP, z)  # the upper end belongs to the last piece
        for term in range(1, self.size):
            period = 2 ** (term.bit_length() - 1)  # 2^j, and term = 2^j + s
            position = (period * z - term) % period + _TABLE_STEP
            for wrap in range(0, int(grid[-1]) + 1, period):
                values[:, term] += np.interp(position + wrap, grid, table, right=0)
            values[:, term] *= period ** (derivative + 0.5)
        return values

    def pieces(self) -> tuple[Array, int]:
        """The terms are rough everywhere, so a quadrature takes many short pieces."""
        return np.tile(np.linspace(0, 1, 32 * self.size + 1), (len(self._z), 1)), 4


@cache
def _mother_wavelet(degree: int, derivative: int) -> tuple[Array, Array]:
    """Return a grid over the support of psi, and psi or its derivative on that grid."""
    import pywt

    _, values, grid = pywt.Wavelet(f"db{degree + 1}").wavefun(level=_TABLE_LEVEL)
    for _ in range(derivative):
        values = np.gradient(values, grid)
    return grid, values
