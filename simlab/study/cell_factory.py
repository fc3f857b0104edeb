"""From dotted settings to cells.

For ``{"dgp": "npiv", "dgp.n": 250, "method.sieve.dim": 5}``, `CellFactory.cell`

1. finds the configs of the DGP and of the method, which is the DGP's default if none is named;
2. lays the dotted settings over them, and fills in the ties;
3. builds the DGP's `Population` and the `Method`, which checks every key;
4. has a `CellMaker` join the two.

A sweep may have thousands of cells, with few DGPs and methods among them. So the factory keeps what each step
makes, above all the populations, whose pilot samples and true values are costly.
"""

import json
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cache
from typing import Any

from .. import papers  # noqa: F401  (registers the papers' methods)
from ..config.access import Access, Forbidden, texts
from ..config.catalogue import SAVED, Catalogue
from ..config.groups import GROUPS
from ..config.permission import PythonLoader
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
from .cells import CellMaker, Hypotheses
from .datafiles import DataFiles
from .study import Tree, keys_outside, keys_under, without_keys

Settings = Mapping[str, Any]  # by dotted key

_MOST_POPULATIONS = 16  # that are kept, since each holds a pilot sample
_MOST_FAMILIES = 8  # of DGPs that differ only in n


class CellFactory:
    """Makes cells from dotted settings, reading each file and drawing each pilot sample once.

    Parameters
    ----------
    configs : DGPs and methods by group and name, which are taken before any file.
    access : says which files may be read, and which Python may be run.

    Attributes
    ----------
    catalogue : the configs that have been used.
    records : by the id of each cell that was made, what a store remembers of it.
    landmarks : by a cell's `samples`, a low, a middle and a high value of each argument of its functions.
    """

    def __init__(
        self, configs: Mapping[str, Mapping[str, Any]] | None = None, access: Access | None = None
    ) -> None:
        access = access or Access()
        self.catalogue = Catalogue(access, configs)
        self.records: dict[str, Record] = {}
        self.landmarks: dict[str, dict[str, list[float]]] = {}
        self._python = PythonLoader(access)
        self._data_files = DataFiles(access)
        # By `settings_key`. That names Python objects by id, so a cell is kept with the settings that hold them.
        self._cells: dict[str, tuple[Cell, Settings]] = {}
        self._default_methods: dict[str, Any] = {}
        self._methods: dict[str, Method] = {}
        self._populations: dict[str, Population] = {}
        self._families: dict[str, Population] = {}  # the last one, by all of its config but n
        # Those of the last population, by the id of the method.
        self._makers: dict[int, CellMaker] = {}
        self._population_of_makers: Population | None = None

    def cell(self, settings: Settings, given: Settings | None = None) -> Cell:
        """Return the cell of some settings. Keys that are no settings of a cell may be there for ties to read.

        `given` are those that the user chose, by default all. The cell notes which of them have no effect.
        """
        key = settings_key({"settings": dict(settings), "given": None if given is None else list(given)})
        if key not in self._cells:
            self._cells[key] = self._new_cell(settings, given), settings
        return self._cells[key][0]

    def population(self, settings: Settings) -> Population:
        """Return the DGP of some settings, with its pilot sample."""
        tree, dgp_origin = self._tree(settings, {})
        return self._population(tied(tree, ["dgp"])["dgp"], dgp_origin)

    def _new_cell(self, settings: Settings, given: Settings | None) -> Cell:
        method_config, users_method = self.method(settings)
        written, dgp_origin = self._tree(settings, method_config)
        tree = tied(written, CELL_KEYS)
        population = self._population(tree.pop("dgp"), dgp_origin)
        process = population.process
        constants = {"n": process.n, **process.params}
        method = self._method(tree.pop("method"), constants)
        maker = self._maker(population, method)

        chosen = keys_under(settings, *CELL_KEYS)
        if given is None:
            chosen["method"] = users_method
        else:
            chosen = {key: value for key, value in chosen.items() if key in given and key != "method"}
        users_keys = flatten(chosen)
        cell, record = maker.make(build(Hypotheses, tree, "", constants), users_keys)
        check_plan(cell.plan, process.n)
        self.records[cell.id] = record
        self.landmarks[cell.samples] = _landmarks(population)
        if callable(process.draw):  # a Python function gets all of the params
            return cell
        return replace(cell, idle={**cell.idle, **_idle_params(users_keys, written)})

    # The configs

    def choice(self, group: str, settings: Settings) -> Any:
        """Return what the settings choose for ``dgp`` or ``method``: a name, a path, a mapping or a function."""
        choice = settings.get(group)
        if isinstance(choice, str) and "${" in choice:
            tree = nested(keys_outside(settings, *GROUPS) | {"choice": choice})
            return tied(tree, ["choice"])["choice"]
        if choice is not None:
            return choice
        if group == "method":
            return self._default_method(settings)
        is_written_out = any(key.startswith("dgp.draw") for key in settings)
        return {} if is_written_out else None

    def method(self, settings: Settings) -> tuple[Tree, Tree]:
        """Return the config of the chosen method, and the part of it that the user wrote.

        A DGP may carry settings for its default method, which apply only to that method. They win over the
        method's file, but not over a mapping that the user gives.
        """
        choice = self.choice("method", settings)
        config, origin = self.catalogue.config("method", choice)
        users_part = config if _is_users(origin) else {}
        carried = without_keys(self._method_in_dgp(settings), ["name"])
        name = settings.get("method.name", choice.get("name") if isinstance(choice, Mapping) else choice)
        if not carried or name != self._default_method(settings):
            return config, users_part

        dgp_config, dgp_origin = self._dgp_config(settings)
        is_of_check = not dgp_origin and "resample.fit.method.name" in flatten(
            dgp_config
        )  # and so is simlab's
        if _is_users(dgp_origin) and not is_of_check:
            users_part = nested(carried, users_part)
        if isinstance(choice, Mapping):
            return nested(config, carried), users_part
        return nested(carried, config), users_part

    def without_rivals_keys(
        self, settings: Settings, rivals: Sequence[Any], kept: Collection[str] = ()
    ) -> Tree:
        """Drop the settings that the chosen method lacks and one of its `rivals` has, unless they are to be `kept`.

        So one ``method.sieve.dim`` serves a sweep over a sieve estimator and OLS, and a misspelt key is still refused.
        """
        rivals_keys: set[str] = set()
        for rival in filter(None, rivals):
            rivals_keys |= self._keys_of_method(rival)
        rivals_keys -= self._keys_of_method(self.choice("method", settings))
        suited = {}
        for key, value in settings.items():
            group = ".".join(key.split(".")[:2])
            if key in kept or rivals_keys.isdisjoint((key, group)):
                suited[key] = value
        return suited

    def group_names(self, settings: Settings) -> dict[str, str]:
        """Return what ``${dgp}`` and ``${method}`` stand for inside a text."""
        choices = {group: self.choice(group, settings) for group in GROUPS}
        return {group: choice for group, choice in choices.items() if isinstance(choice, str)}

    def option_value(self, settings: Settings, key: str) -> Any:
        """Return the value of an option among the settings, whose ties may lead into the DGP and the method."""
        method_config, _ = self.method(settings)
        tree, _ = self._tree(settings, method_config)
        value = tied(tree, [head(key)], self.group_names(settings))
        for part in key.split("."):
            value = value[part]
        return value

    def _dgp_config(self, settings: Settings) -> tuple[Tree, str]:
        return self.catalogue.config("dgp", self.choice("dgp", settings))

    def _tree(self, settings: Settings, method_config: Mapping[str, Any]) -> tuple[Tree, str]:
        """Lay the settings over the configs. Return the tree, with its ties unfilled, and the DGP's origin."""
        dgp_config, origin = self._dgp_config(settings)
        tree = nested(without_keys(settings, GROUPS), {"dgp": dgp_config, "method": method_config})
        if dgp_config:
            draw = tree["dgp"].get("draw")
            if not (callable(draw) or names_python(draw)):
                _refuse_unread_additions(dgp_config, tree)
        return tree, origin

    def _default_method(self, settings: Settings) -> Any:
        """Return the method that the DGP names, or else the one that suits its roles."""
        others = keys_outside(settings, "method")
        key = settings_key(others)
        if key not in self._default_methods:
            named = self._method_in_dgp(others).get("name")
            self._default_methods[key] = named or default_method(self.population(others).process.roles)
        return self._default_methods[key]

    def _method_in_dgp(self, settings: Settings) -> Tree:
        """Return what the DGP holds under its key ``method``, as a mapping."""
        dgp_config, _ = self._dgp_config(settings)
        changes = {key: value for key, value in settings.items() if f"{key}.".startswith("dgp.method.")}
        method = nested(changes, {"dgp": dgp_config})["dgp"].get("method")
        return dict(method) if isinstance(method, Mapping) else {"name": method}

    def _keys_of_method(self, choice: Any) -> frozenset[str]:
        try:
            config, _ = self.catalogue.config("method", choice)
            return _dotted_method_keys(str(config.get("name")))
        except Forbidden:
            raise
        except SimlabError:  # which that method's cells report
            return frozenset()

    # What is built from them

    def _population(self, config: Mapping[str, Any], origin: str) -> Population:
        config = self._python.with_functions("dgp", config)
        key = settings_key(config)
        if key not in self._populations:
            _make_room(self._populations, _MOST_POPULATIONS)
            try:
                self._populations[key] = self._new_population(config)
            except SimlabError as error:
                kind = Forbidden if isinstance(error, Forbidden) else SimlabError
                raise kind(f"{origin}: {error}" if origin else str(error)) from error.__cause__
        return self._populations[key]

    def _new_population(self, config: Mapping[str, Any]) -> Population:
        """DGPs that differ only in an n that nothing reads have the same law, and share what is known of it."""
        process = read_process(config, self._data_files)
        without_n = {**config, "n": None}
        if "n" in _words(without_n):
            return Population(process)
        family = settings_key(without_n)
        relative = self._families.pop(family, None)
        _make_room(self._families, _MOST_FAMILIES)
        self._families[family] = relative.of(process) if relative else Population(process)
        return self._families[family]

    def _method(self, config: Mapping[str, Any], constants: Mapping[str, Any]) -> Method:
        """Cells share a method, unless they differ in a param or an n that its settings read."""
        config = self._python.with_functions("method", config)
        constants_read = sorted((name, constants[name]) for name in _words(config) & constants.keys())
        key = settings_key({"config": config, "constants": repr(constants_read)})
        if key not in self._methods:
            self._methods[key] = read_method(config, constants)
        return self._methods[key]

    def _maker(self, population: Population, method: Method) -> CellMaker:
        if population is not self._population_of_makers:
            self._population_of_makers = population
            self._makers = {}
        if id(method) not in self._makers:
            self._makers[id(method)] = CellMaker(population, method)
        return self._makers[id(method)]


