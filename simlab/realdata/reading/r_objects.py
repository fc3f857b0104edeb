"""R's files: data frames, time series, and matrices whose columns have names."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ...errors import SimlabError
from .column import Column
from .dates import Calendar, Dates
from .limits import Limits
from .packages import described, import_extra

Attributes = Mapping[str, Any]

# How a text starts in R's binary format: in ASCII, UTF-8 or Latin-1, or missing.
_TEXT_HEADERS = (b"\0\4\0\x09\0", b"\0\0\x80\x09\0", b"\0\0\x40\x09\0", b"\0\0\0\x09\xff\xff\xff\xff")


class _Frame(list[Column]):
    """A data frame, or a time series of several variables."""


def read_r(raw: bytes, limits: Limits, encoding: str | None) -> tuple[dict[str, list[Column]], list[str]]:
    """The tables by name, and those among them that are likely to be meant: matrices only if there is no other."""
    rdata = import_extra("rdata", "r", "R", limits.where)
    classes = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        **dict.fromkeys(("factor", "ordered"), _factor),
        "data.frame": _frame,
        "ts": _time_series,
        "zoo": _indexed_series,
        "Date": lambda days, _: replace(_column(days), calendar=Calendar("days", "1970")),
        "POSIXct": _times,
        "haven_labelled": _labelled,
        "integer64": lambda bits, _: np.ma.masked_equal(np.asarray(bits).view(np.int64), -(2**63)),
        **dict.fromkeys(
            ("yearmon", "yearqtr"),
            lambda years, _: replace(_column(years), calendar=Calendar("years", "0000")),
        ),
    }
    parsed = _parse_within_limits(rdata.parser, raw, limits)
    content = rdata.conversion.convert(parsed, constructor_dict=classes, default_encoding=encoding or "utf-8")
    objects = content if isinstance(content, dict) else {"data": content}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, _Frame)}
    matrices = {str(name): own for name, value in objects.items() if (own := _matrix_columns(value))}
    if not frames and not matrices:
        raise SimlabError(
            f"{limits.where}: holds no data frame, and no time series or matrix with column names; "
            "in R, put the variables in a data.frame() and save that"
        )
    return {**frames, **matrices}, list(frames or matrices)


def _parse_within_limits(parser: Any, raw: bytes, limits: Limits) -> Any:
    """R stores a sequence such as 1:n by its length, and as.character(x) by its numbers."""
    is_binary = b"X\n" in raw[:7]
    texts = sum(map(raw.count, _TEXT_HEADERS)) if is_binary else raw.count(b"\n")
    limits.slow_cells(texts, "cells of text in an R file")
    cells = 0

    def expand(kind: bytes, constructor: Callable[[Any], Any], state: Any) -> Any:
        nonlocal cells, texts
        if kind.startswith(b"compact"):
            cells += int(state.value[0])
            limits.shape(int(state.value[0]))
            limits.cells(cells)
        elif kind == b"deferred_string":
            texts += len(state.value[0].value)
            limits.slow_cells(texts, "cells of text in an R file")
        return constructor(state)

    checked = {kind: partial(expand, kind, own) for kind, own in parser.DEFAULT_ALTREP_MAP.items()}
    parsed = parser.parse_data(raw, altrep_constructor_dict=checked)
    _check_vectors(parsed.object, parser.RObject, limits)
    return parsed


def _check_vectors(root: Any, node_type: type, limits: Limits) -> None:
    waiting, cells = [root], 0
    while waiting:
        node = waiting.pop()
        if isinstance(node.value, np.ndarray):
            cells += node.value.size
            limits.cells(cells)
            limits.shape(0 if node.attributes else node.value.size)  # one with attributes may be a matrix
        elif isinstance(node.value, list | tuple) and node.info.type.name != "STR":
            waiting += [child for child in node.value if isinstance(child, node_type)]


def _column(vector: Any) -> Column:
    if isinstance(vector, Column):
        return vector
    if isinstance(vector, np.ma.MaskedArray):
        values = vector.data.astype(vector.dtype.newbyteorder("="))
        return Column("", pa.array(values, mask=np.ma.getmaskarray(vector)))
    return Column.from_series("", pd.Series(getattr(vector, "values", vector)))


def _factor(codes: Any, attributes: Attributes) -> Column:
    """R's NA may itself be a level, and is then still missing."""
    levels = pa.array(list(attributes["levels"]), pa.string())
    numbers = np.nan_to_num(np.ma.filled(getattr(codes, "values", codes), 0)).astype(np.int64)
    positions = pa.array(numbers - 1, mask=numbers < 1)
    return Column("", levels.take(positions), categories=tuple(levels.drop_null().to_pylist()))


def _frame(vectors: Any, attributes: Attributes) -> _Frame:
    """A matrix of one column, as scale() gives, is a vector. Wider ones and nested frames are left out."""
    found = _Frame()
    names = np.asarray(attributes["row.names"])
    for name, vector in [*[("", names)] * (names.dtype.kind in "UO"), *dict(vectors).items()]:
        shape = getattr(vector, "shape", ())
        if not isinstance(vector, _Frame | dict) and shape[1:] in ((), (1,)):
            found.append(replace(_column(np.ravel(vector) if shape[1:] else vector), name=str(name)))
    return found


def _matrix_columns(matrix: Any) -> list[Column]:
    """Empty unless it is a matrix with column names, which rdata gives as an xarray."""
    dims: Sequence[str] = getattr(matrix, "dims", ())
    if len(dims) != 2 or dims[1] not in matrix.coords:
        return []
    names = matrix.coords[dims[1]].values
    return [
        replace(_column(values), name=str(name)) for name, values in zip(names, matrix.values.T, strict=True)
    ]


def _with_time(series: Any, time: Column) -> Any:
    """A series of several variables is a table, whose first column is called time. Any other is a vector."""
    columns = _matrix_columns(series)
    if len(columns) < 2:
        return series
    taken = any(column.name == "time" for column in columns)
    return _Frame(columns if taken else [replace(time, name="time"), *columns])


def _time_series(series: Any, attributes: Attributes) -> Any:
    """Years, quarters and months are dates, and other periods are numbers."""
    start, _, frequency = attributes["tsp"]
    time = _column(start + np.arange(len(series)) / frequency)
    dated = frequency in (1, 2, 4, 12) and 1000 <= start <= 3000
    return _with_time(series, replace(time, calendar=Calendar("years", "0000")) if dated else time)


def _indexed_series(series: Any, attributes: Attributes) -> Any:
    """Of the packages zoo and xts. The second counts seconds."""
    time = _column(attributes["index"])
    if "xts" in attributes["class"] and not time.calendar:
        time = replace(time, calendar=Calendar("seconds", "1970"))
    return _with_time(series, time)


def _times(seconds: Any, attributes: Attributes) -> Column:
    """R shows a time in its own zone, or else in the machine's."""
    name = str(attributes.get("tzone", [""])[0])
    zone = f"dateutil/{name}" if name else "tzlocal()"

    def clock(dates: Dates) -> Dates:
        return pd.DatetimeIndex(dates, tz="UTC").tz_convert(zone).tz_localize(None).to_numpy()

    return replace(_column(seconds), calendar=Calendar("seconds", "1970", clock))


def _labelled(codes: Any, attributes: Attributes) -> Column:
    named: Any = attributes.get("labels")
    if not hasattr(named, "dims"):
        return _column(codes)
    labels = dict(zip(named.values, map(str, named["dim_0"].values), strict=True))
    return described(_column(codes), labels, None)
