"""Private. Methods: a batch of samples in, named statistics out.

A method is a subclass of `Method` in a module of this folder, and is found by its `name`.
"""

from importlib import import_module
from pkgutil import iter_modules

for _module in iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
