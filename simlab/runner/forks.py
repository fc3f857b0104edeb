"""Private. Forked processes, for work that would be over before workers could start.

Only Linux forks safely, and only in a command, which knows its threads.
"""

import gc
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

from ..signals import deferred

T = TypeVar("T")
_MOST = 8

_inherited: Sequence[Callable[[], Any]] = ()


def watch_parent(pid: int) -> None:
    """Runs in each new worker: Ctrl-C is the main process's business, and its death is the worker's.

    On Windows a worker's parent may be a launcher, and keeps its id when it dies, so the id is passed.
    """
    import psutil

    def wait() -> None:
        with suppress(psutil.NoSuchProcess):
            main = psutil.Process(pid)
            while main.is_running() and main.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=wait, daemon=True).start()


@contextmanager
def forking() -> Iterator[None]:
    with warnings.catch_warnings(), deferred(signal.SIGINT):
        warnings.filterwarnings("ignore", ".* multi-threaded", DeprecationWarning)  # the threads are idle
        yield


@contextmanager
def uncollected() -> Iterator[None]:
    """What is made meanwhile lasts as long as the process, so neither its collector nor a fork's searches it."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def _adopt(calls: Sequence[Callable[[], Any]], parent: int) -> None:
    global _inherited
    _inherited = calls
    gc.freeze()  # searching what it inherits would copy it
    watch_parent(parent)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _call(index: int) -> Any:
    return _inherited[index]()


def forked(calls: Sequence[Callable[[], T]], jobs: int) -> Generator[T, None, None]:
    """The calls' results, in order. This process makes those that forks cannot, as after one's death."""
    done = 0
    if (jobs := min(jobs, len(calls), _MOST)) > 1 and sys.platform == "linux":
        context, given = multiprocessing.get_context("fork"), (calls, os.getpid())
        with suppress(OSError, BrokenProcessPool):
            pool = ProcessPoolExecutor(jobs, context, _adopt, given)
            try:
                with forking():
                    results = pool.map(_call, range(len(calls)))
                for result in results:
                    yield result
                    done += 1
            finally:
                pool.shutdown(cancel_futures=True)
    yield from (call() for call in calls[done:])
