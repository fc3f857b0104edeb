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
