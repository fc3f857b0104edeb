"""Compiled loops, for the work that NumPy cannot batch or that must not depend on an array's shape.

Numba is imported on first need: it takes longer to load than one small fit takes without it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from operator import getitem
from types import ModuleType
from typing import Any, TypeVar, cast

import numpy as np

from ..fields import Array

F = TypeVar("F", bound=Callable[..., Any])

MOST_LANES = 8  # of any vector, and so the room that a `generated` helper may need
_MOST_CALLS, _MOST_TERMS, _MOST_ROWS = 100, 30, 4000
_spare_calls = 0  # that may still be interpreted


@contextmanager
def interpreted() -> Iterator[None]:
    """The first few small calls of `light` kernels run as plain Python, which changes only their rounding."""
    global _spare_calls
    _spare_calls = _MOST_CALLS
    try:
        yield
    finally:
        _spare_calls = 0


def _small(value: Any) -> bool:
    rows, *terms = sorted(np.shape(value), reverse=True) or (0, value)
    return rows <= _MOST_ROWS and max(terms, default=0) <= _MOST_TERMS


class _Helper:
    """Numba learns its type from a function of the compiler, which also returns what must stay alive for that."""

    def __init__(self, typed: Callable[[ModuleType], tuple[Any, Any]], plain: Callable[..., Any]) -> None:
        self._typed, self._plain = typed, plain

    def __call__(self, *values: Any) -> Any:
        return self._plain(*values)

    @cached_property
    def _numba_type_(self) -> Any:
        from . import compiler

        found, self._alive = self._typed(compiler)
        return found


def helper_or(plain: Callable[..., Any]) -> Callable[[F], F]:
    """A helper, and the NumPy that stands for it where kernels are interpreted."""

    def decorate(function: F) -> F:
        return cast(F, _Helper(lambda compiler: compiler.helper_type(function), plain))

    return decorate


def helper(function: F) -> F:
    """A function that only kernels call."""
    return helper_or(function)(function)


def generated(function: Callable[..., Any]) -> Callable[..., int]:
    """A helper of arrays and integers whose instructions the function writes, on a `Code` that comes first."""
    return _Helper(lambda compiler: compiler.generated_type(function), function)


# Called by a function of long loops. Unless it is told, the compiler uses half of Intel's widest vectors.
widest_vectors = _Helper(lambda compiler: compiler.generated_type(compiler.Code.prefer_widest), lambda: None)
_borrowed = _Helper(lambda compiler: compiler.borrowed_type(), np.asarray)


@helper_or(getitem)
def sample(batch: Array, r: int) -> Array:
    """``batch[r]`` in contiguous memory, without Numba's count of references, which costs more than a small product.

    The view does not keep the batch alive, so that must be an argument or a result of the kernel.
    """
    return np.ascontiguousarray(_borrowed(batch)[r])


def kernel(*arguments: int | str, light: bool = False) -> Callable[[F], F]:
    """Compile a function on its first call, for one signature only.

    Each argument is the number of axes of a float array (of any layout), the name of a scalar type, or "out" for
    ``(R, k, n)`` room to write in, of which each sample is contiguous.
    """

    def decorate(function: F) -> F:
        @cache
        def machine_code() -> Any:
            from .compiler import compiled

            return compiled(function, arguments)

        @wraps(function)
        def call(*values: Any) -> Any:
            global _spare_calls
            if _spare_calls:
                _spare_calls = _spare_calls - 1 if light and all(map(_small, values)) else 0
            return (function if _spare_calls else machine_code())(*values)

        return cast(F, call)

    return decorate
