"""Chunks: consecutive replications of one cell, as Parquet bytes."""

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..fields import Array
from .columns import TEXTS, Columns

_FEW_VALUES = ("df", "terms", "denominator", "dim", *TEXTS)


def _arrow(values: Array) -> pa.Array:
    """Without `pa.array`, whose first call imports pandas into every worker."""
    values = np.ascontiguousarray(values)
    flat = pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, [None, pa.py_buffer(values)])
    if values.ndim == 1:
        return flat
    lists = pa.list_(pa.field("element", flat.type, nullable=False), values.shape[1])
    return pa.FixedSizeListArray.from_arrays(flat, type=lists)


def _numbers(array: pa.Array) -> Array:
    """Without `to_numpy`, for the same reason."""
    kind = array.type.to_pandas_dtype()
    return np.frombuffer(array.buffers()[1], kind, array.offset + len(array))[array.offset :]


def _strings(texts: Array) -> pa.Array:
    if not (given := texts.astype(bool)).any():
        return pa.nulls(len(texts), pa.string())
    raw = [(text or "").encode("utf-8", "replace") for text in texts]
    ends = np.cumsum([0, *map(len, raw)], dtype=np.int32)
    buffers = np.packbits(given, bitorder="little"), ends, b"".join(raw)
    return pa.Array.from_buffers(pa.string(), len(raw), list(map(pa.py_buffer, buffers)))


def encode(columns: Columns, reps: range) -> bytes:
    arrays = {"rep": _arrow(np.arange(reps.start, reps.stop))}
    arrays |= {name: _arrow(values) for name, values in columns.items() if name not in TEXTS}
    for name in (name for name in reversed(TEXTS) if name in columns):
        arrays[name] = _strings(columns[name])
    paths = {name: name + ".list.element" * (values.ndim == 2) for name, values in columns.items()}
    schema = pa.schema(pa.field(name, x.type, nullable=name in TEXTS) for name, x in arrays.items())
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_arrays(list(arrays.values()), schema=schema),
        sink,
        compression="lz4",
        use_dictionary=[path for name, path in paths.items() if name.endswith(_FEW_VALUES)],
        column_encoding={
            path: "BYTE_STREAM_SPLIT" for name, path in paths.items() if not name.endswith(_FEW_VALUES)
        }
        | {"rep": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        store_schema=False,
        write_batch_size=1 << 16,
    )
    return sink.getvalue().to_pybytes()


def decode(raw: bytes) -> Columns:
    table = pq.ParquetFile(pa.BufferReader(raw)).read(use_threads=False)
    columns = {}
    for name, chunked in zip(table.column_names, table.columns, strict=True):
        array = chunked.combine_chunks()
        if name in TEXTS:
            clean = array.null_count == len(array)
            columns[name] = (
                np.full(len(array), None, object) if clean else np.array(array.to_pylist(), object)
            )
        elif pa.types.is_list(array.type):
            columns[name] = _numbers(array.values).reshape(len(array), -1)
        elif name != "rep":
            columns[name] = _numbers(array)
    return columns
