"""Orthogonal wavelets."""

from functools import cache

import numpy as np

from ...fields import Array, Trait
from .basis import DEGREE, SUPPORT, Basis, Sieve

_RESOLUTION = 14  # the wavelet is tabulated at multiples of 2^-14


@cache
def _mother(degree: int, derivative: int) -> tuple[Array, Array]:
    import pywt

    _, values, grid = pywt.Wavelet(f"db{degree + 1}").wavefun(level=_RESOLUTION)
    for _ in range(derivative):
        values = np.gradient(values, grid)
    return grid, values


class Daubechies(Basis):
    """Periodised Daubechies wavelets with degree + 1 vanishing moments: resolution J has 2^J terms."""

    kind = "daubechies"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return {DEGREE, SUPPORT}

    @staticmethod
    def smoothness(sieve: Sieve) -> int:
        return (sieve.degree >= 2) + (sieve.degree >= 5)

    def basis_values(self, z: Array, derivative: int) -> Array:
        grid, table = _mother(self.sieve.degree, derivative)
        values = np.zeros((len(z), self.size, z.shape[-1]))
        values[:, 0] = derivative == 0
        inside = np.where(z == 1, 1 - 2.0**-_RESOLUTION, z)  # the upper end belongs to the last piece
        for term in range(1, self.size):
            period = 2 ** (term.bit_length() - 1)
            position = (period * inside - term) % period + 2.0**-_RESOLUTION
            for wrap in range(0, int(grid[-1]) + 1, period):
                values[:, term] += np.interp(position + wrap, grid, table, right=0)
            values[:, term] *= period ** (derivative + 0.5)
        return values

    def pieces(self) -> tuple[Array, int]:
        return np.tile(np.linspace(0, 1, 32 * self.size + 1), (len(self._z), 1)), 4
