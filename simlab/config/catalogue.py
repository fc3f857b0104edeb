"""The configs of the DGPs and methods that a study or a fit names.

``dgp=`` and ``method=`` take the name of a config, the path of its file, a mapping, or a Python function.
`Catalogue.config` turns each of these into a mapping. It remembers the configs that it has read, so that a run
can leave a study.yaml that needs no other file.
"""

from collections.abc import Mapping
from typing import Any

from ..core.method import METHODS
from ..errors import SimlabError
from ..user.identity import PYTHON
from ..user.loading import located, names_python
from .access import Access
from .composition import compose
from .groups import find, sources
from .permission import UnloadedPython

SAVED = "configs"  # the key of a study.yaml that holds its configs


class Catalogue:
    """Reads each config once. The `saved` configs of a study.yaml, by group and name, come before any file.

    Attributes
    ----------
    used : by group and name, the configs that have been asked for.
    user_files : those of their files that are not packaged.
    """

    def __init__(self, access: Access, saved: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.used: dict[str, dict[str, Any]] = {}
        self.user_files: set[str] = set()
        self._access = access
        self._saved = saved or {}
        self._origins: dict[tuple[str, str], str] = {}

    def config(self, group: str, choice: Any) -> tuple[dict[str, Any], str]:
        """Return the config that is chosen for a group, and its origin: a file as messages name it, or ""."""
        if choice is None:
            raise SimlabError("no DGP is named; give one, such as dgp=npiv (simlab list shows all)")
        if _is_python(choice):
            return _config_of_function(group, choice), ""
        if isinstance(choice, Mapping):
            return _with_named_function(group, choice), ""

        name = str(choice)
        if name.startswith(PYTHON):
            raise UnloadedPython(
                f"{group}={name} was a function in Python; run its script, or give {group}=FILE.py:NAME"
            )
        if (group, name) not in self._origins:
            config, origin = self._read(group, name)
            self.used.setdefault(group, {})[name] = config
            self._origins[group, name] = origin
        return _with_named_function(group, self.used[group][name]), self._origins[group, name]

    def _read(self, group: str, name: str) -> tuple[dict[str, Any], str]:
        if name in self._saved.get(group, ()):
            return self._saved[group][name], f"{SAVED}.{group}.{name}"
        if group == "method" and name in METHODS and name not in sources(group):  # it needs no file
            return {"name": name}, ""
        source = find(group, name, self._access)
        if source.is_users:
            self.user_files.add(str(source))
        config = compose(group, source, self._access)
        return located(config, source.path.parent), str(source)


def _is_python(choice: Any) -> bool:
    return callable(choice) or names_python(choice)


def _config_of_function(group: str, function: Any) -> dict[str, Any]:
    return {"draw": function} if group == "dgp" else {"name": "python", "function": function}


def _with_named_function(group: str, config: Mapping[str, Any]) -> dict[str, Any]:
    """Return a copy of a config. A method whose `name` is a function becomes the method ``python``."""
    if group == "method" and _is_python(config.get("name")):
        return {**config, **_config_of_function(group, config["name"])}
    return dict(config)
