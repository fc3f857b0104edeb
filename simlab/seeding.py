"""Private. Random streams: the numbers of replication r depend on the seed and r, and on nothing else.

Each replication has an SFC64 generator to itself. Its state is the four words that the counter-based generator
Philox gives from counter r, under the key (seed, stream). Any replication can therefore be drawn without those
before it, in any batch and on any worker.
"""

import threading
from collections import defaultdict
from typing import Annotated

import numpy as np
from numpy.random import SFC64, Generator, Philox

from .fields import Range

Seed = Annotated[int, Range(0, 2**63 - 1)]

# The streams, which are independent of one another
DATA = 0  # the samples
METHOD = 1  # a method's draws, such as a bootstrap's
PILOT = 2  # the large samples that stand for the population
FIXED = 3  # variables that are the same in every replication


class _Pools(threading.local):
    """One thread's generators, by stream."""

    def __init__(self) -> None:
        self.by_stream: dict[int, list[Generator]] = defaultdict(list)


_pools = _Pools()


def generators(seed: int, stream: int, start: int, stop: int) -> list[Generator]:
    """Return a generator for each of the replications `start` to `stop` - 1, at the beginning of its stream.

    Setting a state is ten times cheaper than making a generator, so the objects are reused: they are valid
    until this thread next asks for the same `stream`.
    """
    count = stop - start
    pool = _pools.by_stream[stream]
    while len(pool) < count:
        pool.append(Generator(SFC64(0)))
    rngs = pool[:count]
    philox = Philox(key=np.array([seed, stream], np.uint64), counter=start)
    states = philox.random_raw(4 * count).reshape(count, 4)
    for rng, state in zip(rngs, states, strict=True):
        rng.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": state},
            "has_uint32": 0,
            "uinteger": 0,
        }
    return rngs
