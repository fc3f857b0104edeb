"""Compressed files and zip archives."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

Limit = Callable[[int], None]
"""Refuses a size in bytes that is too large."""

STREAMS: dict[str, Callable[[io.BytesIO], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_DOCUMENTS = (".md", ".pdf", ".doc", ".docx", ".htm", ".html", ".json", ".xml", ".do", ".r", ".py", ".sps")


def read_limited(file: Any, limit: Limit) -> bytes:
    """All of a stream. Neither a pipe nor a compressed file tells its true size, so reading stops early."""
    content = io.BytesIO()
    with file:
        while piece := file.read(1 << 20):
            content.write(piece)
            limit(content.tell())
    return content.getvalue()


def members(archive: zipfile.ZipFile) -> tuple[list[str], list[str]]:
    """The files of an archive, and those among them that may hold data."""
    paths = {name: PurePosixPath(name.lower()) for name in archive.namelist() if not name.endswith("/")}
    names = [name for name, path in paths.items() if not path.name.startswith(".")]
    likely = [
        name
        for name in names
        if paths[name].suffix not in _DOCUMENTS
        and not paths[name].name.startswith(("readme", "licen", "metadata", "codebook"))
    ]
    return names, likely or names
