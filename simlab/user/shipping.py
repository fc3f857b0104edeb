"""Sending the user's Python to workers as it is in the caller's memory, and not as it is on disk.

cloudpickle sends functions and classes by value. This adds the user's modules, each with the globals that the
code reads, and keeps what functions share, their globals and closures, shared.
"""

import builtins
import importlib
import io
import os
import pickle
import sys
import uuid
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial, singledispatch
from pathlib import Path
from types import CellType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from ..errors import describe
from .bytecode import read
from .faults import Fault
from .filters import Filter, filtered, portable_filters
from .generators import ALONE, GLOBALS
from .loading import FROM_FILE
from .objects import CACHED, LOCKS, dispatch_registry, filled, is_from_own_module
from .origins import is_compiled, is_own, own_modules
from .reach import Namespace, reach

_POOLS = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "BLIS_NUM", "VECLIB_MAXIMUM", "NUMBA_NUM", "NUMEXPR_NUM")
ONE_THREAD = dict.fromkeys(
    [*(f"{pool}_THREADS" for pool in _POOLS), "LOKY_MAX_CPU_COUNT"], "1"
)  # for workers
_HEADER = ("__name__", "__file__", "__package__", "__doc__")
_SLOTS = ("__defaults__", "__kwdefaults__", "__name__", "__qualname__", "__module__", "__doc__", "__dict__")


def _blank(header: Namespace) -> ModuleType:
    """What was not sent of a module is taken from its file, should anything ask for it."""
    module = ModuleType(header["__name__"])
    vars(module).update(header, __builtins__=vars(builtins))
    if header.get("__file__") and header["__name__"] != "__main__":
        vars(module)["__getattr__"] = partial(_from_file, header, {})
    return module


def _from_file(header: Namespace, namespace: Namespace, name: str) -> Any:
    submodule = any(
        (Path(x) / name).exists() or (Path(x) / f"{name}.py").exists() for x in header.get("__path__", ())
    )
    if not (namespace or submodule or name.startswith("__") or not Path(header["__file__"]).is_file()):
        namespace.update(header)
        exec(compile(Path(header["__file__"]).read_bytes(), header["__file__"], "exec"), namespace)
    if name not in namespace:
        raise AttributeError(f"module {header['__name__']!r} has no attribute {name!r}")
    return namespace[name]


def _function(code: Any, module: ModuleType, closure: Any) -> FunctionType:
    return FunctionType(code, vars(module), None, None, closure)


def _fill_function(function: FunctionType, state: tuple[Namespace, Namespace]) -> None:
    function.__globals__.update(state[0])
    for name, value in state[1].items():
        setattr(function, name, value)


def _fill_module(module: ModuleType, names: Namespace) -> None:
    vars(module).update(names)


def _cell() -> CellType:
    return CellType()


def _fill_cell(cell: CellType, content: list[Any]) -> None:
    for value in content:
        cell.cell_contents = value


def _cached(function: Any, settings: dict[str, Any]) -> Any:
    return lru_cache(**settings)(function)


def _dispatching(registry: dict[type, Any]) -> Any:
    function = singledispatch(registry[object])
    for kind, case in registry.items():
        function.register(kind, case)
    return function


def _global_generator(index: int) -> Any:
    return GLOBALS[index]


@dataclass(frozen=True)
class _Call:
    """Is unpickled as the result of a call."""

    function: Any
    arguments: tuple[Any, ...]

    def __reduce__(self) -> tuple[Any, ...]:
        return self.function, self.arguments


class _Packer(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, immovable: set[tuple[int, str]]) -> None:
        super().__init__(file)
        self._immovable, self._modules = immovable, dict[int, _Call]()

    def module(self, namespace: Namespace) -> _Call:
        header = {name: namespace[name] for name in _HEADER if name in namespace}
        header |= {"__path__": list(namespace["__path__"])} if "__path__" in namespace else {}
        return self._modules.setdefault(id(namespace), _Call(_blank, ({"__name__": "__main__"} | header,)))

    def globals(self, namespace: Namespace, names: Any) -> Namespace:
        """One that cannot be sent, such as a connection, is made again by its module's file."""
        found = {name: namespace[name] for name in names if name in namespace}
        for name in found if namespace.get("__file__") and namespace["__name__"] != "__main__" else ():
            if (id(namespace), name) in self._immovable:
                found[name] = _Call(getattr, (self.module(namespace), name))
        return found

    def reducer_override(self, item: Any) -> Any:
        kind = type(item)
        if kind is FunctionType and is_own(namespace := item.__globals__):
            names = self.globals(namespace, [chain[0] for chain in read(item.__code__).chains])
            state = names, {name: getattr(item, name) for name in _SLOTS}
            made = item.__code__, self.module(namespace), item.__closure__
            return _function, made, state, None, None, _fill_function
        if kind is FunctionType and (registry := dispatch_registry(item)) and is_from_own_module(item):
            return _dispatching, (registry,)
        if kind is CellType:
            return _cell, (), filled(item), None, None, _fill_cell
        if kind is ModuleType and is_own(vars(item)) and not is_compiled(item):
            return _same, (self.module(vars(item)),)
        if kind is CACHED and is_from_own_module(item):
            return _cached, (item.__wrapped__, item.cache_parameters())
        if kind in LOCKS:
            return LOCKS[kind], ()
        if item is os.environ:
            return getattr, (os, "environ")
        if any(item is generator for generator in GLOBALS):
            return _global_generator, (GLOBALS.index(item),)
        reduced = super().reducer_override(item)
        if isinstance(item, type) and reduced is not NotImplemented and len(reduced) > 2:
            # Without the id by which cloudpickle would reuse, and overwrite, a class that it has seen.
            return reduced[0], (*reduced[1][:-2], None, reduced[1][-1]), *reduced[2:]
        return reduced


