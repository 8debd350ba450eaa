"""Queries that hand out rows in batches: Arrow datasets, DuckDB relations, Polars lazy frames."""

import collections
import contextlib
import posixpath
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from modac.design.columns.arrow import arrow_frame, in_tables, polars_table, unknown_type
from modac.errors import DataError, ModacError
from modac.sources.blocks.reading import Piece
from modac.sources.blocks.sizes import block_rows, frame_rows
from modac.sources.blocks.store import Store, StoredList
from modac.sources.execution import Execution
from modac.sources.files.columnar import (
    check_logical_types,
    exceeds_nanoseconds,
    int96_columns,
    open_parquet,
)
from modac.sources.files.row_groups import row_group
from modac.sources.memory.frames import column_names
from modac.sources.streams.chunked import Chunked

# DuckDB would hand these over as bytes, or without their sign or their zone.
_WIDE_INTEGER = "{}::VARCHAR::DECIMAL(38, 0)"
_DUCKDB_CASTS = dict.fromkeys(("BIGNUM", "VARINT", "UHUGEINT"), _WIDE_INTEGER)
_DUCKDB_CASTS |= dict.fromkeys(("BIT", "TIME WITH TIME ZONE"), "{}::VARCHAR")


def _frugally(columns: int) -> dict[str, Any]:
    """Arrow would read far ahead."""
    ahead = {"batch_readahead": 0, "fragment_readahead": 0}
    return {"batch_size": frame_rows(columns), "use_threads": False, **ahead}


