"""The state in which batches are computed: on one thread, each in the memory of the one before it."""

import ctypes
import gc
import platform
import sys
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache, lru_cache

import numpy as np
from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3


@lru_cache(1)
def _pools(modules: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, and only an import can add one."""
    return ThreadpoolController()


def one_thread() -> AbstractContextManager[object]:
    return _pools(len(sys.modules)).limit(limits=1)


@contextmanager
def small_buffers() -> Iterator[None]:
    """NumPy copies rows that are shorter than its buffer into it, which makes ``rows - column`` three times slower."""
    with np.errstate():  # which restores the size
        np.setbufsize(512)
        yield


@cache
def _keep_freed_memory() -> None:
    """By default glibc returns a batch's arrays to the system, and fetching them again costs a fifth of a run."""
    if platform.libc_ver()[0] == "glibc":
        mallopt = ctypes.CDLL(None).mallopt
        for megabytes in (32, 64):  # an older glibc refuses the latter
            mallopt(_M_MMAP_THRESHOLD, megabytes << 20)
        mallopt(_M_TRIM_THRESHOLD, 256 << 20)


@contextmanager
def recycled() -> Iterator[None]:
    """Free a batch as soon as it ends.

    Its caches form cycles. With the collector paused they all stay young, where collecting is cheap.
    """
    _keep_freed_memory()
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.collect(0)
        if enabled:
            gc.enable()
