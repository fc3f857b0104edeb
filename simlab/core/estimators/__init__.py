"""Private. Methods: a batch of samples in, named statistics out.

Every module under this folder is imported, so a new part or method registers itself and changes no other file.
"""

from importlib import import_module
from pkgutil import walk_packages

for _module in walk_packages(__path__, f"{__name__}."):
    import_module(_module.name)
