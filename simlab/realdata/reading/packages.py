"""The readers of Stata, SPSS and SAS files, by pyreadstat, and of Parquet, by pyarrow.

These formats have typed columns. Codes and counts of dates stay numbers, and each `Column` carries the value
labels and the calendar that give them their meaning.
"""

import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...errors import SimlabError
from .column import Column
from .dates import Calendar, without_leap_seconds
from .options import Limits

_SAS_TIMES = r"(DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|(E|B|IS)8601D[TNXZ]|NLDATM[A-Z]*)[\d.]*"
_SAS_DAYS = (
    r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|(WEEK|WORD)DAT[EX]"
    r"|(E|B|IS)8601DA|NLDATE[A-Z]*)[\d.]*"
)
# For each package, the display formats that make a number a date. pyreadstat converts only some of them.
_CALENDARS = {
    "Stata": {
        "%-?tc.*": Calendar("milliseconds", "1960"),
        "%-?tC.*": Calendar("milliseconds", "1960", without_leap_seconds),
        "%-?t?d.*": Calendar("days", "1960"),
        "%-?tw.*": Calendar("weeks", "1960"),
        "%-?tm.*": Calendar("months", "1960"),
        "%-?tq.*": Calendar("quarters", "1960"),
        "%-?th.*": Calendar("half-years", "1960"),
        "%-?ty.*": Calendar("years", "0000"),
    },
    "SPSS": {r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*": Calendar("seconds", "1582-10-14")},
    "SAS": {_SAS_TIMES: Calendar("seconds", "1960"), _SAS_DAYS: Calendar("days", "1960")},
}
# pyreadstat widens Stata's numbers. Comparisons and the check for collinearity must know their true precision.
_STORAGE_TYPES = {"int8": "Int8", "int16": "Int16", "int32": "Int32", "float": "float32", "double": "float64"}
# These formats do not record their encoding. A stray byte in some text must not make the numbers unreadable.
_SECOND_ENCODINGS = {"Stata": "iso-8859-1", "SAS transport": "windows-1252"}
_TRANSPORT_RECORD = 80  # bytes


def read_package(raw: bytes, kind: str, limits: Limits, encoding: str | None) -> list[Column]:
    """Return the columns of a file whose `kind` is "Stata", "SPSS", "SAS" or "SAS transport"."""
    import pyreadstat  # not at the top, as no other format needs it

    readers: dict[str, Any] = {
        "Stata": pyreadstat.read_dta,
        "SPSS": pyreadstat.read_sav,
        "SAS": pyreadstat.read_sas7bdat,
        "SAS transport": pyreadstat.read_xport,
    }

    def read(encoding: str | None, **options: Any) -> Any:
        return readers[kind](io.BytesIO(raw), encoding=encoding, disable_datetime_conversion=True, **options)

    if kind == "SAS transport":
        _check_transport(raw, limits.where)
    try:
        frame, metadata = _read_within_limits(partial(read, encoding), limits)
    except (UnicodeError, pyreadstat.ReadstatError):
        if encoding or kind not in _SECOND_ENCODINGS:
            raise
        frame, metadata = _read_within_limits(partial(read, _SECOND_ENCODINGS[kind]), limits)

    package = kind.removesuffix(" transport")
    return [_package_column(name, series, metadata, package) for name, series in frame.items()]


def _check_transport(raw: bytes, where: str) -> None:
    """Refuse the SAS transport files that pyreadstat would misread without a word."""
    if raw.count(b"HEADER RECORD*******MEMB") > 1:
        raise SimlabError(f"{where}: holds several data sets; export the one that you need")
    if len(raw) % _TRANSPORT_RECORD:
        raise ValueError("it ends inside a record")


def _read_within_limits(read: Callable[..., Any], limits: Limits) -> Any:
    """Return pyreadstat's frame and metadata, once the metadata alone have shown that the file is not too large."""
    _, metadata = read(metadataonly=True)
    rows = metadata.number_rows or 0
    if rows <= 0:  # The file does not say, so ask for the first row beyond the limit.
        most = limits.most_rows(metadata.number_columns)
        beyond, _ = read(row_offset=most, row_limit=1)
        rows = most + 1 if len(beyond) else 0
    limits.check_shape(rows, metadata.number_columns)
    limits.check_bytes(rows * sum(metadata.variable_storage_width.values()))
    return read()


def _package_column(name: str, series: pd.Series, metadata: Any, package: str) -> Column:
    storage = metadata.readstat_variable_types[name]
    if storage not in _STORAGE_TYPES:
        return Column.from_series(name, series)
    column = Column.from_series(name, series.astype(_STORAGE_TYPES[storage]))
    labels = metadata.variable_value_labels.get(name, {})
    # Stata's missing values .a to .z may have labels too, under their letters.
    labels = {code: label for code, label in labels.items() if not isinstance(code, str)}
    return column.described(labels, _calendar(package, metadata.original_variable_types.get(name) or ""))


def _calendar(package: str, display_format: str) -> Calendar | None:
    for pattern, calendar in _CALENDARS[package].items():
        if re.fullmatch(pattern, display_format):
            return calendar
    return None


def read_parquet(raw: bytes, limits: Limits) -> list[Column]:
    """Return the columns of a Parquet file, among them any index that pandas has saved."""
    file = pq.ParquetFile(pa.BufferReader(raw))
    _check_parquet(raw, file.metadata, limits)
    data = file.read()
    # Parquet has no type for periods or for numbers as categories, but pandas leaves a note of them.
    pandas_columns = (data.schema.pandas_metadata or {}).get("columns", [])
    pandas_types = {entry.get("field_name"): entry for entry in pandas_columns}
    columns = []
    for name, values in zip(data.column_names, data.columns, strict=True):
        series = values.to_pandas(types_mapper=_exact_integers)
        types = pandas_types.get(name, {})
        if str(types.get("numpy_type")).startswith("period"):
            frame = pd.read_parquet(io.BytesIO(raw), columns=[name]).reset_index()
            series = frame[name if name in frame else "index"]
        elif types.get("pandas_type") == "categorical":
            series = series.astype("category")
        columns.append(Column.from_series(name, series))
    return columns


def _exact_integers(kind: pa.DataType) -> pd.ArrowDtype | None:
    """Keep integers as they are. Beside a missing value, pandas would by default turn them into floats."""
    return pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None


def _check_parquet(raw: bytes, metadata: pq.FileMetaData, limits: Limits) -> None:
    limits.check_shape(metadata.num_rows, metadata.num_columns)
    size = cells = 0
    for group in map(metadata.row_group, range(metadata.num_row_groups)):
        size += group.total_byte_size
        cells += sum(group.column(j).num_values for j in range(group.num_columns))
    limits.check_bytes(size)
    limits.check_cells(cells)

    # A text that repeats is stored once, so the sizes above do not show how much all its copies take.
    names = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    texts = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=names).read(names)
    text_size = 0
    for column in texts.columns:
        if pa.types.is_dictionary(column.type):
            for chunk in column.chunks:
                lengths = pc.binary_length(chunk.dictionary).take(chunk.indices)
                text_size += pc.sum(lengths, min_count=0).as_py()
    limits.check_bytes(text_size)
