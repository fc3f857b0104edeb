"""The keys of a method: how they are listed, read from a config, changed, and known to have no effect.

A method is a frozen dataclass that holds its parts, which are frozen dataclasses too. The user sees no such nesting:
the fields of all parts stand side by side, as `method.variance`, `method.sieve` and `method.tests`. The annotation
of a field says how it counts.

======================================  =====================================================================
``Part[T]``                             The fields of T are keys of the method. A part that is None has none
``Fixed[T]``                            No key: only code sets it
``Annotated[Named[T], Options(key)]``   Each entry's fields are keys under its name, as in `method.series.terms`
``Annotated[T, trait]``                 A key that has no effect unless some part offers the trait
Anything else                           A key
======================================  =====================================================================
"""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Annotated, TypeVar, cast

from ..errors import unknown
from ..fields import Named, Trait
from ..settings import Constants, annotations, convert, hints, keys, unannotated

T = TypeVar("T")
_PART = "part"
_FIXED = "fixed"

Part = Annotated[T, _PART]
Fixed = Annotated[T, _FIXED]


@dataclass(frozen=True)
class Options:
    """Annotates a mapping of the parts that `key` chooses among, such as all variances by their names."""

    key: str


def chosen(key: str, name: str) -> Trait:
    """Return the trait that ``method.<key>`` names this option, without which the option's keys have no effect."""
    return Trait(f"{name} as method.{key}", "choose that, or leave it out")


def values(part: object) -> dict[str, object]:
    """Return the value of each key of a method, or of one of its parts."""
    return {key: value for key, _, value in _walk(part)}


def dotted(part: object, prefix: str = "") -> list[str]:
    """List every key, with those inside groups of settings, such as `sieve` and then `sieve.dim`."""
    names = []
    for key, hint, _ in _walk(part):
        names.append(prefix + key)
        group = unannotated(hint)
        if isinstance(group, type) and is_dataclass(group):
            names += keys(group, prefix + key)
    return names


def changed(part: T, new: Mapping[str, object]) -> T:
    """Return a copy with `new` values for some keys. A key that the part does not have is passed over."""
    if not is_dataclass(part) or isinstance(part, type):
        return part
    changes: dict[str, object] = {}
    for name, hint in _field_hints(part).items():
        value = getattr(part, name)
        marks = annotations(hint)
        if _PART in marks:
            changes[name] = changed(value, new)
        elif _options_mark(marks):
            changes[name] = Named({label: new.get(label, option) for label, option in value.items()})
        elif name in new and _FIXED not in marks:
            changes[name] = new[name]
    return replace(part, **changes)


def configured(part: T, raw: Mapping[str, object], where: str, constants: Constants) -> T:
    """Return a copy with the `raw` values of a config, each checked against its key's annotation.

    An error names the key under the prefix `where`. Numbers may be expressions in the `constants`.
    """
    key_hints = {key: hint for key, hint, _ in _walk(part)}
    for key in raw:
        if key not in key_hints:
            raise unknown("key", f"{where}.{key}", dotted(part, f"{where}."))
    checked = {key: convert(key_hints[key], value, f"{where}.{key}", constants) for key, value in raw.items()}
    return changed(part, checked)


def idle(part: object, offers: Collection[Trait], prefix: str = "") -> dict[str, Trait]:
    """Return the dotted keys that cannot affect the results, each with the trait that it needs and nothing offers.

    A group of settings may offer traits to its members, as ``curve.bands=uniform`` does to `curve.draws`. A trait
    with a scope is offered only within the group of that name.
    """
    offers = {*offers, *getattr(part, "offers", ())}
    idle_keys = {}
    for key, hint, value in _walk(part):
        lacking = [mark for mark in annotations(hint) if isinstance(mark, Trait) and mark not in offers]
        if lacking:
            idle_keys[prefix + key] = lacking[0]
            continue
        for name, group in _groups(prefix + key, value).items():
            scoped = {offer.under("") for offer in offers if offer.scope == name}
            idle_keys |= idle(group, offers | scoped, f"{name}.")
    return idle_keys


def _groups(key: str, value: object) -> dict[str, object]:
    """Return the groups of settings in a key's value, by their dotted names."""
    members = {key: value}
    if isinstance(value, Named):
        members = {f"{key}.{name}": member for name, member in value.items()}
    return {name: member for name, member in members.items() if is_dataclass(member)}


def _walk(part: object) -> Iterator[tuple[str, object, object]]:
    """Yield each key with its annotation and its value, in the order of the fields."""
    for name, hint in _field_hints(part).items():
        value = getattr(part, name)
        marks = annotations(hint)
        options = _options_mark(marks)
        if _PART in marks:
            yield from _walk(value)
        elif options:
            for label, option in value.items():
                if _field_hints(option):
                    yield label, Annotated[type(option), chosen(options.key, label)], option
        elif _FIXED not in marks:
            yield name, hint, value


def _field_hints(part: object) -> dict[str, object]:
    return hints(cast(Hashable, type(part))) if is_dataclass(part) else {}


def _options_mark(marks: Collection[object]) -> Options | None:
    for mark in marks:
        if isinstance(mark, Options):
            return mark
    return None
