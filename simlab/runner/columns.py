"""Consecutive replications of one cell: as columns in memory, and as the Parquet bytes of a chunk.

`Columns` maps the name of a statistic, such as ``"functional/se"``, to an array with one row for each of R
replications: ``(R,)`` for a number, and ``(R, points)`` for a curve. The two columns of text are object arrays,
with None where there is nothing to say. docs/store.md lists the columns.
"""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..core.method import Columns
from ..fields import Array
from ..user.estimator import WARNING

FAILURE = "failure"  # the column of the causes of failed replications
TEXTS = (WARNING, FAILURE)

_FEW_VALUES = ("df", "terms", "denominator", "dim", *TEXTS)  # how the names of repetitive columns end


def joined(parts: Sequence[Columns]) -> Columns:
    """Return one part's replications after another's. A column that a part lacks is NaN or None there."""
    if len(parts) == 1:
        return parts[0]
    examples = _texts_last({name: values for part in parts for name, values in part.items()})
    columns = {}
    for name, example in examples.items():
        pieces = [part[name] if name in part else _blank(example, len(part[FAILURE])) for part in parts]
        columns[name] = np.concatenate(pieces)
    return columns


def _texts_last(columns: Columns) -> Columns:
    numbers = {name: values for name, values in columns.items() if name not in TEXTS}
    return numbers | {name: columns[name] for name in TEXTS if name in columns}


def _blank(example: Array, count: int) -> Array:
    missing = None if example.dtype == object else np.nan
    return np.full((count, *example.shape[1:]), missing, example.dtype)


def encode(columns: Columns, reps: range) -> bytes:
    """Return the Parquet file of these replications.

    Repetitive columns are stored through a dictionary. The others are split into streams of bytes, as the signs
    and exponents of floats then compress.
    """
    arrays = {"rep": _to_arrow(np.arange(reps.start, reps.stop))}
    encodings = {"rep": "DELTA_BINARY_PACKED"}
    dictionaries = []
    for name, values in _texts_last(columns).items():
        arrays[name] = _to_arrow(values)
        path = name if values.ndim == 1 else f"{name}.list.element"
        if name.endswith(_FEW_VALUES):
            dictionaries.append(path)
        else:
            encodings[path] = "BYTE_STREAM_SPLIT"
    schema = pa.schema(pa.field(name, array.type, nullable=name in TEXTS) for name, array in arrays.items())
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_arrays(list(arrays.values()), schema=schema),
        sink,
        compression="lz4",
        use_dictionary=dictionaries,
        column_encoding=encodings,
        write_statistics=False,
        store_schema=False,
        write_batch_size=1 << 16,
    )
    return sink.getvalue().to_pybytes()


def decode(content: bytes) -> Columns:
    """Return the columns of a Parquet file that `encode` made, without ``rep``."""
    table = pq.ParquetFile(pa.BufferReader(content)).read(use_threads=False)
    names = [name for name in table.column_names if name != "rep"]
    return {name: _from_arrow(table[name].combine_chunks()) for name in names}


# `pyarrow.array` and `to_numpy` would do all that follows, but their first call imports pandas. That takes a
# quarter of a second and 40 MB, in each command and each worker.


def _to_arrow(values: Array) -> pa.Array:
    if values.dtype == object:
        return _texts_to_arrow(values)
    buffers = [None, pa.py_buffer(np.ascontiguousarray(values))]  # no nulls, and the numbers
    numbers = pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, buffers)
    if values.ndim == 1:
        return numbers
    curves = pa.list_(pa.field("element", numbers.type, nullable=False), values.shape[1])
    return pa.FixedSizeListArray.from_arrays(numbers, type=curves)


def _texts_to_arrow(texts: Array) -> pa.Array:
    encoded = [(text or "").encode("utf-8", "replace") for text in texts]
    is_present = np.packbits(texts.astype(bool), bitorder="little")
    offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
    buffers = [pa.py_buffer(part) for part in (is_present, offsets, b"".join(encoded))]
    return pa.Array.from_buffers(pa.string(), len(texts), buffers)


def _from_arrow(array: pa.Array) -> Array:
    if pa.types.is_string(array.type):
        return np.array(array.to_pylist(), object)
    if pa.types.is_list(array.type):
        return np.from_dlpack(array.values).reshape(len(array), -1)
    return np.from_dlpack(array)
