"""All of simlab's calls of Numba, and a checksum for its cache.

Numba runs whatever machine code its cache holds, so a damaged file crashes the process. Nor does it notice a
change in a helper from another file. A checksum of the cached files and of their sources mends both. It relies on
one thing that Numba does not promise: that those files are named ``MODULE.FUNCTION-*.nbi`` and ``.nbc``.
tests/runner/test_kernel_cache.py fails if that changes.
"""

import inspect
import logging
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit, types
from numba.extending import register_jitable

from .kernels import HELPERS

_NAMED_TYPES = {
    "int": types.int64,
    "float": types.float64,
    "bool": types.boolean,
    "indices": types.Array(types.int64, 1, "A", readonly=True),
}


def compiled(function: Callable[..., Any], arguments: Sequence[int | str]) -> Any:
    """A kernel's machine code, from the cache if that is sound. `kernel` describes the arguments."""
    for helper in list(HELPERS):
        _register(helper)
    signature = tuple(map(_numba_type, arguments))
    for damaged in (False, True):
        with suppress(Exception):  # the cache's trouble; the kernel's own is raised below
            return _through_cache(function, signature, damaged)
    _announce()
    return njit(signature, **_options(reorder=False))(function)


def _options(reorder: bool) -> dict[str, Any]:
    """``a * b + c`` may be rounded once. NaN, infinity and division by zero keep NumPy's meaning.

    A kernel releases the GIL, since short studies run on threads.
    """
    fastmath = {"contract", "reassoc"} if reorder else {"contract"}
    return {"fastmath": fastmath, "error_model": "numpy", "no_cfunc_wrapper": True, "nogil": True}


@cache
def _register(helper: Callable[..., Any]) -> None:
    register_jitable(**_options(reorder=HELPERS[helper]))(helper)


def _numba_type(argument: int | str) -> Any:
    if isinstance(argument, str):
        return _NAMED_TYPES[argument]
    return types.Array(types.float64, argument, "A", readonly=True)


@cache
def _announce() -> None:
    logging.getLogger("simlab").info("compiling numerical kernels, which is needed only on first use")


def _sources(function: Callable[..., Any]) -> list[Path]:
    """The files on which a kernel's code depends: its own, those of the helpers that it imports, and this one."""
    imported = [x for x in function.__globals__.values() if inspect.isfunction(x) and x in HELPERS]
    functions: list[Callable[..., Any]] = [function, compiled, *imported]
    return sorted({Path(inspect.getfile(x)) for x in functions})


def _through_cache(function: Callable[..., Any], signature: tuple[Any, ...], damaged: bool) -> Any:
    """Load or compile a kernel. Its cached files are dropped first if they are `damaged` or fail their checksum."""
    dispatcher = njit(cache=True, **_options(reorder=False))(function)
    folder = Path(dispatcher.stats.cache_path)
    stem = f"{Path(inspect.getfile(function)).stem}.{function.__name__}"
    checksum_file = folder / f"{stem}.crc"

    def cached_files() -> list[Path]:
        return sorted(folder.glob(f"{stem}-*.nb[ic]"))

    def checksum() -> bytes:
        contents = b"".join(file.read_bytes() for file in cached_files() + _sources(function))
        return b"%08x" % zlib.crc32(contents)

    recorded = checksum_file.read_bytes() if checksum_file.exists() else None
    if damaged or recorded not in (None, checksum()):
        for file in cached_files():
            file.unlink(missing_ok=True)
    if not cached_files():
        _announce()
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    with suppress(OSError):
        if recorded != checksum():
            checksum_file.write_bytes(checksum())
    return dispatcher
