"""The names that stores of format 1 gave to Python objects, so that their studies can go on.

Those names follow a function only through its own module, so they miss some edits.
"""

import hashlib
import json
import pickle
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .objects import filled
from .reach import Reach


def first_name(value: Any) -> tuple[str, bool]:
    """The name, and whether it stands for all of the user's code that the object can reach."""
    unread: list[Any] = []
    name = _name(value, unread)
    missed = [x for x in map(Reach, unread) if x.namespaces or x.opaque]
    return name, not missed and len(Reach(value).namespaces) <= 1


def _name(value: Any, unread: list[Any]) -> str:
    contents = _contents(value, getattr(value, "__module__", None), [], unread)
    digest = hashlib.sha256(json.dumps(contents).encode()).hexdigest()[:16]
    return f"python:{getattr(value, '__name__', type(value).__name__)}#{digest}"


def _contents(value: Any, module: str | None, seen: list[int], unread: list[Any]) -> Any:
    def inner(item: Any) -> Any:
        return _contents(item, module, seen, unread)

    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        return repr(value)
    if isinstance(value, tuple | list):
        return [inner(item) for item in value]
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, inner(value.co_consts)]
    if isinstance(value, partial):
        return [_name(value.func, unread), inner(value.args), inner(value.keywords)]
    if isinstance(value, set | frozenset):
        unread.append(value)
        return sorted(map(repr, value))
    if id(value) in seen:
        return "again"
    seen.append(id(value))
    if isinstance(value, dict):
        return [[repr(key), inner(item)] for key, item in value.items()]
    if isinstance(value, FunctionType) and value.__module__ == module:
        read = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        closed = [content for cell in value.__closure__ or () for content in filled(cell)]
        if vars(value) or {"eval", "exec", "globals"} & {*_names(value.__code__)}:
            unread.append(value)
        return inner([value.__code__, value.__defaults__, value.__kwdefaults__, closed, read])
    if isinstance(value, ModuleType | FunctionType | type):
        unread.append(value)
        return value.__name__
    unread.append(value)
    try:
        return hashlib.sha256(pickle.dumps(value, 4)).hexdigest()
    except Exception:
        return type(value).__name__


def _names(code: CodeType) -> list[str]:
    nested = [name for const in code.co_consts if isinstance(const, CodeType) for name in _names(const)]
    return [*code.co_names, *nested]
