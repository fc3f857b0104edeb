"""Everything that a Python object can reach, as one digest for each global of the user's modules.

A function's results depend on more than its code: on its defaults and closures, on the globals that it reads,
and on the functions that it calls, at any depth. `Reach` walks all of that, and stops at libraries. `identity`
names the function by the digests, and `shipping` sends the globals that the walk met.

A hashed pickle will not do instead. Its bytes change with line numbers, docstrings and the order within sets,
and it misses the imports inside functions. So the walk takes objects apart by pickle's protocol, and follows
code through `bytecode`.
"""

import hashlib
import importlib
import importlib.util
import io
import logging
import os
import re
import sys
import threading
import warnings
import weakref
from collections import deque
from collections.abc import Collection, Sequence
from copy import copy
from functools import cache, reduce
from pathlib import Path
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle
import numpy as np

from .bytecode import Import, formula_names, read_code
from .generators import GENERATOR_TYPES, is_global, seed_digest
from .origins import is_compiled, is_user_defined, is_user_module, is_user_namespace

Namespace = dict[str, Any]  # a module's globals
Place = tuple[int, str]  # of a global: the id of its namespace, and its name
Visited = dict[int, tuple[int, Any]]  # by id, an object's number and the object, whose id must not be reused

ITSELF = "itself"  # the part that is the object, as opposed to the globals that it reaches
LOCK_MAKERS = {type(make()): make for make in (threading.Lock, threading.RLock)}
CACHED_FUNCTION = type(cache(print))

_ATOMS = (str, int, float, complex, bool, type(None), type(Ellipsis), range)
_CLASS_BOOKKEEPING = (
    "__dict__", "__weakref__", "__doc__", "__module__", "__firstlineno__", "__static_attributes__",
    "__annotations__", "__annotate_func__", "__annotations_cache__", "__slotnames__", "_abc_impl",
)  # fmt: skip
# The globals that Python and IPython put into a module.
_AUTOMATIC_GLOBALS = re.compile(r"__(?!getattr)\w+__|_+|_i+|_i?\d+|_[iod]h|In|Out|exit|quit|get_ipython|open")
_READ_ANY_GLOBAL = ("eval", "exec", "globals", "__dict__")


def reach(value: Any, skipped: Collection[str] = ()) -> "Reach":
    """Walk an object, and again if the walk made imports, since these add attributes to packages."""
    modules_before = len(sys.modules)
    walk = Reach(value, skipped)
    if len(sys.modules) == modules_before:
        return walk
    return Reach(value, skipped)


