"""The bootstrap's multinomial weights, ``bincount(floor(n * rng.random(n)), minlength=n)``.

Drawing them is most of a score bootstrap's work, and through NumPy's calls that test takes twice as long. So the
kernel steps the generator itself. It is SFC64 (Doty-Humphrey's PractRand), whose stream NumPy promises to keep.
"""

import numpy as np

from ...fields import Array
from ..numerics.kernels import kernel


@kernel("indices", "int", "int")
def multinomial_counts(state: Array, draws: int, n: int) -> tuple[Array, Array]:
    """A generator's next ``(draws, n)`` weights, and its state afterwards.

    `state` holds the four words of ``rng.bit_generator.state``, viewed as signed integers.
    """
    a, b, c, counter = np.uint64(state[0]), np.uint64(state[1]), np.uint64(state[2]), np.uint64(state[3])
    weights = np.empty((draws, n))
    counts = np.empty(n, np.int32)
    scale = n * 2.0**-53  # `rng.random` is the top 53 bits over 2^53
    for draw in range(draws):
        counts.fill(0)
        for _ in range(n):
            bits = a + b + counter
            a = b ^ (b >> np.uint64(11))
            b = c + (c << np.uint64(3))
            c = ((c << np.uint64(24)) | (c >> np.uint64(40))) + bits
            counter += np.uint64(1)
            counts[np.uint32(np.int64(bits >> np.uint64(11)) * scale)] += 1
        for t in range(n):
            weights[draw, t] = counts[t]
    return weights, np.array([np.int64(a), np.int64(b), np.int64(c), np.int64(counter)])
