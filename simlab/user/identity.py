"""The names under which a store knows Python objects: the same for the same code and values, and else not."""

import hashlib
import json
from collections import deque
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from itertools import count
from typing import Any

import numpy as np

from ..errors import SimlabError
from ..log import log
from .filters import strict_filters
from .origins import library_version
from .reach import ITSELF, Reach, reach

PYTHON = "python:"  # starts the description of something that a manifest cannot hold
Parts = dict[str, str]
Entry = dict[str, Any]  # what a manifest keeps under a description: parts, opaque, missing, errors and source


@dataclass(frozen=True)
class _Drift:
    """What a study's own calls did to a function's parts, as by filling a cache. It is no change of the user's."""

    function: int
    before: Parts
    after: Parts

    def undone(self, function: int, parts: Parts) -> Parts:
        common = [
            name for name in parts if name in self.after and (name != ITSELF or function == self.function)
        ]
        if any(parts[name] != self.after[name] for name in common):
            return parts
        gone = {name for name in common if name not in self.before}
        if ITSELF in common:
            return self.before
        return {
            name: self.before[name] if name in common else x for name, x in parts.items() if name not in gone
        }


_drifts: deque[_Drift] = deque(maxlen=200)


@dataclass
class _Known:
    value: Any
    reach: Reach
    parts: Parts
    description: str = ""
    source: str = ""  # FILE.py:FUNCTION, if it was named so


@dataclass
class _Study:
    stored: Mapping[str, Entry] = field(default_factory=dict)
    same_code: bool = False
    known: dict[int, _Known] = field(default_factory=dict)
    entries: dict[str, Entry] = field(default_factory=dict)
    vouched: set[str] = field(default_factory=set)
    said: set[str] = field(default_factory=set)

    def know(self, value: Any) -> _Known:
        if id(value) not in self.known:
            parts = (found := reach(value)).parts
            for cached in found.caches:  # what they hold may stem from older code, and workers start without
                cached.cache_clear()
            for drift in reversed(_drifts):
                if (undone := drift.undone(id(value), parts)) != parts:
                    parts = undone
                    break
            self.known[id(value)] = _Known(value, found, parts)
        return self.known[id(value)]

    def describe(self, value: Any) -> str:
        known = self.know(value)
        if not known.description:
            name = getattr(value, "__name__", None)
            stem = f"{PYTHON}{(name if isinstance(name, str) else type(value).__name__)[:40]}#"
            # Twins that cannot be looked into are told apart by their order.
            names = (stem + digest([sorted(known.parts.items()), twin]) for twin in count())
            own = next(name for name in names if not (known.reach.opaque and name in self.entries))
            known.description = own if own in self.stored else self._as_stored(stem, known) or own
            if known.description in self.vouched and known.description in self.entries:
                raise SimlabError(
                    f"same_code=true cannot tell which stored {name} is which; give each function its own name"
                )
            entry = {"parts": known.parts, "opaque": known.reach.opaque, "missing": known.reach.missing}
            self.entries[known.description] = entry | {"errors": strict_filters(), "source": known.source}
        return known.description

    def _as_stored(self, stem: str, known: _Known) -> str | None:
        """The name in the store of code that has only gained a missing module, or that the user vouches for."""
        namesakes = {name: entry for name, entry in self.stored.items() if name.startswith(stem)}
        free = [name for name in namesakes if name not in self.entries]
        for name in free if known.reach.opaque else namesakes:
            parts, missing = namesakes[name]["parts"], namesakes[name]["missing"]
            if parts == known.parts or (missing and parts == reach(known.value, missing).parts):
                return name
        if not (self.same_code and free):
            return None
        name = max(free, key=lambda name: len(namesakes[name]["parts"].items() & known.parts.items()))
        log.warning(f"same_code=true: going on although {changes(namesakes[name]['parts'], known.parts)}")
        self.vouched.add(name)
        return name


