"""Which modules are the user's own, and which belong to a library that its version stands for."""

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

_COMPILERS = re.compile(r"_?cython_|swig_runtime|pybind11_")  # they make modules that have no file
# The standard library, its compiled modules on Windows, and simlab.
_LIBRARIES = (Path(os.__file__).parent, Path(sys.base_prefix, "DLLs"), Path(__file__).parents[1])


def is_own(namespace: Mapping[str, Any]) -> bool:
    """Whether a module's globals are those of a script, a notebook, or a file that no installer put there."""
    name, file = str(namespace.get("__name__")), namespace.get("__file__")
    top = name.partition(".")[0]
    if name == "__main__":
        return True
    if isinstance(file := file or next(iter(namespace.get("__path__") or ()), None), str):
        return not _installed(file, top)
    if top != name and isinstance(parent := sys.modules.get(top), ModuleType):
        return is_own(vars(parent))
    return top not in sys.stdlib_module_names and not _COMPILERS.match(top)


def is_compiled(module: ModuleType) -> bool:
    return str(vars(module).get("__file__")).endswith(tuple(EXTENSION_SUFFIXES))


def own_modules() -> dict[str, ModuleType]:
    """Those of the imported modules that are the user's, and written in Python."""
    modules = {name: x for name, x in list(sys.modules.items()) if type(x) is ModuleType}
    return {name: x for name, x in modules.items() if is_own(vars(x)) and not is_compiled(x)}


@cache
def _installed(file: str, top: str) -> bool:
    folders = Path(file).parents
    if any(x.name in ("site-packages", "dist-packages") or x in _LIBRARIES for x in folders):
        return True
    homes = [x.parent for x in (Path(file), *folders) if x.name.partition(".")[0] == top]
    return any(top in _recorded(home) for home in homes)


@cache
def _recorded(folder: Path) -> set[str]:
    """The top-level names that pip installed in a folder, as with --target."""
    names: set[str] = set()
    for record in folder.glob("*.dist-info/RECORD"):
        with suppress(OSError, UnicodeError):
            names |= {x.partition("/")[0].partition(".")[0] for x in record.read_text("utf-8").splitlines()}
    return names


def library_version(top: str) -> str | None:
    """A package installed from a folder or a repository keeps its number as it changes, so its files count too."""
    if top in sys.stdlib_module_names or top == "simlab" or top not in sys.modules:
        return None
    version = vars(sys.modules[top]).get("__version__")
    with suppress(metadata.PackageNotFoundError, ValueError):
        installed = metadata.distribution(top)
        version = version or installed.version
        if installed.read_text("direct_url.json") and installed.read_text("INSTALLER") != "conda":
            sources = sorted(x for x in (installed.read_text("RECORD") or "").splitlines() if ".py," in x)
            version = f"{version}+{zlib.crc32(' '.join(sources).encode()):08x}"
    return version if isinstance(version, str) else None
