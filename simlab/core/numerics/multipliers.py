"""Random multipliers of mean zero and variance one, for the wild bootstrap and for uniform bands.

rademacher
    -1 and 1, equally likely.
mammen
    The two values (1 - sqrt 5) / 2 and (1 + sqrt 5) / 2, with a third moment of one.
webb
    Plus or minus the roots of 1/2, 1 and 3/2, all equally likely. Few clusters then give more distinct draws.
gaussian
    Standard normal.
"""

from collections.abc import Iterator
from math import ceil
from typing import Literal

import numpy as np
from numpy.random import Generator

from ...fields import Array

Law = Literal["rademacher", "mammen", "webb", "gaussian"]

_BLOCK = 1 << 16  # multipliers at one time, so that they stay in the processor's cache
_GOLDEN_RATIO = (1 + np.sqrt(5)) / 2
_WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1]


def multipliers(law: Law, rng: Generator, draws: int, units: int) -> Iterator[Array]:
    """Yield a ``(draws, units)`` matrix of multipliers, in blocks of rows. A unit is a row or a cluster of the data."""
    block = max(_BLOCK // units, 16)
    for start in range(0, draws, block):
        yield _draw(law, rng, min(block, draws - start), units)


def _draw(law: Law, rng: Generator, draws: int, units: int) -> Array:
    if law == "rademacher":  # each random byte gives eight signs
        random_bytes = rng.integers(0, 256, (draws, ceil(units / 8)), np.uint8)
        bits = np.unpackbits(random_bytes, axis=1, count=units)
        return (2 * bits.view(np.int8) - 1).astype(float)
    if law == "mammen":
        is_low = rng.random((draws, units)) < _GOLDEN_RATIO / np.sqrt(5)
        return _GOLDEN_RATIO - np.sqrt(5) * is_low
    if law == "webb":
        return _WEBB[rng.integers(0, 6, (draws, units))]
    return rng.standard_normal((draws, units))


def all_signs(units: int) -> Array:
    """Return every vector of Rademacher multipliers, ``(2^units, units)``."""
    bits = (np.arange(2**units)[:, None] >> np.arange(units)) & 1
    return 1.0 - 2 * bits
