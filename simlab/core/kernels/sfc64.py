"""NumPy's SFC64 generator, for kernels that step it themselves."""

import numpy as np

from . import helper

_ONE, _THREE, _ELEVEN, _TWELVE, _LEFT, _RIGHT = map(np.uint64, (1, 3, 11, 12, 24, 40))
_UNIT = np.float64(1).view(np.uint64)

State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]


@helper
def next_bits(state: State) -> tuple[np.uint64, State]:
    a, b, c, counter = state
    bits = a + b + counter
    a, b, c = b ^ (b >> _ELEVEN), c + (c << _THREE), ((c << _LEFT) | (c >> _RIGHT)) + bits
    return bits, (a, b, c, counter + _ONE)


@helper
def uniform(bits: np.uint64) -> float:
    """As `Generator.random`, by the floats' own bits: most processors convert long integers only one at a time."""
    above_one, last = np.uint64(_UNIT | bits >> _TWELVE), bits >> _ELEVEN & _ONE
    return above_one.view(np.float64) - np.uint64(_UNIT - last).view(np.float64)


@helper
def next_uniform(state: State) -> tuple[float, State]:
    bits, state = next_bits(state)
    return uniform(bits), state
