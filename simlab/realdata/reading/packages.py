"""The files of Stata, SPSS and SAS, and Parquet: columns that have types, labels and calendars."""

import importlib
import io
import re
import tempfile
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from ...errors import SimlabError
from .column import Column, Numbers, frame_columns
from .dates import Calendar, without_leap_seconds
from .limits import Limits, most_rows

# For each package, the display formats that make a number a date.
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
    "SAS": {
        r"(DATETIME|DATEAMPM|DT[A-Z]+|MDYAMPM|(E|B|IS)8601D[TNXZ]|NLDATM[A-Z]*)[\d.]*": Calendar(
            "seconds", "1960"
        ),
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|(WEEK|WORD)DAT[EX]"
        r"|(E|B|IS)8601DA|NLDATE[A-Z]*)[\d.]*": Calendar("days", "1960"),
    },
}


def _calendar(package: str, display: str | None) -> Calendar | None:
    found = (own for pattern, own in _CALENDARS[package].items() if re.fullmatch(pattern, display or ""))
    return next(found, None)


def described(column: Column, labels: Mapping[float, str], calendar: Calendar | None) -> Column:
    return column if column.is_text else replace(column, labels=labels, calendar=calendar)


def import_extra(module: str, extra: str, kind: str, where: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SimlabError(f"{where}: {kind} files need the extra {extra}; run pip install {module}") from None


def read_parquet(raw: bytes, limits: Limits) -> list[Column]:
    file = pq.ParquetFile(pa.BufferReader(raw))
    _check_parquet(raw, file.metadata, limits)
    data = file.read()
    # Parquet itself forgets that a column of numbers was categorical, and has no type for periods.
    about = (data.schema.pandas_metadata or {}).get("columns", [])
    factors = {own.get("field_name") for own in about if own["pandas_type"] == "categorical"}
    periods = [own.get("field_name") for own in about if str(own["numpy_type"]).startswith("period")]
    columns = []
    for name, values in zip(data.column_names, data.columns, strict=True):
        # With a missing value, pandas would by default turn integers into floats.
        series = values.to_pandas(types_mapper=_integer_type)
        if name in periods:
            series = pd.read_parquet(io.BytesIO(raw), columns=[name]).reset_index()
            series = series[name if name in series else "index"]
        series = series.astype("category") if name in factors else series
        columns.append(Column.from_series(name, series))
    return columns


def _integer_type(kind: pa.DataType) -> pd.ArrowDtype | None:
    return pd.ArrowDtype(kind) if pa.types.is_integer(kind) else None


def _check_parquet(raw: bytes, metadata: pq.FileMetaData, limits: Limits) -> None:
    """A text that repeats is stored once, so the file's own sizes do not show how much all its copies take."""
    limits.shape(metadata.num_rows, metadata.num_columns)
    groups = [metadata.row_group(j) for j in range(metadata.num_row_groups)]
    limits.size(sum(group.total_byte_size for group in groups))
    limits.cells(sum(group.column(j).num_values for group in groups for j in range(group.num_columns)))
    texts = [column.path for column in metadata.schema if column.physical_type == "BYTE_ARRAY"]
    stored = pq.ParquetFile(pa.BufferReader(raw), read_dictionary=texts).read(texts)
    chunks = [
        chunk for column in stored.columns if pa.types.is_dictionary(column.type) for chunk in column.chunks
    ]
    limits.size(
        sum(pc.sum(pc.binary_length(x.dictionary).take(x.indices), min_count=0).as_py() for x in chunks)
    )


def read_stata(raw: bytes, limits: Limits) -> list[Column]:
    """pandas has no public way to tell the number of rows, or a variable's set of labels or its format."""
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        width = len(reader.variable_labels())
        limits.shape(reader._nobs, width)
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        labels = reader.value_labels()
        variables = zip(frame_columns(frame), reader._lbllist, reader._fmtlist, strict=True)
    return [described(own, labels.get(name, {}), _calendar("Stata", shown)) for own, name, shown in variables]


def read_spss_or_sas(raw: bytes, kind: str, limits: Limits, encoding: str | None) -> list[Column]:
    """pandas reads SAS files too, but takes a transport file's zeros for 5e-79 and leaves out its dates."""
    package, where = kind.split()[0], limits.where
    library = import_extra("pyreadstat", "spss", package, where)
    reader = {"SPSS": library.read_sav, "SAS": library.read_sas7bdat, "SAS transport": library.read_xport}[
        kind
    ]
    if kind == "SAS transport":
        if len(re.findall(rb"HEADER RECORD\*{7}MEMB", raw)) > 1:
            raise SimlabError(f"{where}: holds several data sets; export the one that you need")
        if len(raw) % 80:
            raise ValueError("it ends inside a record")
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "data")).write_bytes(raw)
        read = partial(reader, str(path), disable_datetime_conversion=True, encoding=encoding)
        try:
            frame, about = _within_limits(read, limits)
        except (UnicodeError, library.ReadstatError):
            if encoding or kind != "SAS transport":  # which does not record its encoding
                raise
            frame, about = _within_limits(partial(read, encoding="windows-1252"), limits)
    columns = []
    for column in frame_columns(frame):
        width = about.variable_storage_width.get(column.name, 8)
        if package == "SAS" and not column.is_text and 2 <= width < 8:
            column = replace(column, values=pa.array(_uncut(column.numbers, width), from_pandas=True))
        calendar = _calendar(package, about.original_variable_types.get(column.name))
        columns.append(described(column, about.variable_value_labels.get(column.name, {}), calendar))
    return columns


def _within_limits(read: Any, limits: Limits) -> Any:
    """Some files do not record their number of rows. Those are asked for the first row beyond the limit."""
    about = read(metadataonly=True)[1]
    row_bytes = sum(about.variable_storage_width.values())
    rows = about.number_rows or 0
    if rows <= 0:
        most = most_rows(about.number_columns)
        rows = most + 1 if len(read(row_offset=most, row_limit=1)[0]) else 0
    limits.shape(rows, about.number_columns)
    limits.size(rows * row_bytes)
    return read()


def _uncut(values: Numbers, width: int) -> Numbers:
    """SAS shortens a number by cutting bytes off. Take the shortest decimal that would be cut to each."""
    found, open_ = values.copy(), np.abs(values) % 1 > 0
    for digits in range(1, 18):
        rounded = np.round(values, digits)
        gain = np.abs(rounded) - np.abs(values)
        fits = open_ & (gain >= 0) & (gain <= np.abs(values) * 2.0 ** (12 - 8 * width))
        found[fits], open_ = rounded[fits], open_ & ~fits
    return found
