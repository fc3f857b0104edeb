"""What simlab assumes of other libraries' internals. A test here fails when a library changes them."""

import enum
import io
import pickle
import random

import numpy as np
import pytest

from simlab.user.dask_patch import separate_dask_generator
from simlab.user.numpy_patch import bit_generator_of, repeatable_entropy
from simlab.user.pickling import Pickler


def test_numpy_takes_the_seed_of_a_bare_generator_from_the_patch():
    def first_draw():
        random.seed(1)
        return np.random.default_rng().random()

    with repeatable_entropy() as entropy:
        assert first_draw() == first_draw()
        assert entropy.unused_bits == 0
        np.random.RandomState(1)
        assert entropy.unused_bits == 128
        generator = np.random.default_rng()
        assert pickle.loads(pickle.dumps(generator)).random() == generator.random()
    assert first_draw() != first_draw()


def test_a_random_state_gives_up_its_bit_generator():
    bits = np.random.PCG64(1)
    assert bit_generator_of(np.random.RandomState(bits)) is bits


def test_dask_leaves_the_global_generator_alone():
    sizeof = pytest.importorskip("dask.sizeof")
    state = random.getstate()
    with separate_dask_generator():
        sizeof.sizeof(list(range(1000)))
    assert random.getstate() == state
    sizeof.sizeof(list(range(1000)))
    assert random.getstate() != state


def test_cloudpickle_makes_a_new_class():
    class Options:
        scale = 1

    kinds = enum.Enum("kinds", "a b")
    file = io.BytesIO()
    Pickler(file).dump([Options, kinds, type(None)])
    Options.scale = 2
    options_copy, kinds_copy, none_type = pickle.loads(file.getvalue())
    assert (Options.scale, options_copy.scale) == (2, 1)
    assert kinds_copy is not kinds
    assert (kinds_copy.b.value, none_type) == (2, type(None))
