"""The errors that a user can mend, each one line long."""

from collections.abc import Iterable
from difflib import get_close_matches


class SimlabError(Exception):
    """Bad input, or a run that cannot go on. The message names the cause and the fix."""


class Infeasible(SimlabError):
    """Settings that are valid one by one but not together. A sweep skips such a cell."""


def shorten(value: object, limit: int = 60) -> str:
    """Quote a value for an error message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def unknown(what: str, name: object, valid: Iterable[str], where: str = "") -> SimlabError:
    """The error for a misspelt name, with the nearest valid one."""
    names = list(valid)
    lowered = {option.lower(): option for option in names}
    nearest = get_close_matches(str(name).lower()[:100], lowered, n=1, cutoff=0)
    hint = f"did you mean {lowered[nearest[0]]!r}?" if nearest else "none is defined"
    if 1 < len(names) <= 12:
        hint += f" (valid: {', '.join(names)})"
    return SimlabError(f"{where + ': ' if where else ''}unknown {what} {shorten(name)}; {hint}")


def describe(error: BaseException) -> str:
    """The cause that is stored for a replication which raised."""
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, SimlabError) else f"{type(error).__name__}: {text}"
