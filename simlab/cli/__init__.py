"""Private. The `simlab` command: its help, and how every failure becomes one line and an exit status."""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from importlib import import_module, util
from typing import Any

from .. import __version__
from ..errors import SimlabError, unknown
from ..signals import handled
from .help import COMMANDS, overview


class _Terminated(KeyboardInterrupt):
    pass


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "warning: " * (record.levelno >= logging.WARNING) + record.getMessage()


def _terminate(*_: Any) -> None:
    raise _Terminated


@contextmanager
def _terminal() -> Iterator[None]:
    """Warnings go to standard error, and SIGTERM stops a run as Ctrl-C does."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    handler, log = logging.StreamHandler(), logging.getLogger("simlab")
    handler.setFormatter(_Lines())
    log.addHandler(handler)
    try:
        with handled(signal.SIGTERM, _terminate):
            yield
    finally:
        log.removeHandler(handler)


def _put_off(name: str) -> None:
    """A submodule loads when something in it is used, and not when it is only named."""
    if (spec := util.find_spec(name)) and spec.loader and name not in sys.modules:
        spec.loader = util.LazyLoader(spec.loader)
        spec.loader.exec_module(module := sys.modules.setdefault(name, util.module_from_spec(spec)))
        package, _, own = name.rpartition(".")
        setattr(sys.modules[package], own, module)


def _dispatch(arguments: Sequence[str], ours: bool) -> int:
    name, *rest = arguments or ["--help"]
    if name == "help" and rest:
        name, rest = rest[0], ["--help"]
    if name in ("-h", "--help", "help", "--version"):
        print(f"simlab {__version__}" if name == "--version" else overview())
        return 0
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    if "-h" in rest or "--help" in rest:
        print(COMMANDS[name])
        return 0
    if ours and name in ("run", "reproduce"):  # their cores go to processes, which idle threads would delay
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    elif ours:  # an idle thread of BLAS spins for a tenth of a second, on the core that draws the figures
        os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "16")
    from ..aggregators.painting import early_painter
    from ..runner.forks import uncollected

    with early_painter(name == "fit" and ours and "figures=false" not in rest):
        with uncollected() if ours else nullcontext():
            for unused in ("numpy.f2py", "numpy.testing") if ours else ():  # which SciPy would load
                _put_off(unused)
            commands = import_module(".fit" if name == "fit" else ".commands", __name__)
        return getattr(commands, f"{name}_command")([x for x in rest if x not in ("-m", "--multirun")]) or 0


def _fail(message: str, status: int = 2) -> int:
    print(f"simlab: {' '.join(message.splitlines())}", file=sys.stderr)
    return status


def main(arguments: Sequence[str] | None = None) -> int:
    if arguments is None:  # the process is ours, and the collector would mostly search its libraries
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        logging.getLogger("simlab").setLevel(
            logging.WARNING if "progress=false" in sys.argv else logging.INFO
        )
    with _terminal():
        try:
            return _dispatch(sys.argv[1:] if arguments is None else arguments, ours=arguments is None)
        except SimlabError as error:
            return _fail(str(error))
        except KeyboardInterrupt as stop:
            message = "; ".join(["interrupted", *getattr(stop, "__notes__", [])])
            return _fail(message, 143 if isinstance(stop, _Terminated) else 130)
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            return _fail(
                f"{error.filename or 'a file'}: {error.strerror or error}; check the path and free space"
            )
        except MemoryError:
            return _fail("out of memory; lower n, the sieve dimension or jobs")
