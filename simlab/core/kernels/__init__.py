"""Compiled loops, for the work that NumPy cannot batch or that must not depend on an array's shape.

Numba is imported on first need: it takes longer to load than one small fit takes without it.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, cached_property, wraps
from typing import Any, TypeVar, cast

import numpy as np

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
    def __init__(self, function: Callable[..., Any], plain: Callable[..., Any]) -> None:
        self._function, self._plain = function, plain

    def __call__(self, *values: Any) -> Any:
        return self._plain(*values)

    @cached_property
    def _numba_type_(self) -> Any:
        from .compiler import helper_type

        found, self._dispatcher = helper_type(self._function)
        return found


def helper(function: F) -> F:
    """A function that only kernels call."""
    return cast(F, _Helper(function, function))


def helper_or(plain: Callable[..., Any]) -> Callable[[F], F]:
    """A helper, and the NumPy that stands for it where kernels are interpreted."""

    def decorate(function: F) -> F:
        return cast(F, _Helper(function, plain))

    return decorate


class _Generated:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    @cached_property
    def _numba_type_(self) -> Any:
        from .vectors import generated_type

        found, self._intrinsic = generated_type(self._function)
        return found


def generated(function: Callable[..., Any]) -> Callable[..., int]:
    """A helper of arrays and integers whose instructions the function writes, on a `Code` that comes first."""
    return cast(Callable[..., int], _Generated(function))


def kernel(*arguments: int | str, light: bool = False) -> Callable[[F], F]:
    """Compile a function on its first call, for one signature only.

    Each argument is the number of axes of a float array (of any layout), or the name of a scalar type.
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
