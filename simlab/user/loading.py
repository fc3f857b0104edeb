"""Loading the functions that a config or a command names as ``FILE.py:FUNCTION``.

The file is run as Python runs a script, so that it can import the modules beside it, but not as ``__main__``.
Python has no public way to do that other than through ``sys.path`` and ``sys.modules``. Whether a file may be
run at all is decided in `config.permission`.
"""

import importlib
import os
import re
import sys
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import SimlabError, describe, shorten, unknown
from .identity import note_source
from .origins import user_modules

FROM_FILE = "__simlab_file__"  # marks the modules that were loaded here, which no worker can import
# A drive's colon, as in C:\mine.py:f, belongs to the file.
_FILE_AND_FUNCTION = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE)


def names_python(value: object) -> bool:
    """Tell whether a setting is text of the form ``FILE.py:FUNCTION``, or a bare ``FILE.py``."""
    return isinstance(value, str) and bool(_FILE_AND_FUNCTION.fullmatch(value))


def place_of(text: str) -> tuple[Path, str]:
    """Split ``FILE.py:FUNCTION`` into the file's absolute path and the function's name, which may be empty."""
    file, name = _FILE_AND_FUNCTION.fullmatch(text).groups()  # type: ignore[union-attr]
    path = os.path.abspath(Path(file).expanduser())  # noqa: PTH100 (a link keeps its folder)
    return Path(path), name or ""


def located(config: Any, folder: Path) -> Any:
    """Return a config in which each Python file is the one in `folder`, if the folder has such a file."""
    if isinstance(config, dict):
        return {key: located(item, folder) for key, item in config.items()}
    if isinstance(config, list):
        return [located(item, folder) for item in config]
    if names_python(config):
        beside = (folder / config).as_posix()
        path, _ = place_of(beside)
        if path.is_file():
            return beside
    return config


def load_function(text: str, key: str) -> Callable[..., Any]:
    """Return the function that ``FILE.py:FUNCTION`` names as the value of a key.

    The file is run again only once it has changed, or a module that came in with it has.
    """
    path, name = place_of(text)
    where = f"{key}={text}"
    if not path.is_file():
        raise SimlabError(f"{where}: there is no file {path}; check its path")
    with _loaded.importing_from(path.parent):
        if path not in _loaded.files:
            _loaded.files[path] = _run_file(path, where)
        function = _find_function(_loaded.files[path], name, where)
        note_source(function, text)  # which makes the imports inside functions while the folder comes first
    return function


@dataclass
class _LoadedFolder:
    """What has been loaded from the folder that was used last.

    Attributes
    ----------
    files : the module of each file that was run.
    sources : by name, the file of each of the user's modules that came in, and what it held then.
    """

    folder: Path | None = None
    files: dict[Path, ModuleType] = field(default_factory=dict)
    sources: dict[str, tuple[Path, bytes | None]] = field(default_factory=dict)

    @contextmanager
    def importing_from(self, folder: Path) -> Iterator[None]:
        """Put a folder first on ``sys.path`` for a while, and note the user's modules that are imported.

        Afterwards it stays at the end of the path, for the imports that a function makes when it is called.
        """
        if folder != self.folder or self._has_changed():  # another folder's modules may have the same names
            self._forget()
            self.folder = folder
        importlib.invalidate_caches()
        modules_before = user_modules()
        bytecode_setting = sys.dont_write_bytecode
        sys.dont_write_bytecode = True  # a .pyc hides an edit that is made in the same second
        sys.path.insert(0, str(folder))
        try:
            yield
        finally:
            sys.dont_write_bytecode = bytecode_setting
            sys.path.remove(str(folder))
            if str(folder) not in sys.path:
                sys.path.append(str(folder))
            for name, module in user_modules().items():
                if module is not modules_before.get(name):
                    file = Path(vars(module).get("__file__") or "")
                    self.sources[name] = file, _content(file)
                    vars(module)[FROM_FILE] = True

    def _has_changed(self) -> bool:
        return any(_content(file) != content for file, content in self.sources.values())

    def _forget(self) -> None:
        for name in self.sources:
            sys.modules.pop(name, None)
        self.files.clear()
        self.sources.clear()


_loaded = _LoadedFolder()


def _content(file: Path) -> bytes | None:
    return file.read_bytes() if file.is_file() else None


def _run_file(path: Path, where: str) -> ModuleType:
    """Run mine.py as the module ``__mine__``, a name that hides no other module."""
    name = f"__{path.stem.replace('.', '_')}__".replace("__main__", "__main_py__")
    module = ModuleType(name)
    module.__file__ = str(path)
    sys.modules[name] = module
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [frame.lineno for frame in frames if frame.filename == str(path)]
        place = f"line {lines[-1]} of {path.name}" if lines else path.name
        fix = "mend it"
        if isinstance(error, SystemExit):
            fix = "put what only a script should do under if __name__ == '__main__'"
        raise SimlabError(f"{where}: {place} raised {describe(error)}; {fix}") from error
    return module


def _find_function(module: ModuleType, name: str, where: str) -> Callable[..., Any]:
    """Look up a name, which may be dotted as in ``Model.fit``."""
    if not name:
        example = next(iter(_function_names(module)), "function")
        raise SimlabError(f"{where} names no function; write {where.rstrip(':')}:{example}")
    value: Any = module
    for attribute in name.split("."):
        if not hasattr(value, attribute):
            raise unknown("function", name, _function_names(module), where)
        value = getattr(value, attribute)
    if not callable(value):
        raise SimlabError(f"{where}: {name} is {shorten(value)}; name a function")
    return value


def _function_names(module: ModuleType) -> list[str]:
    """List the public functions that a module defines, or if there are none, those that it imports."""
    public = {name: value for name, value in vars(module).items() if callable(value) and name[0] != "_"}
    defined = [
        name for name, value in public.items() if getattr(value, "__module__", None) == module.__name__
    ]
    return defined or list(public)
