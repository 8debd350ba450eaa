"""Read a Parquet row group in little memory, however large it is.

Arrow needs about 3 MB for each column that it is reading, so the columns of a wide table are read
one after the other. They must then wait until the last is there, which limits the rows that one
sweep over the columns can take.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from modac.numerics.arrays import Array

# The cells that wait in one sweep, which is 64 MB of numbers.
_WAITING_CELLS = 2**23
# Each sweep decodes the rows of the earlier ones again, so there must be few.
_MOST_SWEEPS = 3


def row_group(
    parquet: Any, part: int, names: list[str], rows: int, head: bool = False
) -> Iterator[Any]:
    """A row group's columns, so many rows at a time; with `head`, perhaps only the first."""
    size = parquet.metadata.row_group(part).num_rows

    def batches(chosen: list[str]) -> Iterator[Any]:
        for batch in parquet.iter_batches(rows, [part], chosen, use_threads=False):
            # Arrow takes the name a.b for the field b of a column a as well.
            yield batch if batch.num_columns == len(chosen) else batch.select(chosen)

    count = 1 if head else -(-size // rows)
    at_once = max(_WAITING_CELLS // (rows * len(names)), 1)
    if size <= rows or count > _MOST_SWEEPS * at_once:
        yield from batches(names)
        return
    for first in range(0, count, at_once):
        last = min(first + at_once, count)
        columns = [itertools.islice(batches([name]), first, last) for name in names]
        yield from _sweep(columns, min(last * rows, size) - first * rows, rows)


def _sweep(columns: list[Any], size: int, rows: int) -> Iterator[pa.Table]:
    """Read so many rows of one column after the other, and give them `rows` at a time.

    Numbers wait in one array of NumPy's, which goes back to the system whole. Arrow's allocator
    would hold on to about as much again.
    """
    room, tables = np.empty((len(columns), 8 * size), np.uint8), []
    for own in room:
        tables.append(pa.Table.from_batches(_moved(columns.pop(0), own)))
    schema = pa.schema([one.field(0) for one in tables], tables[0].schema.metadata)
    table = pa.Table.from_arrays([one.column(0) for one in tables], schema=schema)
    for top in range(0, len(table), rows):
        yield table.slice(top, rows)


def _moved(batches: Iterable[pa.RecordBatch], room: Array) -> Iterator[pa.RecordBatch]:
    """The batches of one column, with their values copied into `room` if they are numbers."""
    for batch in batches:
        column = batch.column(0)
        if (
            pa.types.is_floating(column.type) or pa.types.is_integer(column.type)
        ) and not column.offset:
            length, (present, values) = len(column) * column.type.bit_width // 8, column.buffers()
            room[:length] = np.frombuffer(values, np.uint8, length)
            buffers, room = [present, pa.py_buffer(room[:length])], room[length:]
            column = pa.Array.from_buffers(column.type, len(column), buffers)
        yield pa.RecordBatch.from_arrays([column], schema=batch.schema)
