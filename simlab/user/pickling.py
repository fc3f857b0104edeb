"""Pickling the user's Python by value, so that a worker gets it as it is in memory and not as it is on disk.

cloudpickle does that for every module that is given to ``register_pickle_by_value``. Its copies differ from
the originals in ways that would make a study's results depend on its workers, and `Pickler` mends these:

- A module's copy is cut off from the globals of its functions, so that ``helper.level = 2`` no longer reaches
  them. Two closures no longer share a variable. A global that only a formula or ``eval`` names is left out.
- A module is copied whole, with any data or connection in it, and two that import each other cannot be copied.
- A cached function goes by reference, and so as it is on disk. A lock or a ``singledispatch`` cannot go at all.
- The environment and the global random generators are copied, where the worker's are meant.

The functions that rebuild objects are named in the pickle, and run on the worker.
"""

import builtins
import io
import os
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import lru_cache, partial, singledispatch
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from .bytecode import read_code
from .cloudpickle_patch import without_tracking_id
from .generators import GLOBAL_GENERATORS
from .origins import is_user_defined, is_user_module, is_user_namespace, user_modules
from .reach import CACHED_FUNCTION, LOCK_MAKERS, Namespace, cell_contents, dispatch_cases

_MODULE_HEADER = ("__name__", "__file__", "__package__", "__doc__")
_FUNCTION_ATTRIBUTES = (
    "__defaults__", "__kwdefaults__", "__name__", "__qualname__", "__module__", "__doc__", "__dict__",
)  # fmt: skip


@dataclass(frozen=True)
class _Call:
    """Is unpickled as the result of a call."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class Pickler(cloudpickle.Pickler):
    """cloudpickle's pickler, with one copy of each of the user's modules, in which its functions live."""

    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self._module_copies: dict[int, _Call] = {}

    def dump(self, value: Any) -> None:
        with _user_modules_by_value():
            super().dump(value)

    def module_copy(self, namespace: Namespace) -> _Call:
        """Return what is unpickled as the copy of a module. It starts without globals, so circles do no harm."""
        if id(namespace) not in self._module_copies:
            header: Namespace = {"__name__": "__main__"}
            header |= _selected(namespace, _MODULE_HEADER)
            if "__path__" in namespace:
                header["__path__"] = list(namespace["__path__"])
            self._module_copies[id(namespace)] = _Call(_empty_module, (header,))
        return self._module_copies[id(namespace)]

    def globals_copy(self, namespace: Namespace, names: Iterable[str]) -> _Call:
        """Return what, when it is unpickled, puts some of a module's globals into the module's copy."""
        return _Call(_fill_module, (self.module_copy(namespace), _selected(namespace, names)))

    def reducer_override(self, item: Any) -> Any:
        """Say how to rebuild an object: by a call, and then perhaps by a second one that sets its state."""
        kind = type(item)
        if kind is FunctionType and is_user_namespace(item.__globals__):
            return self._reduce_function(item)
        if kind is FunctionType and dispatch_cases(item) and is_user_defined(item):
            return _dispatching_function, (dispatch_cases(item),)
        if kind is CACHED_FUNCTION and is_user_defined(item):
            return _cached_function, (item.__wrapped__, item.cache_parameters())
        if kind is CellType:
            return _empty_cell, (), cell_contents(item), None, None, _fill_cell
        if kind is ModuleType and is_user_module(item):
            return _unchanged, (self.module_copy(vars(item)),)
        if kind in LOCK_MAKERS:
            return LOCK_MAKERS[kind], ()
        if item is os.environ:
            return getattr, (os, "environ")
        if any(item is generator for generator in GLOBAL_GENERATORS):
            return _global_generator, (GLOBAL_GENERATORS.index(item),)
        reduction = super().reducer_override(item)
        if isinstance(item, type) and reduction is not NotImplemented:
            return without_tracking_id(reduction)
        return reduction

    def _reduce_function(self, function: FunctionType) -> tuple[Any, ...]:
        """The globals that it reads come second, since they may include the function itself."""
        namespace = function.__globals__
        names = [chain[0] for chain in read_code(function.__code__).chains]
        attributes = {name: getattr(function, name) for name in _FUNCTION_ATTRIBUTES}
        arguments = function.__code__, self.module_copy(namespace), function.__closure__
        state = _selected(namespace, names), attributes
        return _bare_function, arguments, state, None, None, _fill_function


@contextmanager
def _user_modules_by_value() -> Iterator[None]:
    """Have cloudpickle pickle the user's classes by value for a while. Its registry is the whole process's."""
    registered = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in user_modules().items():
            if name == module.__name__ and name not in registered:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _selected(namespace: Namespace, names: Iterable[str]) -> Namespace:
    return {name: namespace[name] for name in names if name in namespace}


# Rebuilding


def _empty_module(header: Namespace) -> ModuleType:
    module = ModuleType(header["__name__"])
    vars(module).update(header, __builtins__=vars(builtins))
    if header.get("__file__") and header["__name__"] != "__main__":
        vars(module)["__getattr__"] = partial(_global_from_file, header, {})
    return module


def _global_from_file(header: Namespace, from_file: Namespace, name: str) -> Any:
    """Take a global that was not sent from the module's file, which is run once into `from_file`.

    No walk can foresee every use: a function may, say, load a pickle that names one of the module's classes.
    """
    file = Path(header["__file__"])
    if not from_file and file.is_file() and not name.startswith("__") and not _is_submodule(header, name):
        from_file.update(header)
        exec(compile(file.read_bytes(), file, "exec"), from_file)
    if name not in from_file:
        raise AttributeError(f"module {header['__name__']!r} has no attribute {name!r}")
    return from_file[name]


def _is_submodule(header: Namespace, name: str) -> bool:
    folders = map(Path, header.get("__path__", ()))
    return any((folder / name).exists() or (folder / f"{name}.py").exists() for folder in folders)


def _fill_module(module: ModuleType, values: Namespace) -> None:
    vars(module).update(values)


def _bare_function(code: CodeType, module: ModuleType, closure: Any) -> FunctionType:
    return FunctionType(code, vars(module), closure=closure)


def _fill_function(function: FunctionType, state: tuple[Namespace, Namespace]) -> None:
    global_values, attributes = state
    function.__globals__.update(global_values)
    for name, value in attributes.items():
        setattr(function, name, value)


def _empty_cell() -> CellType:
    return CellType()


def _fill_cell(cell: CellType, contents: list[Any]) -> None:
    if contents:
        cell.cell_contents = contents[0]


def _cached_function(function: Callable[..., Any], parameters: dict[str, Any]) -> Any:
    return lru_cache(**parameters)(function)


def _dispatching_function(cases: dict[type, Any]) -> Any:
    function = singledispatch(cases[object])
    for kind, case in cases.items():
        function.register(kind, case)
    return function


def _global_generator(place: int) -> Any:
    return GLOBAL_GENERATORS[place]


def _unchanged(value: Any) -> Any:
    return value
