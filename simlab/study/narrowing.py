"""Keeping a study's tables, plots and names valid when a command fixes a swept key, or gives it other values."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from ..aggregators.names import flat_names, is_label_of, value_names
from ..config.overrides import read_axis
from ..log import log
from ..settings import flatten

_PLACES = ("panels", "rows", "columns", "series")


@dataclass(frozen=True)
class _Change:
    """The values `before` and `after` of the keys that a command has changed, and those that are now `fixed`."""

    before: Mapping[str, list[Any]]
    after: Mapping[str, list[Any]]
    fixed: list[str]

    def remaining(self, key: str, values: list[Any]) -> list[Any]:
        """Return those of a key's values that the study still has."""
        if key not in self.after:
            return values
        kept = self.after[key]
        return [
            value for value in values if value in kept or any(is_label_of(one, str(value)) for one in kept)
        ]


def narrowed(
    study: Mapping[str, Any], original: Mapping[str, Any], swept: Mapping[str, Any], fixed: Mapping[str, Any]
) -> dict[str, Any]:
    """Return a study without what it says of the keys and values that its `original` swept, and that are gone.

    `swept` and `fixed` are its settings under the command.
    """
    study = dict(study)
    before = {}
    for key, values in (original.get("sweep") or {}).items():
        if values != swept.get(key):
            before[key] = read_axis(key, values)
    if isinstance(original.get("methods"), Mapping | list) and "method" in swept:
        before.setdefault("method", list(original["methods"]))
    if not before:
        return study
    after = {key: read_axis(key, swept[key]) if key in swept else [fixed.get(key)] for key in before}
    change = _Change(before, after, [key for key in before if key not in swept])

    for section in ("tables", "plots"):
        if isinstance(study.get(section), Mapping):
            entries = study[section].items()
            study[section] = {name: _entry(entry, change, f"{section}.{name}") for name, entry in entries}
    if isinstance(study.get("layout"), Mapping):
        study["layout"] = _without_places(study["layout"], change)
    if study.get("names"):
        gone = set(change.fixed)
        for key, values in before.items():
            remaining = [] if key in change.fixed else change.remaining(key, values)
            gone.update(
                name for value in values if value not in remaining for name in value_names(key, str(value))
            )
        study["names"] = {name: text for name, text in flat_names(study["names"]).items() if name not in gone}
    return study


def _entry(entry: Any, change: _Change, where: str) -> Any:
    """Return a table or a plot for the changed sweep; or None, with a warning, if it needs what is gone."""
    if not isinstance(entry, Mapping):
        return entry  # which is refused later
    entry = _without_places(entry, change)
    needed = [key for key in change.fixed if key == entry.get("x")]
    if isinstance(entry.get("where"), Mapping):
        filters = {
            key: change.remaining(key, as_list(values)) for key, values in flatten(entry["where"]).items()
        }
        needed += [key for key in change.after if filters.get(key) == []]
        entry["where"] = {key: values for key, values in filters.items() if key not in change.fixed}
    if needed:
        log.warning(f"{where} is left out, as the command has changed the values of {needed[0]}")
        return None
    return entry


def _without_places(layout: Mapping[str, Any], change: _Change) -> dict[str, Any]:
    """A plot's ``columns`` are a number, and stay."""
    places = [place for place in _PLACES if isinstance(layout.get(place), str | list | tuple)]
    return {
        **layout,
        **{place: [key for key in as_list(layout[place]) if key not in change.fixed] for place in places},
    }


def as_list(value: Any) -> list[Any]:
    """Return the values of a key for which one may stand in the place of a list."""
    return list(value) if isinstance(value, list | tuple) else [value]
