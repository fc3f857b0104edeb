"""Plain loops that Numba compiles, for work that NumPy cannot batch or that must not depend on an array's shape.

A kernel is called from Python with a batch of R replications. A helper is called by kernels, with one sample.
A first use waits for each kernel to compile, so a new one must repay that. Numba is imported only when a kernel
is first called, as commands that estimate nothing should not wait for it.

Two habits recur, because Numba turns only such loops into the processor's vector instructions: a sample is taken
with ``np.ascontiguousarray(batch[r])``, which copies nothing if it is contiguous already, and the innermost loop
runs over the observations. Each further NumPy function is compiled too, once for each number of axes. So the kernels
of a first sweep keep to few: ``np.empty`` and ``fill`` stand for ``np.zeros``.
"""

from collections.abc import Callable
from functools import cache, wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])

HELPERS: dict[Callable[..., Any], bool] = {}
"""Each helper, and whether its sums may be reordered."""


def helper(function: F) -> F:
    """Let kernels call a function. Its sums are added in the order in which they are written."""
    HELPERS[function] = False
    return function


def summing_helper(function: F) -> F:
    """The same, but its sums over observations may be split among the lanes of a vector.

    That is several times faster. The order of a sum then depends on its length, and on nothing else.
    """
    HELPERS[function] = True
    return function


def kernel(*arguments: int | str) -> Callable[[F], F]:
    """Compile a function on its first call, for one signature only.

    Parameters
    ----------
    arguments
        One for each of the function's: the number of axes of a float array that it only reads, or "int", "float"
        or "bool" for a scalar, or "indices" for a vector of integers.
    """

    def decorate(function: F) -> F:
        @cache
        def machine_code() -> Any:
            from .numba_cache import compiled

            return compiled(function, arguments)

        @wraps(function)
        def call(*values: Any) -> Any:
            return machine_code()(*values)

        return cast(F, call)

    return decorate
