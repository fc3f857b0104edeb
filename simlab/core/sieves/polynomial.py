"""Polynomial sieves: on an interval, on the real line and on the half line.

Raw powers are nearly dependent. So every kind here is computed from the recurrence of some orthonormal polynomials::

    scale[j] p[j] = (z - shift[j-1]) p[j-1] - scale[j-1] p[j-2],        p[0] = 1.

The kinds differ in `shift` and `scale`, and the last two also multiply by a weight that dies away in the tails.
"""

from math import comb

import numpy as np

from ...fields import Array, Trait
from .basis import Basis, Sieve, nonzero
from .term_kernels import orthonormal_polynomials


def polynomials(z: Array, shift: Array, scale: Array, dim: int, derivative: int) -> Array:
    """Return the first `dim` polynomials of the recurrence, or a derivative: ``(R, m) -> (R, dim, m)``.

    Differentiating the recurrence d times adds d times the derivative of order d - 1 of ``p[j-1]`` to its right side.
    """
    lower_order = polynomials(z, shift, scale, dim, derivative - 1) if derivative else None
    inverse_scale = 1 / np.where(scale == 0, np.inf, scale)
    p = np.empty((len(z), dim, z.shape[-1]))
    p[:, 0] = derivative == 0
    for j in range(1, dim):
        right_side = (z - shift[:, j - 1, None]) * p[:, j - 1]
        if j > 1:
            right_side -= scale[:, j - 1, None] * p[:, j - 2]
        if lower_order is not None:
            right_side += derivative * lower_order[:, j - 1]
        np.multiply(right_side, inverse_scale[:, j, None], out=p[:, j])
    return p


class Polynomial(Basis):
    """Polynomials of degree below dim, orthonormal in each sample."""

    kind = "poly"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return set()

    def adapt(self, z: Array) -> None:
        self._sample, shift, scale = orthonormal_polynomials(z, self.size)
        self.recurrence = shift, scale

    def basis_values(self, z: Array, derivative: int) -> Array:
        shift, scale = self.recurrence
        return polynomials(z, shift, scale, self.size, derivative)

    def pieces(self) -> tuple[Array, int]:
        no_breaks, _ = super().pieces()
        return no_breaks, self.size


class Power(Polynomial):
    """Power series: the same space as poly, and computed as stably."""

    kind = "power"


class Legendre(Polynomial):
    """Legendre polynomials on the support: the same space as poly."""

    kind = "legendre"

    def adapt(self, z: Array) -> None:
        j = np.arange(self.size)
        scale = j / (2 * np.sqrt(np.abs(4 * j * j - 1)))
        self.recurrence = np.full((len(z), self.size), 0.5), np.tile(scale, (len(z), 1))


class _Weighted(Basis):
    """A constant, then orthonormal polynomials times the square root of their weight."""

    def shift_and_scale(self, j: Array) -> tuple[Array, Array]:
        """Return the recurrence's coefficients at the degrees j."""
        raise NotImplementedError

    def root_weight(self, z: Array) -> tuple[Array, Array, Array]:
        """Return the square root of the weight, and its first two derivatives."""
        raise NotImplementedError

    def basis_values(self, z: Array, derivative: int) -> Array:
        shift, scale = self.shift_and_scale(np.arange(float(self.size)))
        shift, scale = np.tile(shift, (len(z), 1)), np.tile(scale, (len(z), 1))
        root_weight = self.root_weight(z)
        values = np.zeros((len(z), self.size, z.shape[-1]))
        if derivative == 0:
            values[:, 0] = 1
        for order in range(derivative + 1):  # Leibniz's rule for the derivative of a product
            unweighted = polynomials(z, shift, scale, self.size, order)[:, :-1]
            values[:, 1:] += unweighted * (comb(derivative, order) * root_weight[derivative - order])[:, None]
        return values

    def pieces(self) -> tuple[Array, int]:
        no_breaks, _ = super().pieces()
        return no_breaks, 8 * self.size + 64


class Hermite(_Weighted):
    """A constant and Hermite polynomials times exp(-z^2/2), with z standardised."""

    kind = "hermite"

    @staticmethod
    def offers(sieve: Sieve) -> set[Trait]:
        return set()

    def location_and_scale(self, x: Array) -> tuple[Array, Array]:
        return x.mean(-1, keepdims=True), nonzero(x.std(-1, keepdims=True))

    def shift_and_scale(self, j: Array) -> tuple[Array, Array]:
        return np.zeros_like(j), np.sqrt(j / 2)

    def root_weight(self, z: Array) -> tuple[Array, Array, Array]:
        root = np.exp(-z * z / 2)
        return root, -z * root, (z * z - 1) * root


class Laguerre(_Weighted):
    """A constant and Laguerre polynomials times exp(-z/2), with z starting at 0 and of mean 1."""

    kind = "laguerre"

    def location_and_scale(self, x: Array) -> tuple[Array, Array]:
        low, _ = super().location_and_scale(x)
        return low, nonzero(x.mean(-1, keepdims=True) - low)

    def shift_and_scale(self, j: Array) -> tuple[Array, Array]:
        return 2 * j + 1, j

    def root_weight(self, z: Array) -> tuple[Array, Array, Array]:
        root = np.exp(-z / 2)
        return root, -root / 2, root / 4
