"""Functions named as ``file.py:function``."""

import importlib
import os
import re
import sys
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from types import ModuleType
from typing import Any

from ..errors import SimlabError, describe, shorten, unknown
from .identity import note_source
from .origins import own_modules

FROM_FILE = "__simlab_file__"  # marks the modules that were loaded here, which no worker can import
_NAMED = re.compile(r"(.+\.py)(?::([^:/\\]*))?", re.IGNORECASE)


@dataclass
class _Folder:
    """The files that were run from one folder, and the user's modules that came in with them."""

    path: Path | None = None
    files: dict[Path, ModuleType] = field(default_factory=dict)
    modules: dict[str, tuple[Path, bytes | None]] = field(default_factory=dict)

    def refresh(self, path: Path) -> None:
        """Forget them all if one has changed, or if another folder's modules may have their names."""
        if path != self.path or any(_content(file) != then for file, then in self.modules.values()):
            for name in self.modules:
                sys.modules.pop(name, None)
            self.path, self.files, self.modules = path, {}, {}
        importlib.invalidate_caches()


_loaded = _Folder()


def _content(file: Path) -> bytes | None:
    return file.read_bytes() if file.is_file() else None


def names_python(value: object) -> bool:
    return isinstance(value, str) and bool(_NAMED.fullmatch(value))


def place_of(text: str) -> tuple[Path, str]:
    """The file and the function's name. A drive's colon, as in C:\\mine.py:f, belongs to the file."""
    file, name = _NAMED.fullmatch(text).groups()  # type: ignore[union-attr]
    return Path(os.path.abspath(Path(file).expanduser())), name or ""  # noqa: PTH100 (a link keeps its folder)


def located(value: Any, folder: Path) -> Any:
    """A config whose Python files are those beside it in `folder`, if there are such."""
    if isinstance(value, dict):
        return {key: located(item, folder) for key, item in value.items()}
    if isinstance(value, list):
        return [located(item, folder) for item in value]
    return (
        beside
        if names_python(value) and place_of(beside := (folder / value).as_posix())[0].is_file()
        else value
    )


def load_function(text: str, where: str) -> Callable[..., Any]:
    """Runs the file as Python runs a script, but not as ``__main__``; and again only once it has changed."""
    (path, name), where = place_of(text), f"{where}={text}"
    if not path.is_file():
        raise SimlabError(f"{where}: there is no file {path}; check its path")
    _loaded.refresh(path.parent)
    before, writes = own_modules(), sys.dont_write_bytecode
    sys.path.insert(0, str(path.parent))
    sys.dont_write_bytecode = True  # a .pyc hides an edit that is made in the same second
    try:
        if path not in _loaded.files:
            _loaded.files[path] = _run(path, where)
        function = _attribute(_loaded.files[path], name, where)
        note_source(function, text)  # which makes the imports inside functions while the folder comes first
        return function
    finally:
        sys.dont_write_bytecode = writes
        sys.path.remove(str(path.parent))
        sys.path += [str(path.parent)] * (str(path.parent) not in sys.path)
        for name, module in own_modules().items():
            if module is not before.get(name):
                source = Path(vars(module).get("__file__") or "")
                _loaded.modules[name], vars(module)[FROM_FILE] = (source, _content(source)), True


def _run(path: Path, where: str) -> ModuleType:
    module = ModuleType(f"__{path.stem.replace('.', '_')}__".replace("__main__", "__main_py__"))
    module.__file__, sys.modules[module.__name__] = str(path), module
    try:
        exec(compile(path.read_bytes(), path, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        lines = [x.lineno for x in traceback.extract_tb(error.__traceback__) if x.filename == str(path)]
        at = f"line {lines[-1]} of {path.name}" if lines else path.name
        fix = "put what only a script should do under if __name__ == '__main__'"
        raise SimlabError(
            f"{where}: {at} raised {describe(error)}; {fix if isinstance(error, SystemExit) else 'mend it'}"
        ) from error
    return module


def _attribute(module: ModuleType, name: str, where: str) -> Callable[..., Any]:
    functions = {key: x for key, x in vars(module).items() if callable(x) and not key.startswith("_")}
    own = [key for key, x in functions.items() if getattr(x, "__module__", None) == module.__name__]
    if not name:
        example = next(iter(own or functions), "function")
        raise SimlabError(f"{where} names no function; write {where.rstrip(':')}:{example}")
    found: Any = module
    for part in name.split("."):
        if not hasattr(found, part):
            raise unknown("function", name, own or functions, where)
        found = getattr(found, part)
    if not callable(found):
        raise SimlabError(f"{where}: {name} is {shorten(found)}; name a function")
    return found
