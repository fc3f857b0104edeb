"""What the commands share: reading their arguments, and printing their results."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ..config.overrides import read_overrides
from ..errors import SimlabError, shorten
from .help import COMMANDS

_VERBATIM = (
    "out",
    "data",
    "scheduler",
    "shard",
    "where",
    "sheet",
    "encoding",
    "delimiter",
    "decimal",
    "table.caption",
    "title",
    "note",
    "published",
    "from",
)
_LISTS = (
    "table.",
    "levels",
    "allow_read",
    "nonparametric",
    "linear",
    "instruments",
    "parameters",
    "residual",
    "moments",
    "loglik",
    "density",
    "first_step.",
    "missing",
    "skip",
    "time",
)


def parse(
    command: str, arguments: Sequence[str], least: int = 0, most: int | None = 0
) -> tuple[list[str], dict[str, Any], dict[str, Any]]:
    """The positional arguments, the settings and the sweep. For some keys a comma list is one value."""
    words = [
        x
        for x in arguments
        if not re.match(r"[-+]|~(?![/\\])|[^/]*=", x) or (most != 0 and os.path.exists(x))  # noqa: PTH110  (Path raises on a long text)
    ]
    if not least <= len(words) <= (len(words) if most is None else most):
        problem = (
            "too few arguments" if len(words) < least else f"{shorten(words[-1])} is not a key=value setting"
        )
        raise SimlabError(f"{problem}; usage: {COMMANDS[command].splitlines()[0]}")
    labels = [x.partition("=")[0] for x in arguments if x.startswith("base.")]  # 011 is not 11
    settings, sweep = read_overrides([x for x in arguments if x not in words], [*_VERBATIM, *labels])
    settings |= {key: sweep.pop(key) for key in list(sweep) if key.startswith(_LISTS)}
    for key in sweep if command != "run" else ():
        fix = "; to sweep a table, see simlab new study NAME from=PAPER/TABLE" * (command == "reproduce")
        raise SimlabError(
            f"{key} has several values, and only simlab run sweeps; give one, or a list as [a,b]{fix}"
        )
    return words, settings, sweep


def show(results: object) -> None:
    with suppress(BrokenPipeError):  # the report is still to be written
        print(results, flush=True)
