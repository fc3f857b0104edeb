"""The configs of the DGPs and methods that a study or a fit names."""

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
    """Reads each file once. `saved` configs, by group and name, are taken before any file."""

    def __init__(self, access: Access, saved: Mapping[str, Mapping[str, Any]] | None = None) -> None:
        self.own_files: set[str] = set()
        self.used: dict[str, dict[str, Any]] = {}  # like `saved`
        self._given, self._access = saved or {}, access
        self._files: dict[tuple[str, str], str] = {}

    def config(self, group: str, choice: Any) -> tuple[dict[str, Any], str]:
        """A group's config from a name, a mapping or a Python function, and the file that it came from."""
        if choice is None:
            raise SimlabError("no DGP is named; give one, such as dgp=npiv (simlab list shows all)")
        if callable(choice) or names_python(choice):
            return {"draw": choice} if group == "dgp" else {"name": "python", "function": choice}, ""
        if isinstance(choice, Mapping):
            return self._spelt_out(group, choice), ""
        if (name := str(choice)).startswith(PYTHON):
            raise UnloadedPython(
                f"{group}={name} was a function in Python; run its script, or give {group}=FILE.py:NAME"
            )
        if (group, name) not in self._files:
            if name in self._given.get(group, ()):
                config, file = self._given[group][name], f"{SAVED}.{group}.{name}"
            elif group == "method" and name in METHODS and name not in sources(group):
                config, file = {"name": name}, ""
            else:
                source = find(group, name, self._access)
                self.own_files.update([str(source)] * source.own)
                config = located(compose(group, source, self._access), source.path.parent)
                file = str(source)
            self.used.setdefault(group, {})[name], self._files[group, name] = config, file
        return self._spelt_out(group, self.used[group][name]), self._files[group, name]

    def _spelt_out(self, group: str, config: Mapping[str, Any]) -> dict[str, Any]:
        """A method's name may be that of a function."""
        name = config.get("name") if group == "method" else None
        return {**config, **(self.config(group, name)[0] if callable(name) or names_python(name) else {})}
