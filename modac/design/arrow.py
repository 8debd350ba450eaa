"""Arrow columns as pandas ones. Only a declared order of levels counts as one."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_FLOATS, _WHOLE = (pa.float64(), pa.float32()), (pa.int64(), pa.int32(), pa.int16(), pa.int8())


def arrow_series(column: Any, declared: bool = False, coded: bool = False) -> pd.Series:
    """`declared` says that an unordered dictionary stands for a Categorical or a factor of R's.

    With `coded`, any other dictionary of text keeps its codes, which are quicker to work on.
    """
    kind = column.type
    if coded and not declared and kind == CODED_TEXT:
        return pd.Series(pd.arrays.ArrowExtensionArray(column), copy=False)
    if pa.types.is_dictionary(kind):
        return _factor(column, declared or kind.ordered)
    if column.null_count and pa.types.is_integer(kind):
        # Whole numbers stay whole beside a null, so that a level is not 2 here and 2.0 there.
        return column.to_pandas(types_mapper=pd.ArrowDtype)
    if kind in _FLOATS:
        return pd.Series(column.to_numpy(zero_copy_only=False), copy=False)
    if pa.types.is_string_view(kind):
        column = column.cast(pa.large_string())
    return column.to_pandas()


def _numbers(column: Any) -> Any:
    chunks = [chunk for chunk in getattr(column, "chunks", [column]) if len(chunk)]
    return (chunks[0] if len(chunks) == 1 else column).to_numpy(zero_copy_only=False)


def _factor(column: Any, declared: bool) -> pd.Series:
    parts = []
    for chunk in getattr(column, "chunks", [column]) or [pa.array([], column.type)]:
        values = chunk.dictionary
        values = values.cast(pa.large_string()) if pa.types.is_string_view(values.type) else values
        if not declared:
            parts.append(arrow_series(values.take(chunk.indices)))
            continue
        codes, levels = pd.factorize(arrow_series(values))
        where = chunk.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        factor = pd.Categorical.from_codes(np.append(codes, -1)[where], levels, column.type.ordered)
        parts.append(pd.Series(factor))
    if declared and len(parts) > 1:
        widest = max(parts, key=lambda part: len(part.cat.categories)).cat.categories
        levels = widest.append([part.cat.categories for part in parts]).unique()
        parts = [part.cat.set_categories(levels) for part in parts]
    return parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)


def arrow_frame(
    table: Any, names: Sequence[Hashable] | None = None, coded: Collection[str] = ()
) -> pd.DataFrame:
    """An Arrow table's columns as they are stored, without copying those that need none.

    The columns in `coded` are plain text that was read as a dictionary.
    """
    schema = table.schema
    declared: Collection[str] = ()
    if any(map(pa.types.is_dictionary, schema.types)):
        written = (schema.pandas_metadata or {}).get("columns", ())
        declared = {one.get("field_name") for one in written if one["pandas_type"] == "categorical"}
        declared = schema.names if b"r" in (schema.metadata or {}) else declared
    columns = (
        _numbers(column)
        if column.type in _FLOATS or (column.type in _WHOLE and not column.null_count)
        else arrow_series(column, name in declared and name not in coded, name in coded)
        for name, column in zip(schema.names, table.columns, strict=True)
    )
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(table)), copy=False)
    frame.columns = schema.names if names is None else names
    return frame


def in_tables(batches: Iterable[Any], height: int) -> Iterator[pa.Table]:
    """Join short batches and cut long ones, so that all tables but the last have `height` rows."""
    waiting, held = [], 0
    for batch in batches:
        while len(batch):
            waiting.append(batch[: height - held])
            batch, held = batch[len(waiting[-1]) :], held + len(waiting[-1])
            if held == height:
                yield pa.Table.from_batches(waiting)
                waiting, held = [], 0
    if waiting:
        yield pa.Table.from_batches(waiting)
