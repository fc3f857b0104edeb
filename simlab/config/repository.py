"""Hydra works out a defaults list over files that simlab reads and checks.

This goes one level below `hydra.compose`, which would parse the files itself, run their resolvers, and replace
the search path, resolvers and job name of a Hydra app that calls simlab.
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

UNDECLARED = (
    "_undeclared_"  # a config that lists dgp and method, unless a file does, so that both can be overridden
)
_MAX_LOADS = 300


@dataclass(frozen=True)
class Layer:
    """An entry of the final defaults list. In a study, that of a DGP or a method has no source and no content."""

    name: str
    package: str
    source: Source | None
    content: dict[str, Any]
    overrides: tuple[str, ...]  # the groups whose choice it overrides


class Repository(ConfigRepository):
    """The files of one `group`, or else of a study, whose DGP and method are composed later, for each cell."""

    def __init__(self, access: Access, group: str = "", folders: Iterable[Path] = ()) -> None:
        self._access = access
        self.sources, self.group, self.folders = [], group, tuple(folders)
        self.declared: set[str] = set()  # the groups that have an entry in some file's defaults
        self.overridden: set[str] = set()
        self.interpolated: set[str] = set()  # those whose choice selects another config
        self._files: dict[str, Source] = {}
        self._contents: dict[str, dict[str, Any]] = {}
        self._loaded: dict[str, ConfigResult | None] = {}
        self._root: list[Any] = []
        self._loads = 0

    def named(self, source: Source) -> str:
        """A name for a file that may lie anywhere."""
        name = f"_file{len(self._files)}_"
        self._files[f"{self.group}/{name}".lstrip("/")] = source
        return name

    def layers(self, defaults: list[Any], skip_missing: bool = False) -> list[Layer]:
        """What Hydra would merge for a config with these defaults, in its order."""
        self._root, base = defaults, version.VersionBase.instance()
        callers = base.version_base
        try:
            version.setbase(None)
            found = create_defaults_list(self, "_root_", [], prepend_hydra=False, skip_missing=skip_missing)
        except (HydraException, OmegaConfBaseException, ValueError) as error:
            raise self._explained(error) from None
        finally:
            base.version_base = callers
        self.choices = found.overrides.known_choices
        return [self._layer(str(x.config_path), x.package or "") for x in found.defaults]

    def _layer(self, name: str, package: str) -> Layer:
        loaded: Any = self._loaded[name]
        overrides = tuple(str(x.group).lstrip("/") for x in loaded.defaults_list if x.is_override())
        return Layer(name, package, self._files.get(name), self._contents.get(name, {}), overrides)

    def _explained(self, error: Exception) -> SimlabError:
        name, text = re.match(r"(?:In '?([^':]*)'?: )?(.*)", str(error), re.S).groups()  # type: ignore[union-attr]
        where = f"{self._files[name]}: defaults" if name in self._files else ""
        if isinstance(error, MissingConfigException):
            group, _, missing = str(error.missing_cfg_file).rpartition("/")
            return unknown(group or "config", missing, self.get_group_options(group), where)
        return SimlabError(f"{where or 'defaults'}: {' '.join(text.split())}")

    def load_config(self, config_path: str) -> ConfigResult | None:
        self._loads += 1
        if config_path not in self._loaded:
            self._loaded[config_path] = self._load(config_path)
        if self._loads > _MAX_LOADS:
            fix = "give the file another name than the one that it extends"
            last = list(self._files.values())[-1]
            raise SimlabError(f"{last}: defaults: includes itself or too many files; {fix}")
        return self._loaded[config_path]

    def _load(self, name: str) -> ConfigResult | None:
        group, _, option = name.rpartition("/")
        defaults: Any = []
        source = None
        if name == "_root_":
            defaults = self._root
        elif name == UNDECLARED:  # Hydra reads a list from its end, so it has seen the other files by now
            defaults = [{group: None} for group in GROUPS if group not in self.declared]
        elif self.group or head_group(name) is None:
            source = self._files.get(name) or self._source(group, option)
            if source is None:
                return None
            self._files[name], self._contents[name] = source, source.read()
            defaults = self._checked(self._contents[name].pop("defaults", None) or [], source)
        entries = self._create_defaults_list(name, OmegaConf.create(list(defaults)))
        if source and not self.group:
            entries = [entry for entry in entries if self._noted(entry, source)]
        header = {"package": source.package() if source else None}
        return ConfigResult("simlab", name, OmegaConf.create({}), header, entries)

    def _source(self, group: str, option: str) -> Source | None:
        """Hydra takes all before the last slash for a group, which may so be any folder, such as ../.."""
        source = sources(group, *self.folders).get(re.sub(r"\.ya?ml$", "", option))
        if source:
            self._access.check_read(source.path, "defaults:")
        return source

    def _checked(self, defaults: Any, source: Source) -> list[Any]:
        """Within a group, a parent may also be given as dgp/NAME or by its path."""
        if not isinstance(defaults, list):
            raise SimlabError(f"{source}: defaults={shorten(defaults)} is not a list; write [NAME, _self_]")
        self.interpolated.update(re.findall(r"\$\{(\w+)\}", json.dumps(defaults)))
        checked = []
        for entry in defaults:
            if (
                self.group
                and isinstance(entry, str)
                and re.match(rf"/?{self.group}/\w+$|.*\.ya?ml$", entry, re.I)
            ):
                parent = re.sub(rf"^/?{self.group}/", "", entry)
                entry = self.named(find(self.group, parent, self._access, f"{source}: defaults:"))
            checked.append(entry)
        return checked

    def _noted(self, entry: Any, source: Source) -> bool:
        """False for a DGP or method that a later file has chosen already."""
        if not isinstance(entry, GroupDefault) or entry.package:
            return True
        group = str(entry.group).lstrip("/")
        if group.startswith("hydra/"):
            raise SimlabError(f"{source}: defaults: {group} is not supported; remove it: {NO_LAUNCHERS}")
        if group in GROUPS and entry.is_options():
            raise SimlabError(
                f"{source}: defaults: {group} lists several; choose one, or sweep: {{{group}: [...]}}"
            )
        again = group in GROUPS and group in self.declared and not entry.override
        (self.overridden if entry.override else self.declared).add(group)
        return not again

    def config_exists(self, config_path: str) -> bool:
        return self.load_config(config_path) is not None

    def get_group_options(self, group_name: str, results_filter: Any = None) -> list[str]:
        options = sources(group_name, *self.folders)
        return [name for name, source in options.items() if self._access.may_read(source.path)]


def head_group(name: str) -> str | None:
    """dgp for dgp/npiv and method for method/mine.py:f, but None for a subgroup such as method/sieve/spline."""
    group, _, option = name.partition("/")
    return group if group in GROUPS and option and ("/" not in option or "." in option) else None


def merged(trees: Iterable[Mapping[str, Any]], where: str) -> dict[str, Any]:
    """OmegaConf follows interpolations while it merges, so they are hidden from it."""
    hidden = [json.loads(json.dumps(tree).replace("${", "$\\u0000{")) for tree in trees]
    try:
        found = OmegaConf.to_container(OmegaConf.merge({}, *hidden))
    except (OmegaConfBaseException, TypeError) as error:
        raise SimlabError(f"{where}: defaults: cannot be merged ({str(error).splitlines()[0]})") from None
    return json.loads(json.dumps(found).replace("$\\u0000{", "${"))
