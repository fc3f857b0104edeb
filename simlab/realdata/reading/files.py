"""Opening a data file: `read_table` unpacks it, recognises its format and calls that format's reader.

The format is told by the file's first bytes, since names mislead: many an ``.xls`` holds plain text.
"""

import bz2
import gzip
import io
import lzma
import re
import warnings
import zipfile
from collections.abc import Callable, Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path, PurePath, PurePosixPath
from typing import Any

import pyarrow as pa

from ...errors import SimlabError, shorten, unknown
from . import packages, r_objects
from .delimited import read_delimited
from .options import Limits, ReadOptions
from .table import Table

_SIGNATURES = {
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9](?:1AY|\x17rE)",
    "xz": rb"\xfd7zXZ",
    "zstd": rb"\x28\xb5\x2f\xfd",
    "tar": rb"(?s:.{257})ustar[\0 ][0 ][0\0]",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "R": rb"RD[XAB][23]\n|X\n\0\0",
    "SPSS": rb"\$FL[23]",
    "SAS": rb"\0{12}\xc2\xea\x81\x60",
    "SAS transport": rb"HEADER RECORD\*{7}LIB",
}
_DECOMPRESSORS: dict[str, Callable[[io.BytesIO], Any]] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zstd": lambda file: pa.CompressedInputStream(file, "zstd"),
}
_MAX_LAYERS = 3
_R_SUFFIXES = (".rda", ".rdata", ".rds")
_FOREIGN_SUFFIXES = (".por", ".mat", ".ods", ".xlsb", ".numbers", ".feather", ".pdf", ".7z", ".rar")

# What an archive holds beside its data.
_DOCUMENT_NAMES = ("readme", "licen", "metadata", "codebook")
_DOCUMENT_SUFFIXES = (
    ".md",
    ".pdf",
    ".doc",
    ".docx",
    ".htm",
    ".html",
    ".json",
    ".xml",
    ".do",
    ".r",
    ".py",
    ".sps",
)


def read_table(path: str | Path, **keys: Any) -> Table:
    """Read a file of any format that docs/real-data.md lists. The `keys` are those of `ReadOptions`."""
    options = ReadOptions(**keys)
    path = Path(path)
    where = str(path) if str(path).isprintable() else repr(str(path))
    raw = _read_file(path, where)
    name = PurePath(path.name)
    notes = []
    for _ in range(_MAX_LAYERS + 1):
        kind = _recognise(raw, name.suffix.lower(), where)
        with _explaining_damage(kind, where):
            if kind in _DECOMPRESSORS:
                raw = _read_stream(_DECOMPRESSORS[kind](io.BytesIO(raw)), where)
                if name.suffix.lower() not in _R_SUFFIXES:  # R compresses without adding a suffix
                    name = PurePath(name.stem)
            elif kind == "zip":
                archive = zipfile.ZipFile(io.BytesIO(raw))
                members = _members(archive)
                member, options = _choose_member(members, options, where)
                if len(members) > 1:
                    notes.append(f"read {member!r} in the archive")
                raw = _read_stream(archive.open(member), where)
                name = PurePath(member)
            else:
                table = _read_format(raw, kind, where, options)
                table.notes = notes + table.notes
                return table
    raise SimlabError(f"{where}: is compressed more than {_MAX_LAYERS} times over; unpack it")


def _read_file(path: Path, where: str) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise SimlabError(f"{where}: is a folder; give the path of a data file")
        Limits(where).check_bytes(path.stat().st_size, unpacked=False)
        return _read_stream(path.open("rb"), where, unpacked=False)
    except FileNotFoundError:
        raise SimlabError(f"{where}: no such file; check the path") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SimlabError(
            f"{where}: cannot be opened ({reason}); check the path and its permissions"
        ) from None


def _read_stream(stream: Any, where: str, unpacked: bool = True) -> bytes:
    """Read a stream in pieces up to the limit, as neither a pipe nor a compressed file tells its true size."""
    content = io.BytesIO()
    with stream:
        for piece in iter(lambda: stream.read(2**20), b""):
            content.write(piece)
            Limits(where).check_bytes(content.tell(), unpacked)
    return content.getvalue()


