"""Multinomial weights."""

import numpy as np

from ..fields import Array
from . import kernel

_ONE, _THREE, _ELEVEN, _LEFT, _RIGHT = map(np.uint64, (1, 3, 11, 24, 40))


@kernel(2, "int", "int")
def multinomial(states: Array, draws: int, n: int) -> tuple[Array, Array]:
    """``bincount(floor(n * rng.random(n)))`` for each generator and draw, ``(R, draws, n)``, and the states after.

    `states` holds the bits of each SFC64 generator. Stepping it here halves the time that NumPy's calls take.
    """
    after = states.copy()
    words, weights = after.view(np.uint64), np.empty((len(states), draws, n))
    counts, scale = np.zeros(n, np.int32), n * 2.0**-53
    for r in range(len(words)):
        a, b, c, counter = words[r, 0], words[r, 1], words[r, 2], words[r, 3]
        for draw in range(draws):
            for _ in range(n):
                bits = a + b + counter
                a, b, c = b ^ (b >> _ELEVEN), c + (c << _THREE), ((c << _LEFT) | (c >> _RIGHT)) + bits
                counter += _ONE
                counts[np.uint64(np.int64(np.int64(bits >> _ELEVEN) * scale))] += 1
            row = weights[r, draw]
            for t in range(n):
                row[t], counts[t] = counts[t], 0
        words[r, 0], words[r, 1], words[r, 2], words[r, 3] = a, b, c, counter
    return weights, after
