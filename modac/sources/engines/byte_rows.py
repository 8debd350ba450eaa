"""Python objects as a column of short runs of bytes, which is a form that Spark can cache.

Spark sends up to 10,000 rows in one batch, whatever their size, so a row must be short.
"""

import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

SCHEMA = "bytes binary"
_ROW_BYTES = 2**14
# Each object begins with its length, in so many bytes.
_HEADER = 8


def dump(value: Any) -> pa.RecordBatch:
    pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    data = len(pickled).to_bytes(_HEADER, "little") + pickled
    ends = np.append(np.arange(0, len(data), _ROW_BYTES), len(data)).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(data)]
    return pa.record_batch([pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)], ["bytes"])


def load(batches: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    """The objects that were dumped, however their rows have been put into batches since."""
    waiting: list[memoryview] = []
    missing = 0
    for data in map(_bytes_of, batches):
        while len(data):
            if not missing:
                missing, data = int.from_bytes(data[:_HEADER], "little"), data[_HEADER:]
            waiting.append(data[:missing])
            data, missing = data[missing:], missing - len(waiting[-1])
            if not missing:
                yield pickle.loads(waiting[0] if len(waiting) == 1 else b"".join(waiting))
                waiting = []


def _bytes_of(batch: pa.RecordBatch) -> memoryview:
    column = batch.column(0)
    if not len(column):
        return memoryview(b"")
    _, offsets, data = column.buffers()
    ends = np.frombuffer(offsets, np.int64 if pa.types.is_large_binary(column.type) else np.int32)
    return memoryview(data)[ends[column.offset] : ends[column.offset + len(column)]]
