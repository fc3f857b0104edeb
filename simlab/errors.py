"""The errors that a user can mend. Each is one line that names the cause and the fix."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from difflib import SequenceMatcher

_CLOSE = 0.66  # the likeness, from 0 to 1, at which a name is suggested
_MOST_LISTED = 12  # valid names beside a suggestion


class SimlabError(Exception):
    """Bad input, or a run that cannot go on.

    The message is one line, which names the cause and the fix. The command prints it and exits with status 2.
    A replication that fails is no such error: it is stored with its cause, and counted.
    """


def shorten(value: object, limit: int = 60) -> str:
    """Quote a value for a message, in at most `limit` characters."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def describe(error: BaseException) -> str:
    """Put an exception on one short line, as it is stored for a replication that raised it."""
    text = " ".join(str(error).split())[:300]
    return text if isinstance(error, SimlabError) else f"{type(error).__name__}: {text}"


def unknown(what: str, name: object, valid: Iterable[str], where: str = "") -> SimlabError:
    """Return the error for a name that is not among the `valid` ones.

    Parameters
    ----------
    what
        The kind of thing, such as "key" or "method".
    name
        The name as the user gave it.
    valid
        The names that there are. The message suggests one that is close, or else lists some.
    where
        The key or the file in which the name stands.
    """
    hint = _hint(str(name), list(dict.fromkeys(valid)))
    message = f"unknown {what} {shorten(name)}; {hint}"
    return SimlabError(f"{where}: {message}" if where else message)


def _hint(name: str, valid: Sequence[str]) -> str:
    if not valid:
        return "none is defined"
    nearest = _nearest(name.lower()[:100], valid)
    if nearest and 1 < len(valid) <= _MOST_LISTED:
        return f"did you mean {nearest!r}? (valid: {', '.join(valid)})"
    if nearest:
        return f"did you mean {nearest!r}?"
    parent = name.rpartition(".")[0]
    siblings = [option for option in valid if option.rpartition(".")[0] == parent]
    listed = siblings if siblings and len(valid) > _MOST_LISTED else valid
    return f"valid: {textwrap.shorten(', '.join(listed), 300, placeholder=' ...')}"


def _nearest(name: str, valid: Sequence[str]) -> str | None:
    """Return the valid name that is most like `name`, and the shortest of equals; or None if none is close."""
    likeness = {option: _path_likeness(name, option.lower()) for option in valid}
    nearest = max(valid, key=lambda option: (likeness[option], -len(option)))
    return nearest if likeness[nearest] >= _CLOSE else None


def _path_likeness(typed: str, option: str) -> float:
    """Compare names such as method.sieve.dim or chen_2007/fig1 word by word. A shared start proves nothing."""
    typed_words = re.split(r"[./]", typed)
    option_words = re.split(r"[./]", option)
    while len(typed_words) > 1 and len(option_words) > 1 and typed_words[0] == option_words[0]:
        del typed_words[0], option_words[0]
    count = len(typed_words)
    if count == len(option_words):
        return min(map(_word_likeness, typed_words, option_words))
    if count < len(option_words) and typed_words in (option_words[:count], option_words[-count:]):
        return _CLOSE
    return _word_likeness(".".join(typed_words), ".".join(option_words))


def _word_likeness(typed: str, option: str) -> float:
    """Return difflib's ratio, but count two swapped letters or an abbreviation as close even in a short word."""
    ratio = SequenceMatcher(None, typed, option).ratio()
    is_swap = sorted(typed) == sorted(option) and sum(map(str.__ne__, typed, option)) == 2
    short, long = sorted((typed, option), key=len)
    is_abbreviation = len(short) > 2 and (long.startswith(short) or short in long.split("_"))
    return max(ratio, _CLOSE) if is_swap or is_abbreviation else ratio
