"""Finding the mistakes in a study's own table or figure before any replication is stored."""

import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ..aggregators.measures import compute, statistics
from ..aggregators.replications import Replications, Target
from ..core.sieves.basis import Sieve
from ..errors import SimlabError, shorten, unknown
from ..fields import Interval, Terms
from ..log import log
from ..settings import convert
from .printed import NUMBER

Entry = Mapping[str, Any]

_LAYOUT: dict[str, Any] = {
    **dict.fromkeys(("rows", "columns", "panels", "series", "statistics"), tuple[str, ...]),
    **dict.fromkeys(("x", "xlabel", "ylabel", "basis"), str),
    **{"centre": float, "over": Interval, "limits": Interval, "k": tuple[Terms, ...], "terms_beyond_k": int},
}
_DEFAULTS = {"rows": (), "columns": (), "panels": (), "series": (), "xlabel": "", "ylabel": ""}
_NEEDED = {"power": ("x",), "delta": ("basis", "centre", "over", "k")}
_DRAWN_FROM = {"pointwise": "curve_se", "functions": "curve"}


def checked_layout(
    kind: str, layout: Mapping[str, Any], entries: Sequence[Entry], where: str
) -> dict[str, Any]:
    """With its defaults. A table without `rows` has a row heading for each label that is not a column's."""
    for key in _NEEDED.get(kind, ()):
        if key not in layout:
            raise SimlabError(f"{where}: has no {key}; kind {kind} needs {', '.join(_NEEDED[kind])}")
    for key in layout.keys() - _LAYOUT:
        log.warning(str(unknown("key", key, _LAYOUT, where)))
    given = {
        key: convert(_LAYOUT[key], x, f"{where}.{key}", {}) for key, x in layout.items() if key in _LAYOUT
    }
    found: dict[str, Any] = _DEFAULTS | given
    if "rows" not in given:
        found["rows"] = [key for key in _labels(entries) if key not in found["columns"]]
    for k in found["k"] if kind == "delta" else ():
        Sieve(found["basis"], k + found.get("terms_beyond_k", 0), support=found["over"]).check(where)
    return found


def _labels(entries: Sequence[Entry]) -> list[str]:
    return list(dict.fromkeys(key for entry in entries for key in entry["labels"]))


def check_entries(exhibit: Mapping[str, Any], where: str) -> None:
    """That there is something to show, and a place for all of it."""
    kind, layout, entries = exhibit["kind"], exhibit["layout"], exhibit["entries"]
    if kind in ("delta", "fit"):
        return
    if not entries:
        problem = f"{where}: shows nothing; give it printed numbers, or designs and statistics"
        if kind != "table":
            raise SimlabError(problem)
        log.warning(problem)
    if entries and exhibit["reps"] is not None and exhibit["reps"] < 1:
        raise SimlabError(f"{where}: reps={exhibit['reps']} is too few; give a count, such as reps: 1000")
    for entry in entries:
        if kind in ("power", "pointwise") and not re.fullmatch(NUMBER, entry["measure"].rpartition("_")[2]):
            measure = shorten(entry["measure"])
            raise SimlabError(f"{where}: kind {kind} cannot draw {measure}; use a rate, such as reject_0.05")
        if kind == "power" and layout["x"] not in entry["labels"]:
            raise unknown("label", layout["x"], entry["labels"], f"{where}.layout.x")
        if kind == "power" and not re.fullmatch(NUMBER, x := entry["labels"][layout["x"]]):
            raise SimlabError(
                f"{where}.layout.x={layout['x']} has the value {shorten(x)}; use a numeric label"
            )
    if kind == "table":
        keys = [*layout["rows"], *layout["columns"]]
        places = Counter(tuple(entry["labels"].get(key) for key in keys) for entry in entries)
        if hidden := len(entries) - len(places):
            labels = ", ".join(_labels(entries))
            log.warning(f"{where}.layout hides {hidden} of {len(entries)} numbers; place all of {labels}")


def check_measures(exhibit: Mapping[str, Any], tried: Callable[[str], Replications], where: str) -> None:
    """That the method reports what each entry asks of it, as far as a trial replication shows."""
    for entry in (entry for entry in exhibit["entries"] if entry["cell"]):
        found = tried(entry["cell"])
        for name in () if found.failed else entry["targets"]:
            if name not in found.targets:
                raise unknown("target", name, found.targets, where)
            _check_target(exhibit["kind"], found.targets[name], entry["measure"], where)


def sole_target(tried: Replications, measure: str, where: str) -> str:
    """The target of a printed number that names none."""
    names = [name for name, target in tried.targets.items() if measure in statistics(target, [0.05])]
    names = names or [name for name, target in tried.targets.items() if _applies(target, measure)]
    if len(names) > 1:
        raise SimlabError(
            f"{where}: published: {measure} fits {', '.join(names)}; name one in a column target"
        )
    return next(iter(names or tried.targets), "functional")


def _check_target(kind: str, target: Target, measure: str, where: str) -> None:
    if kind in ("table", "power") and not _applies(target, measure):
        raise unknown(f"measure of {target.name}", measure, statistics(target, [0.05]), where)
    if kind == "qq" and not target.tests:
        raise SimlabError(f"{where}: {target.name} has no test for kind qq to draw; name other targets")
    if kind in _DRAWN_FROM and not target.has(_DRAWN_FROM[kind]):
        fix = "name a function in targets" + ", and set method.curve.bands" * (kind == "pointwise")
        raise SimlabError(f"{where}: {target.name} has no {_DRAWN_FROM[kind]} for kind {kind} to draw; {fix}")


def _applies(target: Target, measure: str) -> bool:
    try:
        compute(target, measure)
    except (AssertionError, KeyError, StopIteration, TypeError, ValueError):
        return False
    return "adjusted_power" not in measure  # which takes a second cell
