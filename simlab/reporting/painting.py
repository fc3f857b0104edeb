"""Drawing a report's figures, on several cores where that is safe."""

import multiprocessing
import os
import signal
import sys
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import suppress
from importlib import import_module
from typing import TYPE_CHECKING

from ..running.backends import watch_parent

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Painted = tuple[bytes, bytes, int]  # PDF, PNG, and the width on the page in pixels
_MOST_PAINTERS = 8

_inherited: Sequence[Callable[[], "Figure"]] = ()


def _paint(draw: Callable[[], "Figure"]) -> Painted:
    from .figures.canvas import rendered

    figure = draw()
    return *rendered(figure), round(100 * figure.get_figwidth())


def _adopt(drawers: Sequence[Callable[[], "Figure"]]) -> None:
    global _inherited
    _inherited = drawers
    watch_parent(os.getppid())
    signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _paint_inherited(index: int) -> Painted:
    return _paint(_inherited[index])


def painted(drawers: Sequence[Callable[[], "Figure"]], jobs: int) -> list[Painted]:
    """Only a forked process starts in less time than a figure takes, and only Linux forks safely."""
    if (jobs := min(jobs, len(drawers), _MOST_PAINTERS)) > 1 and sys.platform == "linux":
        import_module("matplotlib.backends.backend_pdf")  # once for all of them
        with suppress(OSError, BrokenProcessPool), warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* multi-threaded", DeprecationWarning)  # they are idle by now
            with ProcessPoolExecutor(jobs, multiprocessing.get_context("fork"), _adopt, (drawers,)) as pool:
                return list(pool.map(_paint_inherited, range(len(drawers))))
    return [_paint(draw) for draw in drawers]
