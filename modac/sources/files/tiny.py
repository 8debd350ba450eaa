"""Read thousands of tiny files once, and keep them joined."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from modac.design.columns.arrow import arrow_series
from modac.design.columns.distinct import LEAST_ROWS
from modac.sources.blocks.reading import Bundle, Piece
from modac.sources.blocks.store import Store, StoredList
from modac.sources.execution import Execution, in_threads
from modac.sources.files.columnar import Columnar
from modac.sources.files.readers import Reader

_LEAST_PIECES, _MOST_PIECES = 32, 256
# A piece, and each of its files with the number of its rows.
Member = tuple[Piece, list[tuple[Reader, int]]]


def bundled(
    members: Sequence[Member], columns: Sequence[str], height: int, execution: Execution
) -> list[Piece | Bundle]:
    """The pieces in their order, with each run of tiny ones joined up to `height` rows."""
    if sum(_size(member) < LEAST_ROWS for member in members) < _LEAST_PIECES:
        return [piece for piece, _ in members]
    store = Store()

    def join(run: list[Member]) -> list[Any]:
        pieces = [piece for piece, _ in run]
        frame = _joined(run, columns) if len(run) > 1 else None
        if frame is None:
            return pieces
        stored = StoredList(store)
        stored.append(frame)
        return [Bundle(pieces, list(map(_size, run)), stored)]

    runs = list(_runs(members, height))
    return [one for part in in_threads(join, runs, execution, len(runs)) for one in part]


def _size(member: Member) -> int:
    return sum(size for _, size in member[1])


def _runs(members: Sequence[Member], height: int) -> Iterator[list[Member]]:
    run, held = list[Member](), 0
    for member in members:
        size = _size(member) if _size(member) < LEAST_ROWS else height
        if run and (held + size > height or len(run) == _MOST_PIECES):
            yield run
            run, held = [], 0
        run.append(member)
        held += size
    yield run


def _joined(run: list[Member], columns: Sequence[str]) -> pd.DataFrame | None:
    """None if the files differ in their types, which joining would change."""
    files = [pair for _, pairs in run for pair in pairs]
    first: Any = files[0][0]
    if all(_is_like(reader, first) for reader, _ in files):
        readers: list[Any] = [reader for reader, _ in files]
        frame = first.frame(pa.concat_tables(r.whole() for r in readers).combine_chunks())
        places = np.repeat(np.arange(len(files)), [size for _, size in files])
        for name in set(columns) - set(first.columns):
            frame[name] = arrow_series(pa.array([r.file.hive[name] for r in readers]).take(places))
        return frame
    frames = [frame for piece, _ in run for frame in piece.frames if len(frame)]
    kinds = {tuple(frame.dtypes.items()) for frame in frames}
    has_levels = any(dtype == "category" for kind in kinds for _, dtype in kind)
    return pd.concat(frames, ignore_index=True) if len(kinds) == 1 and not has_levels else None


def _is_like(reader: Reader, first: Any) -> bool:
    """Plain Parquet of the same types. A dictionary's order of levels is its own file's."""
    request = reader.request
    if not isinstance(reader, Columnar) or reader.file.format != "parquet":
        return False
    if reader is first:
        has_levels = any(map(pa.types.is_dictionary, reader.schema.types))
        return not (request.types or request.na_values or has_levels)
    return reader.schema.equals(first.schema)
