"""Trigonometric, cosine and sine series."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..fields import Array
from ..kernels.waves import first_waves, wave_cross, wave_product, wave_transform, waves
from ..linalg import Span
from .basis import Basis


def _waves(z: Array, frequency: float, pairs: int, derivative: int) -> Array:
    """1, then cos(j frequency z) and sin(j frequency z) for j = 1..pairs, or their derivatives."""
    values = waves(first_waves(frequency * z), pairs)
    speed = frequency * np.arange(1, pairs + 1)[:, None]
    for _ in range(derivative):
        values[:, 0], values[:, 1::2], values[:, 2::2] = 0, -speed * values[:, 2::2], speed * values[:, 1::2]
    return values


@dataclass(frozen=True)
class _Remade:
    """`Unstored` terms, of which each replication may use only its own count."""

    first: Array
    size: int
    sample: Callable[[], Array]
    counts: Array | None = None

    def whole(self) -> Array:
        return self.sample()[:, : self.size]

    def leading(self, k: int, counts: Array | None) -> "_Remade":
        return _Remade(self.first, k, self.sample, counts)

    @property
    def _counts(self) -> Array:
        return np.full(len(self.first), self.size if self.counts is None else self.counts, float)

    def cross(self, y: Array) -> Array:
        return wave_cross(y, self.first, self.size, self._counts)

    def product(self, c: Array) -> Array:
        return wave_product(c, self.first, self._counts)


class Trigonometric(Basis):
    """1, cos(2 pi z), sin(2 pi z), cos(4 pi z), ...: for periodic functions."""

    kind = "trig"
    step = 2

    def terms(self, z: Array, derivative: int) -> Array:
        return _waves(z, 2 * np.pi, self.size // 2, derivative)[:, : self.size]

    def span(self) -> Span:
        first = first_waves(2 * np.pi * self._z)
        return Span(_Remade(first, self.size, self.sample), wave_transform(first, self.size))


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
