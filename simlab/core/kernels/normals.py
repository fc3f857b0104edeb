"""NumPy's stream of normal draws, to the bit, in about half its time or less: here the sign takes no branch."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.random import SFC64, Generator

from ..fields import Array
from . import kernel
from .sfc64 import next_bits, next_uniform

_ONE, _EIGHT, _NINE = map(np.uint64, (1, 8, 9))
_LAYER, _PLACE = np.uint64(255), np.uint64(2**52 - 1)
_LEAST_EACH, _LEAST = 400, 1 << 15  # draws that repay moving a generator's state, and loading the kernel


@kernel(2, "int", 2, "float", "float")
def _ziggurat(states: Array, size: int, layers: Array, edge: float, inverse: float) -> tuple[Array, Array]:
    """Marsaglia and Tsang's method. `layers` holds each one's inner limit, width and height."""
    after, out = states.copy(), np.empty((len(states), size))
    words, limits, widths, heights = (
        after.view(np.uint64),
        layers[0].copy(),
        layers[1].copy(),
        layers[2].copy(),
    )
    for r in range(len(words)):
        state, t = (words[r, 0], words[r, 1], words[r, 2], words[r, 3]), 0
        while t < size:
            bits, state = next_bits(state)
            layer, place = bits & _LAYER, np.int64((bits >> _NINE) & _PLACE)
            x = np.float64(place) * widths[layer]
            out[r, np.uint64(t)] = -x if (bits >> _EIGHT) & _ONE else x
            if place < limits[layer]:
                t += 1
            elif layer:
                u, state = next_uniform(state)
                t += (heights[layer - _ONE] - heights[layer]) * u + heights[layer] < np.exp(-0.5 * x * x)
            else:
                x = y = 0.0
                while not y + y > x * x:
                    u, state = next_uniform(state)
                    v, state = next_uniform(state)
                    x, y = abs(inverse * np.log1p(-u)), -np.log1p(-v)  # abs keeps the sum below unfused
                out[r, t] = -(edge + x) if (place >> 8) & 1 else edge + x
                t += 1
        words[r, 0], words[r, 1], words[r, 2], words[r, 3] = state
    return out, after


def _drawn(rngs: Sequence[Generator], size: int, tables: tuple[Array, float, float]) -> Array:
    states = [rng.bit_generator.state for rng in rngs]
    values, after = _ziggurat(np.array([x["state"]["state"] for x in states]).view(float), size, *tables)
    for rng, state, words in zip(rngs, states, after.view(np.uint64), strict=True):
        rng.bit_generator.state = {**state, "state": {"state": words}}
    return values


@cache
def _tables() -> tuple[Array, float, float] | None:
    """Numba's copy of NumPy's, or None if either has changed."""
    try:
        from numba.np.random import _constants as known

        layers = np.array([known.ki_double, known.wi_double, known.fi_double], float)
        tables = layers, float(known.ziggurat_nor_r), float(known.ziggurat_nor_inv_r)
    except (ImportError, AttributeError):
        return None
    ours, theirs = Generator(SFC64(0)), Generator(SFC64(0))
    return (
        tables
        if np.array_equal(_drawn([ours], 1 << 16, tables)[0], theirs.standard_normal(1 << 16))
        else None
    )


def normals(rngs: Sequence[Generator], size: int) -> Array | None:
    """``(R, size)``: each SFC64 generator's next `standard_normal` draws. None if NumPy should make them."""
    tables = _tables() if size >= _LEAST_EACH and size * len(rngs) >= _LEAST else None
    return _drawn(rngs, size, tables) if tables else None
