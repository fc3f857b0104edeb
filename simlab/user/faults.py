"""Telling the machine's trouble, which stops a run, from a function's, which fails one replication."""

from concurrent.futures import BrokenExecutor

from ..errors import SimlabError, describe


class Fault(SimlabError):
    """It says nothing about the estimator, so it is never stored, and the run can go on once it is mended."""


def raise_if_fault(error: BaseException) -> None:
    """Also if the error was raised from a fault. A time limit is the function's own doing."""
    if isinstance(error, Fault):
        raise error
    cause = error
    for _ in range(20):
        if fix := _fix(cause):
            raise Fault(f"{describe(cause).rstrip(': .')}; {fix}") from error
        cause = cause.__cause__ or cause


def _fix(error: BaseException) -> str | None:
    if isinstance(error, MemoryError | BrokenExecutor):
        return "free some memory or lower jobs"
    if isinstance(error, ImportError):
        return "install the module where the workers run"
    if isinstance(error, OSError) and not (isinstance(error, TimeoutError) and error.errno is None):
        return "mend that, or catch it in the function"
    return None