class Reach:
    """One walk over an object and all that it can reach. The `skipped` modules are taken to be missing.

    The object is one *part*, and each of the user's globals that the walk meets is another. A part refers to
    others only by name, so an edit changes the digest of just the part that was edited.

    Attributes
    ----------
    parts : the digest of each part, under `ITSELF` or a name such as ``robust.centre``.
    opaque : phrases that say what could not be looked into.
    missing : the modules that the code needs if it comes to import them, and that cannot be imported.
    libraries : as keys, the names of the other modules that the code refers to.
    generators : by their ids, the random generators that the object holds.
    caches : the functions under ``functools.cache`` or ``lru_cache``.
    namespaces : by their ids, the user's modules' globals, each with the names that are read from it as keys.
    """

    def __init__(self, value: Any, skipped: Collection[str] = ()) -> None:
        self._skipped = skipped
        self._reset()
        self._waiting.append((ITSELF, value, None))
        while self._waiting:
            self._part, value, self._place = self._waiting.popleft()
            self.parts[self._part] = self._digest(value, {})

    def _reset(self) -> None:
        self.parts: dict[str, str] = {}
        self.opaque: list[str] = []
        self.missing: list[str] = []
        self.libraries: dict[str, None] = {}
        self.generators: dict[int, Any] = {}
        self.caches: list[Any] = []
        self.namespaces: dict[int, tuple[Namespace, dict[str, None]]] = {}
        self._prefixes: dict[int, str] = {}
        self._queued: set[Place] = set()
        self._waiting: deque[tuple[str, Any, Place | None]] = deque()

    # Values

    def _digest(self, value: Any, visited: Visited) -> str:
        """Hash a value and all that it contains. There is no recursion, since data may nest deeply."""
        hasher = hashlib.sha256()
        stack = [value]
        while stack:
            item = stack.pop()
            kind = type(item)
            if kind is int:
                hasher.update(f"{hex(item)!r},".encode())  # Python refuses to print a long one in decimal
            elif kind in _ATOMS:
                hasher.update(f"{item!r},".encode())
            elif kind in (bytes, bytearray, memoryview):
                hasher.update(hashlib.sha256(item).digest())
            elif kind in (set, frozenset):
                members = sorted(item, key=lambda member: self._sort_key(member, visited))
                stack += [*members, len(item), "set"]
            elif id(item) in visited:
                hasher.update(b"again %d," % visited[id(item)][0])
            else:
                # Whether two equal immutable values are one object is an accident.
                if kind is not tuple and not isinstance(item, np.generic | np.dtype):
                    visited[id(item)] = len(visited), item
                contents = self._contents(item)
                hasher.update(f"{kind.__name__} {len(contents)},".encode())
                stack += reversed(contents)
        return hasher.hexdigest()[:16]

    def _sort_key(self, member: Any, visited: Visited) -> str:
        """Rank a member of a set by its digest, on a copy of the walk, where their order can leave no trace."""
        if type(member) in _ATOMS:
            return repr(member)
        trial = copy(self)
        trial._reset()
        return trial._digest(member, dict(visited))

    def _contents(self, item: Any) -> Sequence[Any]:
        """Return the values that make an object what it is."""
        kind = type(item)
        if kind in (tuple, list):
            return item
        if kind is dict:
            return [half for pair in item.items() for half in pair]
        if kind is np.ndarray:
            entries = item.tolist() if item.dtype.hasobject else item.tobytes()
            return [str(item.dtype), item.shape, entries]
        if kind is CodeType:
            return [read_code(item).digest]
        if kind is CellType:
            return cell_contents(item)
        if kind is FunctionType:
            return self._reference(item) or self._function_contents(item)
        if issubclass(kind, type):
            return self._reference(item) or _class_contents(item)
        if issubclass(kind, ModuleType):
            return self._module_contents(item)
        if issubclass(kind, GENERATOR_TYPES):
            return self._generator_contents(item)
        if _is_surroundings(item):
            return []
        if kind is CACHED_FUNCTION:
            self.caches.append(item)
            return [item.__wrapped__]
        if kind.__module__.startswith("numba.") and hasattr(item, "__wrapped__"):
            return [item.__wrapped__, getattr(item, "targetoptions", None)]
        if kind is weakref.ref:
            return [item()]
        return self._pickled_contents(item)

    def _generator_contents(self, generator: Any) -> list[Any]:
        """A generator counts by its kind and seed. Its state does not, since each call gets a new one."""
        if is_global(generator):
            return []
        self.generators.setdefault(id(generator), generator)
        return [type(getattr(generator, "bit_generator", generator)), seed_digest(generator)]

    def _pickled_contents(self, item: Any) -> list[Any]:
        """Take an instance apart as pickle would."""
        kind = type(item)
        try:
            reducer = cloudpickle.Pickler.dispatch_table.get(kind)
            with warnings.catch_warnings(action="ignore"):
                reduction = reducer(item) if reducer else item.__reduce_ex__(4)
        except Exception:
            self._note_opaque(f"holds a {kind.__module__}.{kind.__name__}".replace("builtins.", ""))
            return [kind]
        if isinstance(reduction, str):  # the name of a global, as for a compiled function
            module = sys.modules.get(getattr(item, "__module__", None) or "")
            return [reduction, kind, self._module_contents(module) if module else None]
        rebuild, arguments, state, members, pairs = (*reduction, None, None, None)[:5]
        contents = [rebuild, arguments, _sorted_attributes(state), list(members or ()), list(pairs or ())]
        if is_user_defined(kind):  # whose __getstate__ may leave out what makes the difference
            contents += [kind, _sorted_attributes(getattr(item, "__dict__", None))]
        return contents

    def _note_opaque(self, predicate: str) -> None:
        subject = "it" if self._part == ITSELF else self._part
        self.opaque.append(f"{subject} {predicate}")

    # Functions, classes and modules

    def _reference(self, definition: Any) -> list[str]:
        """Return the name of a function or class if that can stand for it, and else nothing.

        It can if the definition is a library's, or is compiled, or is a global that makes a separate part.
        """
        name = definition.__qualname__
        module = sys.modules.get(definition.__module__) if isinstance(definition.__module__, str) else None
        namespace = getattr(module, "__dict__", {})
        if isinstance(definition, FunctionType) and is_user_namespace(definition.__globals__):
            namespace = definition.__globals__

        if namespace and is_user_namespace(namespace):
            if module and is_compiled(module) and namespace is vars(module):
                return [*self._module_contents(module), name]
            is_current_part = self._place == (id(namespace), name)
            if namespace.get(name) is definition and not is_current_part:
                return [self._add_global(namespace, name)]
        elif module and (_look_up(module, name) is definition or _is_fixed_class(definition)):
            self.libraries[module.__name__] = None
            return [module.__name__, name]
        return []

    def _function_contents(self, function: FunctionType) -> list[Any]:
        """Return what a function holds. The globals and modules that it reads become further parts."""
        cases = dispatch_cases(function)
        if cases:
            return [cases]
        namespace = function.__globals__
        if is_user_namespace(namespace):
            self._names_read(namespace)
            summary = read_code(function.__code__)
            for chain in summary.chains:
                self._follow_chain(namespace, chain)
            for statement in summary.imports:
                self._follow_import(namespace, statement)
        defaults = function.__defaults__, function.__kwdefaults__
        return [function.__code__, *defaults, function.__closure__, _sorted_attributes(vars(function))]

    def _module_contents(self, module: ModuleType) -> list[str]:
        """Return the name of a module that is used as a whole, and the digest of its file if it is compiled."""
        if not is_user_namespace(vars(module)):
            self.libraries[module.__name__] = None
            return [module.__name__]
        if is_compiled(module):
            binary = Path(str(module.__file__)).read_bytes()
            return [module.__name__, hashlib.sha256(binary).hexdigest()[:16]]
        self._add_all_globals(vars(module))
        return [self._prefix(vars(module))]

    # Globals

    def _follow_chain(self, namespace: Namespace, chain: Sequence[str]) -> None:
        """Add the global that code reads. Of one of the user's modules, only the attribute taken counts."""
        name, *attributes = chain
        if name not in namespace:
            if name in _READ_ANY_GLOBAL:
                self._add_all_globals(namespace)
            elif "__getattr__" in namespace:
                self._add_global(namespace, "__getattr__")
            return
        value: Any = namespace[name]
        if attributes and is_user_module(value):
            self._names_read(namespace)[name] = None
            self.parts.setdefault(f"{self._prefix(namespace)}{name}.*", self._prefix(value.__dict__))
            self._follow_chain(value.__dict__, attributes)
        elif name not in ("__file__", "__doc__"):
            self._add_global(namespace, name)
            if value is sys and "modules" in attributes:
                self._add_all_globals(namespace)
            if isinstance(value, str):
                for mentioned in formula_names(value):
                    if mentioned in namespace:
                        self._add_global(namespace, mentioned)

    def _follow_import(self, namespace: Namespace, statement: Import) -> None:
        """Make an import inside a function now, so that it does not matter whether the function has run yet."""
        if statement.module is None:
            self._note_opaque("imports a module whose name it computes")
            return
        name = "." * statement.level + statement.module
        try:
            name = importlib.util.resolve_name(name, namespace.get("__package__"))
            if name in self._skipped:
                raise ImportError
            importlib.__import__(name, fromlist=statement.names)
            module = sys.modules[name]
        except (Exception, SystemExit):
            if not statement.guarded:
                self.missing.append(name)
            return

        if not is_user_module(module):
            _, *binary_digest = self._module_contents(module)
            if binary_digest:
                self.parts[name] = binary_digest[0]
            return
        path = name.split(".")
        for depth in range(1, len(path)):
            package = sys.modules[".".join(path[:depth])]
            self._names_read(vars(package))[path[depth]] = None
        self._names_read(vars(module))
        for imported in statement.names:
            self._follow_chain(vars(module), [imported])
        if not statement.names:  # it goes into a local variable, whose uses are not followed
            self._add_all_globals(vars(module))
            self._add_all_globals(vars(sys.modules[path[0]]))

    def _add_all_globals(self, namespace: Namespace) -> None:
        self._names_read(namespace)
        for name in sorted(namespace):
            if not _AUTOMATIC_GLOBALS.fullmatch(name):
                self._add_global(namespace, name)

    def _add_global(self, namespace: Namespace, name: str) -> str:
        """Make a global a part, to be walked in its turn, and return the part's name."""
        part = self._prefix(namespace) + name
        place = id(namespace), name
        self._names_read(namespace)[name] = None
        if place not in self._queued:
            self._queued.add(place)
            self._waiting.append((part, namespace[name], place))
        return part

    def _names_read(self, namespace: Namespace) -> dict[str, None]:
        """Enter a module among the `namespaces`, and return the names that are read from it so far."""
        _, names = self.namespaces.setdefault(id(namespace), (namespace, {}))
        return names

    def _prefix(self, namespace: Namespace) -> str:
        """Return what precedes the names of a module's parts. Two modules of one name get different prefixes."""
        if id(namespace) not in self._prefixes:
            name = str(namespace.get("__name__"))
            prefix = "" if name == "__main__" else f"{name.strip('_')}."
            while prefix in self._prefixes.values():
                prefix = f"'{prefix}"
            self._prefixes[id(namespace)] = prefix
        return self._prefixes[id(namespace)]