def _same(value: Any) -> Any:
    return value


@contextmanager
def _by_value() -> Iterator[None]:
    before = cloudpickle.list_registry_pickle_by_value()
    with ExitStack() as stack:
        for name, module in own_modules().items():
            if name == module.__name__ and name not in before:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


@dataclass(frozen=True)
class Parcel:
    """The user's objects and the caller's state, which a worker opens once for all the tasks of a study."""

    token: str
    content: bytes
    libraries: list[str]
    filters: list[Filter]
    surroundings: tuple[str, list[str], dict[str, str]] | None  # folder, sys.path and environment


class Sender:
    """Packs the user's objects once, and other things with references to those."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._values, self._reach = list(values), reach(list(values))
        self._values += self._reach.generators.values()
        self._places = {id(value): place for place, value in enumerate(self._values)}

    @cached_property
    def imports(self) -> list[str]:
        """The top-level modules that a cluster must have. Those that came with a ``file.py:function`` need not."""
        own = [x["__name__"] for x, _ in self._imported() if x.get("__spec__") and FROM_FILE not in x]
        return sorted({name.partition(".")[0] for name in [*own, *self._reach.libraries]} - {"__main__"})

    def _imported(self) -> list[tuple[Namespace, Any]]:
        def is_imported(namespace: Namespace) -> bool:
            name = namespace.get("__name__", "__main__")
            return name != "__main__" and getattr(sys.modules.get(name), "__dict__", None) is namespace

        return [pair for pair in self._reach.namespaces.values() if is_imported(pair[0])]

    def parcel(self, same_machine: bool) -> Parcel:
        packer = _Packer(file := io.BytesIO(), self._reach.immovable)
        filling = [
            _Call(_fill_module, (packer.module(namespace), packer.globals(namespace, names)))
            for namespace, names in self._reach.namespaces.values()
        ]
        modules = {namespace["__name__"]: packer.module(namespace) for namespace, _ in self._imported()}
        try:
            with _by_value():
                packer.dump((filling, modules, self._values))
        except Exception as error:
            cause = next(iter(self._reach.opaque), None) or describe(error)
            raise Fault(f"your Python cannot be sent to workers ({cause})") from error
        surroundings = (str(Path.cwd()), list(sys.path), dict(os.environ)) if same_machine else None
        libraries = list(self._reach.libraries)
        return Parcel(uuid.uuid4().hex, file.getvalue(), libraries, portable_filters(), surroundings)

    def letter(self, value: Any) -> bytes:
        pickler = type(
            "Letter", (cloudpickle.Pickler,), {"persistent_id": lambda _, x: self._places.get(id(x))}
        )
        pickler(file := io.BytesIO()).dump(value)
        return file.getvalue()


_opened: dict[str, tuple[dict[str, ModuleType], list[Any]]] = {}


@contextmanager
def received(parcel: Parcel, letter: bytes, keep: bool = True) -> Iterator[Any]:
    """What the letter holds, while the user's modules and the caller's filters are in place."""
    with ALONE:
        opened = _opened if keep else {}
        if parcel.token not in opened:
            opened.clear()
            opened[parcel.token] = _open(parcel)
        modules, values = opened[parcel.token]
        before = {name: sys.modules[name] for name in modules if name in sys.modules}
        sys.modules.update(modules)
        try:
            reader = type("Letter", (pickle.Unpickler,), {"persistent_load": lambda _, place: values[place]})
            with filtered(parcel.filters):
                yield reader(io.BytesIO(letter)).load()
        finally:
            for name in modules:
                sys.modules.pop(name, None)
            sys.modules.update(before)


def _open(parcel: Parcel) -> tuple[dict[str, ModuleType], list[Any]]:
    if parcel.surroundings:
        folder, sys.path[:], environment = parcel.surroundings
        os.chdir(folder)
        os.environ.clear()
        os.environ.update(environment | ONE_THREAD)
        for name, module in own_modules().items():
            if vars(module).get("__spec__") and name not in ("__main__", "__mp_main__"):
                del sys.modules[name]  # it was read from disk in an earlier study
    importlib.invalidate_caches()
    try:
        for name in parcel.libraries:  # now, since an import may set warning filters
            with suppress(ImportError):
                importlib.import_module(name)
        return pickle.loads(parcel.content)[1:]
    except Exception as error:
        raise Fault(
            f"a worker cannot rebuild your Python ({describe(error)}); mend that, or use jobs=1"
        ) from None
