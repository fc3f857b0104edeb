"""Having Hydra work out a defaults list, over files that simlab reads and checks.

This is the one module that uses Hydra's internals, hence the pin on Hydra 1.3. The public `hydra.compose` would
parse the files itself, run their resolvers, and replace the search path, resolvers and job name of a Hydra app
that calls simlab. One level below it, ``create_defaults_list`` only asks a *repository* for each config's
``defaults``, and returns the order in which the configs are merged. `Repository` plays that part.

tests/config/test_composition.py fails if Hydra changes this.
"""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hydra import version
from hydra._internal.config_repository import ConfigRepository
from hydra._internal.defaults_list import create_defaults_list
from hydra.core.default_element import GroupDefault
from hydra.errors import HydraException, MissingConfigException
from hydra.plugins.config_source import ConfigResult
from omegaconf import OmegaConf
from omegaconf.errors import OmegaConfBaseException

from ..errors import SimlabError, shorten, unknown
from .access import Access
from .groups import GROUPS, NO_LAUNCHERS, Source, find, sources

# A config without a file. It lists dgp and method unless some file does, so that both can be overridden.
UNDECLARED = "_undeclared_"
_ROOT = "_root_"  # another, whose defaults list is the one that is asked about
_MAX_LOADS = 300
_HIDDEN_TIE = "$\\u0000{"  # in JSON, a ${ that OmegaConf does not recognise


@dataclass(frozen=True)
class Layer:
    """An entry of the final defaults list.

    Attributes
    ----------
    name : Hydra's path of the config, such as ``dgp/npiv``.
    package : the dotted key under which its content goes; empty for the top level.
    source, content : its file, and what that holds besides ``defaults``. In a study, a DGP or method has neither.
    overrides : the groups whose choice it overrides.
    """

    name: str
    package: str
    source: Source | None
    content: dict[str, Any]
    overrides: tuple[str, ...]