class Query(Chunked):
    """A query is run once, into a store, since another run may give other rows or another order."""

    same_types, chosen_by = True, "modac"

    def __init__(self, query: Any) -> None:
        self._query, self._is_arrow = query, isinstance(query, ds.Dataset)
        self._is_polars = hasattr(query, "collect_schema")
        has_schema = self._is_arrow or self._is_polars
        self.columns = column_names(query) if has_schema else list(query.columns)
        self._loaded: set[Hashable] = set()
        self._pieces: list[Piece] = []

    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> list[Piece]:
        if not self._loaded.issuperset(columns):
            names = [str(name) for name in dict.fromkeys([*self._needed, *columns])]
            store, self._pieces, height = Store(), [], block_rows(len(names))
            for number, table in enumerate(in_tables(self._batches(names), height)):
                frames = StoredList(store)
                frames.append(arrow_frame(table.combine_chunks()))
                self._pieces.append(Piece(number, frames))
            self._loaded = set(names)
        return self._pieces

    def _batches(self, names: list[str]) -> Iterable[pa.RecordBatch]:
        if self._is_arrow:
            return _dataset_batches(self._query, names)
        if self._is_polars:
            frames = self._query.select(names).collect_batches(chunk_size=frame_rows(len(names)))
            return (batch for frame in frames for batch in _polars_batches(frame))
        return self._duckdb_batches(names)

    def _duckdb_batches(self, names: list[str]) -> Iterator[pa.RecordBatch]:
        types = dict(zip(self._query.columns, map(str, self._query.types), strict=True))
        quoted = {name: '"' + name.replace('"', '""') + '"' for name in names}
        cast = {name: _DUCKDB_CASTS.get(types[name], "{}").format(quoted[name]) for name in names}
        chosen = self._query.select(", ".join(f"{cast[n]} AS {quoted[n]}" for n in names))
        try:
            yield from _duckdb_rows(chosen)
        except Exception as error:  # DuckDB's own, or Arrow's once the rows flow
            wide = [name for name in names if _DUCKDB_CASTS.get(types[name]) == _WIDE_INTEGER]
            if wide and "DECIMAL(38,0)" in str(error):
                raise unknown_type(wide[0], f"{types[wide[0]]} of over 38 digits") from None
            raise

    def collected(self) -> pd.DataFrame | None:
        """A lazy frame has fitted values and residuals, as any other table has."""
        if not self._is_polars:
            return None
        pieces = self.pieces(self._needed, self._execution)
        return pd.concat([frame for piece in pieces for frame in piece.frames], ignore_index=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": set(), "_pieces": []}


def _dataset_batches(dataset: Any, names: list[str]) -> Iterator[pa.RecordBatch]:
    _check_parquet(dataset, names)
    try:
        yield from dataset.to_batches(columns=names, **_frugally(len(names)))
    except (OSError, pa.ArrowInvalid) as error:
        # The scan does not say which file failed, so each is read by itself.
        for path in getattr(dataset, "files", ()):
            with _naming(path):
                fragment = dataset.format.make_fragment(path, dataset.filesystem)
                own = [name for name in names if name in fragment.physical_schema.names]
                collections.deque(fragment.to_batches(columns=own), maxlen=0)
        raise DataError(f"The dataset cannot be read: {error}") from error


def _polars_batches(frame: Any) -> list[pa.RecordBatch]:
    """A column that cannot be read is refused at once, since other batches may have it whole."""
    table = polars_table(frame)
    arrow_frame(table.slice(0, 0))
    return table.to_batches()


def _duckdb_rows(relation: Any) -> Iterator[pa.RecordBatch]:
    kind = type(relation)
    reader = (getattr(kind, "to_arrow_reader", None) or kind.fetch_arrow_reader)(relation)
    # DuckDB's ENUM declares an order, which Arrow is not told.
    fields = [
        one.with_type(pa.dictionary(one.type.index_type, one.type.value_type, True))
        if pa.types.is_dictionary(one.type)
        else one
        for one in reader.schema
    ]
    return (batch.cast(pa.schema(fields)) for batch in reader)


@contextlib.contextmanager
def _naming(path: str) -> Iterator[None]:
    """Arrow's errors do not say in which file of a dataset they arose."""
    try:
        yield
    except InterruptedError:
        raise
    except ModacError as error:
        raise DataError(f"{path}: {error}") from None
    except (OSError, pa.ArrowException) as error:
        if isinstance(error, MemoryError):
            raise
        cause = " ".join(str(error).split()).rstrip(".")[:300]
        raise DataError(
            f"{path}: it is truncated, has changed or cannot be read ({cause}). Restore it, or "
            "open the dataset again."
        ) from error


def _check_parquet(dataset: Any, names: Sequence[str]) -> None:
    """Refuse the columns of a Parquet dataset that Arrow would misread."""
    if not isinstance(getattr(dataset, "format", None), ds.ParquetFileFormat):
        return
    fields = [dataset.schema.field(name) for name in names]
    opaque = [field.name for field in fields if pa.types.is_fixed_size_binary(field.type)]
    times = [field.name for field in fields if pa.types.is_timestamp(field.type)]
    if dataset.format.read_options.coerce_int96_timestamp_unit != "ns":
        times = []
    for path in dataset.files if opaque or times else ():
        with _naming(path), dataset.filesystem.open_input_file(path) as stream:
            parquet = open_parquet(stream)
            check_logical_types(parquet, opaque)
            for name in int96_columns(parquet, times):
                if exceeds_nanoseconds(parquet, name):
                    raise DataError(
                        f"the column {name!r} has a time outside the years 1677 to 2262, which "
                        "this dataset would misread. Pass the files' path, or open them with "
                        "format=ParquetFileFormat(coerce_int96_timestamp_unit='us')."
                    )


def _constant(value: Any, kind: pa.DataType, rows: int) -> pa.Array:
    """A partition's key as a column."""
    if pa.types.is_dictionary(kind):
        return _constant(value, kind.value_type, rows).dictionary_encode().cast(kind)
    return pa.repeat(value, rows).cast(kind)


@dataclass(frozen=True)
class _Fragments:
    fragments: Sequence[Any]
    schema: pa.Schema
    columns: list[str]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for fragment in self.fragments:
            with _naming(fragment.path):
                yield from map(arrow_frame, self._batches(fragment))

    def _batches(self, fragment: Any) -> Iterator[Any]:
        """Arrow's scanner holds a row group whole, so plain Parquet columns are read directly."""
        wanted, height = [self.schema.field(n) for n in self.columns], frame_rows(len(self.columns))
        keys, stored = (
            ds.get_partition_keys(fragment.partition_expression),
            fragment.physical_schema,
        )
        own = [field.name for field in wanted if field.name not in keys]
        is_plain = all(field in stored for field in wanted if field.name in own)
        if not (own and is_plain and isinstance(fragment, ds.ParquetFileFragment)):
            yield from fragment.to_batches(self.schema, self.columns, **_frugally(len(wanted)))
            return
        with fragment.open() as stream:
            unit = fragment.format.read_options.coerce_int96_timestamp_unit
            parquet = open_parquet(stream, int96_unit=unit)
            for group in fragment.row_groups:
                for table in row_group(parquet, group.id, own, height):
                    columns = [
                        table[f.name]
                        if f.name in own
                        else _constant(keys[f.name], f.type, len(table))
                        for f in wanted
                    ]
                    yield pa.table(columns, pa.schema(wanted, self.schema.metadata))


class DatasetFiles(Chunked):
    """An Arrow dataset of files. Each is a partition, or each folder of a partitioned one."""

    same_types = named = is_fixed = True

    def __init__(self, dataset: Any) -> None:
        self._dataset, self.columns = dataset, list(dataset.schema.names)
        self._checked: set[str] = set()
        self._stamps = self._sizes_and_times()
        self._groups: dict[str, list[Any]] = {}
        root = posixpath.commonpath([posixpath.dirname(path) for path in dataset.files])
        for fragment in dataset.get_fragments():
            name = fragment.path.removeprefix(root).lstrip("/")
            keyed = ds.get_partition_keys(fragment.partition_expression)
            self._groups.setdefault(posixpath.dirname(name) if keyed else name, []).append(fragment)

    def _sizes_and_times(self) -> dict[str, Any]:
        found = self._dataset.filesystem.get_file_info(self._dataset.files)
        return {file.path: (file.size, file.mtime_ns) for file in found}

    def check_unchanged(self) -> None:
        for path, stamp in self._sizes_and_times().items():
            if stamp != self._stamps[path]:
                raise DataError(
                    f"{path}: it has changed since the model was built. Open the dataset and "
                    "build the model again."
                )

    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> list[Piece]:
        names = list(map(str, columns))
        _check_parquet(self._dataset, [name for name in names if name not in self._checked])
        self._checked.update(names)
        schema = self._dataset.schema
        return [Piece(k, _Fragments(each, schema, names)) for k, each in self._groups.items()]


def open_query(data: Any) -> Chunked:
    if isinstance(data, ds.FileSystemDataset) and data.files:
        with contextlib.suppress(ValueError):  # a filtered dataset does not show its fragments
            return DatasetFiles(data)
    return Query(data)
