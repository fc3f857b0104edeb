"""Drawing a report's figures, on several cores where that is safe."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from importlib import import_module
from multiprocessing.connection import Connection
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Painted = tuple[bytes, bytes, int]  # PDF, PNG, and the width on the page in pixels
_MOST_PAINTERS = 8

_inherited: Sequence[Callable[[], "Figure"]] = ()
_waiting: list[Connection] = []  # to a painter that has started early


def _paint(draw: Callable[[], "Figure"]) -> Painted:
    from .figures.canvas import rendered

    figure = draw()
    return *rendered(figure), round(100 * figure.get_figwidth())


def _adopt(drawers: Sequence[Callable[[], "Figure"]]) -> None:
    from ..running.backends import watch_parent

    global _inherited
    _inherited = drawers
    watch_parent(os.getppid())
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _paint_inherited(index: int) -> Painted:
    return _paint(_inherited[index])


def _serve(ours: Connection, theirs: Connection) -> None:
    """Loads Matplotlib and its fonts on a trial figure, and ends with the pipe. The main process reports any fault."""
    theirs.close()
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    with suppress(BaseException):
        from .figures.fitted import figure

        _paint(
            lambda: figure(dict.fromkeys(("x", "estimate", "band_low", "band_high"), (0, 1)), "x", "h", 0.95)
        )
        while True:
            ours.send([_paint(draw) for draw in ours.recv()])


@contextmanager
def early_painter() -> Iterator[None]:
    """For a short command, whose few figures can be pickled: Matplotlib then loads on another core meanwhile."""
    if sys.platform != "linux" or len(os.sched_getaffinity(0)) < 2:
        yield
        return
    ours, theirs = multiprocessing.Pipe()
    painter = multiprocessing.get_context("fork").Process(target=_serve, args=(theirs, ours), daemon=True)
    with suppress(OSError):
        painter.start()
    theirs.close()
    _waiting.append(ours)
    try:
        yield
    finally:
        _waiting.pop().close()


def painted(drawers: Sequence[Callable[[], "Figure"]], jobs: int) -> list[Painted]:
    """Only a forked process starts in less time than a figure takes, and only Linux forks safely."""
    for painter in _waiting if drawers else ():
        with suppress(OSError, EOFError):
            painter.send(drawers)
            return painter.recv()
    if (jobs := min(jobs, len(drawers), _MOST_PAINTERS)) > 1 and sys.platform == "linux":
        import_module("matplotlib.backends.backend_pdf")  # once for all of them
        with suppress(OSError, BrokenProcessPool), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* multi-threaded", DeprecationWarning)  # they are idle by now
            with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork"), _adopt, (drawers,)) as pool:
                return list(pool.map(_paint_inherited, range(len(drawers))))
    return [_paint(draw) for draw in drawers]
