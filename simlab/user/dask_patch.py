"""Keeping Dask away from the global generator of `random` while the user's function runs.

Another thread of a Dask worker draws from that generator in ``dask.sizeof``, to guess the size of each
heartbeat. That would shift the draws of a function that uses it too, and get any other function a warning.
Dask has no setting for this, so the module gets a generator to itself.

tests/user/test_patches.py fails if Dask changes that module.
"""

import random
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def separate_dask_generator() -> Iterator[None]:
    """Give ``dask.sizeof`` a separate generator for a while, if this process has imported it."""
    sizeof: Any = sys.modules.get("dask.sizeof")
    if not hasattr(sizeof, "random"):
        yield
        return
    original = sizeof.random
    sizeof.random = random.Random()
    try:
        yield
    finally:
        sizeof.random = original
