"""Trigonometric, cosine and sine series."""

from dataclasses import dataclass

import numpy as np

from ...fields import Array
from ..numerics.linalg import Span, span
from .basis import Basis
from .term_kernels import harmonic_cross, harmonic_product, harmonics


def _first_pair(angle: Array) -> Array:
    """The cosine and the sine: ``(R, m) -> (R, 2, m)``."""
    return np.stack([np.cos(angle), np.sin(angle)], 1)


def _waves(z: Array, frequency: float, pairs: int, derivative: int) -> Array:
    """1, then cos(j frequency z) and sin(j frequency z) for j = 1..pairs, or their derivatives."""
    values = harmonics(_first_pair(frequency * z), pairs)
    speed = frequency * np.arange(1, pairs + 1)[:, None]
    for _ in range(derivative):
        values[:, 0], values[:, 1::2], values[:, 2::2] = 0, -speed * values[:, 2::2], speed * values[:, 1::2]
    return values


@dataclass(frozen=True)
class _HarmonicSpan(Span):
    """Its products make each sample's terms anew, which is quicker than fetching them."""

    first: Array  # (R, 2, n): the first cosine and sine
    counts: Array  # (R,): the terms in use

    def leading(self, k: int, counts: Array | None = None) -> Span:
        plain = super().leading(k, counts)
        counts = np.minimum(self.counts, k if counts is None else counts)
        return _HarmonicSpan(plain.rows, plain.transform, self.first, counts)

    def products(self, y: Array) -> Array:
        if y.ndim == 2:
            return self.products(y[:, None])[:, 0]
        return harmonic_cross(y, self.first, self.rows.shape[1], self.counts)

    def combined(self, c: Array) -> Array:
        if c.ndim == 2:
            return self.combined(c[:, None])[:, 0]
        return harmonic_product(c, self.first, self.counts)


class Trigonometric(Basis):
    """1, cos(2 pi z), sin(2 pi z), cos(4 pi z), ...: for periodic functions."""

    kind = "trig"
    step = 2

    def basis_values(self, z: Array, derivative: int) -> Array:
        return _waves(z, 2 * np.pi, self.size // 2, derivative)[:, : self.size]

    def span(self) -> Span:
        first = _first_pair(2 * np.pi * self._z)
        plain = span(harmonics(first, self.size // 2)[:, : self.size])
        return _HarmonicSpan(plain.rows, plain.transform, first, np.full(len(first), self.size))


class Cosine(Basis):
    """1, cos(pi z), cos(2 pi z), ...: for functions that need not be periodic."""

    kind = "cosine"

    def basis_values(self, z: Array, derivative: int) -> Array:
        return _waves(z, np.pi, self.size - 1, derivative)[:, np.r_[0, 1 : 2 * self.size - 1 : 2]]


class Sine(Basis):
    """1, sin(pi z), sin(2 pi z), ...: for functions that are equal at both ends."""

    kind = "sine"

    def basis_values(self, z: Array, derivative: int) -> Array:
        return _waves(z, np.pi, self.size - 1, derivative)[:, np.r_[0 : 2 * self.size : 2]]
