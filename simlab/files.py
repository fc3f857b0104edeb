"""Private. Writing files so that a crash or a full disk never leaves half of one."""

import csv
import io
import os
import re
from collections.abc import Iterable, Sequence
from datetime import datetime
from glob import glob
from itertools import count
from pathlib import Path
from typing import Any

_NUMBER = re.compile(r"[-+]?([0-9.]+([eE][-+]?[0-9]+)?|inf)")


def write_atomically(path: Path, content: bytes, durable: bool = False) -> None:
    """A `durable` file also survives a power cut."""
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


def csv_bytes(header: Sequence[str], rows: Iterable[Iterable[Any]], digits: int | None = 12) -> bytes:
    """Text that a spreadsheet would take for a formula gets a leading apostrophe. NaN is left empty."""

    def field(value: Any) -> Any:
        if isinstance(value, float):
            return "" if value != value else f"{value + 0.0:.{digits}g}" if digits else repr(value)
        if (
            isinstance(value, str)
            and value.lstrip(" ")[:1] in tuple("=+-@\t\r")
            and not _NUMBER.fullmatch(value)
        ):
            return f"'{value}"
        return value

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(field, header))
    writer.writerows(map(field, row) for row in rows)
    return text.getvalue().encode("utf-8", "replace")


def safe_name(text: str) -> str:
    """A label as part of a file name."""
    return re.sub(r"[^\w.-]+", "_", text.replace("'", "_derivative"))[:80].strip(".") or "_"


def distinct_names(labels: Iterable[str]) -> list[str]:
    """Safe names, numbered where they would be one file on a system that ignores case."""
    taken: dict[str, str] = {}
    for name in map(safe_name, labels):
        options = (f"{name}-{j}" if j > 1 else name for j in count(1))
        free = next(option for option in options if option.casefold() not in taken)
        taken[free.casefold()] = free
    return list(taken.values())


def new_folder(prefix: str) -> Path:
    """A folder under results/ that no other run has, even one started in the same second."""
    stem = f"{safe_name(prefix)}-{datetime.now():%Y%m%d-%H%M%S}"
    for attempt in count(1):
        folder = Path("results", stem if attempt == 1 else f"{stem}-{attempt}")
        folder.parent.mkdir(exist_ok=True)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        break
    return folder


def expanded(patterns: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """With wildcards filled in, which no shell does on Windows. A path that exists is taken as it is."""
    paths = []
    for path in (Path(pattern).expanduser() for pattern in patterns):
        found = [] if path.exists() else sorted(map(Path, glob(str(path))))  # noqa: PTH207
        paths += [x for x in found if x.is_dir()] or [path]
    return paths
