"""From dotted settings to cells."""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache, reduce
from operator import getitem
from typing import Any

from .. import papers  # noqa: F401  (registers the papers' own methods)
from ..config.access import Access, Forbidden, texts
from ..config.catalogue import SAVED, Catalogue
from ..config.groups import GROUPS
from ..config.permission import Loader
from ..config.tree import DELETE, assigned, head, nested, tied
from ..core.estimators.choice import default_method, method_keys, read_method
from ..core.method import Method
from ..dgp.population import Population
from ..dgp.reading import read_process
from ..errors import SimlabError, shorten, unknown
from ..runner.cells import Cell
from ..runner.options import CELL_KEYS
from ..runner.records import Record
from ..runner.sizes import check_plan
from ..settings import build, flatten, plain
from ..user.identity import settings_key
from ..user.loading import names_python
from .cells import Hypotheses, Maker, cell_maker
from .datafiles import DataFiles

_NOT_THE_USERS = ("packaged ", SAVED)


class CellFactory:
    """Makes cells from dotted settings, reading each file and drawing each pilot sample once.

    `configs`, by group and name, are taken before any file. `access` says which files may be read, and which
    Python may be run.
    """

    def __init__(
        self, configs: Mapping[str, Mapping[str, Any]] | None = None, access: Access | None = None
    ) -> None:
        self.records: dict[str, Record] = {}
        self.landmarks: dict[str, dict[str, list[float]]] = {}  # by samples, of the functions' arguments
        self._access = access or Access()
        self.catalogue = Catalogue(self._access, configs)
        self._loader, self._data = Loader(self._access), DataFiles(self._access)
        self._populations: dict[str, Population] = {}
        self._sizeless: dict[str, Population] = {}  # by all but their n
        # With the settings, whose objects the key names by id
        self._cells: dict[str, tuple[Cell, object]] = {}
        self._methods: dict[str, Method] = {}
        self._makers: dict[Population, dict[int, Maker]] = {}  # of the last DGP, by the ids of `_methods`
        self._defaults: dict[str, Any] = {}  # the method of each DGP

    def choice(self, group: str, settings: Mapping[str, Any]) -> Any:
        """What the settings choose. Without a method, it is the DGP's own, or the one that suits its roles."""
        choice = settings.get(group)
        if isinstance(choice, str) and "${" in choice:
            others = {key: value for key, value in settings.items() if head(key) not in GROUPS}
            return tied(nested(others | {"choice": choice}), ["choice"])["choice"]
        if choice is not None:
            return choice
        if group == "dgp":
            return {} if any(key.startswith("dgp.draw") for key in settings) else None
        own = {key: value for key, value in settings.items() if head(key) != "method"}
        if (key := settings_key(own)) not in self._defaults:
            named = self._of_dgp(own).get("name")
            self._defaults[key] = named or default_method(self.population(own).process.roles)
        return self._defaults[key]

    def _of_dgp(self, settings: Mapping[str, Any]) -> dict[str, Any]:
        """What the DGP says of its method."""
        own = {key: value for key, value in settings.items() if key.split(".")[:2] == ["dgp", "method"]}
        dgp = self.catalogue.config("dgp", self.choice("dgp", settings))[0]
        found = nested(own, {"dgp": dgp})["dgp"].get("method")
        return dict(found) if isinstance(found, Mapping) else {"name": found}

    def method(self, settings: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        """The method's config, with the DGP's settings if it is the DGP's own; and the part that the user wrote."""
        config, source = self.catalogue.config("method", choice := self.choice("method", settings))
        written = {} if source.startswith(_NOT_THE_USERS) else config
        carried = {key: value for key, value in self._of_dgp(settings).items() if key != "name"}
        name = settings.get("method.name", choice.get("name") if isinstance(choice, Mapping) else choice)
        if not carried or name != self.choice("method", {**settings, "method": None}):
            return config, written
        if not self.catalogue.config("dgp", self.choice("dgp", settings))[1].startswith(_NOT_THE_USERS):
            written = nested(carried, written)
        return nested(config, carried) if isinstance(choice, Mapping) else nested(carried, config), written

    def names(self, settings: Mapping[str, Any]) -> dict[str, str]:
        """What ${dgp} and ${method} stand for in a text."""
        choices = {group: self.choice(group, settings) for group in GROUPS}
        return {group: choice for group, choice in choices.items() if isinstance(choice, str)}

    def lookup(self, settings: Mapping[str, Any], key: str) -> Any:
        """The value of an option, whose ties may lead into the DGP and the method."""
        tree = self._tree(settings, self.method(settings)[0])[0]
        return reduce(getitem, key.split("."), tied(tree, [head(key)], self.names(settings)))

    def suited(
        self, settings: Mapping[str, Any], rivals: Sequence[Any], kept: Collection[str] = ()
    ) -> dict[str, Any]:
        """Without the keys that only the `rivals` of its method have."""

        foreign = {key for rival in rivals if rival for key in self._keys(rival)}
        foreign -= self._keys(self.choice("method", settings))
        return {
            k: x for k, x in settings.items() if k in kept or not {k, ".".join(k.split(".")[:2])} & foreign
        }

    def _keys(self, choice: Any) -> frozenset[str]:
        try:
            return _dotted_keys(str(self.catalogue.config("method", choice)[0].get("name")))
        except Forbidden:
            raise
        except SimlabError:  # which its own cells report
            return frozenset()

    def population(self, settings: Mapping[str, Any]) -> Population:
        tree, file = self._tree(settings, {})
        return self._population(tied(tree, ["dgp"])["dgp"], file)

    def cell(self, settings: Mapping[str, Any], given: Mapping[str, Any] | None = None) -> Cell:
        """Keys that are not a cell's are there for ties. `given` are the user's settings, by default all."""
        if (
            key := settings_key({"settings": dict(settings), "given": given and list(given)})
        ) not in self._cells:
            self._cells[key] = self._cell(settings, given), settings
        return self._cells[key][0]

    def _method(self, config: Mapping[str, Any], constants: Mapping[str, Any]) -> Method:
        """Cells share it, unless their settings differ in a param or an n that it reads."""
        config = self._loader.loaded("method", config)
        read = {name: constants[name] for name in _words(config) & constants.keys()}
        if (key := settings_key({"config": config, "read": repr(sorted(read.items()))})) not in self._methods:
            self._methods[key] = read_method(config, constants)
        return self._methods[key]

    def _maker(self, population: Population, method: Method) -> Maker:
        self._makers = {population: (known := self._makers.get(population, {}))}
        if id(method) not in known:
            known[id(method)] = cell_maker(population, method)
        return known[id(method)]

    def _cell(self, settings: Mapping[str, Any], given: Mapping[str, Any] | None) -> Cell:
        config, by_user = self.method(settings)
        tree, file = self._tree(settings, config)
        written, tree = tree, tied(tree, CELL_KEYS)
        population = self._population(tree.pop("dgp"), file)
        process = population.process
        constants = {"n": process.n, **process.params}
        method = self._method(tree.pop("method"), constants)
        own = {k: x for k, x in settings.items() if head(k) in CELL_KEYS and (given is None or k in given)}
        params = [key for key in flatten(own) if key.startswith("dgp.params.") and not callable(process.draw)]
        own["method"] = by_user if given is None else {}
        cell, record = self._maker(population, method)(build(Hypotheses, tree, "", constants), flatten(own))
        check_plan(cell.plan, process.n)
        self.records[cell.id] = record
        arguments = (name for function in process.roles.functions for name in function.arguments)
        marks = {x: population.landmarks(x) for x in arguments}
        self.landmarks[cell.samples] = {x: [own.low, own.middle, own.high] for x, own in marks.items()}
        idle = {
            key: f"{key} has no effect: nothing reads it" * (not _is_read(key, written)) for key in params
        }
        return replace(cell, idle={**cell.idle, **idle})

    def _tree(self, settings: Mapping[str, Any], method: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
        dgp, file = self.catalogue.config("dgp", self.choice("dgp", settings))
        tree = nested({k: x for k, x in settings.items() if k not in GROUPS}, {"dgp": dgp, "method": method})
        if dgp and not (callable(draw := tree["dgp"].get("draw")) or names_python(draw)):
            _refuse_unused(dgp, tree)
        return tree, file

    def _population(self, config: Mapping[str, Any], file: str) -> Population:
        key = settings_key(config := self._loader.loaded("dgp", config))
        if key not in self._populations:
            if len(self._populations) >= 16:
                del self._populations[next(iter(self._populations))]
            try:
                self._populations[key] = self._drawn(config)
            except SimlabError as error:
                kind = Forbidden if isinstance(error, Forbidden) else SimlabError
                raise kind(f"{file}: {error}" if file else str(error)) from error.__cause__
        return self._populations[key]

    def _drawn(self, config: Mapping[str, Any]) -> Population:
        process, rest = read_process(config, self._data), {**config, "n": None}
        if "n" in _words(rest):
            return Population(process)
        like = self._sizeless.pop(key := settings_key(rest), None)
        self._sizeless = dict(list(self._sizeless.items())[-7:])
        self._sizeless[key] = like.of(process) if like else Population(process)
        return self._sizeless[key]


@cache
def _dotted_keys(method: str) -> frozenset[str]:
    return frozenset(f"method.{key}" for key in method_keys(method))


def _words(value: Any) -> set[str]:
    return set(re.findall(r"\w+", " ".join(texts(value))))


def _is_read(key: str, tree: Mapping[str, Any]) -> bool:
    """Whether an expression or a tie names a param, directly or through other params."""
    params = tree["dgp"].get("params")
    if not isinstance(params, Mapping):
        return True
    words, read = _words({**tree, "dgp": {**tree["dgp"], "params": None}}), set[str]()
    while found := params.keys() & words - read:
        read, words = read | found, _words([params[name] for name in found])
    return key.split(".")[2] in read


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
