"""Private. The `simlab` command: from its arguments to a function, and from any failure to one line.

This file and `help` import nothing numerical, so the help appears at once. The commands themselves are in
`commands`, `fit` and `compare`, and `terminal` reads their arguments.
"""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from .. import __version__
from ..errors import SimlabError, unknown
from ..signals import handled
from .help import COMMANDS, overview


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status.

    Parameters
    ----------
    arguments
        The words after ``simlab``. Without them this is the program itself: it reads `sys.argv`, and sets the
        process up for that one command.

    Returns
    -------
    int
        0 on success, 1 if a replayed replication raises, 2 for bad input or a run that cannot go on, 130 after
        Ctrl-C and 143 after SIGTERM.
    """
    if arguments is None:
        arguments = sys.argv[1:]
        _set_up_process(arguments)
    with _terminal():
        try:
            return _dispatch(arguments)
        except SimlabError as error:
            return _fail(str(error))
        except KeyboardInterrupt as interrupt:
            message = "; ".join(["interrupted", *getattr(interrupt, "__notes__", [])])
            return _fail(message, 143 if isinstance(interrupt, _Terminated) else 130)
        except BrokenPipeError:  # the reader, such as head, has seen enough
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 0
        except OSError as error:
            return _fail(
                f"{error.filename or 'a file'}: {error.strerror or error}; check the path and free space"
            )
        except MemoryError:
            return _fail("out of memory; lower n, the sieve dimension or jobs")


def _set_up_process(arguments: Sequence[str]) -> None:
    """Make the settings that last as long as the process, and that simlab therefore never makes in a caller's."""
    logging.getLogger("simlab").setLevel(logging.WARNING if "progress=false" in arguments else logging.INFO)
    # Otherwise a short command spends a fifth of its time searching its libraries for garbage, mostly at the exit.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    if arguments and arguments[0] in ("run", "reproduce", "check"):
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # the cores are for the replications
        from ..runner.memory import keep_freed_memory

        keep_freed_memory()


def _dispatch(arguments: Sequence[str]) -> int:
    name, *rest = arguments or ["--help"]
    if name == "help" and rest:
        name, rest = rest[0], ["--help"]
    if name == "--version":
        print(f"simlab {__version__}")
        return 0
    if name in ("-h", "--help", "help"):
        print(overview())
        return 0
    if name not in COMMANDS:
        raise unknown("command", name, COMMANDS)
    if "-h" in rest or "--help" in rest:
        print(COMMANDS[name])
        return 0

    rest = [word for word in rest if word not in ("-m", "--multirun")]  # Hydra's; a sweep needs no flag here
    if name in ("fit", "check"):
        from . import fit

        getattr(fit, f"{name}_command")(rest)
        return 0
    if name == "compare":
        from .compare import compare_command

        compare_command(rest)
        return 0
    from . import commands

    return getattr(commands, f"{name}_command")(rest) or 0


def _fail(message: str, status: int = 2) -> int:
    print(f"simlab: {' '.join(message.splitlines())}", file=sys.stderr)
    return status


@contextmanager
def _terminal() -> Iterator[None]:
    """Send simlab's log to standard error meanwhile, and let SIGTERM stop a run as Ctrl-C does."""
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # for a terminal that cannot show some label
    handler = logging.StreamHandler()
    handler.setFormatter(_WarningFormatter())
    log = logging.getLogger("simlab")
    log.addHandler(handler)
    try:
        with handled(signal.SIGTERM, _terminate):
            yield
    finally:
        log.removeHandler(handler)


class _WarningFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        message = record.getMessage()
        return f"warning: {message}" if record.levelno >= logging.WARNING else message


class _Terminated(KeyboardInterrupt):
    """SIGTERM has arrived, as when a job's time is up."""


def _terminate(*_: Any) -> None:
    raise _Terminated
