"""Trigonometric, cosine and sine series.

All three pick their terms from the same waves. Only the first cosine and sine are computed directly, and the higher
frequencies follow by the formulas for a sum of angles.
"""

import numpy as np

from ...fields import Array
from .basis import Basis
from .term_kernels import harmonics


class Trigonometric(Basis):
    """1, cos(2 pi z), sin(2 pi z), cos(4 pi z), ...: for periodic functions."""

    kind = "trig"
    step = 2

    def basis_values(self, z: Array, derivative: int) -> Array:
        return _waves(z, 2 * np.pi, self.size // 2, derivative)[:, : self.size]


class Cosine(Basis):
    """1, cos(pi z), cos(2 pi z), ...: for functions that need not be periodic."""

    kind = "cosine"

    def basis_values(self, z: Array, derivative: int) -> Array:
        waves = _waves(z, np.pi, self.size - 1, derivative)
        return np.concatenate([waves[:, :1], waves[:, 1::2]], 1)


class Sine(Basis):
    """1, sin(pi z), sin(2 pi z), ...: for functions that are equal at both ends."""

    kind = "sine"

    def basis_values(self, z: Array, derivative: int) -> Array:
        return _waves(z, np.pi, self.size - 1, derivative)[:, ::2].copy()


def _waves(z: Array, frequency: float, pairs: int, derivative: int) -> Array:
    """Return 1, then cos(j frequency z) and sin(j frequency z) for j = 1, ..., pairs; or their derivatives."""
    angle = frequency * z
    values = harmonics(np.stack([np.cos(angle), np.sin(angle)], 1), pairs)
    frequencies = frequency * np.arange(1, pairs + 1)[:, None]
    cosines, sines = np.s_[:, 1::2], np.s_[:, 2::2]
    for _ in range(derivative):
        values[:, 0] = 0
        values[cosines], values[sines] = -frequencies * values[sines], frequencies * values[cosines]
    return values
