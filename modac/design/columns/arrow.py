"""Arrow columns as pandas ones. Only a declared order of levels counts as one.

Parquet, Feather, Polars, DuckDB and Spark all arrive here, under one rule: a column becomes values
that mean what it meant, or it is refused by name. It is never read as the bytes or the integers
that happen to store it.
"""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from modac.errors import DataError

CODED_TEXT = pa.dictionary(pa.int32(), pa.string())
_FLOATS, _WHOLE = (pa.float64(), pa.float32()), (pa.int64(), pa.int32(), pa.int16(), pa.int8())
# Extension types whose stored values are their meaning. R's are numbers or text with labels.
_TRANSPARENT = ("arrow.uuid", "arrow.json", "arrow.bool8", "arrow.r.vctrs")
_EXTENSION_KEY = b"ARROW:extension:name"
_REMEDY = "Convert it to numbers, text or dates first."

# pandas registers its periods and intervals with Arrow when it first writes one. Until then,
# Arrow reads them as the integers that store them.
pa.array(pd.PeriodIndex([], freq="D").array)


def unknown_type(name: Hashable, kind: object) -> DataError:
    return DataError(f"The column {name!r} has a type that modac cannot read ({kind}). {_REMEDY}")


def arrow_series(column: Any, declared: bool = False, coded: bool = False) -> pd.Series:
    """`declared` says that an unordered dictionary stands for a Categorical or a factor of R's.

    With `coded`, any other dictionary of text keeps its codes, which are quicker to work on.
    Raises ValueError or NotImplementedError for a column that pandas cannot hold.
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
    if isinstance(kind, pa.BaseExtensionType) and not _is_known_extension(kind):
        raise NotImplementedError(f"modac cannot read the type {_type_name(kind)}")
    if pa.types.is_string_view(kind):
        column = column.cast(pa.large_string())
    elif pa.types.is_interval(kind):
        column = _durations(column)
    elif pa.types.is_time(kind):
        column.validate(full=True)  # pandas would take 33 hours for 9 o'clock
    return column.to_pandas()


def _is_known_extension(kind: Any) -> bool:
    """Whether it is transparent, or has a dtype in pandas, as periods and intervals do."""
    if kind.extension_name in _TRANSPARENT:
        return True
    try:
        return hasattr(kind.to_pandas_dtype(), "__from_arrow__")
    except NotImplementedError:
        return False


def _type_name(kind: Any) -> str:
    return getattr(kind, "type_name", None) or getattr(kind, "extension_name", None) or str(kind)


def _durations(column: Any) -> pa.Array:
    """Intervals of days and less, such as DuckDB's differences of two timestamps."""
    intervals = column.to_pylist()
    if any(one.months for one in intervals if one is not None):
        raise ValueError("a month has no fixed length")
    day = 86_400 * 10**6
    lengths = [one and one.days * day + one.nanoseconds // 1000 for one in intervals]
    return pa.array(lengths, pa.duration("us"))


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
    table: Any,
    names: Sequence[Hashable] | None = None,
    coded: Collection[str] = (),
    all_used: bool = True,
) -> pd.DataFrame:
    """An Arrow table's columns as they are stored, without copying those that need none.

    The columns in `coded` are plain text that was read as a dictionary. Unless `all_used`, a
    column that cannot be read stays in Arrow's form, to be refused only if a formula uses it.
    """
    schema = table.schema
    declared: Collection[str] = ()
    if any(map(pa.types.is_dictionary, schema.types)):
        written = (schema.pandas_metadata or {}).get("columns", ())
        declared = {one.get("field_name") for one in written if one["pandas_type"] == "categorical"}
        declared = schema.names if b"r" in (schema.metadata or {}) else declared

    def converted(place: int, column: Any) -> Any:
        field = schema.field(place)
        name, column = field.name, _with_extension(field, column)
        if column.type in _FLOATS or (column.type in _WHOLE and not column.null_count):
            return _numbers(column)
        try:
            return arrow_series(column, name in declared and name not in coded, name in coded)
        except (ValueError, NotImplementedError, OverflowError) as error:
            if not all_used:
                return pd.arrays.ArrowExtensionArray(column)
            detail = "" if isinstance(error, NotImplementedError) else f": {error}"
            shown = name if names is None else names[place]
            raise unknown_type(shown, _type_name(column.type) + detail) from None

    columns = (converted(place, column) for place, column in enumerate(table.columns))
    frame = pd.DataFrame(dict(enumerate(columns)), pd.RangeIndex(len(table)), copy=False)
    frame.columns = schema.names if names is None else names
    return frame


def _with_extension(field: pa.Field, column: Any) -> Any:
    """An extension type that Arrow does not know shows only in the field, not in the column."""
    extension = (field.metadata or {}).get(_EXTENSION_KEY, b"").decode(errors="replace")
    if not extension or extension in _TRANSPARENT or isinstance(field.type, pa.BaseExtensionType):
        return column
    return pa.opaque(field.type, extension, "").wrap_array(column)


def polars_table(frame: Any) -> pa.Table:
    """A Polars frame in Arrow, which has no integers of 128 bits and no Python objects.

    Such integers become decimals. What has no form in Arrow is marked as an unknown extension.
    """
    import polars as pl

    unknown = {}
    for name, dtype in frame.schema.items():
        kind = str(dtype)
        if kind in ("Int128", "UInt128"):
            decimals = frame[name].cast(pl.Decimal(38, 0), strict=False)
            if decimals.null_count() == frame[name].null_count():
                frame = frame.with_columns(decimals)
                continue
            unknown[name] = f"{kind} of over 38 digits"
        elif kind == "Object" or (dtype.is_nested() and "Int128" in kind):
            unknown[name] = kind
    blanks = [pl.lit(None, pl.Binary).alias(name) for name in unknown]
    table = frame.with_columns(blanks).to_arrow()
    for name, kind in unknown.items():
        field = table.field(name).with_metadata({_EXTENSION_KEY: kind})
        table = table.set_column(table.schema.get_field_index(name), field, table[name])
    return table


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
