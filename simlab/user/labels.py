"""Names for Python objects that are the same in every run."""

import re
from functools import partial
from typing import Any

_ADDRESS = re.compile(r" at 0x[0-9a-fA-F]+")


def name_of(value: Any) -> str:
    """A function's name, a partial with its arguments, or an object as it prints without its address."""
    if isinstance(value, partial):
        given = [*map(name_of, value.args), *(f"{key}={name_of(x)}" for key, x in value.keywords.items())]
        return f"{name_of(value.func)}({', '.join(given)})"
    if isinstance(name := getattr(value, "__name__", None), str):
        return name
    if isinstance(value, set | frozenset):
        return "{" + ", ".join(sorted(map(name_of, value))) + "}"
    if type(value).__repr__ is object.__repr__ and type(value).__str__ is object.__str__:
        return type(value).__name__
    return value if isinstance(value, str) else " ".join(_ADDRESS.sub("", str(value)).split())