def dispatch_cases(function: FunctionType) -> dict[type, Any] | None:
    """Return the cases of a ``functools.singledispatch`` function, or None for any other function.

    They stand for the function, whose closure also holds a cache that changes with each call.
    """
    if function.__globals__.get("__name__") == "functools" and "registry" in vars(function):
        return dict(vars(function)["registry"])
    return None


def cell_contents(cell: CellType) -> list[Any]:
    """Return the value of a closure's variable in a list, which is empty if it has none yet."""
    try:
        return [cell.cell_contents]
    except ValueError:
        return []


def _class_contents(cls: type) -> list[Any]:
    attributes = [(name, value) for name, value in vars(cls).items() if name not in _CLASS_BOOKKEEPING]
    return [cls.__qualname__, type(cls), cls.__bases__, sorted(attributes)]


def _is_surroundings(item: Any) -> bool:
    """Tell whether an object belongs to the process and not to a function: a lock, a log or the environment."""
    kind = type(item)
    if kind in LOCK_MAKERS or issubclass(kind, logging.Logger) or item is os.environ or item is sys.modules:
        return True
    return issubclass(kind, io.IOBase) and not item.closed and not item.readable()


def _is_fixed_class(definition: Any) -> bool:
    """Tell whether a library's class that cannot be imported is still known by its name, as no factory made it."""
    if not isinstance(definition, type):
        return False
    methods = [value for value in vars(definition).values() if isinstance(value, FunctionType)]
    return not any(is_user_namespace(method.__globals__) or method.__closure__ for method in methods)


def _look_up(module: ModuleType, dotted_name: str) -> Any:
    try:
        return reduce(getattr, dotted_name.split("."), module)
    except Exception:
        return None


def _sorted_attributes(state: Any) -> Any:
    """Sort an object's state if it is a dict of attributes, whose order means nothing."""
    if type(state) is dict and all(isinstance(name, str) for name in state):
        return sorted(state.items())
    return state
