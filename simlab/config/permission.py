"""Turning ``file.py:function`` in a config into the function, if the user has asked for it."""

from collections.abc import Mapping
from typing import Any

from ..errors import SimlabError
from ..user.loading import load_function, names_python, place_of
from .access import Access, Forbidden, texts

_PLACES = {"dgp": ("draw", "functions"), "method": ("function",)}


class UnloadedPython(Forbidden):
    """Python that only a file names."""


class Loader:
    """Loads each function once. The command must name it, or have allow_python=true."""

    def __init__(self, access: Access) -> None:
        self._any = access.command.get("allow_python") is True
        self._named = {place_of(text) for text in texts(access.command) if names_python(text)}
        self._found: dict[str, Any] = {}

    def loaded(self, group: str, config: Mapping[str, Any]) -> dict[str, Any]:
        found = dict(config)
        for key in (key for key in _PLACES[group] if key in config):
            if key == "functions" and isinstance(config[key], Mapping):
                found[key] = {
                    name: self._function(x, f"dgp.functions.{name}") for name, x in config[key].items()
                }
            else:
                found[key] = self._function(config[key], group)
        return found

    def _function(self, value: Any, where: str) -> Any:
        if not names_python(value):
            return value
        if value not in self._found:
            if not self._any and place_of(value) not in self._named:
                raise UnloadedPython(
                    f"{where}={value} is Python that only a file names; "
                    "if you trust it, add allow_python=true to the command"
                )
            try:
                self._found[value] = load_function(value, where)
            except SimlabError as error:
                self._found[value] = error
        if isinstance(found := self._found[value], SimlabError):
            raise SimlabError(str(found)) from found.__cause__
        return found