_study: ContextVar[_Study | None] = ContextVar("study", default=None)


def _current() -> _Study:
    return _study.get() or _Study()


def digest(value: Any) -> str:
    """Of JSON values; the order of a mapping counts."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


@contextmanager
def identifying() -> Iterator[None]:
    """For the length of a study, each object is what it was when first seen, whatever its calls then change."""
    token = _study.set(study := _Study())
    try:
        yield
    finally:
        _study.reset(token)
        for key, known in study.known.items():
            if (after := reach(known.value).parts) != known.reach.parts:
                _drifts.append(_Drift(key, known.parts, after))


def continue_from(stored: Mapping[str, Entry], same_code: bool = False) -> None:
    """From now on, an object that is one of the `stored` gets its name."""
    study = _current()
    study.stored, study.same_code = stored, same_code


def note_source(function: Any, text: str) -> None:
    _current().know(function).source = text


class Sealed:
    """A value among settings that is known by `describe`, even if it looks like a list, a mapping or a dataclass."""

    def __init__(self, value: Any) -> None:
        self.value = value


def sealed(value: Any) -> Any:
    """With all sealed that is not a number, a text, or a list, tuple or dict of those."""
    if type(value) in (list, tuple):
        return type(value)(map(sealed, value))
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: sealed(item) for key, item in value.items()}
    simple = value is None or type(value) in (str, int, float, bool, np.float64, np.int64, np.str_, np.bool_)
    return value if simple or isinstance(value, Sealed) else Sealed(value)


def unsealed(value: Any) -> Any:
    """Lists and dicts come anew, so that a function which changes its arguments affects no other call."""
    if type(value) in (list, tuple):
        return type(value)(map(unsealed, value))
    if isinstance(value, dict):
        return {key: unsealed(item) for key, item in value.items()}
    return value.value if isinstance(value, Sealed) else value


def contents(value: Any) -> list[Any]:
    """The objects that are sealed in lists and dicts."""
    if isinstance(value, list | tuple | dict):
        return [x for item in (value.values() if isinstance(value, dict) else value) for x in contents(item)]
    return [value.value] if isinstance(value, Sealed) else []


def describe(value: Any) -> str:
    """A Python object's name, with a digest of all the code and values that it can reach."""
    return _current().describe(value.value if isinstance(value, Sealed) else value)


def held_generators(value: Any) -> list[Any]:
    """Those that the sealed objects among `value` can reach. From now on, the study knows these objects."""
    study = _current()
    return list(
        {k: x for item in contents(value) for k, x in study.know(item).reach.generators.items()}.values()
    )


def entries() -> dict[str, Entry]:
    return dict(_current().entries)


def is_vouched() -> bool:
    """Whether the code is the stored one by the user's word. Outside a study no code runs, so none is in doubt."""
    return (study := _study.get()) is None or study.same_code


def libraries() -> dict[str, str]:
    """The versions of the packages that the study's Python refers to."""
    tops = {name.partition(".")[0] for known in _current().known.values() for name in known.reach.libraries}
    return {top: version for top in sorted(tops) if (version := library_version(top))}


def changes(before: Parts, after: Parts) -> str:
    edited = [name for name in after if name in before and before[name] != after[name]]
    names = edited or [name for name in before | after if before.get(name) != after.get(name)]
    shown = ["its own code or values" if name == ITSELF else name.removesuffix(".*") for name in names]
    return f"{', '.join(shown[:4])}{' and more' * (len(shown) > 4)} changed"


def warn_once(text: str) -> None:
    """Once in a study, however many of its cells have the cause."""
    if text not in (said := _current().said):
        said.add(text)
        log.warning(text)


def settings_key(config: Mapping[str, Any]) -> str:
    """The same for settings that are equal as JSON and hold the very same other objects."""
    return json.dumps(
        sealed(dict(config)), default=lambda x: id(x.value) if isinstance(x, Sealed) else x.item()
    )
