"""Private. Naming and writing files, so that a crash or a full disk never leaves half of one."""

import csv
import io
import os
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from datetime import datetime
from glob import glob
from itertools import count
from math import isnan
from pathlib import Path
from typing import Any

_NUMBER = re.compile(r"[-+]?([0-9.]+([eE][-+]?[0-9]+)?|inf)")
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


def write_atomically(path: Path, content: bytes, durable: bool = False) -> None:
    """Write a file under another name and then rename it, so that it is either as it was or complete.

    A `durable` file is on the disk when this returns, and so also survives a power cut.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.part")
    try:
        partial.unlink(missing_ok=True)  # which may be a link to anywhere
        with partial.open("xb") as file:
            file.write(content)
            if durable:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    if durable:
        for folder in path.resolve().parents:  # any of which may be as new as the file
            _sync_folder(folder)


def _sync_folder(folder: Path) -> None:
    """Put a folder's list of names on the disk, unless the system refuses, as Windows always does."""
    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def csv_bytes(header: Sequence[str], rows: Iterable[Iterable[Any]], digits: int | None = 12) -> bytes:
    """Return a CSV file in UTF-8, whose floats have so many significant `digits`, or all of them for None.

    NaN is left empty. Text that a spreadsheet would take for a formula gets a leading apostrophe.
    """
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in (header, *rows):
        writer.writerow([_csv_field(value, digits) for value in row])
    return text.getvalue().encode("utf-8", "replace")


def _csv_field(value: Any, digits: int | None) -> Any:
    if isinstance(value, float):
        if isnan(value):
            return ""
        return f"{value + 0.0:.{digits}g}" if digits else repr(value)  # the sum turns -0 into 0
    if (
        isinstance(value, str)
        and value.lstrip(" ").startswith(_FORMULA_STARTS)
        and not _NUMBER.fullmatch(value)
    ):
        return f"'{value}"
    return value


def safe_name(text: str) -> str:
    """Turn a label into a part of a file's name that is valid on every system."""
    name = re.sub(r"[^\w.-]+", "_", text.replace("'", "_derivative"))
    return name[:80].strip(".") or "_"


def numbered(name: str) -> Iterator[str]:
    """Yield the names to try until one is free: NAME, NAME-2, NAME-3, and so on."""
    yield name
    for number in count(2):
        yield f"{name}-{number}"


def distinct_names(labels: Iterable[str]) -> list[str]:
    """Turn labels into safe names, numbered where two would be one file on a system that ignores case."""
    names = []
    taken = set()
    for label in labels:
        name = next(name for name in numbered(safe_name(label)) if name.casefold() not in taken)
        names.append(name)
        taken.add(name.casefold())
    return names


def new_folder(prefix: str) -> Path:
    """Make a folder under results/ that no other run has, even one that started in the same second."""
    parent = Path("results")
    parent.mkdir(exist_ok=True)
    names = numbered(f"{safe_name(prefix)}-{datetime.now():%Y%m%d-%H%M%S}")
    while True:
        folder = parent / next(names)
        with suppress(FileExistsError):
            folder.mkdir()
            return folder


def expanded(patterns: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """Return the folders that some patterns name, with wildcards filled in, which no shell does on Windows.

    A path that exists, or that matches no folder, is taken as it is.
    """
    paths = []
    for pattern in patterns:
        path = Path(pattern).expanduser()
        matches = [] if path.exists() else sorted(map(Path, glob(str(path))))  # noqa: PTH207
        folders = [match for match in matches if match.is_dir()]
        paths += folders or [path]
    return paths
