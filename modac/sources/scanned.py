"""Queries that hand out rows in batches: Arrow datasets, DuckDB relations, Polars lazy frames."""

import contextlib
import posixpath
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds

from modac.design.arrow import arrow_frame, in_tables
from modac.sources.base import Execution
from modac.sources.bundles import Piece
from modac.sources.chunked import Chunked
from modac.sources.files.columnar import open_parquet, row_group
from modac.sources.frames import column_names
from modac.sources.spool import Spool, Spooled
from modac.sources.streamed import block_rows, frame_rows


def _frugally(columns: int) -> dict[str, Any]:
    """Arrow would read far ahead."""
    ahead = {"batch_readahead": 0, "fragment_readahead": 0}
    return {"batch_size": frame_rows(columns), "use_threads": False, **ahead}


class Query(Chunked):
    """A query is run once, into a spool, since another run may give other rows or another order."""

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
            spool, self._pieces, height = Spool(), [], block_rows(len(names))
            for number, table in enumerate(in_tables(self._batches(names), height)):
                frames = Spooled(spool)
                frames.append(arrow_frame(table.combine_chunks()))
                self._pieces.append(Piece(number, frames))
            self._loaded = set(names)
        return self._pieces

    def _batches(self, names: list[str]) -> Iterable[pa.RecordBatch]:
        if self._is_arrow:
            return self._query.to_batches(columns=names, **_frugally(len(names)))
        if self._is_polars:
            frames = self._query.select(names).collect_batches(chunk_size=frame_rows(len(names)))
            return (batch for frame in frames for batch in frame.to_arrow().to_batches())
        chosen = self._query.select(", ".join('"' + n.replace('"', '""') + '"' for n in names))
        reader = (
            getattr(type(chosen), "to_arrow_reader", None) or type(chosen).fetch_arrow_reader
        )(chosen)
        # DuckDB's ENUM declares an order, which Arrow is not told.
        fields = [
            one.with_type(pa.dictionary(one.type.index_type, one.type.value_type, True))
            if pa.types.is_dictionary(one.type)
            else one
            for one in reader.schema
        ]
        return (batch.cast(pa.schema(fields)) for batch in reader)

    def collected(self) -> pd.DataFrame | None:
        """A lazy frame has fitted values and residuals, as any other table has."""
        if not self._is_polars:
            return None
        pieces = self.pieces(self._needed, self._execution)
        return pd.concat([frame for piece in pieces for frame in piece.frames], ignore_index=True)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_loaded": set(), "_pieces": []}


@dataclass(frozen=True)
class _Fragments:
    fragments: Sequence[Any]
    schema: pa.Schema
    columns: list[str]

    def __iter__(self) -> Iterator[pd.DataFrame]:
        for fragment in self.fragments:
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
            parquet = open_parquet(stream)
            for group in fragment.row_groups:
                for table in row_group(parquet, group.id, own, height):
                    columns = [
                        table[f.name]
                        if f.name in own
                        else pa.repeat(keys[f.name], len(table)).cast(f.type)
                        for f in wanted
                    ]
                    yield pa.table(columns, pa.schema(wanted, self.schema.metadata))


class DatasetFiles(Chunked):
    """An Arrow dataset of files. Each is a partition, or each folder of a partitioned one."""

    same_types = named = True

    def __init__(self, dataset: Any) -> None:
        self._schema, self.columns = dataset.schema, list(dataset.schema.names)
        self._groups: dict[str, list[Any]] = {}
        root = posixpath.commonpath([posixpath.dirname(path) for path in dataset.files])
        for fragment in dataset.get_fragments():
            name = fragment.path.removeprefix(root).lstrip("/")
            keyed = ds.get_partition_keys(fragment.partition_expression)
            self._groups.setdefault(posixpath.dirname(name) if keyed else name, []).append(fragment)

    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> list[Piece]:
        names = list(map(str, columns))
        return [Piece(k, _Fragments(each, self._schema, names)) for k, each in self._groups.items()]


def open_query(data: Any) -> Chunked:
    if isinstance(data, ds.FileSystemDataset) and data.files:
        with contextlib.suppress(ValueError):  # a filtered dataset does not show its fragments
            return DatasetFiles(data)
    return Query(data)