def _make_room(populations: dict[str, Population], most: int) -> None:
    """Drop the oldest entry of a cache that is full."""
    if len(populations) >= most:
        del populations[next(iter(populations))]


def _is_users(origin: str) -> bool:
    """Tell whether the user wrote a config. Of a saved one that is no longer known, so it draws no warnings."""
    return not origin.startswith(("packaged ", SAVED))


@cache
def _dotted_method_keys(method: str) -> frozenset[str]:
    return frozenset(f"method.{key}" for key in method_keys(method))


def _landmarks(population: Population) -> dict[str, list[float]]:
    points = {}
    for function in population.process.roles.functions:
        for argument in function.arguments:
            landmarks = population.landmarks(argument)
            points[argument] = [landmarks.low, landmarks.middle, landmarks.high]
    return points


# Settings that nothing reads


def _words(value: Any) -> set[str]:
    """Return the words in all the texts of a value, which include any name that an expression or a tie reads."""
    return set(re.findall(r"\w+", " ".join(texts(value))))


def _idle_params(keys: Collection[str], tree: Tree) -> dict[str, str]:
    """For each of the dotted keys that sets a param, say that nothing reads it; or give "" if something does."""
    reasons = {}
    for key in keys:
        if key.startswith("dgp.params."):
            is_read = _is_param_read(key.split(".")[2], tree)
            reasons[key] = "" if is_read else f"{key} has no effect: nothing reads it"
    return reasons


