"""The errors that a user can mend, each one line long."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher

_CLOSE = 0.66


class SimlabError(Exception):
    """Bad input, or a run that cannot go on. The message names the cause and the fix."""


def shorten(value: object, limit: int = 60) -> str:
    """Quote a value for an error message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def _nearest(name: str, names: Sequence[str]) -> str | None:
    """One that is a slip of the pen away, or that begins or ends with the name. A shared prefix proves nothing."""

    def closeness(option: str) -> float:
        ours, theirs = re.split(r"[./]", name), re.split(r"[./]", option.lower())
        while len(ours) > 1 and len(theirs) > 1 and ours[0] == theirs[0]:
            del ours[0], theirs[0]
        if len(ours) == len(theirs) > 1:
            return min(_likeness(*pair) for pair in zip(ours, theirs, strict=True))
        inside = len(ours) < len(theirs) and ours in (theirs[-len(ours) :], theirs[: len(ours)])
        return _CLOSE if inside else _likeness(".".join(ours), ".".join(theirs))

    return max(
        (x for x in names if closeness(x) >= _CLOSE), key=lambda x: (closeness(x), -len(x)), default=None
    )


def _likeness(ours: str, theirs: str) -> float:
    swapped = sorted(ours) == sorted(theirs) and sum(map(str.__ne__, ours, theirs)) == 2
    short, long = sorted((ours, theirs), key=len)
    begun = len(short) > 2 and (long.startswith(short) or short in long.split("_"))
    return max(SequenceMatcher(None, ours, theirs).ratio(), _CLOSE * (swapped or begun))


def unknown(what: str, name: object, valid: Iterable[str], where: str = "") -> SimlabError:
    """The error for a misspelt name, with a valid one that is close, or else some that there are."""
    names = list(dict.fromkeys(valid))
    listed = ", ".join(names)
    if nearest := _nearest(str(name).lower()[:100], names):
        hint = f"did you mean {nearest!r}?" + f" (valid: {listed})" * (1 < len(names) <= 12)
    else:
        above = "".join(str(name).rpartition(".")[:2])
        beside = [x for x in names if x.startswith(above) and "." not in x[len(above) :]] or names
        hint = (
            f"valid: {textwrap.shorten(', '.join(beside), 300, placeholder=' ...')}"
            if names
            else "none is defined"
        )
    return SimlabError(f"{where + ': ' if where else ''}unknown {what} {shorten(name)}; {hint}")


def describe(error: BaseException) -> str:
    """The cause that is stored for a replication which raised."""
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, SimlabError) else f"{type(error).__name__}: {text}"
