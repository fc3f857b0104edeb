"""The names under which a store knows Python objects.

A cell's name is a digest of its settings, and a function is one of them. It enters as its *description*, such as
``python:trimmed#3fa1c0de5b7e9a24``, which ends in a digest of all that the function can `reach`. Unchanged code
thus resumes its cells, and edited code gets other cells, so that two versions are never mixed.

The manifest keeps an `Entry` for each description. From it, `runner.continuity` says what was edited.

A study asks for descriptions in many places, while the user's functions already run and fill their caches. So
`identifying` opens a registry for the length of the study, in which each object is walked once.
"""

import hashlib
import json
import re
import sys
from collections import deque
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from ..errors import SimlabError
from ..log import log
from .filters import categories_raised
from .origins import library_version
from .reach import ITSELF, Reach, reach

PYTHON = "python:"  # starts a description

Parts = dict[str, str]  # the digest of each part, as in `Reach.parts`
# An entry holds the `parts`, `opaque` and `missing` of the walk; the categories of warnings that were `errors`;
# the minor version of `python`; and the `source`, FILE.py:FUNCTION, if the object was named so.
Entry = dict[str, Any]

_PLAIN_TYPES = (type(None), str, int, float, bool, np.float64, np.int64, np.str_, np.bool_)
_MOST_NAMED = 4  # changed parts in a message


# Python objects among settings


class Sealed:
    """A Python object among settings, which is known by its description.

    The wrapper keeps the code that reads settings from taking it for a list, a mapping or a dataclass.
    """

    def __init__(self, value: Any) -> None:
        self.value = value


def sealed(value: Any) -> Any:
    """Seal everything in a value but numbers, text, and the lists, tuples and dicts that hold them."""
    if type(value) in (list, tuple):
        return type(value)(map(sealed, value))
    if type(value) is dict and all(type(key) is str for key in value):
        return {key: sealed(item) for key, item in value.items()}
    if type(value) in _PLAIN_TYPES or isinstance(value, Sealed):
        return value
    return Sealed(value)


def unsealed(value: Any) -> Any:
    """Undo `sealed`. Lists and dicts are copies, so a function that changes its arguments affects no other call."""
    if type(value) in (list, tuple):
        return type(value)(map(unsealed, value))
    if isinstance(value, dict):
        return {key: unsealed(item) for key, item in value.items()}
    return value.value if isinstance(value, Sealed) else value


def sealed_objects(value: Any) -> list[Any]:
    """Return the objects that are sealed in a value, at any depth of its lists, tuples and dicts."""
    if isinstance(value, Sealed):
        return [value.value]
    if isinstance(value, dict):
        return sealed_objects(list(value.values()))
    if isinstance(value, list | tuple):
        return [inner for item in value for inner in sealed_objects(item)]
    return []


def settings_key(settings: Mapping[str, Any]) -> str:
    """Return a key for caches, equal for settings that are equal as JSON and hold the very same other objects."""

    def stand_in(value: Any) -> Any:
        return id(value.value) if isinstance(value, Sealed) else value.item()

    return json.dumps(sealed(dict(settings)), default=stand_in)


def digest(value: Any) -> str:
    """Return 16 hexadecimal digits that identify a JSON value. The order of a mapping counts."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def name_of(value: Any) -> str:
    """Return a label for an object that is the same in every run.

    That is a function's name, a partial with its arguments, or the object as it prints, without its address.
    """
    if isinstance(value, partial):
        arguments = [name_of(argument) for argument in value.args]
        arguments += [f"{key}={name_of(argument)}" for key, argument in value.keywords.items()]
        return f"{name_of(value.func)}({', '.join(arguments)})"
    if isinstance(getattr(value, "__name__", None), str):
        return value.__name__
    if isinstance(value, str):
        return value
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(name_of, value))) + "}"
    if type(value).__repr__ is object.__repr__ and type(value).__str__ is object.__str__:
        return type(value).__name__
    printed = re.sub(r" at 0x[0-9a-fA-F]+", "", str(value))
    return " ".join(printed.split())


# Descriptions


@contextmanager
def identifying() -> Iterator[None]:
    """Open a study's registry, in which each object stays what it was when first seen."""
    registry = _Registry()
    token = _registry.set(registry)
    try:
        yield
    finally:
        _registry.reset(token)
        registry.remember_drifts()


