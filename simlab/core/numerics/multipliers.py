"""Random multipliers of mean zero and variance one, for the wild bootstrap and for uniform bands."""

from collections.abc import Iterator
from typing import Literal

import numpy as np
from numpy.random import Generator

from ...fields import Array

Law = Literal["rademacher", "mammen", "webb", "gaussian"]

_BLOCK = 1 << 16  # multipliers at one time, so that they stay in cache
_GOLDEN = (1 + np.sqrt(5)) / 2
_WEBB = np.sqrt([0.5, 1, 1.5, 0.5, 1, 1.5]) * [1, 1, 1, -1, -1, -1]


def multipliers(law: Law, rng: Generator, draws: int, units: int) -> Iterator[Array]:
    """``(draws, units)`` in blocks of rows."""
    step = max(_BLOCK // units, 16)
    for start in range(0, draws, step):
        shape = (min(step, draws - start), units)
        if law == "rademacher":
            bits = np.unpackbits(rng.integers(0, 256, (shape[0], -(-units // 8)), np.uint8), 1, units)
            yield (2 * bits.view(np.int8) - 1).astype(float)
        elif law == "mammen":
            yield _GOLDEN - np.sqrt(5) * (rng.random(shape) < _GOLDEN / np.sqrt(5))
        else:
            yield _WEBB[rng.integers(0, 6, shape)] if law == "webb" else rng.standard_normal(shape)


def all_signs(units: int) -> Array:
    """``(2^units, units)``."""
    return 1.0 - 2 * (np.arange(1 << units)[:, None] >> np.arange(units) & 1)
