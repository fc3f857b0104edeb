"""Drawing a report's figures, on several cores where that is safe."""

import multiprocessing
import os
import signal
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING, TypeVar

from ..runner.forks import forked, forking, uncollected

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")
Painted = tuple[bytes, bytes, int]  # PDF, PNG, and the width on the page in pixels

_waiting: list[Connection] = []  # to a painter that has started early


def _paint(draw: Callable[[], "Figure"]) -> Painted:
    from .figures.canvas import rendered

    figure = draw()
    return *rendered(figure), round(100 * figure.get_figwidth())


def _serve(ours: Connection, theirs: Connection) -> None:
    """Loads Matplotlib and its fonts on a trial figure, and ends with the pipe. The main process reports any fault."""
    theirs.close()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with suppress(BaseException):
        with uncollected():
            from .figures.fitted import figure

            curve = dict.fromkeys(("x", "estimate", "band_low", "band_high"), (0, 1))
            _paint(lambda: figure(curve, "x", "h", 0.95))
        function, arguments = ours.recv()
        ours.send(function(*arguments))


@contextmanager
def early_painter(wanted: bool) -> Iterator[None]:
    """For a short command: Matplotlib loads on another core meanwhile, in a process that takes `delegated` work."""
    if not wanted or sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield
        return
    ours, theirs = multiprocessing.Pipe()
    painter = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours))
    with suppress(OSError), forking():
        painter.start()
    theirs.close()
    _waiting.append(ours)
    try:
        yield
    finally:
        dismiss_painter()
        if painter.pid:
            painter.kill()
            painter.join()


def dismiss_painter() -> None:
    while _waiting:
        _waiting.pop().close()


def delegated(function: Callable[..., T], *arguments: object) -> Callable[[], T | None]:
    """Start a call in the early painter, which takes one. Its result is None if there is none, or it fails there."""

    def result() -> T | None:
        with suppress(IndexError, OSError, EOFError), _waiting.pop() as painter:
            return painter.recv()
        return None

    with suppress(IndexError, OSError):
        _waiting[0].send((function, arguments))
    return result


def painted(drawers: Sequence[Callable[[], "Figure"]], jobs: int) -> list[Painted]:
    if drawers:
        import_module("matplotlib.backends.backend_pdf")  # once for all forks
    return list(forked([partial(_paint, draw) for draw in drawers], jobs))


def painting(drawers: Sequence[Callable[[], "Figure"]], jobs: int) -> Callable[[], list[Painted]]:
    """Starts on them if there is an early painter. Calling the result waits for it, or else paints them here."""
    started = delegated(painted, drawers, jobs) if drawers else list
    return lambda: started() or painted(drawers, jobs)
