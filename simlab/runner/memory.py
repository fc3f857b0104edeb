"""The settings of a process that computes batches: one thread of BLAS, and memory that is used again.

simlab is a guest in its caller's process. It limits BLAS and pauses the garbage collector only while it
computes, and it tunes the allocator only in the workers and in the command's process.
"""

import ctypes
import gc
import platform
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache, lru_cache

from threadpoolctl import ThreadpoolController

_M_TRIM_THRESHOLD = -1  # from glibc's malloc.h
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8
_MEGABYTE = 1 << 20
_HELD_BYTES = 60 * _MEGABYTE  # which fits the heap of a thread
_BLOCK_BYTES = 120_000  # glibc may take a larger block from outside its heap


@contextmanager
def one_thread() -> Iterator[None]:
    """Let BLAS and OpenMP use one thread meanwhile, so that no result depends on the number of cores.

    Several threads may do this at once. OpenMP has a limit for each of them, and BLAS one for the whole process.
    """
    libraries = _loaded_libraries(len(sys.modules))
    with (
        _BLAS_LIMIT.held(libraries.select(user_api="blas")),
        libraries.select(user_api="openmp").limit(limits=1),
    ):
        yield


@lru_cache(1)
def _loaded_libraries(module_count: int) -> ThreadpoolController:
    """Finding the libraries takes milliseconds, so it is done again only after an import, which may add one."""
    return ThreadpoolController()


class _SharedLimit:
    """A limit of one thread, which is lifted when the last of its holders lets go.

    If each holder restored what it had met, then one that came second and left last would restore the limit itself.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._undo = ExitStack()

    @contextmanager
    def held(self, libraries: ThreadpoolController) -> Iterator[None]:
        with self._lock:
            self._undo.enter_context(libraries.limit(limits=1))
            self._holders += 1
        try:
            yield
        finally:
            with self._lock:
                self._holders -= 1
                if self._holders == 0:
                    self._undo.close()


_BLAS_LIMIT = _SharedLimit()


@contextmanager
def collected_afterwards(beside_threads: bool = False) -> Iterator[None]:
    """Free all that a batch has made as soon as it ends, which keeps memory flat in the number of replications.

    The cached work of a batch forms cycles, which only the garbage collector frees. That counts objects and not
    bytes, and would let gigabytes pile up. While it is paused, the batch's objects all stay in the youngest
    generation, which is quick to search. Beside other threads that collect they do not, and all are searched.
    """
    was_enabled = gc.isenabled()
    if was_enabled:  # and else left alone, so that threads cannot leave it disabled between them
        gc.disable()
    try:
        yield
    finally:
        gc.collect(2 if beside_threads else 0)
        if was_enabled:
            gc.enable()


@contextmanager
def old_objects_set_aside() -> Iterator[None]:
    """Hide the objects that exist now from the garbage collector meanwhile, so that a full collection is quick."""
    if gc.get_freeze_count():  # the caller has done so, and it is not for simlab to undo
        yield
        return
    gc.freeze()
    try:
        yield
    finally:
        gc.unfreeze()


@contextmanager
def heap_held_open() -> Iterator[None]:
    """Let each batch reuse the memory of the one before meanwhile, without any setting of the allocator.

    glibc returns the top of its heap to the system whenever that is free, and the next batch fetches it again page by
    page. That can double a study's time. So the heap is grown by blocks that are never touched, and the last one is
    held. Batches then live in the gap beneath it, all of which is returned at the end.
    """
    libc = _glibc()
    if not libc:
        yield
        return
    *gap, last = [libc.malloc(_BLOCK_BYTES) for _ in range(_HELD_BYTES // _BLOCK_BYTES)]
    for block in gap:
        libc.free(block)
    try:
        yield
    finally:
        libc.free(last)


def keep_freed_memory() -> None:
    """Make glibc keep up to 256 MB of freed memory. This cannot be undone, so it is never for a caller's process.

    By default glibc returns a batch's arrays to the system, and the next batch fetches them again page by page.
    That takes up to a quarter of a simulation's time.
    """
    libc = _glibc()
    if not libc:
        return
    mallopt = libc.mallopt
    for megabytes in (32, 64):  # an older glibc refuses the latter
        mallopt(_M_MMAP_THRESHOLD, megabytes * _MEGABYTE)
    mallopt(_M_TRIM_THRESHOLD, 256 * _MEGABYTE)
    mallopt(_M_ARENA_MAX, 1)  # a thread's separate heaps would be returned regardless


@cache
def _glibc() -> ctypes.CDLL | None:
    """Return the C library, if it is glibc."""
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.argtypes, libc.malloc.restype = [ctypes.c_size_t], ctypes.c_void_p
    libc.free.argtypes, libc.free.restype = [ctypes.c_void_p], None
    return libc
