"""The reader of R's files, by the optional library rdata: data frames, time series and named matrices.

rdata parses the file, and then calls a constructor for each object that has a class, with its values and its
attributes. The constructors here make a `Column` of a vector, and a `_Frame` of a table.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import SimlabError
from .column import Column
from .dates import Calendar, Dates
from .options import Limits

Attributes = Mapping[str, Any]

_DAYS = Calendar("days", "1970")
_SECONDS = Calendar("seconds", "1970")
_YEARS = Calendar("years", "0000")
_MISSING_INTEGER64 = -(2**63)
# How a text starts in R's binary format: in ASCII, UTF-8 or Latin-1, or missing.
_TEXT_HEADERS = (b"\0\4\0\x09\0", b"\0\0\x80\x09\0", b"\0\0\x40\x09\0", b"\0\0\0\x09\xff\xff\xff\xff")


class _Frame(list[Column]):
    """A data frame, or a time series of several variables."""


def read_r(raw: bytes, limits: Limits, encoding: str | None) -> tuple[dict[str, list[Column]], list[str]]:
    """Return a file's tables by name, and the names of the likely ones: matrices only if there is no frame."""
    try:
        import rdata
    except ImportError:
        raise SimlabError(f"{limits.where}: R files need the extra r; run pip install rdata") from None

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": _data_frame,
        "ts": _time_series,
        "zoo": _indexed_series,
        "factor": _factor,
        "ordered": _factor,
        "haven_labelled": _labelled,
        "integer64": _long_integers,
        "Date": lambda days, _: _dated(days, _DAYS),
        "yearmon": lambda years, _: _dated(years, _YEARS),
        "yearqtr": lambda years, _: _dated(years, _YEARS),
        "POSIXct": _times,
    }
    parsed = _parse_within_limits(rdata.parser, raw, limits)
    content = rdata.conversion.convert(
        parsed, constructor_dict=constructors, default_encoding=encoding or "utf-8"
    )
    objects = content if isinstance(content, dict) else {"data": content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    matrices = {
        str(name): _matrix_columns(value) for name, value in objects.items() if _is_named_matrix(value)
    }
    if not frames and not matrices:
        raise SimlabError(
            f"{limits.where}: holds no data frame, and no time series or matrix with column names; "
            "in R, put the variables in a data.frame() and save that"
        )
    return {**frames, **matrices}, list(frames or matrices)


# Tables


def _data_frame(vectors: Any, attributes: Attributes) -> _Frame:
    """Make the columns of a frame. Row names come first, and nested frames and wide matrices are left out."""
    frame = _Frame()
    row_names = np.asarray(attributes["row.names"])
    if row_names.dtype.kind in "UO":
        frame.append(_column(row_names))
    for name, vector in dict(vectors).items():
        if getattr(vector, "shape", ())[1:] == (1,):  # a matrix of one column, as scale() gives
            vector = np.ravel(vector)
        if not isinstance(vector, _Frame | dict) and getattr(vector, "ndim", 1) == 1:
            frame.append(_column(vector, name))
    return frame


def _is_named_matrix(value: Any) -> bool:
    """Return whether an object is a matrix with column names, which rdata gives as an xarray."""
    return hasattr(value, "dims") and value.ndim == 2 and value.dims[1] in value.coords


def _matrix_columns(matrix: Any) -> list[Column]:
    names = matrix.coords[matrix.dims[1]].values
    return [_column(values, name) for name, values in zip(names, matrix.values.T, strict=True)]


def _time_series(series: Any, attributes: Attributes) -> Any:
    """Convert a ts. Its years, halves, quarters and months are dates, and other periods are numbers."""
    start, _, frequency = attributes["tsp"]
    time = _column(start + np.arange(len(series)) / frequency)
    if frequency in (1, 2, 4, 12) and 1000 <= start <= 3000:
        time = _dated(time, _YEARS)
    return _with_time(series, time)


def _indexed_series(series: Any, attributes: Attributes) -> Any:
    """Convert a series of the package zoo, or of xts, whose index counts seconds."""
    time = _column(attributes["index"])
    if "xts" in attributes["class"] and not time.calendar:
        time = _dated(time, _SECONDS)
    return _with_time(series, time)


def _with_time(series: Any, time: Column) -> Any:
    """Make a table of several series, with a first column called time. A single series stays a vector."""
    if not _is_named_matrix(series) or series.shape[1] < 2:
        return series
    frame = _Frame(_matrix_columns(series))
    if all(column.name != "time" for column in frame):
        frame.insert(0, _column(time, "time"))
    return frame


# Vectors


def _column(vector: Any, name: object = "") -> Column:
    if isinstance(vector, Column):
        return replace(vector, name=str(name))
    if isinstance(vector, np.ma.MaskedArray):
        values = vector.data.astype(vector.dtype.newbyteorder("="))
        return Column(str(name), pa.array(values, mask=np.ma.getmaskarray(vector)))
    return Column.from_series(name, pd.Series(getattr(vector, "values", vector)))


def _factor(codes: Any, attributes: Attributes) -> Column:
    """Convert a factor, whose codes count from 1. R's NA may itself be a level, and is then still missing."""
    levels = pa.array(list(attributes["levels"]), pa.string())
    codes = np.ma.filled(getattr(codes, "values", codes), 0)
    codes = np.nan_to_num(codes).astype(np.int64)
    positions = pa.array(codes - 1, mask=codes < 1)
    return Column("", levels.take(positions), categories=tuple(levels.drop_null().to_pylist()))


def _labelled(codes: Any, attributes: Attributes) -> Column:
    """Convert codes with value labels, as the package haven brings them from Stata or SPSS."""
    named_codes: Any = attributes.get("labels")
    if not hasattr(named_codes, "dims"):
        return _column(codes)
    labels = dict(zip(named_codes.values, map(str, named_codes["dim_0"].values), strict=True))
    return _column(codes).described(labels, None)


def _long_integers(doubles: Any, attributes: Attributes) -> Any:
    """Convert the integers of the package bit64, which keeps their bits in doubles."""
    return np.ma.masked_equal(np.asarray(doubles).view(np.int64), _MISSING_INTEGER64)


def _dated(counts: Any, calendar: Calendar) -> Column:
    return replace(_column(counts), calendar=calendar)


def _times(seconds: Any, attributes: Attributes) -> Column:
    """Convert instants, which count universal time, to the times that R shows."""
    zone = _time_zone(str(attributes.get("tzone", [""])[0]))

    def clock(dates: Dates) -> Dates:
        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()

    return _dated(seconds, replace(_SECONDS, clock=clock))


def _time_zone(name: str) -> ZoneInfo | str:
    """Return a zone for pandas. As in R, no name means the machine's zone, and an unknown one means UTC."""
    if not name:
        return "tzlocal()"
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError):
        return "UTC"


