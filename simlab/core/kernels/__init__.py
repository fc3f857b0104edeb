"""Compiled loops, for the work that NumPy cannot batch or that must not depend on an array's shape."""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

from numba import njit, types

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered so that they vectorise, but NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"reassoc", "contract"}, "error_model": "numpy"}
_SCALARS = {"int": types.int64, "float": types.float64, "bool": types.boolean}


def helper(function: F) -> F:
    """Compile a function that only kernels call."""
    return cast(F, njit(**_OPTIONS, no_cpython_wrapper=True, no_cfunc_wrapper=True)(function))


def kernel(*arguments: int | str) -> Callable[[F], F]:
    """Compile a function on its first call, for one signature only.

    Each argument is the number of axes of a float array (of any layout), or the name of a scalar type.
    """
    signature = tuple(
        _SCALARS[kind] if isinstance(kind, str) else types.Array(types.float64, kind, "A", readonly=True)
        for kind in arguments
    )

    def decorate(function: F) -> F:
        @cache
        def compiled() -> Any:
            try:
                return njit(signature, cache=True, **_OPTIONS)(function)
            except (RuntimeError, OSError):  # no directory is writable
                return njit(signature, **_OPTIONS)(function)

        @wraps(function)
        def call(*values: Any) -> Any:
            return compiled()(*values)

        return cast(F, call)

    return decorate
