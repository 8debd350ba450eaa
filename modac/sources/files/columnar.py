"""Parquet and Feather, which are read where they lie, column by column."""

import contextlib
import functools
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from modac.design.columns.arrow import arrow_frame, unknown_type
from modac.sources.blocks.store import Store
from modac.sources.files.finding.paths import DataFile
from modac.sources.files.header import positions, tidy
from modac.sources.files.options import Request
from modac.sources.files.readers import Reader, Stretch, numbered
from modac.sources.files.row_groups import row_group

_TEXT = (pa.string(), pa.large_string())


def open_parquet(
    stream: Any,
    buffer_size: int = 2**16,
    coded: Sequence[str] = (),
    int96_unit: str = "us",
) -> Any:
    """Without a buffer, a column would be read whole, however large.

    Text columns in `coded` are read as dictionaries.
    """
    return pq.ParquetFile(
        stream,
        read_dictionary=coded,
        buffer_size=buffer_size,
        pre_buffer=False,
        coerce_int96_timestamp_unit=int96_unit,
    )


def _is_delta_encoded(parquet: Any, part: int, names: Collection[str]) -> bool:
    """Whether a row group has one of these columns in an encoding that gives no dictionary."""
    group = parquet.metadata.row_group(part)
    chunks = (group.column(j) for j in range(group.num_columns if names else 0))
    used = (chunk for chunk in chunks if chunk.path_in_schema in names)
    return any(encoding.startswith("DELTA") for chunk in used for encoding in chunk.encodings)


def int96_columns(parquet: Any, names: Collection[str]) -> list[str]:
    """Those of the columns that are in the old layout of timestamps, which Spark still writes."""
    return [c.path for c in parquet.schema if c.physical_type == "INT96" and c.path in names]


def exceeds_nanoseconds(parquet: Any, name: str) -> bool:
    """Whether a column that is read in microseconds has a time outside the years 1677 to 2262.

    Arrow would read such a time in nanoseconds as another one, without a word.
    """
    for batch in parquet.iter_batches(columns=[name], use_threads=False):
        ends = pc.min_max(batch.column(0).cast(pa.int64())).as_py().values()
        if any(abs(end or 0) >= 2**63 // 1000 for end in ends):
            return True
    return False


def check_logical_types(parquet: Any, names: Collection[str]) -> None:
    """Arrow hands over Parquet's intervals as plain bytes, which would pass for labels."""
    for column in parquet.schema:
        if column.converted_type == "INTERVAL" and column.path in names:
            raise unknown_type(column.path, "Parquet's INTERVAL")


@dataclass(frozen=True)
class _Lazy:
    """Frames that are read from the file anew each time, numbered from `first_row`.

    With `head`, about so many first rows are enough.
    """

    reader: "Columnar"
    part: int
    first_row: int
    names: list[str]
    head: int | None = None

    def __iter__(self) -> Iterator[pd.DataFrame]:
        with self.reader.file.reading():
            tables = self.reader.tables(self.part, self.names, self.head)
            frames = map(functools.partial(self.reader.frame, names=self.names), tables)
            yield from numbered(frames, self.first_row)


class Columnar(Reader):
    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        self.int96_unit = "ns"
        if file.format == "parquet":
            with self._parquet() as parquet:
                self.schema, about = parquet.schema_arrow, parquet.metadata
                self.sizes = [about.row_group(i).num_rows for i in range(about.num_row_groups)]
        else:
            with pa.OSFile(str(file.path)) as stream:
                self.schema = pa.ipc.open_file(stream).schema
        self._stored = self.schema.names
        self.columns = [tidy(name) for name in self._stored]

    @contextlib.contextmanager
    def _parquet(self, coded: Sequence[str] = (), int96_unit: str | None = None) -> Iterator[Any]:
        path, remote = self.file.path, self.file.remote
        if remote and remote.is_copied:
            remote = None
        with remote.open() if remote else pa.OSFile(str(path)) as stream:
            buffer_size = 2**22 if remote else 2**16
            yield open_parquet(stream, buffer_size, coded, int96_unit or self.int96_unit)

    def load(
        self, columns: Sequence[str], store: Store, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        where = positions(self.columns, self.own(columns) or self.columns[:1])
        self._where = dict(sorted(where.items(), key=lambda item: item[1]))
        self._rows, self._coded = rows, list[str]()
        if self.file.format == "feather":
            self.sizes = [len(batch) for batch in self._batches(None, [min(where.values())])]
            return
        fields = [self.schema.field(index) for index in where.values()]
        if not (self.request.types or self.request.na_values):
            self._coded = [field.name for field in fields if field.type in _TEXT]
        if opaque := [field.name for field in fields if pa.types.is_fixed_size_binary(field.type)]:
            with self._parquet() as parquet:
                check_logical_types(parquet, opaque)

    def has_distant_times(self) -> bool:
        """Whether a loaded column of INT96 timestamps cannot be read in nanoseconds."""
        fields = (self.schema.field(index) for index in self._where.values())
        times = [field.name for field in fields if pa.types.is_timestamp(field.type)]
        if not times or self.file.format != "parquet":
            return False
        with self.file.reading(), self._parquet(int96_unit="us") as parquet:
            return any(exceeds_nanoseconds(parquet, name) for name in int96_columns(parquet, times))

    def _batches(self, part: int | None, fields: list[int]) -> Iterator[Any]:
        with pa.OSFile(str(self.file.path)) as stream:
            reader = pa.ipc.open_file(stream, options=pa.ipc.IpcReadOptions(included_fields=fields))
            for index in range(reader.num_record_batches) if part is None else [part]:
                yield reader.get_batch(index)

    def tables(self, part: int, names: list[str], head: int | None) -> Iterator[Any]:
        if self.file.format == "feather":
            yield from self._batches(part, [self._where[name] for name in names])
            return
        stored = [self._stored[self._where[name]] for name in names]
        rows, is_head = head or self._rows, bool(head)
        with self._parquet(self._coded) as parquet:
            if not _is_delta_encoded(parquet, part, self._coded):
                yield from row_group(parquet, part, stored, rows, is_head)
                return
        with self._parquet() as parquet:
            yield from row_group(parquet, part, stored, rows, is_head)

    def whole(self) -> pa.Table:
        """All rows of a small Parquet file, with its text as it is stored."""
        with self.file.reading(), self._parquet() as parquet:
            stored = [self._stored[i] for i in self._where.values()]
            return parquet.read(stored, use_threads=False).select(stored)

    def frame(self, table: Any, names: list[str] | None = None) -> pd.DataFrame:
        return arrow_frame(table, names or list(self._where), self._coded)

    def narrowed(self, frames: Any, columns: Collection[Hashable], head: int | None) -> Any:
        names = [name for name in self._where if name in columns] or list(self._where)[:1]
        return replace(frames, names=names, head=head) if isinstance(frames, _Lazy) else frames

    def stretches(self) -> list[Stretch]:
        starts = itertools.accumulate(self.sizes, initial=1)
        return [
            (size, _Lazy(self, part, start, list(self._where)))
            for part, (size, start) in enumerate(zip(self.sizes, starts, strict=False))
        ]


def settle_timestamps(readers: Sequence[Columnar]) -> None:
    """Read INT96 in nanoseconds as pandas does, unless some file has a date such as 9999-12-31."""
    unit = "us" if any(reader.has_distant_times() for reader in readers) else "ns"
    for reader in readers:
        reader.int96_unit = unit