class Repository(ConfigRepository):
    """The files of one `group`; or without a group, those of a study, which may also lie in the `folders`.

    Attributes
    ----------
    declared, overridden : the groups that some defaults list of a study has an entry for, or overrides.
    interpolated : the groups whose choice selects another config, as in ``- sizes: ${dgp}``.
    choices : the option that each group ends up with. `layers` fills all four.
    """

    def __init__(self, access: Access, group: str = "", folders: Iterable[Path] = ()) -> None:
        self.sources = []  # Hydra's search path, which is not used
        self.declared: set[str] = set()
        self.overridden: set[str] = set()
        self.interpolated: set[str] = set()
        self.choices: dict[str, Any] = {}
        self._access = access
        self._group = group
        self._folders = tuple(folders)
        self._root_defaults: list[Any] = []
        self._load_count = 0
        # By Hydra's path of each config:
        self._files: dict[str, Source] = {}
        self._contents: dict[str, dict[str, Any]] = {}
        self._loaded: dict[str, ConfigResult | None] = {}

    def register(self, source: Source) -> str:
        """Return a name under which a defaults list can refer to a file that may lie anywhere."""
        name = f"_file{len(self._files)}_"
        self._files[f"{self._group}/{name}" if self._group else name] = source
        return name

    def layers(self, defaults: list[Any], skip_missing: bool = False) -> list[Layer]:
        """Return what Hydra would merge for a config with these defaults, in its order."""
        self._root_defaults = defaults
        compatibility = version.VersionBase.instance()  # global, and perhaps that of a caller's Hydra app
        callers_version = compatibility.version_base
        try:
            version.setbase(None)
            result = create_defaults_list(self, _ROOT, [], prepend_hydra=False, skip_missing=skip_missing)
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise self._in_one_line(error) from None
        finally:
            compatibility.version_base = callers_version
        self.choices = result.overrides.known_choices
        return [self._layer(str(entry.config_path), entry.package or "") for entry in result.defaults]

    def _layer(self, name: str, package: str) -> Layer:
        loaded: Any = self._loaded[name]
        overrides = [str(entry.group).lstrip("/") for entry in loaded.defaults_list if entry.is_override()]
        return Layer(name, package, self._files.get(name), self._contents.get(name, {}), tuple(overrides))

    def _in_one_line(self, error: Exception) -> SimlabError:
        """Reword an error of Hydra's, which may start with ``In 'CONFIG':``."""
        name, text = re.match(r"(?:In '?([^':]*)'?: )?(.*)", str(error), re.S).groups()  # type: ignore[union-attr]
        where = f"{self._files[name]}: defaults" if name in self._files else ""
        if isinstance(error, MissingConfigException):
            group, _, missing = str(error.missing_cfg_file).rpartition("/")
            return unknown(group or "config", missing, self.get_group_options(group), where)
        return SimlabError(f"{where or 'defaults'}: {' '.join(text.split())}")

    # What Hydra calls

    def load_config(self, config_path: str) -> ConfigResult | None:
        """Return a config's defaults list and package, but none of its content; or None if it does not exist."""
        self._load_count += 1
        if config_path not in self._loaded:
            self._loaded[config_path] = self._load(config_path)
        if self._load_count > _MAX_LOADS:
            fix = "give the file another name than the one that it extends"
            last_file = list(self._files.values())[-1]
            raise SimlabError(f"{last_file}: defaults: includes itself or too many files; {fix}")
        return self._loaded[config_path]

    def config_exists(self, config_path: str) -> bool:
        return self.load_config(config_path) is not None

    def get_group_options(self, group_name: str, results_filter: Any = None) -> list[str]:
        options = sources(group_name, *self._folders)
        return [name for name, source in options.items() if self._access.may_read(source.path)]

    # Reading the files

    def _load(self, name: str) -> ConfigResult | None:
        if name == _ROOT:
            return self._result(name, self._root_defaults)
        if name == UNDECLARED:  # Hydra reads a list from its end, so it has seen the other files by now
            return self._result(name, [{group: None} for group in GROUPS if group not in self.declared])
        if not self._group and _is_dgp_or_method(name):  # which is composed later, for each cell
            return self._result(name, [])

        source = self._files.get(name) or self._find(name)
        if source is None:
            return None
        content = source.read()
        defaults = content.pop("defaults", None) or []
        self._files[name] = source
        self._contents[name] = content
        return self._result(name, self._checked_defaults(defaults, source), source)

    def _result(self, name: str, defaults: list[Any], source: Source | None = None) -> ConfigResult:
        entries = self._create_defaults_list(name, OmegaConf.create(list(defaults)))
        if source and not self._group:
            entries = [entry for entry in entries if self._admit(entry, source)]
        header = {"package": source.package() if source else None}
        return ConfigResult("simlab", name, OmegaConf.create({}), header, entries)

    def _find(self, name: str) -> Source | None:
        """Hydra takes all before the last slash for a group, which may so be any folder, such as ../.."""
        group, _, option = name.rpartition("/")
        source = sources(group, *self._folders).get(re.sub(r"\.ya?ml$", "", option))
        if source:
            self._access.check_read(source.path, "defaults:")
        return source

    def _checked_defaults(self, defaults: Any, source: Source) -> list[Any]:
        """Check a file's defaults list. Within a group, a parent may also be given as dgp/NAME or by its path."""
        if not isinstance(defaults, list):
            raise SimlabError(f"{source}: defaults={shorten(defaults)} is not a list; write [NAME, _self_]")
        self.interpolated.update(re.findall(r"\$\{(\w+)\}", json.dumps(defaults)))
        if not self._group:
            return defaults
        checked = []
        for entry in defaults:
            if isinstance(entry, str) and re.match(rf"/?{self._group}/\w+$|.*\.ya?ml$", entry, re.I):
                parent = re.sub(rf"^/?{self._group}/", "", entry)
                entry = self.register(find(self._group, parent, self._access, f"{source}: defaults:"))
            checked.append(entry)
        return checked

    def _admit(self, entry: Any, source: Source) -> bool:
        """Check and note an entry of a study's file. Return False for a DGP or method that a later file chose."""
        if not isinstance(entry, GroupDefault) or entry.package:
            return True
        group = str(entry.group).lstrip("/")
        if group.startswith("hydra/"):
            raise SimlabError(f"{source}: defaults: {group} is not supported; remove it: {NO_LAUNCHERS}")
        if group in GROUPS and entry.is_options():
            raise SimlabError(
                f"{source}: defaults: {group} lists several; choose one, or sweep: {{{group}: [...]}}"
            )
        if entry.override:
            self.overridden.add(group)
            return True
        is_chosen_later = group in GROUPS and group in self.declared
        self.declared.add(group)
        return not is_chosen_later


def _is_dgp_or_method(name: str) -> bool:
    """True of dgp/npiv and of method/code/mine.py:f, but not of a subgroup's option, as in method/sieve/spline."""
    group, _, option = name.partition("/")
    is_in_subgroup = "/" in option and "." not in option
    return group in GROUPS and bool(option) and not is_in_subgroup


def merged(trees: Iterable[Mapping[str, Any]], where: str) -> dict[str, Any]:
    """Merge trees as Hydra does. OmegaConf runs interpolations while it merges, so they are hidden from it."""
    hidden = [json.loads(json.dumps(tree).replace("${", _HIDDEN_TIE)) for tree in trees]
    try:
        result = OmegaConf.to_container(OmegaConf.merge({}, *hidden))
    except (OmegaConfBaseException, TypeError) as error:
        raise SimlabError(f"{where}: defaults: cannot be merged ({str(error).splitlines()[0]})") from None
    return json.loads(json.dumps(result).replace(_HIDDEN_TIE, "${"))
