"""The result store: a manifest, and one folder of checksummed chunks per cell. See docs/store.md."""

import json
import logging
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cache, lru_cache
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, TypeVar

from filelock import FileLock, Timeout

from ..errors import SimlabError
from ..files import write_atomically
from ..user.identity import PYTHON, Entry, entries, libraries
from .chunks import decode
from .columns import Columns, joined
from .records import FORMAT, RESULTS_VERSION, Record

T = TypeVar("T", "Manifest", Record)

_CHUNK = re.compile(r"([0-9]+)-([0-9]+)-([0-9a-f]{8})\.parquet")

_READABLE = 100_000  # characters of a manifest that someone may read, and that is therefore indented
log = logging.getLogger("simlab")


@cache
def _own_versions() -> dict[str, str]:
    packages = ("simlab", "numpy", "scipy", "numba", "pyarrow", "joblib")
    return {name: version(name) for name in packages} | {"python": python_version()}


def versions() -> dict[str, str]:
    return _own_versions() | libraries()


@dataclass(frozen=True)
class Manifest:
    command: str  # run or reproduce
    seed: Any
    study: dict[str, Any]  # what to report: a sweep's rows and layout, or the papers' exhibits
    reps: dict[str, int]  # the replications that the study needs of each cell
    cells: dict[str, Record]  # those, and any others that the store holds
    versions: dict[str, str] = field(default_factory=versions)
    format: int = FORMAT
    code: dict[str, Entry] = field(default_factory=entries)  # by description, the parts of the user's Python
    results_version: int = RESULTS_VERSION


def _from_json(cls: type[T], stored: Mapping[str, Any]) -> T:
    """Leaves out the fields that only an earlier format had."""
    names = {known.name for known in fields(cls)}
    return cls(**{name: value for name, value in stored.items() if name in names})


@dataclass(frozen=True)
class Chunk:
    reps: range
    path: Path
    checksum: str

    def read(self) -> bytes | None:
        """None if the file is damaged."""
        raw = self.path.read_bytes()
        return raw if _checksum(raw, self.path.parent.name, self.reps) == self.checksum else None


def _checksum(raw: bytes, cell: str, reps: range) -> str:
    """Covers the chunk's place too, so that a renamed or misplaced file does not pass."""
    return f"{zlib.crc32(raw, zlib.crc32(f'{cell}/{reps.start}-{reps.stop}'.encode())):08x}"


def _json(value: Any, depth: int, known: dict[int, str]) -> str:
    """Encodes once what several cells hold, down to some `depth`."""
    if id(value) not in known:
        if depth and isinstance(value, dict) and value:
            items = (f"{json.dumps(key)}: {_json(x, depth - 1, known)}" for key, x in value.items())
            known[id(value)] = f"{{{', '.join(items)}}}"
        else:
            known[id(value)] = json.dumps(value)
    return known[id(value)]


class Store:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self._manifest = self.folder / "manifest.json"
        self._parsed = lru_cache(1)(json.loads)  # a large sweep's manifest takes a second

    def exists(self) -> bool:
        return self._manifest.is_file()

    def manifest(self) -> Manifest:
        if not self.exists():
            raise SimlabError(
                f"{self.folder} holds no study (no manifest.json); give the out folder of a run"
            )
        try:
            found = self._parsed(self._manifest.read_bytes())
            if found["format"] > FORMAT:
                raise SimlabError(
                    f"{self._manifest} has format {found['format']}, and this simlab reads up to {FORMAT}; "
                    "upgrade simlab"
                )
            cells = {cell: _from_json(Record, record) for cell, record in found["cells"].items()}
            implied = {"code": {}, "results_version": found["format"]}  # by formats 1 and 2
            return _from_json(Manifest, implied | found | {"cells": cells})
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            fix = "if it was a study, delete this file and run the same command, which keeps the replications"
            raise SimlabError(f"{self._manifest} is not a simlab manifest, or is damaged; {fix}") from None

    def holds_python(self) -> bool:
        return self.exists() and PYTHON.encode() in self._manifest.read_bytes()

    def save_manifest(self, manifest: Manifest) -> None:
        head = {key: x for key, x in vars(manifest).items() if key != "cells"}
        cells = {name: vars(record) for name, record in manifest.cells.items()}
        text = f'{json.dumps(head)[:-1]}, "cells": {_json(cells, 3, {})}}}'
        if len(text) < _READABLE:
            text = json.dumps(head | {"cells": cells}, indent=1)
        write_atomically(self._manifest, text.encode(), durable=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """The operating system lifts the lock when the process ends, however it ends."""
        (self.folder / "store").mkdir(parents=True, exist_ok=True)
        lock = FileLock(self.folder / "store" / "lock", timeout=0)
        try:
            lock.acquire()
        except Timeout:
            raise SimlabError(
                f"out={self.folder} is in use by another simlab; wait, or choose another"
            ) from None
        try:
            yield
        finally:
            lock.release()

    def chunks(self, cell: str) -> list[Chunk]:
        folder = self.folder / "store" / cell
        names = map(_CHUNK.fullmatch, os.listdir(folder) if folder.is_dir() else ())  # noqa: PTH208
        found = [Chunk(range(int(m[1]), int(m[2])), folder / m[0], m[3]) for m in names if m]
        return sorted(found, key=lambda chunk: (chunk.reps.start, chunk.reps.stop))

    def discard_damaged(self, cells: Mapping[str, Any]) -> None:
        damaged = [chunk for cell in cells for chunk in self.chunks(cell) if chunk.read() is None]
        for chunk in damaged:
            chunk.path.unlink()
        if damaged:
            log.warning(f"{len(damaged)} damaged chunk(s) will be recomputed, such as {damaged[0].path}")

    def missing(self, cell: str, wanted: range) -> list[range]:
        gaps, reached = [], wanted.start
        for reps in [*(chunk.reps for chunk in self.chunks(cell)), range(wanted.stop, wanted.stop)]:
            gaps.append(range(reached, min(reps.start, wanted.stop)))
            reached = max(reached, reps.stop)
        return [gap for gap in gaps if gap]

    def save(self, cell: str, reps: range, raw: bytes) -> None:
        name = f"{reps.start:09d}-{reps.stop:09d}-{_checksum(raw, cell, reps)}.parquet"
        write_atomically(self.folder / "store" / cell / name, raw)

    def read(self, cell: str, reps: int) -> Columns:
        """The first `reps` replications."""
        parts, reached = [], 0
        for chunk in self.chunks(cell):
            if chunk.reps.start <= reached < min(chunk.reps.stop, reps):
                if (raw := chunk.read()) is None:
                    raise SimlabError(
                        f"{chunk.path} is damaged; run the study's command again to recompute it"
                    )
                rows = slice(reached - chunk.reps.start, reps - chunk.reps.start)
                parts.append({name: values[rows] for name, values in decode(raw).items()})
                reached = chunk.reps.stop
        if reached < reps:
            raise SimlabError(
                f"{self.folder} is unfinished: replication {reached:,} of {reps:,} is missing; run the study's "
                "command again with this out, or merge in the other shards"
            )
        return joined(parts)
