"""Turning ``file.py:function`` in a config into the function, if the user has asked for it."""

from collections.abc import Collection, Mapping
from typing import Any

from ..core.errors import SimlabError
from ..user.loading import load_function, names_python, place_of

_PLACES = {"dgp": ("draw", "functions"), "method": ("function",)}


class Forbidden(SimlabError):
    """Python that only a file names. It stops a study, where another error would skip a cell."""


def texts(value: Any) -> set[str]:
    """All that a command gives as text, at any depth."""
    if isinstance(value, Mapping | list | tuple):
        return {x for item in (value.values() if isinstance(value, Mapping) else value) for x in texts(item)}
    return {value} if isinstance(value, str) else set()


class Loader:
    """Loads each function once. Unless `allowed` is None, it must be among those texts."""

    def __init__(self, allowed: Collection[str] | None) -> None:
        self._allowed = None if allowed is None else {place_of(x) for x in allowed if names_python(x)}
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
            if self._allowed is not None and place_of(value) not in self._allowed:
                raise Forbidden(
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
