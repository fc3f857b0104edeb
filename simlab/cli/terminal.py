"""What the commands share: reading their arguments, and printing their results."""

import os
import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ..config.overrides import read_overrides
from ..errors import SimlabError, shorten
from .help import COMMANDS

# Keys whose value is text as it was typed, with any commas, brackets and leading zeros
_VERBATIM = (
    *("out", "data", "from", "published", "scheduler", "shard"),
    *("where", "sheet", "encoding", "delimiter", "decimal"),
    *("title", "note", "table.caption", "caption", "label"),
)
# The beginnings of keys for which a,b is one list and not a sweep
_LISTS = (
    *("table.", "tables.", "plots.", "levels", "allow_read", "figures", "targets"),
    *("nonparametric", "linear", "instruments", "cluster", "absorb", "time", "missing", "skip"),
    *("parameters", "residual", "moments", "loglik", "density", "first_step."),
)
# A heading is such text too, unless it is mathematics or a list, or is removed
_HEADING = re.compile(r"(names\.[^=]*|(tables|plots)\.[^=]*\.(caption|note|label|[xy]label))=(?![\[{]|null$)")
# A flag, +key, ~key or key=value; but not a path such as ~/runs or runs/n=5
_SETTING = re.compile(r"[-+]|~(?![/\\])|[^/]*=|(methods|labels|statistics|sweep|names)\.[^=]*=")
# In simlab run, a study's own label may start a key, as in N/S=1.
_LABEL = re.compile(r"[^=]*=(?!.*\.ya?ml$)")


class Arguments(NamedTuple):
    """A command's positional arguments, its settings by dotted key, and the lists of values that it sweeps."""

    positional: list[str]
    settings: dict[str, Any]
    sweep: dict[str, Any]


def parse(command: str, arguments: Sequence[str], least: int = 0, most: int | None = 0) -> Arguments:
    """Read the arguments of a command that takes from `least` to `most` positional ones, or any number for None."""
    positional = [word for word in arguments if _is_positional(word, command, takes_paths=most != 0)]
    usage = f"usage: {COMMANDS[command].splitlines()[0]}"
    if len(positional) < least:
        raise SimlabError(f"too few arguments; {usage}")
    if most is not None and len(positional) > most:
        raise SimlabError(f"{shorten(positional[-1])} is not a key=value setting; {usage}")

    overrides = [word for word in arguments if word not in positional]
    base_keys = [word.partition("=")[0] for word in overrides if word.startswith("base.")]  # 011 is not 11
    headings = [word.partition("=")[0] for word in overrides if _HEADING.match(word)]
    settings, sweep = read_overrides(overrides, [*_VERBATIM, *base_keys, *headings])
    for key in list(sweep):
        if key.startswith(_LISTS):
            settings[key] = sweep.pop(key)
    if sweep and command not in ("run", "check"):
        fix = "give one, or a list as [a,b]"
        if command == "reproduce":
            fix += "; to sweep a table, see simlab new study NAME from=PAPER/TABLE"
        raise SimlabError(f"{next(iter(sweep))} has several values, and only simlab run sweeps; {fix}")
    return Arguments(positional, settings, sweep)


def _is_positional(word: str, command: str, takes_paths: bool) -> bool:
    """A word that looks like a setting is still a path if such a file exists."""
    if not (_SETTING.match(word) or (command == "run" and _LABEL.match(word))):
        return True
    return takes_paths and os.path.exists(word)  # noqa: PTH110  (Path raises on a long text)


def show(results: object) -> None:
    """Print results at once. If the reader has gone, carry on, as the report is still to be written."""
    with suppress(BrokenPipeError):
        print(results, flush=True)
