"""The two things that simlab needs of ``numpy.random``, and that its public interface lacks.

A bare ``default_rng()`` takes its seed from the operating system, so a replication that uses one could never
be repeated. NumPy has no hook for this. It asks ``numpy.random.bit_generator.randbits`` for the seed, so
`repeatable_entropy` replaces that name while the user's function runs.

A ``RandomState`` does not show its bit generator, which alone knows whether the user chose its seed.

tests/user/test_patches.py fails if NumPy changes either.
"""

import inspect
import random
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

from numpy.random import RandomState, bit_generator


def bit_generator_of(generator: Any) -> Any:
    """Return the bit generator behind a ``RandomState`` or a ``Generator``. A bit generator is its own."""
    if isinstance(generator, RandomState):
        return generator.__reduce__()[1][0]
    return getattr(generator, "bit_generator", generator)


class EntropySupply:
    """Gives NumPy seeds from the global generator of `random`, which simlab seeds for each replication.

    NumPy also asks for seeds that it never uses. ``RandomState(7)``, which scikit-learn, SciPy and pandas make of
    ``random_state=7``, first builds an unseeded generator and then overwrites it. So does a copy of a generator.

    Attributes
    ----------
    unused_bits : how many of the bits that were given out went that way.
    """

    def __init__(self) -> None:
        self.unused_bits = 0

    def __call__(self, bits: int) -> int:
        seed = random.getrandbits(bits)
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        if caller and caller.f_globals.get("__name__") == "numpy.random._pickle":  # which makes the copies
            self.unused_bits += bits
            return seed
        watched = _WatchedSeed(seed)
        watched.supply = self
        watched.bits = bits
        watched.asked_at = _instruction(caller)
        return watched


class _WatchedSeed(int):
    """A seed that counts itself as unused if NumPy drops it within the very call that asked for it."""

    supply: EntropySupply
    bits: int
    asked_at: object

    def __del__(self) -> None:
        caller = inspect.currentframe().f_back  # type: ignore[union-attr]
        if _instruction(caller) == self.asked_at:
            self.supply.unused_bits += self.bits

    def __reduce__(self) -> tuple[Any, ...]:
        return int, (int(self),)


def _instruction(frame: FrameType | None) -> object:
    """Identify the instruction that a frame is carrying out."""
    return (frame.f_code, frame.f_lasti) if frame else None


@contextmanager
def repeatable_entropy() -> Iterator[EntropySupply]:
    """Seed NumPy's unseeded generators from the global generator of `random` for a while."""
    module: Any = bit_generator
    original = module.randbits
    module.randbits = EntropySupply()
    try:
        yield module.randbits
    finally:
        module.randbits = original
