"""The estimators. Each module or folder here holds one's keys, its formula and its solver.

Every module under this folder is imported, so a new estimator registers itself and changes no other file.
`choice.py` turns a config into a method, and `parts/` holds what several estimators have in common.
docs/architecture.md says which file holds each method.
"""

from importlib import import_module
from pkgutil import walk_packages

for _module in walk_packages(__path__, f"{__name__}."):
    import_module(_module.name)
