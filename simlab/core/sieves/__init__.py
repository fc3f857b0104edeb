"""Linear sieves. A kind is a subclass of `Basis` in a module of this folder, and is found by its `kind`."""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
