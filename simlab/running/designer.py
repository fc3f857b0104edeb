"""From dotted settings to cells."""

import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

from .. import papers  # noqa: F401  (registers the papers' own methods)
from ..config.groups import compose, find, sources
from ..config.tree import DELETE, assigned, tied
from ..core.errors import SimlabError, shorten, unknown
from ..dgp.population import Population
from ..dgp.reading import read_process
from ..methods.base import METHODS
from ..methods.choice import default_method, method_keys, read_method
from ..settings import build, flatten, plain
from .cells import Cell, Hypotheses, make_cell
from .records import Record


class Designer:
    """Makes cells from dotted settings, reading each file and drawing each pilot sample once."""

    def __init__(self) -> None:
        self.records: dict[str, Record] = {}
        self.own_files: set[str] = set()
        self._configs: dict[tuple[str, str], tuple[dict[str, Any], str]] = {}
        self._populations: dict[str, Population] = {}

    def config(self, group: str, choice: Any) -> tuple[dict[str, Any], str]:
        """A group's config from a name, a mapping or a Python function, and the file that it came from."""
        if choice is None:
            raise SimlabError("no DGP is named; give one, such as dgp=npiv (simlab list shows all)")
        if callable(choice):
            return {"draw": choice} if group == "dgp" else {"name": "python", "function": choice}, ""
        if isinstance(choice, Mapping):
            return dict(choice), ""
        if (group, str(choice)) not in self._configs:
            if group == "method" and str(choice) in METHODS and choice not in sources(group):
                return {"name": choice}, ""
            source = find(group, choice)
            self.own_files.update([str(source)] * source.own)
            self._configs[group, str(choice)] = compose(group, source), str(source)
        return self._configs[group, str(choice)]

    def population(self, settings: Mapping[str, Any]) -> Population:
        tree, file = self._tree(settings, {})
        return self._population(tied(tree)["dgp"], file)

    def cell(self, settings: Mapping[str, Any], rivals: Sequence[Any] = ()) -> Cell:
        """`rivals` are the other methods of a sweep, whose keys this cell's method may not have."""
        choice = settings.get("method") or self.config("dgp", settings.get("dgp"))[0].get("method")
        if not choice:
            own = {key: value for key, value in settings.items() if not key.startswith("method.")}
            choice = default_method(self.population(own).process.roles)
        config, source = self.config("method", choice)
        foreign = {key for rival in rivals for key in _keys(self.config("method", rival)[0])} - _keys(config)
        kept = {key: x for key, x in settings.items() if ".".join(key.split(".")[:2]) not in foreign}
        tree, file = self._tree(kept, config)
        tree = tied(tree)
        population = self._population(tree.pop("dgp"), file)
        process = population.process
        constants = {"n": process.n, **process.params}
        method = read_method(tree.pop("method"), constants)
        given = flatten(kept | {"method": {} if source.startswith("packaged ") else config})
        cell, record = make_cell(population, method, build(Hypotheses, tree, "", constants), given)
        self.records[cell.id] = record
        return cell

    def _tree(self, settings: Mapping[str, Any], method: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
        dgp, file = self.config("dgp", settings.get("dgp"))
        tree = {"dgp": dgp, "method": method}
        for key, value in settings.items():
            if key not in ("dgp", "method"):
                tree = assigned(tree, key, value)
        if not callable(tree["dgp"].get("draw")) or file:
            _refuse_unused(dgp, tree)
        return tree, file

    def _population(self, config: Mapping[str, Any], file: str) -> Population:
        key = json.dumps(plain(config, describe=id))
        if key not in self._populations:
            if len(self._populations) >= 16:
                del self._populations[next(iter(self._populations))]
            try:
                self._populations[key] = Population(read_process(config))
            except SimlabError as error:
                raise SimlabError(f"{file}: {error}" if file else str(error)) from error.__cause__
        return self._populations[key]


def _keys(config: Mapping[str, Any]) -> set[str]:
    return {f"method.{key}" for key in method_keys(config.get("name"))}


def _refuse_unused(original: Mapping[str, Any], tree: Mapping[str, Any]) -> None:
    """An override may add a param, function or variable only if something reads it: else it is a typo."""
    for part in ("params", "functions", "draw"):
        old, new = original.get(part) or {}, tree["dgp"].get(part)
        for key in set(new) - set(old) if isinstance(new, Mapping) and isinstance(old, Mapping) else ():
            rest = json.dumps(plain(assigned(tree, f"dgp.{part}.{key}", DELETE)), ensure_ascii=False)
            names = re.split(r"[,(]", key)[: 1 if part == "functions" else None]
            used = (re.search(rf'(?<!\w){re.escape(name.strip())}(?!\w|": [{{\[])', rest) for name in names)
            if not any(used):
                error = unknown("key", f"dgp.{part}.{key}", [f"dgp.{part}.{name}" for name in old])
                raise SimlabError(f"{error}{'' if old else f', and nothing reads {shorten(key)}'}")