def _recognise(raw: bytes, suffix: str, where: str) -> str:
    """Return the format of some bytes: a key of `_SIGNATURES`, "xlsx" or "text"."""
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, raw)), "text")
    if kind == "tar":
        suffix = ".tar"
    if kind == "tar" or suffix in _FOREIGN_SUFFIXES:
        raise SimlabError(f"{where}: {suffix} files are not read; save it as CSV, .xlsx, .dta or Parquet")
    if kind == "zip":
        with _explaining_damage("zip or xlsx", where):
            if "[Content_Types].xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist():
                return "xlsx"
    # An .rds file may begin with a line that a text could have too.
    if suffix in _R_SUFFIXES and raw.startswith((b"X\n", b"A\n", b"A\r\n")):
        return "R"
    return kind


@contextmanager
def _explaining_damage(kind: str, where: str) -> Iterator[None]:
    """Turn whatever a library raises for a damaged file into one line, and mute its warnings of oddities."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except SimlabError:
        raise
    except MemoryError:
        raise SimlabError(f"{where}: does not fit in memory; save only the columns you need") from None
    except Exception as error:
        raise SimlabError(
            f"{where}: is damaged, locked or not a valid {kind} file ({shorten(str(error))}); "
            "save it again, or as CSV"
        ) from error


def _read_format(raw: bytes, kind: str, where: str, options: ReadOptions) -> Table:
    """Read the bytes of a file that is not packed."""
    if kind in ("xlsx", "xls"):
        return _read_workbook(raw, kind, where, options)
    if options.sheet is not None and kind != "R":
        raise SimlabError(f"{where}: a {kind} file has no sheets; leave out sheet={shorten(options.sheet)}")
    if kind == "text":
        return read_delimited(raw, where, options)

    limits = Limits(where)
    if kind == "R":
        tables, likely = r_objects.read_r(raw, limits, options.encoding)
        columns = tables[_choose("data frame", tables, likely, options.sheet, where)]
    elif kind == "Parquet":
        columns = packages.read_parquet(raw, limits)
    else:
        columns = packages.read_package(raw, kind, limits, options.encoding)
    rows = len(columns[0]) if columns else 0
    if not rows:
        raise SimlabError(f"{where}: has no rows of data; check that it is the right file")
    limits.check_shape(rows, len(columns))
    return Table(columns, range(1, rows + 1), options, where)


def _read_workbook(raw: bytes, kind: str, where: str, options: ReadOptions) -> Table:
    from . import excel  # its libraries take a tenth of a second to import

    open_sheets = excel.xlsx_sheets if kind == "xlsx" else excel.xls_sheets
    sheets = open_sheets(raw, options.decimal, Limits(where))
    several = len(sheets) > 1
    likely = [name for name, sheet in sheets.items() if not several or excel.holds_data(sheet)]
    name = _choose("sheet", sheets, likely, options.sheet, where)
    table = excel.read_sheet(sheets[name], f"{where}, sheet {name!r}" if several else where, options)
    if several and options.sheet is None:
        table.notes.insert(0, f"read sheet {name!r}, the only one with data")
    return table


def _members(archive: zipfile.ZipFile) -> list[str]:
    """Return the files of an archive, without its folders and hidden files."""
    files = [name for name in archive.namelist() if not name.endswith("/")]
    return [name for name in files if not PurePosixPath(name).name.startswith(".")]


def _choose_member(members: list[str], options: ReadOptions, where: str) -> tuple[str, ReadOptions]:
    """Return the file of an archive that holds the data, and the options that are left for reading it."""
    likely = [name for name in members if not _is_document(name)] or members
    if len(likely) == 1 and options.sheet not in members:
        return likely[0], options  # `sheet` may name a sheet of that file
    return _choose("file", members, likely, options.sheet, where), replace(options, sheet=None)


def _is_document(member: str) -> bool:
    path = PurePosixPath(member.lower())
    return path.suffix in _DOCUMENT_SUFFIXES or path.name.startswith(_DOCUMENT_NAMES)


def _choose(what: str, names: Collection[str], likely: list[str], given: str | None, where: str) -> str:
    """Return the sheet, data frame or file that the user has `given`, or else the only likely one."""
    if given is not None:
        if str(given) in names:
            return str(given)
        matches = [name for name in names if name.strip().casefold() == str(given).strip().casefold()]
        if len(matches) == 1:
            return matches[0]
        raise unknown(what, given, names, where)
    if not likely:
        raise SimlabError(f"{where}: has no {what} with data; check that it is the right file")
    if len(likely) > 1:
        raise SimlabError(f"{where}: has several {what}s, {shorten(likely, 100)}; choose one with sheet=NAME")
    return likely[0]