def continue_from(stored: Mapping[str, Entry], same_code: bool = False, latest: Collection[str] = ()) -> None:
    """Let the study's objects take the descriptions that they have in a store.

    Parameters
    ----------
    stored : the manifest's entries, which include those of earlier versions of a function.
    same_code : whether the user vouches that edited code computes what it did.
    latest : the descriptions that the store's last run used. The user's word is about these.
    """
    registry = _current_registry()
    registry.stored = stored
    registry.same_code = same_code
    registry.latest = latest


def describe(value: Any) -> str:
    """Return an object's description: its name, with a digest of all the code and values that it can reach."""
    if isinstance(value, Sealed):
        value = value.value
    return _current_registry().describe(value)


def described_name(description: str) -> str:
    """Return the name in a description, which an edit leaves as it is."""
    return description.removeprefix(PYTHON).rpartition("#")[0]


def note_source(function: Any, text: str) -> None:
    """Record that a function was named as ``FILE.py:FUNCTION``, so that a replay can load it again."""
    _current_registry().register(function).source = text


def held_generators(value: Any) -> list[Any]:
    """Return the random generators that the sealed objects in a value can reach, and register those objects."""
    registry = _current_registry()
    generators: dict[int, Any] = {}
    for item in sealed_objects(value):
        generators |= registry.register(item).walk.generators
    return list(generators.values())


def entries() -> dict[str, Entry]:
    """Return the manifest's entry for each description that the study has given out."""
    return dict(_current_registry().entries)


def libraries() -> dict[str, str]:
    """Return the versions of the packages that the study's Python refers to."""
    packages: set[str] = set()
    for registered in _current_registry().objects.values():
        packages.update(module.partition(".")[0] for module in registered.walk.libraries)
    versions = {package: library_version(package) for package in sorted(packages)}
    return {package: version for package, version in versions.items() if version}


def is_vouched() -> bool:
    """Tell whether the user vouches for the code. Outside a study no code runs, so none is in doubt."""
    registry = _registry.get()
    return registry is None or registry.same_code


def warn_once(text: str) -> None:
    """Give a warning once in a study, however many of its cells have the cause."""
    warned = _current_registry().warned
    if text not in warned:
        warned.add(text)
        log.warning(text)


def changes(before: Parts, after: Parts) -> str:
    """Say which parts differ between two versions, as in ``robust.centre, cutoff changed``."""
    parts = [part for part in after if part in before and before[part] != after[part]]
    if not parts:  # then some were only added or removed
        parts = [part for part in before | after if before.get(part) != after.get(part)]
    names = ["its own code or values" if part == ITSELF else part.removesuffix(".*") for part in parts]
    listed = ", ".join(names[:_MOST_NAMED])
    if len(names) > _MOST_NAMED:
        listed += " and more"
    return f"{listed} changed"


def common_parts(one: Parts, other: Parts) -> int:
    """Count the parts that are the same in two objects, which tells the likeliest earlier version of one."""
    return len(one.items() & other.items())


# The registry


@dataclass
class _Registered:
    """An object of the study, as it was when first seen. Its `parts` are those of the `walk`, less any drift."""

    value: Any
    walk: Reach
    parts: Parts
    description: str = ""
    source: str = ""


