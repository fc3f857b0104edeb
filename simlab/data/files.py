"""Open a data file of any supported format, which is recognised by its content."""

import io
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from ..core.errors import SimlabError, shorten, unknown
from . import excel
from .delimited import read_delimited
from .grid import to_table
from .table import Column, Table, frame_columns
from .text import decode_with_name

MAX_BYTES = 500_000_000
"""The size limit of a file, and of a workbook or Parquet file once unpacked."""

_SIGNATURES = {
    "xlsx": rb"PK\x03\x04",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1[\x00-\x1f]",
    "Stata": rb"<stata_dta>|[\x66-\x73][\x00-\x02]\x01",
    "R": rb"RD[XAB][23]\n|X\n\0\0",
    "compressed": rb"\x1f\x8b|BZh[1-9]1AY|\xfd7zXZ",
}
_R_SUFFIXES = (".rda", ".rdata", ".rds")
_FOREIGN_SUFFIXES = (".sav", ".sas7bdat", ".xpt", ".mat", ".ods", ".xlsb", ".numbers", ".feather", ".pdf")


def read_table(
    path: str | Path,
    *,
    sheet: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Table:
    """Read a CSV, TSV, Excel, Stata, Parquet or R file.

    Parameters
    ----------
    sheet
        The worksheet, or the data frame of an R file. Needed only if several hold data.
    encoding, delimiter
        Of a text file; detected if None.
    decimal
        "." or ",", for numbers held as text; detected if None.
    """
    if decimal not in (None, ".", ","):
        raise SimlabError(f"decimal: {shorten(decimal)} is not a decimal mark; use decimal=. or decimal=,")
    path = Path(path)
    where = str(path) if str(path).isprintable() else repr(str(path))
    raw = _read_bytes(path, where)
    kind = _kind(raw, path.suffix.lower(), where)
    if sheet is not None and kind not in ("xlsx", "xls", "R"):
        raise SimlabError(f"{where}: a {kind} file has no sheets; leave out sheet={shorten(sheet)}")
    with _reading(kind, where):
        if kind == "text":
            text, used = decode_with_name(raw, where, encoding)
            del raw
            table = read_delimited(text, where, delimiter, decimal)
            if encoding is None and used != "utf-8":
                doubt = " (if letters look wrong, give encoding=NAME)" if used == "cp1252" else ""
                table.notes.insert(0, f"read as {used}{doubt}")
            return table
        if kind in ("xlsx", "xls"):
            return _read_excel(raw, kind, where, sheet, decimal)
        if kind == "R":
            columns = _read_r(raw, where, sheet, encoding)
        else:
            columns = _read_stata(raw) if kind == "Stata" else _read_parquet(raw, where)
        if not columns or not len(columns[0].values):
            raise SimlabError(f"{where}: has no rows of data; check that it is the right file")
        return Table(columns, range(1, len(columns[0].values) + 1), where, decimal=decimal)


def _read_bytes(path: Path, where: str) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise SimlabError(f"{where}: is a folder; give the path of a data file")
        _check_size(path.stat().st_size, where)
        with path.open("rb") as file:
            raw = file.read(MAX_BYTES + 1)  # A pipe does not tell its size.
    except FileNotFoundError:
        raise SimlabError(f"{where}: no such file; check the path") from None
    except (OSError, ValueError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise SimlabError(
            f"{where}: cannot be opened ({reason}); check the path and its permissions"
        ) from None
    _check_size(len(raw), where)
    return raw


def _check_size(size: int, where: str, state: str = "") -> None:
    if size > MAX_BYTES:
        raise SimlabError(
            f"{where}: is over the limit of {MAX_BYTES / 1e6:g} MB{state}; save only the columns you need"
        )


def _kind(raw: bytes, suffix: str, where: str) -> str:
    if suffix in _FOREIGN_SUFFIXES:
        raise SimlabError(f"{where}: {suffix} files are not read; save it as CSV, .xlsx, .dta or Parquet")
    kind = next((kind for kind, signature in _SIGNATURES.items() if re.match(signature, raw)), "text")
    if suffix in _R_SUFFIXES and (kind == "compressed" or raw.startswith((b"A\n", b"A\r\n"))):
        return "R"
    if kind == "compressed" or (kind == "xlsx" and suffix == ".zip"):
        raise SimlabError(f"{where}: is compressed; unpack it, or name it .rds or .rda if it is R data")
    return kind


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


def _read_excel(raw: bytes, kind: str, where: str, sheet: str | None, decimal: str | None) -> Table:
    if kind == "xlsx":
        parts = zipfile.ZipFile(io.BytesIO(raw)).infolist()
        _check_size(sum(part.file_size for part in parts), where, " once unpacked")
    sheets = (excel.xlsx_sheets if kind == "xlsx" else excel.xls_sheets)(raw, decimal)
    several = len(sheets) > 1
    likely = [name for name in sheets if not several or excel.holds_data(sheets[name])]
    name = _choose("sheet", sheets, likely, sheet, where)
    table = to_table(sheets[name](), f"{where}, sheet {name!r}" if several else where, decimal=decimal)
    if several and sheet is None:
        table.notes.insert(0, f"read sheet {name!r}, the only one with data")
    return table


def _read_parquet(raw: bytes, where: str) -> list[Column]:
    file = pq.ParquetFile(pa.BufferReader(raw))
    _check_size(8 * file.metadata.num_rows * file.metadata.num_columns, where, " once unpacked")
    data = file.read()
    return [
        Column.from_series(name, values.to_pandas())
        for name, values in zip(data.column_names, data.columns, strict=True)
    ]


def _read_stata(raw: bytes) -> list[Column]:
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        labels = reader.value_labels()
        # pandas has no public way to tell which set of labels belongs to which variable.
        sets = dict(zip(frame.columns, getattr(reader, "_lbllist", frame.columns), strict=True))
    return [replace(column, labels=labels.get(sets[column.name], {})) for column in frame_columns(frame)]


def _read_r(raw: bytes, where: str, sheet: str | None, encoding: str | None) -> list[Column]:
    try:
        import rdata
    except ImportError:
        raise SimlabError(f"{where}: R files need the extra r; run pip install rdata") from None
    content = rdata.conversion.convert(rdata.parser.parse_data(raw), default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"data": content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    return frame_columns(frames[_choose("data frame", frames, list(frames), sheet, where)])
