"""Telling the machine's trouble, which stops a run, from a function's, which fails one replication."""

from concurrent.futures import BrokenExecutor

from ..errors import SimlabError, describe

_MOST_CAUSES = 20  # since a chain of causes may be a circle


class Fault(SimlabError):
    """Trouble of the machine, such as a lack of memory.

    It says nothing about the estimator, so it is never stored, and the run can go on once it is mended.
    """


def raise_if_fault(error: BaseException) -> None:
    """Raise a `Fault` if the machine is to blame for an exception, or for one that it was raised from."""
    if isinstance(error, Fault):
        raise error
    cause = error
    for _ in range(_MOST_CAUSES):
        remedy = _remedy(cause)
        if remedy:
            raise Fault(f"{describe(cause).rstrip(': .')}; {remedy}") from error
        if cause.__cause__ is None:
            return
        cause = cause.__cause__


def _remedy(error: BaseException) -> str | None:
    """Return what the user can do about the machine's trouble, or None if the function is to blame."""
    if isinstance(error, MemoryError | BrokenExecutor):
        return "free some memory or lower jobs"
    if isinstance(error, ImportError):
        return "install the module where the workers run"
    if isinstance(error, TimeoutError) and error.errno is None:  # a time limit that the function set itself
        return None
    if isinstance(error, OSError):
        return "mend that, or catch it in the function"
    return None
