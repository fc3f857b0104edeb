"""Everything that a Python object can reach, as one digest for each global of the user's modules.

A pickle will not do as a digest: its bytes change with line numbers, the hash seed and caches. So this walks
what pickle would, by the same protocol, and follows the code to the globals and modules that it reads.
"""

import hashlib
import importlib
import importlib.util
import io
import logging
import os
import re
import sys
import warnings
import weakref
from collections import deque
from collections.abc import Collection, Sequence
from copy import copy
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from .bytecode import Import, formula_names, read
from .generators import GENERATORS, is_global, salt
from .objects import (
    CACHED,
    LOCKS,
    dispatch_registry,
    filled,
    is_from_own_module,
    is_library_class,
    is_own_module,
    lookup,
    unordered,
)
from .origins import is_compiled, is_own

Namespace = dict[str, Any]

ITSELF = "itself"  # the part that is the object, as opposed to the globals that it reaches
_ATOMS = (str, int, float, complex, bool, type(None), type(Ellipsis), range)
_BOOKKEEPING = (
    "__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__static_attributes__",
    "__annotations__", "__annotate_func__", "__annotations_cache__", "__slotnames__", "_abc_impl",
)  # fmt: skip
_NOT_THE_USERS = re.compile(r"__(?!getattr)\w+__|_+|_i+|_i?\d+|_[iod]h|In|Out|exit|quit|get_ipython|open")


