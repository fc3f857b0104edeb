"""Giving each call of the user's function the random numbers of its replication, whatever it draws from.

A function should draw from its argument ``rng``. Much code draws from a *shared* generator instead: the global
one of ``np.random`` or of `random`, or one that the function *holds* in a global variable, a closure or an
attribute. Its draws would then depend on the calls that came before it in the same process, and so on the
workers. `seeded_calls` therefore seeds each shared generator from the replication before each call, says
whether the call used one, and leaves them all as they were.
"""

import random
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.random import MT19937, SFC64, BitGenerator, Generator, RandomState, SeedSequence
from numpy.random.bit_generator import ISpawnableSeedSequence

from ..fields import Array
from .dask_patch import separate_dask_generator
from .numpy_patch import EntropySupply, bit_generator_of, repeatable_entropy

T = TypeVar("T")
RngOf = Callable[[int], Generator]  # gives a replication's generator, at the start of its stream

GENERATOR_TYPES = (Generator, RandomState, BitGenerator, random.Random)
GLOBAL_GENERATORS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
# Generators, warning filters and modules belong to the whole process, in which several threads may run studies.
PROCESS_LOCK = threading.RLock()

_PYTHON_GLOBAL = 1  # the place of `random`'s generator among the shared ones
_SYSTEM_SEEDS = 2**96  # the system's seeds have 128 bits, and nobody types one so long


def seeded_calls(
    call: Callable[[int, RngOf], T], rngs: Sequence[Generator], held: Sequence[Any]
) -> list[tuple[T, bool]]:
    """Make one call for each replication, with all shared generators seeded from that replication.

    Parameters
    ----------
    call : takes the replication's place in the batch, and a function that gives its ``rng`` from that place.
    rngs : the generator of each replication. They are only read.
    held : the generators that the user's function holds.

    Returns
    -------
    For each replication, the result of the call, and whether it used a shared generator.

    Notes
    -----
    Seeding a global generator costs several times more than a quick estimator does. So one that the first call
    leaves alone goes unseeded in the other calls. If one of these turns out to have touched it, they are all
    made again with it seeded. A result thus never depends on the batch.
    """
    shared = [*GLOBAL_GENERATORS, *held]
    everyone = range(len(shared))
    later_reps = range(1, len(rngs))
    with PROCESS_LOCK, _restoring(shared), separate_dask_generator(), repeatable_entropy() as entropy:
        caller = _SeedingCaller(call, rngs, shared, entropy)
        first = caller.call(0, everyone)
        idle = [place for place in range(len(GLOBAL_GENERATORS)) if place not in caller.touched]
        active = [place for place in everyone if place not in idle]

        idle_before = [_fingerprint(shared[place]) for place in idle]
        later = [caller.call(rep, active) for rep in later_reps]
        if [_fingerprint(shared[place]) for place in idle] != idle_before:
            later = [caller.call(rep, everyone) for rep in later_reps]
    return [first, *later]


class _SeedingCaller:
    """Makes the calls of one batch.

    Attributes
    ----------
    touched : the places, among the `shared` generators, of the seeded ones whose state the last call changed.
    """

    def __init__(
        self,
        function: Callable[[int, RngOf], Any],
        rngs: Sequence[Generator],
        shared: Sequence[Any],
        entropy: EntropySupply,
    ) -> None:
        self.touched: list[int] = []
        self._function = function
        self._shared = shared
        self._entropy = entropy
        self._starts = [rng.bit_generator.state for rng in rngs]
        self._seeds = _shared_seeds(self._starts, shared)
        self._spawner = _Spawner()
        self._rng = Generator(SFC64(self._spawner))  # type: ignore[arg-type]

    def rng_of(self, rep: int) -> Generator:
        """Return a replication's ``rng``. One object serves all, as setting a state is cheaper than making one."""
        self._rng.bit_generator.state = self._starts[rep]
        self._spawner.restart(self._starts[rep]["state"]["state"])
        return self._rng

    def call(self, rep: int, places: Sequence[int]) -> tuple[Any, bool]:
        """Seed the shared generators at some places, and return a call's result and whether it used one."""
        if not places:
            return self._function(rep, self.rng_of), False
        before = {}
        for place in places:
            _seed(self._shared[place], self._seeds[rep, place])
            before[place] = _fingerprint(self._shared[place])
        self._entropy.unused_bits = 0
        result = self._function(rep, self.rng_of)
        self.touched = [place for place in places if _fingerprint(self._shared[place]) != before[place]]
        if self.touched == [_PYTHON_GLOBAL]:
            return result, self._drew_more_than_unused_seeds(before[_PYTHON_GLOBAL])
        return result, bool(self.touched)

    def _drew_more_than_unused_seeds(self, state_before: Any) -> bool:
        """Tell whether `random`'s generator has moved by more than the seeds that NumPy took and threw away."""
        replica = random.Random(0)
        replica.setstate(state_before)
        replica.getrandbits(self._entropy.unused_bits)
        return replica.getstate() != random.getstate()