def _is_param_read(name: str, tree: Tree) -> bool:
    """Tell whether an expression or a tie names a param, directly or through other params."""
    params = tree["dgp"].get("params")
    if not isinstance(params, Mapping):
        return True
    all_but_params = {**tree, "dgp": {**tree["dgp"], "params": None}}
    read: set[str] = set()
    newly_read = params.keys() & _words(all_but_params)
    while newly_read:
        read |= newly_read
        mentioned = _words([params[param] for param in newly_read])
        newly_read = (params.keys() & mentioned) - read
    return name in read


def _refuse_unread_additions(original: Mapping[str, Any], tree: Tree) -> None:
    """Refuse a param, function or variable that a setting adds to a DGP and that nothing reads: it is a typo."""
    for part in ("params", "functions", "draw"):
        before = original.get(part) or {}
        after = tree["dgp"].get(part)
        if not (isinstance(before, Mapping) and isinstance(after, Mapping)):
            continue
        for key in after:
            if key not in before and not _is_mentioned_elsewhere(part, key, tree):
                error = unknown("key", f"dgp.{part}.{key}", [f"dgp.{part}.{name}" for name in before])
                raise SimlabError(str(error) if before else f"{error}, and nothing reads {shorten(key)}")


def _is_mentioned_elsewhere(part: str, key: str, tree: Tree) -> bool:
    """Tell whether the rest of a tree uses what a key defines: ``g(x, z)`` defines g, and ``a, b`` both names."""
    names = re.split(r"[,(]", key)
    if part == "functions":
        names = names[:1]
    rest = json.dumps(plain(assigned(tree, f"dgp.{part}.{key}", DELETE)), ensure_ascii=False)
    # A whole word counts, unless it is just the key of a group of settings or of a list.
    return any(re.search(rf'(?<!\w){re.escape(name.strip())}(?!\w|": [{{\[])', rest) for name in names)
