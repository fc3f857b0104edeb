"""Private. Changing a signal's handler for a while."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def handled(number: signal.Signals, handler: Any) -> Iterator[None]:
    """Does nothing outside the main thread, where Python lets no handler be set."""
    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(number, handler) if in_main else None
    try:
        yield
    finally:
        if before is not None:
            signal.signal(number, before)


@contextmanager
def deferred(number: signal.Signals) -> Iterator[None]:
    """Holds a signal back, in any thread and in the processes that it starts. Windows can only ignore it."""
    if not hasattr(signal, "pthread_sigmask"):
        with handled(number, signal.SIG_IGN):
            yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [number])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