class _Spawner(ISpawnableSeedSequence):
    """The seed sequence of ``rng``, which makes the children of ``rng.spawn`` depend on the replication alone."""

    def restart(self, words: Array) -> None:
        self._words = words
        self._spawned = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.ones(n_words, dtype)  # any will do, since each call sets the state

    def spawn(self, n_children: int) -> Any:
        sequence = SeedSequence(self._words, n_children_spawned=self._spawned)
        self._spawned += n_children
        return sequence.spawn(n_children)


def _shared_seeds(starts: Sequence[Any], shared: Sequence[Any]) -> Array:
    """Return a seed for each replication and shared generator, ``(R, len(shared), 10)``.

    Its 32-bit words are the eight of the replication's state, the generator's place, and its `seed_digest`.
    """
    states = np.array([start["state"]["state"] for start in starts])
    seeds = np.empty((len(starts), len(shared), 10), np.uint32)
    seeds[..., :8] = states.view(np.uint32)[:, None]
    seeds[..., 8] = np.arange(len(shared))
    seeds[..., 9] = [0 if is_global(generator) else seed_digest(generator) for generator in shared]
    return seeds


def is_global(generator: Any) -> bool:
    """Tell whether a generator is the process's or the system's, and so no part of a function that holds it."""
    if isinstance(generator, random.SystemRandom):
        return True
    return any(generator is candidate for candidate in GLOBAL_GENERATORS)


def seed_digest(generator: Any) -> int:
    """Return a digest of the seed that the user chose for a held NumPy generator.

    Another seed then gives other draws. A seed that the system chose counts as none, as it differs in each run.
    """
    if isinstance(generator, random.Random):
        return 0
    bits = bit_generator_of(generator)
    sequence = bits.seed_seq
    if not isinstance(sequence, SeedSequence):  # RandomState(7) keeps no seed, so its state stands in
        return zlib.crc32(_state_text(bits.state).encode())
    entropy: Any = sequence.entropy
    is_from_system = isinstance(entropy, int) and entropy >= _SYSTEM_SEEDS
    chosen = [] if is_from_system else np.ravel(entropy).tolist()
    return zlib.crc32(repr([chosen, sequence.spawn_key]).encode())


@contextmanager
def _restoring(generators: Sequence[Any]) -> Iterator[None]:
    states = [_get_state(generator) for generator in generators]
    try:
        yield
    finally:
        for generator, state in zip(generators, states, strict=True):
            _set_state(generator, state)


def _get_state(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, RandomState):
        return generator.get_state(legacy=False)
    # Unlike `state`, what pickle saves includes the seed sequence, from which `spawn` makes children.
    return bit_generator_of(generator).__getstate__()


def _set_state(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, RandomState):
        generator.set_state(state)
    else:
        bit_generator_of(generator).__setstate__(state)


def _seed(generator: Any, words: Array) -> None:
    """Seed a generator of any kind in place."""
    if isinstance(generator, random.Random):
        generator.seed(int.from_bytes(words.tobytes(), "little"))
        return
    kind = type(bit_generator_of(generator))
    if not isinstance(generator, RandomState):
        _set_state(generator, _get_state(kind(words.copy())))
    elif issubclass(kind, MT19937):
        generator.seed(words)
    else:  # `seed` serves only that usual kind
        _set_state(generator, _get_state(RandomState(kind(words.copy()))))


def _fingerprint(generator: Any) -> Any:
    """Return a value that differs once a generator has been used or seeded."""
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, RandomState):
        return _state_text(generator.get_state(legacy=False))
    return _state_text(bit_generator_of(generator).state)


def _state_text(state: Any) -> str:
    """Spell a NumPy generator's state, whose arrays cannot be compared with ``==``, as a short text."""
    if isinstance(state, dict):
        return " ".join(map(_state_text, state.values()))
    if isinstance(state, np.ndarray):
        return str(zlib.crc32(state.tobytes()))
    return str(state)
