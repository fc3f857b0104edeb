"""Trigonometric, cosine and sine series.

All three pick their terms from the same waves. Only the first cosine and sine are computed directly, and the higher
frequencies follow by the formulas for a sum of angles.

A rule that chooses among trigonometric sieves starts from dozens of terms. `HarmonicSpan` spares it from storing them.
"""

from functools import cached_property

import numpy as np

from ...fields import Array
from ..numerics.linalg import Span, gram, transform_of_grams
from ..numerics.trigonometry import cos_and_sin
from .basis import Basis
from .term_kernels import harmonic_cross, harmonic_product, harmonics


class Trigonometric(Basis):
    """1, cos(2 pi z), sin(2 pi z), cos(4 pi z), ...: for periodic functions."""

    kind = "trig"
    step = 2

    def basis_values(self, z: Array, derivative: int) -> Array:
        return _waves(z, 2 * np.pi, self.size // 2, derivative)[:, : self.size]

    def unstored_span(self) -> Span:
        first = np.stack(cos_and_sin(2 * np.pi * self._z), 1)
        grams = _harmonic_gram(first, self.size)
        transform = transform_of_grams(grams, lambda replications: _terms(first[replications], self.size))
        return HarmonicSpan(first, transform, np.full(len(first), self.size))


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
    values = harmonics(np.stack(cos_and_sin(frequency * z), 1), pairs)
    frequencies = frequency * np.arange(1, pairs + 1)[:, None]
    cosines, sines = np.s_[:, 1::2], np.s_[:, 2::2]
    for _ in range(derivative):
        values[:, 0] = 0
        values[cosines], values[sines] = -frequencies * values[sines], frequencies * values[cosines]
    return values


class HarmonicSpan(Span):
    """The span of 1, cos a, sin a, cos 2a, ... Its products make the terms anew, which is quicker than fetching them.

    Attributes
    ----------
    first : cos a and sin a, ``(R, 2, n)``.
    counts : the number of terms in use, ``(R,)``. The products with later ones are zero.
    """

    first: Array
    counts: Array

    def __init__(self, first: Array, transform: Array, counts: Array) -> None:
        vars(self).update(first=first, transform=transform, counts=counts)  # as a Span is frozen

    @cached_property
    def rows(self) -> Array:
        return _terms(self.first, self.transform.shape[1])

    def products(self, y: Array) -> Array:
        if y.ndim == 2:
            return self.products(y[:, None])[:, 0]
        return harmonic_cross(y, self.first, self.transform.shape[1], self.counts)

    def combined(self, coef: Array) -> Array:
        if coef.ndim == 2:
            return self.combined(coef[:, None])[:, 0]
        return harmonic_product(coef, self.first, self.counts)

    def leading(self, k: int, counts: Array | None = None) -> Span:
        counts = np.minimum(self.counts, k if counts is None else counts)
        in_use = np.arange(k) < counts[:, None]
        return HarmonicSpan(self.first, self.transform[:, :k, :k] * in_use[..., None], counts)


def _terms(first: Array, k: int) -> Array:
    """Return the first k of 1, cos a, sin a, cos 2a, ...: ``(R, 2, n) -> (R, k, n)``."""
    return harmonics(first, k // 2)[:, :k]


def _harmonic_gram(first: Array, k: int) -> Array:
    """Return the Gram matrices of those terms in n k steps, and not n k^2.

    Each term is cos(f a - q pi / 2), for a frequency f and q = 0 or 1. The product of two is the mean of two such
    waves, at the sum and at the difference of their f and q. So the sums of 2k waves give every entry.
    """
    count, _, n = first.shape
    waves = 4 * (k // 2) + 1
    sums = harmonic_cross(np.ones((count, 1, n)), first, waves, np.full(count, waves))[:, 0]
    cos = np.hstack([sums[:, :1], sums[:, 1::2]])
    sin = np.hstack([np.zeros((count, 1)), sums[:, 2::2]])
    half_sums = np.stack([cos, sin, -cos, -sin], -1).reshape(count, -1) / 2  # that of (f, q) is at 4 f + q

    terms = np.arange(k)
    f = (terms + 1) // 2
    q = np.where((terms > 0) & (terms % 2 == 0), 1, 0)
    sign = np.where(f[:, None] >= f, 1, -1)
    at_sum = 4 * (f[:, None] + f) + q[:, None] + q
    at_difference = 4 * sign * (f[:, None] - f) + sign * (q[:, None] - q) % 4
    grams = half_sums.take(at_sum, axis=1) + half_sums.take(at_difference, axis=1)

    is_short = (
        20 * grams.diagonal(axis1=1, axis2=2) < n
    )  # for such a term the two waves cancel, and digits are lost
    if is_short.any():
        grams = np.where(is_short[:, None] | is_short[..., None], gram(_terms(first, k)), grams)
    return grams
