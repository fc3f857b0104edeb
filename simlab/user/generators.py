"""Giving each call of the user's function its own random numbers, whichever generator it draws from."""

import ctypes
import random
import sys
import threading
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeVar

import numpy as np
from numpy.random import SFC64, BitGenerator, Generator, RandomState, SeedSequence, bit_generator

T = TypeVar("T")
Fresh = Callable[[int], Generator]  # a replication's own generator, at its start

GENERATORS = (Generator, RandomState, BitGenerator, random.Random)
GLOBALS = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
ALONE = threading.RLock()  # generators, warning filters and modules are the process's, and Dask has threads


def is_global(generator: Any) -> bool:
    return any(generator is x for x in GLOBALS) or isinstance(generator, random.SystemRandom)


def _bits(generator: Any) -> Any:
    return getattr(generator, "_bit_generator", generator)


def salt(generator: Any) -> int:
    """A digest of the seed that the user chose for a NumPy generator. One that the system chose counts as none."""
    if isinstance(generator, random.Random):
        return 0
    sequence = _bits(generator).seed_seq
    if not isinstance(sequence, SeedSequence):
        return zlib.crc32(_frozen(_bits(generator).state).encode())
    chosen = not isinstance(sequence.entropy, int) or sequence.entropy < 2**96
    return zlib.crc32(repr([np.ravel(sequence.entropy).tolist() * chosen, sequence.spawn_key]).encode())  # type: ignore[arg-type]


def _frozen(state: Any) -> str:
    if isinstance(state, dict):
        return " ".join(map(_frozen, state.values()))
    return str(zlib.crc32(state.tobytes())) if isinstance(state, np.ndarray) else str(state)


def _get(generator: Any) -> Any:
    if isinstance(generator, random.Random):
        return generator.getstate()
    if isinstance(generator, RandomState):
        return generator.get_state(legacy=False)
    return _bits(generator).__getstate__()


def _set(generator: Any, state: Any) -> None:
    if isinstance(generator, random.Random):
        generator.setstate(state)
    elif isinstance(generator, RandomState):
        generator.set_state(state)
    else:
        _bits(generator).__setstate__(state)


def _seed(generator: Any, words: Any) -> None:
    if isinstance(generator, random.Random):
        generator.seed(int.from_bytes(words.tobytes(), "little"))
    elif isinstance(generator, RandomState) and isinstance(_bits(generator), np.random.MT19937):
        generator.seed(words)
    else:
        fresh = type(_bits(generator))(words.copy())
        _set(generator, _get(RandomState(fresh) if isinstance(generator, RandomState) else fresh))


def _mark(generator: Any) -> Any:
    """Differs once the generator has been used."""
    if isinstance(generator, random.Random):
        return generator.getstate()
    if type(bits := _bits(generator)) is np.random.MT19937:  # the global kind, whose `state` takes 40 µs
        return ctypes.string_at(bits.ctypes.state_address, 4 * 625)  # 624 words and a position
    return _frozen(bits.state)


class _Lineage(bit_generator.ISpawnableSeedSequence):
    """Gives ``rng.spawn`` children of the replication, without the cost of a seed sequence for each."""

    def start(self, words: Any) -> None:
        self.words, self.spawned = words, 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        return np.ones(n_words, dtype)

    def spawn(self, n_children: int) -> Any:
        self.spawned += n_children
        return SeedSequence(self.words, n_children_spawned=self.spawned - n_children).spawn(n_children)


@contextmanager
def _replaced(owner: Any, name: str, value: Any) -> Iterator[None]:
    before = getattr(owner, name)
    setattr(owner, name, value)
    try:
        yield
    finally:
        setattr(owner, name, before)


def seeded_calls(
    call: Callable[[int, Fresh], T], rngs: Sequence[Generator], held: Sequence[Any], deaf: bool = False
) -> list[tuple[T, bool]]:
    """``call(r, fresh)`` for each replication, and whether it used a global generator or a `held` one.

    Those start each call from a seed of the replication, and are left as they were found. If `deaf`,
    ``np.random.seed`` and ``random.seed`` do nothing. Seeding costs more than a quick function does, so a
    global that the first call leaves alone goes unseeded in the rest, which are repeated if one of them used it.
    """
    shared, salts = [*GLOBALS, *held], [0, 0, *map(salt, held)]
    starts = [rng.bit_generator.state for rng in rngs]
    words = np.empty((len(rngs), len(shared), 10), np.uint32)
    words[..., :8] = np.array([x["state"]["state"] for x in starts]).view(np.uint32)[:, None]
    words[..., 8:] = list(enumerate(salts))
    rng = Generator(SFC64(lineage := _Lineage()))  # type: ignore[arg-type]

    def fresh(r: int) -> Generator:
        rng.bit_generator.state = starts[r]
        lineage.start(starts[r]["state"]["state"])
        return rng

    def seeded(r: int, some: Sequence[int]) -> tuple[T, list[int]]:
        """With those among `some` of the generators that the call has used."""
        if not some:
            return call(r, fresh), []
        before = {}
        for j in some:
            _seed(shared[j], words[r, j])
            before[j] = _mark(shared[j])
        return call(r, fresh), [j for j in some if _mark(shared[j]) != before[j]]

    with ALONE, ExitStack() as stack:
        for generator in shared:
            stack.callback(_set, generator, _get(generator))
        # NumPy seeds default_rng() from this name, which makes such a generator one more user of the global.
        stack.enter_context(_replaced(bit_generator, "randbits", random.getrandbits))
        # Another thread of a Dask worker draws from the global generator, to guess the size of each heartbeat.
        if hasattr(sizes := sys.modules.get("dask.sizeof"), "random"):
            stack.enter_context(_replaced(sizes, "random", random.Random()))
        for module in (np.random, random) if deaf else ():
            stack.enter_context(_replaced(module, "seed", lambda *_, **__: None))
        first = seeded(0, everything := range(len(shared)))
        idle = {j: _mark(shared[j]) for j in range(len(GLOBALS)) if j not in first[1]}
        active = [j for j in everything if j not in idle]
        rest = [seeded(r, active) for r in range(1, len(rngs))]
        if any(_mark(shared[j]) != mark for j, mark in idle.items()):
            rest = [seeded(r, everything) for r in range(1, len(rngs))]
        return [(result, bool(used)) for result, used in (first, *rest)]