class Reach:
    """Walks an object. The modules in `skipped` are taken to be missing.

    Attributes
    ----------
    parts : the digest of the object itself, and of each global under its name, such as ``robust.centre``.
    opaque : what could not be looked into.
    missing : modules that the code needs if it comes to import them, and that cannot be imported.
    namespaces : by their id, the user's modules and the names that are read from them.
    immovable : the globals that hold something which cannot be sent to another process.
    """

    def __init__(self, value: Any, skipped: Collection[str] = ()) -> None:
        self._skipped = skipped
        self._start()
        self._waiting.append((ITSELF, value, (0, "")))
        while self._waiting:
            self._part, value, self._place = self._waiting.popleft()
            self.parts[self._part] = self._digest(value, {})

    def _start(self) -> None:
        self.parts: dict[str, str] = {}
        self.opaque: list[str] = []
        self.missing: list[str] = []
        self.libraries: dict[str, None] = {}
        self.generators: dict[int, Any] = {}
        self.caches: list[Any] = []
        self.namespaces: dict[int, tuple[Namespace, dict[str, None]]] = {}
        self.immovable: set[tuple[int, str]] = set()
        self._titles: dict[int, str] = {}
        self._queued: set[tuple[int, str]] = set()
        self._waiting: deque[tuple[str, Any, tuple[int, str]]] = deque()

    def _digest(self, value: Any, seen: dict[int, tuple[int, Any]]) -> str:
        """Without recursion, since data may nest deeply. `seen` keeps objects alive, so that ids stay theirs."""
        total, stack = hashlib.sha256(), [value]
        while stack:
            kind = type(item := stack.pop())
            if kind in _ATOMS:
                total.update(f"{hex(item) if kind is int else item!r},".encode())
            elif kind in (bytes, bytearray, memoryview):
                total.update(hashlib.sha256(item).digest())
            elif kind in (set, frozenset):
                stack += [*sorted(item, key=lambda x: self._rank(x, seen)), len(item), "set"]
            elif id(item) in seen:
                total.update(b"again %d," % seen[id(item)][0])
            else:
                if kind is not tuple and not isinstance(item, np.generic | np.dtype):
                    seen[id(item)] = len(seen), item
                contents = self._contents(item)
                total.update(f"{kind.__name__} {len(contents)},".encode())
                stack += reversed(contents)
        return total.hexdigest()[:16]

    def _rank(self, member: Any, seen: dict[int, tuple[int, Any]]) -> str:
        """Orders a set's members without a trace, since the order in which they come is not theirs."""
        if type(member) in _ATOMS:
            return repr(member)
        trial = copy(self)
        trial._start()
        return trial._digest(member, dict(seen))

    def _contents(self, item: Any) -> Sequence[Any]:
        kind = type(item)
        if kind in (tuple, list):
            return item
        if kind is dict:
            return [part for pair in item.items() for part in pair]
        if kind is np.ndarray:
            raw = item.tolist() if item.dtype.hasobject else item.tobytes()
            return [str(item.dtype), item.shape, raw]
        if kind is CodeType:
            return [read(item).digest]
        if kind is CellType:
            return filled(item)
        if issubclass(kind, ModuleType):
            return self._module(item)
        if kind is FunctionType or issubclass(kind, type):
            return self._named(item) or (self._function(item) if kind is FunctionType else self._class(item))
        if issubclass(kind, GENERATORS):
            if is_global(item):
                return []
            self.generators.setdefault(id(item), item)
            return [type(getattr(item, "bit_generator", item)), salt(item)]
        return self._instance(item)

    def _instance(self, item: Any) -> Sequence[Any]:
        kind = type(item)
        if kind in LOCKS or item is os.environ or item is sys.modules or issubclass(kind, logging.Logger):
            return []
        if kind is CACHED:
            self.caches.append(item)
            return [item.__wrapped__]
        if kind.__module__.startswith("numba.") and hasattr(item, "__wrapped__"):
            return [item.__wrapped__, getattr(item, "targetoptions", None)]
        if kind is weakref.ref:
            return [item()]
        if issubclass(kind, io.IOBase) and not item.closed and not item.readable():  # a log
            self.immovable.update([self._place] * (item not in (sys.stdout, sys.stderr)))
            return []
        try:
            reducer = cloudpickle.Pickler.dispatch_table.get(kind)
            with warnings.catch_warnings(action="ignore"):
                reduced = reducer(item) if reducer else item.__reduce_ex__(4)
        except Exception:
            self.immovable.add(self._place)
            self._cannot_tell(f"holds a {kind.__module__}.{kind.__name__}".replace("builtins.", ""))
            return [kind]
        if isinstance(reduced, str):  # the name of a global, as for a compiled function
            module = sys.modules.get(getattr(item, "__module__", None) or "")
            return [reduced, kind, module and self._module(module)]
        make, arguments, state, members, pairs = (*reduced, None, None, None)[:5]
        contents = [make, arguments, unordered(state), list(members or ()), list(pairs or ())]
        if is_from_own_module(kind):  # its __getstate__ may leave out what makes the difference
            contents += [kind, unordered(getattr(item, "__dict__", None))]
        return contents

    def _cannot_tell(self, what: str) -> None:
        self.opaque.append(f"{'it' if self._part == ITSELF else self._part} {what}")

    def _named(self, item: Any) -> list[str]:
        """The name of a function or class, if that is enough: it is a library's, or a part of its own."""
        module = sys.modules.get(item.__module__) if isinstance(item.__module__, str) else None
        name, namespace = item.__qualname__, getattr(module, "__dict__", {})
        if isinstance(item, FunctionType) and is_own(item.__globals__):
            namespace = item.__globals__
        if module and is_own(namespace) and is_compiled(module) and namespace is vars(module):
            return [*self._module(module), name]
        if namespace and is_own(namespace):
            elsewhere = self._place != (id(namespace), name)
            if elsewhere and namespace.get(name) is item:
                return [self._global(namespace, name)]
        elif module and (lookup(module, name) is item or is_library_class(item)):
            self.libraries[module.__name__] = None
            return [module.__name__, name]
        return []

    def _class(self, item: type) -> list[Any]:
        own = sorted((name, x) for name, x in vars(item).items() if name not in _BOOKKEEPING)
        return [item.__qualname__, type(item), item.__bases__, own]

    def _function(self, item: FunctionType) -> list[Any]:
        if registry := dispatch_registry(item):
            return [registry]
        if is_own(namespace := item.__globals__):
            self._note(namespace)
            reading = read(item.__code__)
            for chain in reading.chains:
                self._follow(namespace, chain)
            for statement in reading.imports:
                self._import(namespace, statement)
        attributes = unordered(vars(item))
        return [item.__code__, item.__defaults__, item.__kwdefaults__, item.__closure__, attributes]

    def _follow(self, namespace: Namespace, chain: Sequence[str]) -> None:
        """Of one of the user's modules, only the attribute that is taken counts."""
        name, value = chain[0], namespace.get(chain[0])
        if name not in namespace:
            if name in ("eval", "exec", "globals", "__dict__"):
                self._whole(namespace)
            elif "__getattr__" in namespace:
                self._global(namespace, "__getattr__")
        elif len(chain) > 1 and is_own_module(value):
            self._note(namespace)[name] = None
            self.parts.setdefault(f"{self._title(namespace)}{name}.*", self._title(vars(value)))
            self._follow(vars(value), chain[1:])
        elif name not in ("__file__", "__doc__"):
            self._global(namespace, name)
            if value is sys and "modules" in chain:
                self._whole(namespace)
            for other in formula_names(value) if isinstance(value, str) else ():
                if other in namespace:
                    self._global(namespace, other)

    def _import(self, namespace: Namespace, statement: Import) -> None:
        """An import inside a function is made now, so that it does not matter whether it has run before."""
        if statement.module is None:
            return self._cannot_tell("imports a module whose name it computes")
        name = "." * statement.level + statement.module
        try:
            name = importlib.util.resolve_name(name, namespace.get("__package__"))
            if name in self._skipped:
                raise ImportError
            importlib.__import__(name, fromlist=statement.names)
            module = sys.modules[name]
        except (Exception, SystemExit):
            self.missing += [name] * (not statement.guarded)
            return None
        if not is_own_module(module):
            if found := self._module(module)[1:]:
                self.parts[name] = found[0]
            return None
        path = name.split(".")
        for depth in range(1, len(path)):
            self._note(vars(sys.modules[".".join(path[:depth])]))[path[depth]] = None
        self._note(vars(module))
        for wanted in statement.names:
            self._follow(vars(module), [wanted])
        if not statement.names:
            self._whole(vars(module))
            self._whole(vars(sys.modules[path[0]]))
        return None

    def _module(self, module: ModuleType) -> list[str]:
        if not is_own(vars(module)):
            self.libraries[module.__name__] = None
            return [module.__name__]
        if is_compiled(module):
            return [module.__name__, hashlib.sha256(Path(str(module.__file__)).read_bytes()).hexdigest()[:16]]
        self._whole(vars(module))
        return [self._title(vars(module))]

    def _whole(self, namespace: Namespace) -> None:
        self._note(namespace)
        for name in sorted(name for name in namespace if not _NOT_THE_USERS.fullmatch(name)):
            self._global(namespace, name)

    def _note(self, namespace: Namespace) -> dict[str, None]:
        return self.namespaces.setdefault(id(namespace), (namespace, {}))[1]

    def _global(self, namespace: Namespace, name: str) -> str:
        """Make a global a part, and return the part's name."""
        part = self._title(namespace) + name
        self._note(namespace)[name] = None
        if (id(namespace), name) not in self._queued:
            self._queued.add((id(namespace), name))
            self._waiting.append((part, namespace[name], (id(namespace), name)))
        return part

    def _title(self, namespace: Namespace) -> str:
        """What precedes the names of a module's globals. Two modules of one name get different titles."""
        if id(namespace) not in self._titles:
            name = str(namespace.get("__name__")).strip("_")
            title = "" if namespace.get("__name__") == "__main__" else f"{name}."
            while title in self._titles.values():
                title = f"'{title}"
            self._titles[id(namespace)] = title
        return self._titles[id(namespace)]


def reach(value: Any, skipped: Collection[str] = ()) -> Reach:
    """Walked again if the walk made imports, since these add attributes to packages."""
    count, found = len(sys.modules), Reach(value, skipped)
    return found if count == len(sys.modules) else Reach(value, skipped)
