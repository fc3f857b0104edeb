"""The files of Stata, SPSS, SAS and R, and Parquet: columns that have types, labels and calendars."""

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
import pyarrow.parquet as pq

from ..core.errors import SimlabError
from .column import Column, Numbers, frame_columns
from .dates import Calendar, Dates, without_leap_seconds
from .packed import Limit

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


def _described(column: Column, labels: Mapping[float, str], calendar: Calendar | None) -> Column:
    return column if column.is_text else replace(column, labels=labels, calendar=calendar)


def _extra(module: str, extra: str, kind: str, where: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise SimlabError(f"{where}: {kind} files need the extra {extra}; run pip install {module}") from None


def read_parquet(raw: bytes, limit: Limit) -> list[Column]:
    file = pq.ParquetFile(pa.BufferReader(raw))
    limit(8 * file.metadata.num_rows * file.metadata.num_columns)
    data = file.read()
    # Parquet itself forgets that a column of numbers was categorical, and has no type for periods.
    described = (data.schema.pandas_metadata or {}).get("columns", [])
    factors = {own.get("field_name") for own in described if own["pandas_type"] == "categorical"}
    periods = {own.get("field_name") for own in described if str(own["numpy_type"]).startswith("period")}
    if periods:
        data = pa.Table.from_pandas(pd.read_parquet(io.BytesIO(raw)))
    return [
        Column.from_series(
            name, values.to_pandas().astype("category") if name in factors else values.to_pandas()
        )
        for name, values in zip(data.column_names, data.columns, strict=True)
    ]


def read_stata(raw: bytes) -> list[Column]:
    with pd.read_stata(io.BytesIO(raw), iterator=True) as reader:
        frame = reader.read(convert_categoricals=False, convert_dates=False)
        labels = reader.value_labels()
        # pandas has no public way to tell a variable's set of labels or its format.
        described = zip(frame_columns(frame), reader._lbllist, reader._fmtlist, strict=True)
    return [
        _described(own, labels.get(name, {}), _calendar("Stata", shown)) for own, name, shown in described
    ]


def read_spss_or_sas(raw: bytes, kind: str, where: str, encoding: str | None, limit: Limit) -> list[Column]:
    """pandas reads SAS files too, but takes a transport file's zeros for 5e-79 and leaves out its dates."""
    package = kind.split()[0]
    library = _extra("pyreadstat", "spss", package, where)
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
            frame, about = _within_limit(read, limit)
        except (UnicodeError, library.ReadstatError):
            if encoding or kind != "SAS transport":  # which does not record its encoding
                raise
            frame, about = _within_limit(partial(read, encoding="windows-1252"), limit)
    columns = []
    for column in frame_columns(frame):
        width = about.variable_storage_width.get(column.name, 8)
        if package == "SAS" and not column.is_text and 2 <= width < 8:
            column = replace(column, values=pa.array(_uncut(column.numbers, width), from_pandas=True))
        calendar = _calendar(package, about.original_variable_types.get(column.name))
        columns.append(_described(column, about.variable_value_labels.get(column.name, {}), calendar))
    return columns


def _within_limit(read: Any, limit: Limit) -> Any:
    about = read(metadataonly=True)[1]
    limit((about.number_rows or 0) * sum(about.variable_storage_width.values()))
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


class _Frame(list[Column]):
    """An R data frame."""


def read_r(raw: bytes, where: str, encoding: str | None) -> dict[str, list[Column]]:
    """The data frames by name."""
    rdata = _extra("rdata", "r", "R", where)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _r_frame,
        "Date": lambda days, _: replace(_r_column(days), calendar=Calendar("days", "1970")),
        "POSIXct": _r_times,
        "haven_labelled": _r_labelled,
        "integer64": lambda bits, _: np.ma.masked_equal(np.asarray(bits).view(np.int64), -(2**63)),
        **dict.fromkeys(
            ("yearmon", "yearqtr"),
            lambda years, _: replace(_r_column(years), calendar=Calendar("years", "0000")),
        ),
    }
    parsed = rdata.parser.parse_data(raw)
    content = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"data": content}
    return {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}


def _r_column(vector: Any) -> Column:
    if isinstance(vector, Column):
        return vector
    if isinstance(vector, np.ma.MaskedArray):
        return Column(
            "", pa.array(vector.data.astype(vector.dtype.newbyteorder("=")), mask=np.ma.getmaskarray(vector))
        )
    return Column.from_series("", pd.Series(getattr(vector, "values", vector)))


def _r_frame(vectors: Any, attributes: Mapping[str, Any]) -> _Frame:
    """A matrix of one column, as scale() gives, is a vector. Wider ones and nested frames are left out."""
    found = _Frame()
    names = np.asarray(attributes["row.names"])
    for name, vector in [*[("", names)] * (names.dtype.kind in "UO"), *dict(vectors).items()]:
        shape = getattr(vector, "shape", ())
        if not isinstance(vector, _Frame | dict) and shape[1:] in ((), (1,)):
            found.append(replace(_r_column(np.ravel(vector) if shape[1:] else vector), name=str(name)))
    return found


def _r_times(seconds: Any, attributes: Mapping[str, Any]) -> Column:
    """R shows a time in its own zone, or else in the machine's."""
    name = str(attributes.get("tzone", [""])[0])
    zone = f"dateutil/{name}" if name else "tzlocal()"

    def clock(dates: Dates) -> Dates:
        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()

    return replace(_r_column(seconds), calendar=Calendar("seconds", "1970", clock))


def _r_labelled(codes: Any, attributes: Mapping[str, Any]) -> Column:
    named: Any = attributes.get("labels")
    labels = (
        dict(zip(named.values, map(str, named["dim_0"].values), strict=True))
        if hasattr(named, "dims")
        else {}
    )
    return _described(_r_column(codes), labels, None)
