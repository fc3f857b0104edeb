"""The ``tables``, ``plots`` and ``names`` that a user declares, in a study or later for ``simlab report``.

They stay plain mappings, by section and then by name. A study's are in its manifest. Those that come later are in
declared.json beside it, so that a report changes no store. `declaring` lays them over the manifest's, and a report
reads them all from ``manifest.study``.
"""

import json
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ..config.tree import tied
from ..errors import SimlabError, shorten, unknown
from ..files import safe_name, write_atomically
from ..runner.store import Manifest
from ..settings import build, flatten, plain
from .measures import is_statistic
from .names import check_target, flat_names, value_names
from .tables.layout import Layout

SECTIONS = ("tables", "plots", "names")
Declared = dict[str, dict[str, Any]]  # None in place of an entry removes an earlier one of its name

_FILE = "declared.json"


def sections(tree: Mapping[str, Any]) -> Declared:
    """Take the three sections from a study or a report's file."""
    declared = {}
    for section in SECTIONS:
        entries = tree.get(section) or {}
        if not isinstance(entries, Mapping):
            raise SimlabError(f"{section}={shorten(entries)} is not a mapping; write {{NAME: ...}}")
        declared[section] = plain(entries)
    declared["names"] = flat_names(declared["names"])
    return declared


def read_declared(tree: Mapping[str, Any], manifest: Manifest) -> Declared:
    """Return a tree's `sections` with their ties filled in. The name of a table or a plot must suit a file."""
    declared = {
        section: _with_ties_filled(section, entries, tree, manifest)
        for section, entries in sections(tree).items()
    }
    for section in ("tables", "plots"):
        for name, entry in declared[section].items():
            if safe_name(name) != name:
                raise SimlabError(
                    f"{section}: {shorten(name)} cannot name a file; use letters, digits, _ and -"
                )
            if not isinstance(entry, Mapping | None):
                raise SimlabError(
                    f"{section}.{name}={shorten(entry)} is not a mapping; write {section}: {{NAME: {{KEY: VALUE}}}}"
                )
    return declared


def _with_ties_filled(section: str, entries: Any, tree: Mapping[str, Any], manifest: Manifest) -> Any:
    """A tie may lead to a top-level key, or to a setting on which all cells agree."""
    if "${" not in json.dumps(entries):
        return entries
    top_level = {**tree, "reps": max(manifest.reps.values())}
    names = {group: tree[group] for group in ("dgp", "method") if isinstance(tree.get(group), str)}
    first, *others = [
        tied(top_level | manifest.cells[cell].config | {section: entries}, [section], names)[section]
        for cell in manifest.reps
    ]
    if any(other != first for other in others):
        raise SimlabError(
            f"{section}: a ${{key}} in it differs between the cells, as it is swept; leave it out"
        )
    return first


def overlaid(earlier: Mapping[str, Any], later: Declared) -> Declared:
    """Return the sections of both. Of two entries with one name, the later one stays."""
    return {section: {**earlier.get(section, {}), **later.get(section, {})} for section in SECTIONS}


def declaring(manifest: Manifest, declared: Declared) -> Manifest:
    """Return a manifest whose study also declares these."""
    sections = {
        section: {name: entry for name, entry in entries.items() if entry is not None}
        for section, entries in overlaid(manifest.study, declared).items()
    }
    return replace(manifest, study=manifest.study | sections)


# Checks


def check_declared(
    declared: Declared, manifest: Manifest, targets: Iterable[str], statistics: Collection[str] | None = None
) -> None:
    """Refuse what does not fit a sweep, as far as can be told without laying it out.

    Parameters
    ----------
    targets : those of the sweep. They may be costly to find, so no more are taken than are needed.
    statistics : those of the summary, or None before the run.
    """
    study = declaring(manifest, declared).study
    for section in ("tables", "plots"):
        taken = ["comparison"] if section == "tables" and study.get("exhibits") else []
        for name in study[section]:
            if name.casefold() in taken:
                raise SimlabError(f"{section}.{name} would share its files with {name.casefold()}; rename it")
            taken.append(name.casefold())

    cells = [row["labels"] for row in study["rows"] if row["cell"]]
    known = _Targets(manifest, targets)
    for name, entry in _present(declared["tables"]).items():
        where = f"tables.{name}"
        layout = build(Layout, entry, where)
        layout.check(study["keys"], where)
        if statistics is None:
            layout.check_statistics(where)
        layout.check_places(cells, where)
        for target in filter(None, [*layout.targets, *(statistic.target for statistic in layout.statistics)]):
            check_target(target, known.until(target), where)
    for name, entry in _present(declared["plots"]).items():
        from .figures.plot import check

        for target in check(name, entry, cells).target:
            check_target(target, known.until(target), f"plots.{name}")
    if declared["names"]:
        _check_names(_present(declared["names"]), manifest, known, statistics or ())


def _present(entries: Mapping[str, Any]) -> dict[str, Any]:
    return {name: entry for name, entry in entries.items() if entry is not None}


class _Targets:
    """The targets of a sweep: first those with a true value, which the manifest knows, and then the `others`."""

    def __init__(self, manifest: Manifest, others: Iterable[str]) -> None:
        records = [manifest.cells[cell] for cell in manifest.reps]
        self._found = dict.fromkeys(name for record in records for name in (*record.truths, *record.curves))
        self._others = iter(others)

    def until(self, name: str) -> Collection[str]:
        """Return those that are found up to this one, or all if it is none of them."""
        while name not in self._found and (other := next(self._others, None)) is not None:
            self._found[other] = None
        return self._found


def _check_names(
    names: Iterable[str], manifest: Manifest, targets: _Targets, statistics: Collection[str]
) -> None:
    """Refuse a name for something that is no setting, label, value, target or statistic of the study."""
    labelled = [row["labels"] for row in manifest.study["rows"]]
    for exhibit in manifest.study.get("exhibits", ()):
        labelled += [entry["labels"] for entry in exhibit["entries"]]
    valid = dict.fromkeys([*manifest.study["keys"], "target", "statistic", *statistics])
    for key, label in dict.fromkeys(pair for labels in labelled for pair in labels.items()):
        valid |= dict.fromkeys([key, *value_names(key, label)])
    valid |= dict.fromkeys(flatten(manifest.cells[next(iter(manifest.reps))].config))
    for name in names:
        bare = name.removeprefix("target=").removeprefix("target.")
        if name not in valid and not is_statistic(name) and bare not in targets.until(bare):
            raise unknown("key, value, target or statistic", name, [*valid, *targets.until(bare)], "names")


# Those that come after the run


def stored(folder: Path) -> Declared:
    """Return what earlier reports in a study's folder were given."""
    path = folder / _FILE
    if not path.is_file():
        return {}
    try:
        content = json.loads(path.read_bytes())
        return {section: dict(content[section]) for section in SECTIONS}
    except (ValueError, TypeError, KeyError, RecursionError):
        raise SimlabError(f"{path} is damaged, or is not simlab's; move it away") from None


def supersede(folder: Path, of_study: Declared) -> None:
    """When a study is run again, let what it declares win over what reports were given under the same names."""
    later = stored(folder)
    if later:
        store(
            folder,
            {
                key: {name: later[key][name] for name in later[key] if name not in of_study[key]}
                for key in SECTIONS
            },
        )


def store(folder: Path, declared: Declared) -> None:
    """Keep declarations for later reports."""
    write_atomically(folder / _FILE, json.dumps(overlaid({}, declared), indent=1).encode())