@dataclass
class _Registry:
    """What one study knows of the user's objects. `continue_from` explains the first three fields."""

    stored: Mapping[str, Entry] = field(default_factory=dict)
    same_code: bool = False
    latest: Collection[str] = ()
    objects: dict[int, _Registered] = field(default_factory=dict)  # by id
    entries: dict[str, Entry] = field(default_factory=dict)  # of the descriptions given out
    vouched: set[str] = field(default_factory=set)  # those given out on the user's word
    warned: set[str] = field(default_factory=set)

    def register(self, value: Any) -> _Registered:
        """Walk an object, unless the study has done so."""
        if id(value) not in self.objects:
            walk = reach(value)
            for cached in walk.caches:  # what they hold may stem from older code, and workers start without
                cached.cache_clear()
            self.objects[id(value)] = _Registered(value, walk, _without_drift(id(value), walk.parts))
        return self.objects[id(value)]

    def describe(self, value: Any) -> str:
        registered = self.register(value)
        if not registered.description:
            registered.description = self._choose_description(registered)
            self.entries[registered.description] = {
                "parts": registered.parts,
                "opaque": registered.walk.opaque,
                "missing": registered.walk.missing,
                "errors": categories_raised(),
                "python": f"{sys.version_info.major}.{sys.version_info.minor}",
                "source": registered.source,
            }
        return registered.description

    def _choose_description(self, registered: _Registered) -> str:
        """Return the description that follows from an object's parts, unless the store knows it by another."""
        name = getattr(registered.value, "__name__", None)
        stem = name[:40] if isinstance(name, str) else type(registered.value).__name__[:40]
        description = self._new_description(stem, registered)
        if description not in self.stored:
            namesakes = [stored for stored in self.stored if described_name(stored) == stem]
            description = (
                self._stored_as_same(namesakes, registered)
                or self._vouched_for(namesakes, registered)
                or description
            )
        if description in self.vouched and description in self.entries:
            raise SimlabError(
                f"same_code=true cannot tell which stored {name} is which; give each function its own name"
            )
        return description

    def _new_description(self, stem: str, registered: _Registered) -> str:
        """Objects that look alike, but cannot be wholly looked into, are told apart by their order."""
        lookalikes = 0
        while True:
            description = f"{PYTHON}{stem}#{digest([sorted(registered.parts.items()), lookalikes])}"
            if not (registered.walk.opaque and description in self.entries):
                return description
            lookalikes += 1

    def _stored_as_same(self, namesakes: list[str], registered: _Registered) -> str | None:
        """Find the same code in the store: vouched for in an earlier run, or run while a module was missing."""
        for description in namesakes:
            if registered.walk.opaque and description in self.entries:
                continue
            entry = self.stored[description]
            if entry["parts"] == registered.parts:
                return description
            if entry["missing"] and entry["parts"] == reach(registered.value, entry["missing"]).parts:
                return description
        return None

    def _vouched_for(self, namesakes: list[str], registered: _Registered) -> str | None:
        """Under same_code, find the stored version that edited code goes on from: that of the last run, if any."""
        free = [description for description in namesakes if description not in self.entries]
        if not (self.same_code and free):
            return None

        def likeness(description: str) -> tuple[bool, int]:
            shared = common_parts(self.stored[description]["parts"], registered.parts)
            return description in self.latest, shared

        description = max(free, key=likeness)
        changed = changes(self.stored[description]["parts"], registered.parts)
        log.warning(f"same_code=true: going on although {changed}")
        self.vouched.add(description)
        return description

    def remember_drifts(self) -> None:
        """At the end of the study, note what its calls did to each object."""
        for object_id, registered in self.objects.items():
            parts_now = reach(registered.value).parts
            if parts_now != registered.walk.parts:
                _drifts.append(_Drift(object_id, registered.parts, parts_now))


_registry: ContextVar[_Registry | None] = ContextVar("registry", default=None)


def _current_registry() -> _Registry:
    """Return the registry of the study that is under way, or else one that is forgotten at once."""
    return _registry.get() or _Registry()


# Drift


@dataclass(frozen=True)
class _Drift:
    """What a study's calls did to an object's parts, as by filling a dict of results.

    That is no edit, so the next study in the same process, as in a notebook, must still resume.
    """

    object_id: int
    before: Parts
    after: Parts

    def undone(self, object_id: int, parts: Parts) -> Parts:
        """Return an object's parts as they were before this drift, if it left them as they are now."""
        common = parts.keys() & self.after.keys()
        if object_id != self.object_id:  # another object may still share the globals
            common.discard(ITSELF)
        if any(parts[part] != self.after[part] for part in common):
            return parts
        if ITSELF in common:
            return self.before
        restored = {}
        for part in parts:
            if part not in common:
                restored[part] = parts[part]
            elif part in self.before:
                restored[part] = self.before[part]
        return restored


_drifts: deque[_Drift] = deque(maxlen=200)


def _without_drift(object_id: int, parts: Parts) -> Parts:
    """Undo the latest drift that has changed these parts."""
    for drift in reversed(_drifts):
        restored = drift.undone(object_id, parts)
        if restored != parts:
            return restored
    return parts