# Limits


def _parse_within_limits(parser: Any, raw: bytes, limits: Limits) -> Any:
    """Parse a file, but refuse it before any part that is too large is built.

    R stores a sequence such as 1:n by its length, and as.character(x) by its numbers, so a small file can stand
    for a huge table. Such compact forms are counted as rdata is about to expand them.
    """
    is_binary = b"X\n" in raw[:7]
    texts = sum(map(raw.count, _TEXT_HEADERS)) if is_binary else raw.count(b"\n")
    limits.check_slow_cells(texts, "cells of text in an R file")
    cells = 0

    def expand(kind: bytes, constructor: Callable[[Any], Any], state: Any) -> Any:
        nonlocal cells, texts
        if kind.startswith(b"compact"):
            length = int(state.value[0])
            cells += length
            limits.check_shape(rows=length)
            limits.check_cells(cells)
        elif kind == b"deferred_string":
            texts += len(state.value[0].value)
            limits.check_slow_cells(texts, "cells of text in an R file")
        return constructor(state)

    expanders = {
        kind: partial(expand, kind, constructor) for kind, constructor in parser.DEFAULT_ALTREP_MAP.items()
    }
    parsed = parser.parse_data(raw, altrep_constructor_dict=expanders)
    _check_vectors(parsed.object, parser.RObject, limits)
    return parsed


def _check_vectors(root: Any, node_type: type, limits: Limits) -> None:
    """Count the numbers in a tree of parsed objects, before they are converted."""
    waiting = [root]
    cells = 0
    while waiting:
        node = waiting.pop()
        if isinstance(node.value, np.ndarray):
            cells += node.value.size
            limits.check_cells(cells)
            if not node.attributes:  # with attributes, it may be a matrix
                limits.check_shape(rows=node.value.size)
        elif isinstance(node.value, list | tuple) and node.info.type.name != "STR":
            waiting += [child for child in node.value if isinstance(child, node_type)]
