"""Small questions about Python objects, for walking them and for sending them."""

import sys
import threading
from contextlib import suppress
from functools import cache
from types import CellType, FunctionType, ModuleType
from typing import Any

from .origins import is_compiled, is_own

LOCKS = {type(make()): make for make in (threading.Lock, threading.RLock)}
CACHED = type(cache(print))


def dispatch_registry(function: FunctionType) -> dict[type, Any] | None:
    """The cases of a `functools.singledispatch` function, whose closure holds a cache."""
    is_dispatch = function.__globals__.get("__name__") == "functools" and "registry" in vars(function)
    return dict(vars(function)["registry"]) if is_dispatch else None


def filled(cell: CellType) -> list[Any]:
    """The content of a closure's cell, if it has one yet."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def is_own_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and is_own(vars(value)) and not is_compiled(value)


def is_from_own_module(item: Any) -> bool:
    return is_own(getattr(sys.modules.get(item.__module__), "__dict__", {}))


def is_library_class(item: Any) -> bool:
    """Of one that cannot be imported by name. Unless a factory made it, its name says what it is."""
    methods = (x for x in vars(item).values() if isinstance(x, FunctionType))
    return isinstance(item, type) and not any(is_own(x.__globals__) or x.__closure__ for x in methods)


def lookup(module: ModuleType, path: str) -> Any:
    found: Any = module
    with suppress(Exception):
        for name in path.split("."):
            found = getattr(found, name)
        return found
    return None


def unordered(state: Any) -> Any:
    """An object's attributes, whose order means nothing."""
    is_attributes = type(state) is dict and all(isinstance(name, str) for name in state)
    return sorted(state.items()) if is_attributes else state
