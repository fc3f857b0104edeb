"""Which modules are the user's, and which belong to a library.

The user's code changes from one run to the next, and a worker may not have it. So it is looked into, and sent
by value. A library is known by its name and version, and each worker imports it.
"""

import os
import re
import sys
import zlib
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib import metadata
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import ModuleType
from typing import Any

_COMPILER_RUNTIMES = re.compile(r"_?cython_|swig_runtime|pybind11_")  # modules that have no file
# The standard library, its compiled modules on Windows, and simlab.
_LIBRARY_FOLDERS = (Path(os.__file__).parent, Path(sys.base_prefix, "DLLs"), Path(__file__).parents[1])


def is_user_namespace(namespace: Mapping[str, Any]) -> bool:
    """Tell whether a module's globals are those of a script, a notebook, or a file that no installer put there."""
    name = str(namespace.get("__name__"))
    if name == "__main__":
        return True
    package = name.partition(".")[0]
    location = namespace.get("__file__") or next(iter(namespace.get("__path__") or ()), None)
    if isinstance(location, str):
        return not _is_installed(location, package)
    parent = sys.modules.get(package)
    if package != name and isinstance(parent, ModuleType):
        return is_user_namespace(vars(parent))
    return package not in sys.stdlib_module_names and not _COMPILER_RUNTIMES.match(package)


def is_compiled(module: ModuleType) -> bool:
    """Tell whether a module is an extension in C or the like, whose code cannot be read."""
    return str(vars(module).get("__file__")).endswith(tuple(EXTENSION_SUFFIXES))


def is_user_module(value: Any) -> bool:
    """Tell whether a value is a module of the user's that is written in Python."""
    return isinstance(value, ModuleType) and is_user_namespace(vars(value)) and not is_compiled(value)


def is_user_defined(definition: Any) -> bool:
    """Tell whether a class or a function names one of the user's modules as its home."""
    module = sys.modules.get(definition.__module__)
    return is_user_namespace(getattr(module, "__dict__", {}))


def user_modules() -> dict[str, ModuleType]:
    """Return the user's Python modules among those imported. A lazy module has another type, and is left asleep."""
    imported = list(sys.modules.items())
    return {
        name: module for name, module in imported if type(module) is ModuleType and is_user_module(module)
    }


def library_version(package: str) -> str | None:
    """Return the version of an imported package; None if it has none, or is part of Python or of simlab.

    A package that was installed from a folder or a repository keeps its number as it changes. It gets a
    checksum of its files after the number.
    """
    if package in sys.stdlib_module_names or package == "simlab" or package not in sys.modules:
        return None
    version = vars(sys.modules[package]).get("__version__")
    with suppress(metadata.PackageNotFoundError, ValueError):
        installed = metadata.distribution(package)
        version = version or installed.version
        if installed.read_text("direct_url.json") and installed.read_text("INSTALLER") != "conda":
            record = (installed.read_text("RECORD") or "").splitlines()
            sources = sorted(line for line in record if ".py," in line)  # each with its hash
            version = f"{version}+{zlib.crc32(' '.join(sources).encode()):08x}"
    return version if isinstance(version, str) else None


@cache
def _is_installed(location: str, package: str) -> bool:
    """Tell whether a file or folder of a top-level package lies where an installer put it."""
    path = Path(location)
    for folder in path.parents:
        if folder.name in ("site-packages", "dist-packages") or folder in _LIBRARY_FOLDERS:
            return True
    roots = [part for part in (path, *path.parents) if part.name.partition(".")[0] == package]
    return any(package in _packages_installed_in(root.parent) for root in roots)


@cache
def _packages_installed_in(folder: Path) -> set[str]:
    """Return the top-level names that pip installed in a folder, as it does with ``--target``."""
    packages = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError, UnicodeError):
            for line in record.read_text("utf-8").splitlines():
                packages.add(line.partition("/")[0].partition(".")[0])
    return packages
