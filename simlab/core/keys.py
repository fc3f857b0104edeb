"""A method's keys are the fields of its parts, side by side. This module reads, lists and checks them."""

from collections.abc import Collection, Hashable, Iterator, Mapping
from dataclasses import dataclass, is_dataclass, replace
from typing import Annotated, TypeVar, cast

from ..errors import unknown
from ..fields import Named, Trait
from ..settings import Constants, annotations, convert, hints, keys, unannotated

T = TypeVar("T")
_PART, _FIXED = "part", "fixed"

Part = Annotated[T, _PART]  # its own fields are keys of the method; None has none
Fixed = Annotated[T, _FIXED]  # no key sets it


@dataclass(frozen=True)
class Options:
    """Annotates a mapping of the parts that `key` chooses among. Each one's settings go under its name."""

    key: str


def chosen(key: str, name: str) -> Trait:
    """What the settings of an option need."""
    return Trait(f"{name} as method.{key}")


def _fields(part: object) -> dict[str, object]:
    return hints(cast(Hashable, type(part))) if is_dataclass(part) else {}


def _leaves(part: object) -> Iterator[tuple[str, object, object]]:
    """Each key with its annotation and value."""
    for name, hint in _fields(part).items():
        value, marks = getattr(part, name), annotations(hint)
        if _PART in marks:
            yield from _leaves(value)
        elif options := next((mark for mark in marks if isinstance(mark, Options)), None):
            for own, option in value.items():
                if _fields(option):
                    yield own, Annotated[type(option), chosen(options.key, own)], option
        elif _FIXED not in marks:
            yield name, hint, value


def values(part: object) -> dict[str, object]:
    return {key: value for key, _, value in _leaves(part)}


def dotted(part: object, prefix: str = "") -> list[str]:
    """Every key, with those of the groups of settings."""
    found = []
    for key, hint, _ in _leaves(part):
        group = unannotated(hint)
        found += [
            prefix + key,
            *(keys(group, prefix + key) if isinstance(group, type) and is_dataclass(group) else []),
        ]
    return found


def changed(part: T, new: Mapping[str, object]) -> T:
    """With new values for those of the keys that it has."""
    if not is_dataclass(part) or isinstance(part, type):
        return part
    changes: dict[str, object] = {}
    for name, hint in _fields(part).items():
        value, marks = getattr(part, name), annotations(hint)
        if _PART in marks:
            changes[name] = changed(value, new)
        elif any(isinstance(mark, Options) for mark in marks):
            changes[name] = Named({own: new.get(own, option) for own, option in value.items()})
        elif name in new and _FIXED not in marks:
            changes[name] = new[name]
    return replace(part, **changes)


def configured(part: T, raw: Mapping[str, object], where: str, constants: Constants) -> T:
    """With the values of a config, each checked against its annotation."""
    known = {key: hint for key, hint, _ in _leaves(part)}
    for key in raw:
        if key not in known:
            raise unknown("key", f"{where}.{key}", dotted(part, f"{where}."))
    return changed(part, {key: convert(known[key], x, f"{where}.{key}", constants) for key, x in raw.items()})


def idle(part: object, offers: Collection[Trait], prefix: str = "") -> dict[str, Trait]:
    """The keys that cannot affect the results, each with what it needs and nothing offers."""
    found = {}
    offers = {*offers, *getattr(part, "offers", ())}
    for key, hint, value in _leaves(part):
        needs = (mark for mark in annotations(hint) if isinstance(mark, Trait))
        if lacking := next((need for need in needs if need not in offers), None):
            found[prefix + key] = lacking
            continue
        groups = (
            {f"{key}.{name}": x for name, x in value.items()} if isinstance(value, Named) else {key: value}
        )
        for name, group in groups.items():
            scoped = {offer.under("") for offer in offers if offer.scope == prefix + name}
            found |= idle(group, offers | scoped, f"{prefix}{name}.") if is_dataclass(group) else {}
    return found
