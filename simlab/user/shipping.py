"""Sending the user's Python to workers, with all that makes it behave there as it does in the caller's process.

A `Sender` packs the study's Python once, into a `Parcel`. Each task then goes as a *letter*: a pickle that only
points to the objects in the parcel. A worker opens a parcel once, so the user's caches and compiled functions
last from one task to the next. It reads each letter under `received`.
"""

import importlib
import io
import os
import pickle
import sys
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from ..errors import describe
from .faults import Fault
from .filters import Filter, applying_filters, portable_filters
from .generators import PROCESS_LOCK
from .loading import FROM_FILE
from .origins import user_modules
from .pickling import Pickler
from .reach import Namespace, reach

# The environment that keeps the libraries in a worker to one thread.
ONE_THREAD = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MKL_NUM_THREADS": "1",
    "BLIS_NUM_THREADS": "1",
    "VECLIB_MAXIMUM_THREADS": "1",
    "NUMBA_NUM_THREADS": "1",
    "NUMEXPR_NUM_THREADS": "1",
    "LOKY_MAX_CPU_COUNT": "1",
}

Unpacked = tuple[
    dict[str, ModuleType], list[Any]
]  # the copies of the user's modules by name, and the objects


@dataclass(frozen=True)
class Surroundings:
    """The caller's working directory, ``sys.path`` and environment.

    Local workers are kept for the next study, and would otherwise have those of the first one.
    """

    folder: str
    import_path: list[str]
    environment: dict[str, str]

    def adopt(self) -> None:
        """Make them this worker's, and forget the user's modules that an earlier study read from disk."""
        os.chdir(self.folder)
        sys.path[:] = self.import_path
        os.environ.clear()
        os.environ.update(self.environment | ONE_THREAD)
        for name, module in user_modules().items():
            if vars(module).get("__spec__") and name not in ("__main__", "__mp_main__"):
                del sys.modules[name]


@dataclass(frozen=True)
class Parcel:
    """The user's objects and the caller's state, for all the tasks of a study.

    Attributes
    ----------
    token : tells a worker whether it has opened this parcel before.
    content : the pickled modules and objects.
    libraries : the other modules that they refer to.
    filters : the caller's warning filters.
    surroundings : None for the workers of a cluster, which have theirs.
    """

    token: str
    content: bytes
    libraries: list[str]
    filters: list[Filter]
    surroundings: Surroundings | None


class Sender:
    """Packs the user's objects into a parcel, and anything that holds some of them into a letter."""

    def __init__(self, values: Sequence[Any]) -> None:
        self._walk = reach(list(values))
        # A task lists the generators that it must seed, and these must be the very ones that the code holds.
        self._values = [*values, *self._walk.generators.values()]
        self._places = {id(value): place for place, value in enumerate(self._values)}

    @cached_property
    def imports(self) -> list[str]:
        """The top-level modules that a cluster must have. It need not have those of a ``FILE.py:FUNCTION``."""
        modules = list(self._walk.libraries)
        for name, namespace in self._imported_namespaces().items():
            if namespace.get("__spec__") and FROM_FILE not in namespace:
                modules.append(name)
        packages = {name.partition(".")[0] for name in modules}
        return sorted(packages - {"__main__"})

    def parcel(self, same_machine: bool) -> Parcel:
        """Pack the objects, with the globals that they read. Raise a `Fault` if some cannot be pickled."""
        content = io.BytesIO()
        pickler = Pickler(content)
        global_values = [
            pickler.globals_copy(namespace, names) for namespace, names in self._walk.namespaces.values()
        ]
        modules = {
            name: pickler.module_copy(namespace) for name, namespace in self._imported_namespaces().items()
        }
        try:
            pickler.dump((global_values, modules, self._values))
        except Exception as error:
            cause = self._walk.opaque[0] if self._walk.opaque else describe(error)
            raise Fault(f"your Python cannot be sent to workers ({cause})") from error
        return Parcel(
            token=uuid.uuid4().hex,
            content=content.getvalue(),
            libraries=list(self._walk.libraries),
            filters=portable_filters(),
            surroundings=Surroundings(str(Path.cwd()), list(sys.path), dict(os.environ))
            if same_machine
            else None,
        )

    def letter(self, value: Any) -> bytes:
        """Pickle a value, such as a task, with the place in the parcel for each of the user's objects."""
        content = io.BytesIO()
        _LetterWriter(content, self._places).dump(value)
        return content.getvalue()

    def _imported_namespaces(self) -> dict[str, Namespace]:
        """Return by name the globals of those modules in the walk that an ``import`` would give."""
        imported = {}
        for namespace, _ in self._walk.namespaces.values():
            name = namespace.get("__name__", "__main__")
            if name != "__main__" and getattr(sys.modules.get(name), "__dict__", None) is namespace:
                imported[name] = namespace
        return imported


@contextmanager
def received(parcel: Parcel, letter: bytes, keep: bool = True) -> Iterator[Any]:
    """Yield what a letter holds, while the user's modules and the caller's warning filters are in place.

    The opened parcel is kept for the next letter, unless `keep` is false.
    """
    with PROCESS_LOCK:
        modules, values = _unpack_once(parcel) if keep else _unpack(parcel)
        with _as_imported(modules), applying_filters(parcel.filters):
            yield _LetterReader(io.BytesIO(letter), values).load()


_last_unpacked: dict[str, Unpacked] = {}  # by token; only one is kept


def _unpack_once(parcel: Parcel) -> Unpacked:
    if parcel.token not in _last_unpacked:
        _last_unpacked.clear()
        _last_unpacked[parcel.token] = _unpack(parcel)
    return _last_unpacked[parcel.token]


def _unpack(parcel: Parcel) -> Unpacked:
    if parcel.surroundings:
        parcel.surroundings.adopt()
    importlib.invalidate_caches()
    try:
        for name in parcel.libraries:  # before the caller's filters are applied, as an import may set others
            with suppress(ImportError):
                importlib.import_module(name)
        _, modules, values = pickle.loads(parcel.content)
    except Exception as error:
        raise Fault(
            f"a worker cannot rebuild your Python ({describe(error)}); mend that, or use jobs=1"
        ) from None
    return modules, values


@contextmanager
def _as_imported(modules: Mapping[str, ModuleType]) -> Iterator[None]:
    """Let the imports inside the user's functions find the copies of modules for a while."""
    displaced = {name: sys.modules[name] for name in modules if name in sys.modules}
    sys.modules.update(modules)
    try:
        yield
    finally:
        for name in modules:
            sys.modules.pop(name, None)
        sys.modules.update(displaced)


class _LetterWriter(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, places: Mapping[int, int]) -> None:
        super().__init__(file)
        self._places = places

    def persistent_id(self, value: Any) -> int | None:
        return self._places.get(id(value))


class _LetterReader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, values: Sequence[Any]) -> None:
        super().__init__(file)
        self._values = values

    def persistent_load(self, place: int) -> Any:
        return self._values[place]
