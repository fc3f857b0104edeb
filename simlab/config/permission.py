"""Turning ``FILE.py:FUNCTION`` in a config into the function, if the user has asked for it.

A config is data, so the Python that it names runs only if the command names it too, or has allow_python=true.
"""

from collections.abc import Mapping
from typing import Any

from ..errors import SimlabError
from ..user.loading import load_function, names_python, place_of
from .access import Access, Forbidden, texts

_KEYS_FOR_PYTHON = {"dgp": ("draw", "functions"), "method": ("function",)}


class UnloadedPython(Forbidden):
    """A config names Python that may not be run, or that no file holds."""


class PythonLoader:
    """Loads the functions that a study's configs name. Each is loaded once, and one that fails is tried once."""

    def __init__(self, access: Access) -> None:
        self._allows_all = access.command.get("allow_python") is True
        self._named_by_user = {place_of(text) for text in texts(access.command) if names_python(text)}
        self._outcomes: dict[str, Any] = {}  # the function, or the error

    def with_functions(self, group: str, config: Mapping[str, Any]) -> dict[str, Any]:
        """Return a DGP's or a method's config, with the functions in the place of their names."""
        loaded = dict(config)
        for key in _KEYS_FOR_PYTHON[group]:
            value = config.get(key)
            if key == "functions" and isinstance(value, Mapping):
                loaded[key] = {
                    name: self._load(body, f"dgp.functions.{name}") for name, body in value.items()
                }
            elif key in config:
                loaded[key] = self._load(value, group)
        return loaded

    def _load(self, value: Any, where: str) -> Any:
        """Return the function that a value names, or any other value as it is."""
        if not names_python(value):
            return value
        if value not in self._outcomes:
            if not self._allows_all and place_of(value) not in self._named_by_user:
                raise UnloadedPython(
                    f"{where}={value} is Python that only a file names; "
                    "if you trust it, add allow_python=true to the command"
                )
            try:
                self._outcomes[value] = load_function(value, where)
            except SimlabError as error:
                self._outcomes[value] = error
        outcome = self._outcomes[value]
        if isinstance(outcome, SimlabError):
            raise SimlabError(str(outcome)) from outcome.__cause__
        return outcome
