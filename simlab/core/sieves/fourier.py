"""Trigonometric, cosine and sine series."""

import numpy as np

from ..fields import Array
from ..kernels.recurrences import harmonic_gram, harmonics
from .basis import Basis


def _waves(z: Array, frequency: float, pairs: int, derivative: int) -> Array:
    """1, then cos(j frequency z) and sin(j frequency z) for j = 1..pairs, or their derivatives."""
    values = harmonics(frequency * z, pairs)
    speed = frequency * np.arange(1, pairs + 1)[:, None]
    for _ in range(derivative):
        values[:, 0], values[:, 1::2], values[:, 2::2] = 0, -speed * values[:, 2::2], speed * values[:, 1::2]
    return values


class Trigonometric(Basis):
    """1, cos(2 pi z), sin(2 pi z), cos(4 pi z), ...: for periodic functions."""

    kind = "trig"
    step = 2

    def terms(self, z: Array, derivative: int) -> Array:
        return _waves(z, 2 * np.pi, self.size // 2, derivative)[:, : self.size]

    def gram(self, terms: Array) -> Array:
        return harmonic_gram(terms)


class Cosine(Basis):
    """1, cos(pi z), cos(2 pi z), ...: for functions that need not be periodic."""

    kind = "cosine"

    def terms(self, z: Array, derivative: int) -> Array:
        return _waves(z, np.pi, self.size - 1, derivative)[:, np.r_[0, 1 : 2 * self.size - 1 : 2]]


class Sine(Basis):
    """1, sin(pi z), sin(2 pi z), ...: for functions that are equal at both ends."""

    kind = "sine"

    def terms(self, z: Array, derivative: int) -> Array:
        return _waves(z, np.pi, self.size - 1, derivative)[:, np.r_[0 : 2 * self.size : 2]]
