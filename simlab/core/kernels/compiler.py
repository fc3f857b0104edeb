"""Numba, with a cache that notices damage."""

import logging
import zlib
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba import njit, types
from numba.core import cgutils
from numba.core.event import Listener, install_listener
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from .vectors import Code, Matrix, whole

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
_NAMED = {"int": types.int64, "float": types.float64, "bool": types.boolean, "out": types.float64[:, :, :]}


def helper_type(function: Callable[..., Any]) -> tuple[Any, Any]:
    """What Numba takes a helper for, and the compiled helper, which that type does not keep alive."""
    dispatcher = njit(**_OPTIONS, no_cpython_wrapper=True)(function)
    return types.Dispatcher(dispatcher), dispatcher


def _intrinsic_type(typed: Callable[..., Any]) -> tuple[Any, Any]:
    made = intrinsic(typed)
    cpu_target.typing_context.refresh()
    return cpu_target.typing_context.resolve_value_type(made), made


def generated_type(function: Callable[..., Any]) -> tuple[Any, Any]:
    def write(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        code = Code(context, builder)
        given = zip(signature.args[0], cgutils.unpack_tuple(builder, packed[0]), strict=True)
        values = [Matrix(code, kind, x) if isinstance(kind, types.Array) else x for kind, x in given]
        return whole(function(code, *values) or 0)

    def typed(context: Any, *kinds: Any) -> Any:
        return types.int64(types.StarArgTuple.from_types(kinds)), write

    typed.__name__ = function.__name__
    return _intrinsic_type(typed)


def borrowed_type() -> tuple[Any, Any]:
    """That of a helper which returns an array without its owner."""

    def write(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        array = context.make_array(signature.return_type)(context, builder, given[0])
        array.meminfo = array.meminfo.type(None)
        return array._getvalue()

    return _intrinsic_type(lambda context, array: (array(array), write))


class _Announcer(Listener):
    """Numba calls it only for what its cache lacks."""

    said = False

    def on_start(self, event: Any) -> None:
        if not _Announcer.said:
            logging.getLogger("simlab").info("compiling numerical kernels, which is needed only on first use")
        _Announcer.said = True

    def on_end(self, event: Any) -> None:
        pass


@cache
def _sources() -> int:
    """Numba notices a change in a kernel's own file, but not in its helpers'."""
    return zlib.crc32(b"".join(file.read_bytes() for file in sorted(Path(__file__).parent.glob("*.py"))))


def _through_cache(function: Any, signature: Any, damaged: bool) -> Any:
    """Numba runs whatever machine code its files hold, so they get a checksum, and are dropped if it fails."""
    dispatcher = njit(cache=True, **_OPTIONS)(function)
    folder, stem = (
        Path(dispatcher.stats.cache_path),
        f"{function.__module__.rpartition('.')[2]}.{function.__name__}",
    )
    seal = folder / f"{stem}.crc"

    def files() -> list[Path]:
        return sorted(folder.glob(f"{stem}-*.nb[ic]"))

    def checksum() -> bytes:
        return b"%08x" % zlib.crc32(b"".join(file.read_bytes() for file in files()), _sources())

    sealed = seal.read_bytes() if seal.exists() else None
    for file in files() if damaged or sealed not in (None, checksum()) else ():
        file.unlink(missing_ok=True)
    dispatcher.compile(signature)
    dispatcher.disable_compile()
    with suppress(OSError):
        if sealed != checksum():
            seal.write_bytes(checksum())
    return dispatcher


def compiled(function: Callable[..., Any], arguments: Sequence[int | str]) -> Any:
    signature = tuple(
        _NAMED[kind] if isinstance(kind, str) else types.Array(types.float64, kind, "A", readonly=True)
        for kind in arguments
    )
    with install_listener("numba:compile", _Announcer()):
        for damaged in (False, True):
            with suppress(Exception):  # the cache's trouble; the kernel's own is raised below
                return _through_cache(function, signature, damaged)
        return njit(signature, **_OPTIONS)(function)
