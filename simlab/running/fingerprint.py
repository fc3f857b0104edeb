"""Digests that tell one study from another."""

import hashlib
import json
import pickle
from functools import partial
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

PYTHON = "python:"  # starts the description of something that a manifest cannot hold


def digest(value: Any) -> str:
    """Of JSON values; the order of a mapping counts."""
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:16]


def describe(value: Any) -> str:
    """A Python object's name, with a digest that changes when its code or the values that it reads do."""
    name = getattr(value, "__name__", type(value).__name__)
    return f"{PYTHON}{name}#{digest(_contents(value, getattr(value, '__module__', None), []))}"


def _contents(value: Any, module: str | None, seen: list[int]) -> Any:
    """Functions count by their code if they come from `module`, and else by their name."""

    def inner(item: Any) -> Any:
        return _contents(item, module, seen)

    if isinstance(value, str | bytes | int | float | complex | np.generic | None):
        return repr(value)
    if isinstance(value, tuple | list):
        return [inner(item) for item in value]
    if isinstance(value, set | frozenset):
        return sorted(map(repr, value))
    if isinstance(value, CodeType):
        return [value.co_code.hex(), value.co_names, inner(value.co_consts)]
    if isinstance(value, partial):
        return [describe(value.func), inner(value.args), inner(value.keywords)]
    if id(value) in seen:
        return "again"
    seen.append(id(value))
    if isinstance(value, dict):
        return [[repr(key), inner(item)] for key, item in value.items()]
    if isinstance(value, FunctionType) and value.__module__ == module:
        read = [value.__globals__[name] for name in _names(value.__code__) if name in value.__globals__]
        closed = [cell.cell_contents for cell in value.__closure__ or ()]
        return inner([value.__code__, value.__defaults__, value.__kwdefaults__, closed, read])
    if isinstance(value, ModuleType | FunctionType | type):
        return value.__name__
    try:
        return hashlib.sha256(pickle.dumps(value, 4)).hexdigest()
    except Exception:  # an object that will not pickle is known by its type alone
        return type(value).__name__


def _names(code: CodeType) -> list[str]:
    nested = [name for const in code.co_consts if isinstance(const, CodeType) for name in _names(const)]
    return [*code.co_names, *nested]
