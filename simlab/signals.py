"""Private. Changing what a signal does for a while, so that Ctrl-C and SIGTERM stop a run cleanly."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def handled(number: signal.Signals, handler: Any) -> Iterator[None]:
    """Give a signal another handler meanwhile. Outside the main thread Python allows none, so nothing changes."""
    before = None
    if threading.current_thread() is threading.main_thread():
        before = signal.signal(number, handler)
    try:
        yield
    finally:
        if before is not None:
            signal.signal(number, before)


@contextmanager
def deferred(number: signal.Signals) -> Iterator[None]:
    """Hold a signal back from this thread meanwhile, and for good from the threads and processes that it starts.

    Windows can only ignore it.
    """
    if not hasattr(signal, "pthread_sigmask"):
        with handled(number, signal.SIG_IGN):
            yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [number])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
