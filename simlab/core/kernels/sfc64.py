"""NumPy's SFC64 generator, for kernels that step it themselves."""

import numpy as np

from . import helper

_ONE, _THREE, _ELEVEN, _LEFT, _RIGHT = map(np.uint64, (1, 3, 11, 24, 40))

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@helper
def next_bits(state: State) -> tuple[np.uint64, State]:
    a, b, c, counter = state
    bits = a + b + counter
    a, b, c = b ^ (b >> _ELEVEN), c + (c << _THREE), ((c << _LEFT) | (c >> _RIGHT)) + bits
    return bits, (a, b, c, counter + _ONE)


@helper
def uniform(bits: np.uint64) -> float:
    """As `Generator.random`."""
    return np.int64(bits >> _ELEVEN) * 2.0**-53


@helper
def next_uniform(state: State) -> tuple[float, State]:
    bits, state = next_bits(state)
    return uniform(bits), state
