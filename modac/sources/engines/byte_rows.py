"""Python objects as a column of short runs of bytes, which is a form that Spark can cache.

Spark sends up to 10,000 rows in one batch, whatever their size, so a row must be short.
"""

import pickle
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

# The `kind` of an object lets Spark pick out those that a pass needs.
SCHEMA = "bytes binary, kind tinyint"
# This makes batches of 10 MB. Much larger ones cost the JVM more in allocation than they save.
_ROW_BYTES = 2**10
# Each object begins with its length, in so many bytes.
_HEADER = 8


def dump(value: Any, kind: int) -> pa.RecordBatch:
    pickled = pickle.dumps(value, pickle.HIGHEST_PROTOCOL)
    data = len(pickled).to_bytes(_HEADER, "little") + pickled
    ends = np.append(np.arange(0, len(data), _ROW_BYTES), len(data)).astype(np.int32)
    buffers = [None, pa.py_buffer(ends), pa.py_buffer(data)]
    runs = pa.Array.from_buffers(pa.binary(), len(ends) - 1, buffers)
    return pa.record_batch([runs, pa.array(np.full(len(runs), kind, np.int8))], ["bytes", "kind"])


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
