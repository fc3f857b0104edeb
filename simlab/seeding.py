"""Private. Random streams: replication r's depend on the seed and r, and on nothing else."""

import threading
from typing import Annotated

import numpy as np
from numpy.random import SFC64, Generator, Philox

from .fields import Range

Seed = Annotated[int, Range(0, 2**63 - 1)]
DATA, METHOD, PILOT, FIXED = 0, 1, 2, 3

_pools = threading.local()


def generators(seed: int, stream: int, start: int, stop: int) -> list[Generator]:
    """One generator per replication, whose state is block r of the counter-based generator Philox.

    Setting a state is ten times cheaper than making a generator, so the objects are reused: they are valid
    until this thread next asks for the same `stream`.
    """
    pool: list[Generator] = vars(_pools).setdefault(str(stream), [])
    pool.extend(Generator(SFC64(0)) for _ in range(stop - start - len(pool)))
    key = np.array([seed, stream], np.uint64)
    blocks = Philox(key=key, counter=start).random_raw(4 * (stop - start)).reshape(-1, 4)
    for rng, block in zip(pool, blocks, strict=False):
        rng.bit_generator.state = {
            "bit_generator": "SFC64",
            "state": {"state": block},
            "has_uint32": 0,
            "uinteger": 0,
        }
    return pool[: stop - start]
