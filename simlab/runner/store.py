"""The result store: a manifest, and one folder of chunks for each cell. docs/store.md describes the files.

A chunk holds consecutive replications of one cell. Its name gives their range and a checksum, and it is written
whole or not at all. So a listing of the folder shows what is done, and a run that was stopped in any way goes on
from there. Only the main process writes, and it locks the store meanwhile.
"""

import errno
import json
import logging
import os
import re
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, fields
from functools import cache
from importlib.metadata import version
from pathlib import Path
from platform import python_version
from typing import Any, TypeVar

from filelock import BaseFileLock, FileLock, SoftFileLock, Timeout

from ..errors import SimlabError
from ..files import write_atomically
from ..user.identity import PYTHON, Entry, entries, libraries
from .columns import Columns, decode, joined
from .records import FORMAT, RESULTS_VERSION, Record

T = TypeVar("T", "Manifest", Record)

_CHUNK_NAME = re.compile(r"(?P<start>[0-9]+)-(?P<stop>[0-9]+)-(?P<checksum>[0-9a-f]{8})\.parquet")
_READABLE = 100_000  # characters of a manifest that someone may read, and that is therefore indented
_NO_LOCKS = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)  # what a file system without locks answers

log = logging.getLogger("simlab")


def versions() -> dict[str, str]:
    """Return the versions of Python, of simlab's packages, and of the libraries that the user's Python uses."""
    return _package_versions() | libraries()


@cache
def _package_versions() -> dict[str, str]:
    packages = ("simlab", "numpy", "scipy", "numba", "pyarrow", "joblib")
    return {name: version(name) for name in packages} | {"python": python_version()}


@dataclass(frozen=True)
class Manifest:
    """The content of manifest.json, which says what study a store holds.

    Attributes
    ----------
    command
        ``"run"`` or ``"reproduce"``.
    seed
        The seed, or a list of them if it is swept.
    study
        What to report: a sweep's rows and layout, or the papers' exhibits.
    reps
        The number of replications that the study needs, by cell.
    cells
        The records of those cells, and of any others that the store holds.
    versions
        The versions of Python and of the packages at the first run.
    format, results_version
        The versions of the files' layout and of the numbers in them.
    code
        For each of the user's Python objects, by its description, the digests of its parts.
    """

    command: str
    seed: Any
    study: dict[str, Any]
    reps: dict[str, int]
    cells: dict[str, Record]
    versions: dict[str, str] = field(default_factory=versions)
    format: int = FORMAT
    code: dict[str, Entry] = field(default_factory=entries)
    results_version: int = RESULTS_VERSION


@dataclass(frozen=True)
class Chunk:
    """The file of some consecutive replications of one cell."""

    reps: range
    path: Path
    checksum: str

    def read(self) -> bytes | None:
        """Return the file's content, or None if it is damaged."""
        content = self.path.read_bytes()
        cell = self.path.parent.name
        return content if _checksum(content, cell, self.reps) == self.checksum else None


