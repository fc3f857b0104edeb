"""Open a data file of any supported format, which is recognised by its content."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePath
from typing import Any

from ...errors import SimlabError, shorten, unknown
from ...text import decode_with_name
from . import packages, r_objects
from .delimited import read_delimited
from .grid import to_table
from .limits import Limits
from .options import ReadOptions
from .packed import STREAMS, members, read_limited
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
_R_SUFFIXES = (".rda", ".rdata", ".rds")
_FOREIGN_SUFFIXES = (".por", ".mat", ".ods", ".xlsb", ".numbers", ".feather", ".pdf", ".7z", ".rar")
_MAX_LAYERS = 3


def read_table(path: str | Path, **keys: Any) -> Table:
    """Read a file of any format that docs/real-data.md lists. The keys are those of `ReadOptions`."""
    options, path = ReadOptions(**keys), Path(path)
    where = str(path) if str(path).isprintable() else repr(str(path))
    raw, name, notes = _read_bytes(path, where), PurePath(path.name), []
    limit = Limits(where).size
    for _ in range(_MAX_LAYERS + 1):
        kind = _kind(raw, name.suffix.lower(), where)
        with _reading(kind, where):
            if kind in STREAMS:
                raw = read_limited(STREAMS[kind](io.BytesIO(raw)), limit)
                name = name if name.suffix.lower() in _R_SUFFIXES else PurePath(name.stem)
            elif kind == "zip":
                archive = zipfile.ZipFile(io.BytesIO(raw))
                names, likely = members(archive)
                # With one file of data, sheet= may name a sheet of that file.
                inner = len(likely) == 1 and options.sheet not in names
                name = PurePath(
                    member := _choose("file", names, likely, None if inner else options.sheet, where)
                )
                options = options if inner else replace(options, sheet=None)
                notes += [f"read {member!r} in the archive"] * (len(names) > 1)
                raw = read_limited(archive.open(member), limit)
            else:
                table = _read(raw, kind, where, options)
                table.notes[:0] = notes
                return table
    raise SimlabError(f"{where}: is compressed more than {_MAX_LAYERS} times over; unpack it")


def _read(raw: bytes, kind: str, where: str, options: ReadOptions) -> Table:
    if kind in ("xlsx", "xls"):
        return _read_excel(raw, kind, where, options)
    if options.sheet is not None and kind != "R":
        raise SimlabError(f"{where}: a {kind} file has no sheets; leave out sheet={shorten(options.sheet)}")
    limits = Limits(where)
    if kind == "text":
        limits.lines(raw)
        text, used = decode_with_name(raw, where, options.encoding)
        table = read_delimited(text, where, options)
        if options.encoding is None and used != "utf-8":
            doubt = " (if letters look wrong, give encoding=NAME)" if used == "cp1252" else ""
            table.notes.insert(0, f"read as {used}{doubt}")
        return table
    if kind == "R":
        tables, likely = r_objects.read_r(raw, limits, options.encoding)
        columns = tables[_choose("data frame", tables, likely, options.sheet, where)]
    elif kind == "Stata":
        columns = packages.read_stata(raw, limits)
    elif kind == "Parquet":
        columns = packages.read_parquet(raw, limits)
    else:
        columns = packages.read_spss_or_sas(raw, kind, limits, options.encoding)
    if not columns or not len(columns[0].values):
        raise SimlabError(f"{where}: has no rows of data; check that it is the right file")
    limits.shape(len(columns[0].values), len(columns))
    return Table(columns, range(1, len(columns[0].values) + 1), options, where)


def _read_bytes(path: Path, where: str) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise SimlabError(f"{where}: is a folder; give the path of a data file")
        limit = partial(Limits(where).size, state="")
        limit(path.stat().st_size)
        return read_limited(path.open("rb"), limit)
    except FileNotFoundError:
        raise SimlabError(f"{where}: no such file; check the path") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SimlabError(
            f"{where}: cannot be opened ({reason}); check the path and its permissions"
        ) from None


def _kind(raw: bytes, suffix: str, where: str) -> str:
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, raw)), "text")
    if suffix in _FOREIGN_SUFFIXES or kind == "tar":
        suffix = ".tar" if kind == "tar" else suffix
        raise SimlabError(f"{where}: {suffix} files are not read; save it as CSV, .xlsx, .dta or Parquet")
    if kind == "zip":
        with _reading("zip or xlsx", where):
            return "xlsx" if "[Content_Types].xml" in zipfile.ZipFile(io.BytesIO(raw)).namelist() else kind
    return "R" if suffix in _R_SUFFIXES and raw.startswith((b"X\n", b"A\n", b"A\r\n")) else kind


@contextmanager
def _reading(kind: str, where: str) -> Iterator[None]:
    """The libraries raise every sort of exception for a damaged file, and warn of harmless oddities."""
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


def _choose(what: str, names: Collection[str], likely: list[str], sheet: str | None, where: str) -> str:
    """The name that the user gave, or else the only likely one."""
    if sheet is not None:
        matches = [name for name in names if name.strip().casefold() == str(sheet).strip().casefold()]
        if str(sheet) in names or len(matches) == 1:
            return str(sheet) if str(sheet) in names else matches[0]
        raise unknown(what, sheet, names, where)
    if not likely:
        raise SimlabError(f"{where}: has no {what} with data; check that it is the right file")
    if len(likely) > 1:
        raise SimlabError(f"{where}: has several {what}s, {shorten(likely, 100)}; choose one with sheet=NAME")
    return likely[0]


def _read_excel(raw: bytes, kind: str, where: str, options: ReadOptions) -> Table:
    from . import excel  # its libraries take a tenth of a second to import

    sheets = (excel.xlsx_sheets if kind == "xlsx" else excel.xls_sheets)(raw, options.decimal, Limits(where))
    several = len(sheets) > 1
    likely = [name for name in sheets if not several or excel.holds_data(sheets[name])]
    name = _choose("sheet", sheets, likely, options.sheet, where)
    table = to_table(sheets[name](), f"{where}, sheet {name!r}" if several else where, options)
    if several and options.sheet is None:
        table.notes.insert(0, f"read sheet {name!r}, the only one with data")
    return table
