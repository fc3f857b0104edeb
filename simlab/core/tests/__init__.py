"""Tests. Each is a subclass of `Test` in a module of this folder, and is found by its `name`."""

from importlib import import_module
from pkgutil import walk_packages

for _module in walk_packages(__path__, f"{__name__}."):
    import_module(_module.name)
