"""Each module here has a function `rows`, and is found by itself."""

from importlib import import_module
from pkgutil import iter_modules

from ..row import Row


def all_rows() -> list[Row]:
    return [row for x in iter_modules(__path__) for row in import_module(f"{__name__}.{x.name}").rows()]