class Store:
    """The replications in a study's folder. Making this object neither reads nor writes anything.

    A `cell` is always a cell's name, `Cell.id`.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder).expanduser()
        self._manifest_path = self.folder / "manifest.json"

    def exists(self) -> bool:
        """Say whether the folder holds a study."""
        return self._manifest_path.is_file()

    def holds_python(self) -> bool:
        """Say whether the folder holds a study with some of the user's Python, without parsing its manifest."""
        return self.exists() and PYTHON.encode() in self._manifest_path.read_bytes()

    def manifest(self) -> Manifest:
        """Read the manifest, which may have this format or an earlier one."""
        path = self._manifest_path
        if not self.exists():
            raise SimlabError(
                f"{self.folder} holds no study (no manifest.json); give the out folder of a run"
            )
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] > FORMAT:
                raise SimlabError(
                    f"{path} has format {stored['format']}, and this simlab reads up to {FORMAT}; upgrade simlab"
                )
            cells = {cell: _from_json(Record, record) for cell, record in stored["cells"].items()}
            implied = {"code": {}, "results_version": stored["format"]}  # by formats 1 and 2
            return _from_json(Manifest, implied | stored | {"cells": cells})
        except (ValueError, TypeError, KeyError, AttributeError, RecursionError):
            fix = "if it was a study, delete this file and run the same command, which keeps the replications"
            raise SimlabError(f"{path} is not a simlab manifest, or is damaged; {fix}") from None

    def save_manifest(self, manifest: Manifest) -> None:
        """Write the manifest, so that it survives even a power cut."""
        stored = dict(vars(manifest))
        records = stored.pop("cells")  # they are long, and so go last
        stored["cells"] = {cell: vars(record) for cell, record in records.items()}
        text = json.dumps(stored)
        if len(text) < _READABLE:
            text = json.dumps(stored, indent=1)
        write_atomically(self._manifest_path, text.encode(), durable=True)

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Keep every other simlab out of the store meanwhile, or refuse if one is in it."""
        (self.folder / "store").mkdir(parents=True, exist_ok=True)
        lock = _acquire_lock(self.folder)
        try:
            yield
        finally:
            lock.release()

    def chunks(self, cell: str) -> list[Chunk]:
        """List a cell's chunks in the order of their replications. They may overlap."""
        chunks = []
        for path in (self.folder / "store" / cell).glob("*.parquet"):
            if match := _CHUNK_NAME.fullmatch(path.name):
                chunks.append(Chunk(range(int(match["start"]), int(match["stop"])), path, match["checksum"]))
        return sorted(chunks, key=lambda chunk: (chunk.reps.start, chunk.reps.stop))

    def discard_damaged(self, cells: Mapping[str, Any]) -> None:
        """Delete those chunks of the cells that fail their checksum, so that they count as missing."""
        damaged = [chunk for cell in cells for chunk in self.chunks(cell) if chunk.read() is None]
        for chunk in damaged:
            chunk.path.unlink()
        if damaged:
            log.warning(f"{len(damaged)} damaged chunk(s) will be recomputed, such as {damaged[0].path}")

    def missing(self, cell: str, wanted: range) -> list[range]:
        """Return the stretches of the `wanted` replications that no chunk of a cell holds."""
        gaps = []
        reached = wanted.start
        for chunk in self.chunks(cell):
            gaps.append(range(reached, min(chunk.reps.start, wanted.stop)))
            reached = max(reached, chunk.reps.stop)
        gaps.append(range(reached, wanted.stop))
        return [gap for gap in gaps if gap]

    def save(self, cell: str, reps: range, raw: bytes) -> None:
        """Write a chunk, whose Parquet bytes are `raw`."""
        name = f"{reps.start:09d}-{reps.stop:09d}-{_checksum(raw, cell, reps)}.parquet"
        write_atomically(self.folder / "store" / cell / name, raw)

    def read(self, cell: str, reps: int) -> Columns:
        """Return the first `reps` replications of a cell. It is an error if one is missing or damaged."""
        parts = []
        reached = 0
        for chunk in self.chunks(cell):
            continues = chunk.reps.start <= reached < min(chunk.reps.stop, reps)
            if not continues:
                continue
            content = chunk.read()
            if content is None:
                raise SimlabError(f"{chunk.path} is damaged; run the study's command again to recompute it")
            rows = slice(reached - chunk.reps.start, reps - chunk.reps.start)
            parts.append({name: values[rows] for name, values in decode(content).items()})
            reached = chunk.reps.stop
        if reached < reps:
            raise SimlabError(
                f"{self.folder} is unfinished: replication {reached:,} of {reps:,} is missing; run the study's "
                "command again with this out, or merge in the other shards"
            )
        return joined(parts)


def _from_json(cls: type[T], stored: Mapping[str, Any]) -> T:
    """Build a dataclass, leaving out the fields that only an earlier format had."""
    names = {known.name for known in fields(cls)}
    return cls(**{name: value for name, value in stored.items() if name in names})


def _checksum(content: bytes, cell: str, reps: range) -> str:
    """Return the CRC-32 of a chunk's place and content, so that a renamed or misplaced file does not pass."""
    place = f"{cell}/{reps.start}-{reps.stop}".encode()
    return f"{zlib.crc32(content, zlib.crc32(place)):08x}"


def _acquire_lock(folder: Path) -> BaseFileLock:
    """Take the operating system's lock on a store, which ends with the process, however that ends."""
    lock = FileLock(folder / "store" / "lock", timeout=0, fallback_to_soft=False)
    try:
        lock.acquire()
    except Timeout:
        raise SimlabError(f"out={folder} is in use by another simlab; wait, or choose another") from None
    except OSError as error:
        if error.errno not in _NO_LOCKS:
            raise
        return _acquire_marker(folder)
    return lock


def _acquire_marker(folder: Path) -> BaseFileLock:
    """Lock a store on a file system that has no locks, by a file that names this process and its host.

    A run that is killed leaves the file behind. filelock clears it on the same host, but on any other only the user
    can know that its process has ended.
    """
    path = folder / "store" / "lock.owner"
    lock = SoftFileLock(path, timeout=0)
    try:
        lock.acquire()
    except Timeout:
        owner = " on ".join(path.read_text(errors="replace").split()[:2])[:100]  # its process id and host
        raise SimlabError(
            f"out={folder} is in use by another simlab (process {owner}); "
            f"wait, or choose another, or delete {path} if that process has ended"
        ) from None
    return lock
