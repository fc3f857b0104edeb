"""Chunks: consecutive replications of one cell, as columns in memory and as Parquet bytes."""

from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from ..core.fields import Array

Columns = dict[str, Array]
FAILURE = "failure"  # the cause, or None
_FEW_VALUES = ("df", "terms", "dim", FAILURE)


def joined(parts: Sequence[Columns]) -> Columns:
    """One part's replications after another's. Failed ones may lack columns, which become NaN."""
    if len(parts) == 1:
        return parts[0]
    examples = {name: values for part in parts for name, values in part.items() if name != FAILURE}
    examples[FAILURE] = parts[0][FAILURE]

    def column(part: Columns, name: str) -> Array:
        like = examples[name]
        return (
            part[name] if name in part else np.full((len(part[FAILURE]), *like.shape[1:]), np.nan, like.dtype)
        )

    return {name: np.concatenate([column(part, name) for part in parts]) for name in examples}


def _arrow(values: Array) -> pa.Array:
    """Without `pa.array`, whose first call imports pandas into every worker."""
    values = np.ascontiguousarray(values)
    flat = pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), values.size, [None, pa.py_buffer(values)])
    return flat if values.ndim == 1 else pa.FixedSizeListArray.from_arrays(flat, values.shape[1])


def encode(columns: Columns, reps: range) -> bytes:
    causes = columns[FAILURE]
    arrays = {"rep": _arrow(np.arange(reps.start, reps.stop))}
    arrays |= {name: _arrow(values) for name, values in columns.items() if name != FAILURE}
    arrays[FAILURE] = pa.array(causes, pa.string()) if causes.any() else pa.nulls(len(reps), pa.string())
    paths = {name: name + ".list.element" * (values.ndim == 2) for name, values in columns.items()}
    sink = pa.BufferOutputStream()
    pq.write_table(
        pa.Table.from_arrays(list(arrays.values()), list(arrays)),
        sink,
        compression="zstd",
        use_dictionary=[path for name, path in paths.items() if name.endswith(_FEW_VALUES)],
        column_encoding={
            path: "BYTE_STREAM_SPLIT" for name, path in paths.items() if not name.endswith(_FEW_VALUES)
        }
        | {"rep": "DELTA_BINARY_PACKED"},
        write_statistics=False,
        store_schema=False,
    )
    return sink.getvalue().to_pybytes()


def decode(raw: bytes) -> Columns:
    table = pq.ParquetFile(pa.BufferReader(raw)).read(use_threads=False)
    columns = {}
    for name, chunked in zip(table.column_names, table.columns, strict=True):
        array = chunked.combine_chunks()
        if name == FAILURE:
            clean = array.null_count == len(array)
            columns[name] = (
                np.full(len(array), None, object) if clean else np.array(array.to_pylist(), object)
            )
        elif pa.types.is_list(array.type):
            columns[name] = np.from_dlpack(array.values).reshape(len(array), -1)
        elif name != "rep":
            columns[name] = np.from_dlpack(array)
    return columns
