"""Parquet and Feather, which are quick enough to read in every round."""

import contextlib
import itertools
from collections.abc import Collection, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from modac.design.arrow import arrow_frame
from modac.sources.files.finding import DataFile
from modac.sources.files.header import positions, tidy
from modac.sources.files.readers import Reader, Stretch, numbered
from modac.sources.files.request import Request
from modac.sources.spool import Spool

_TEXT = (pa.string(), pa.large_string())
_WHOLE_CELLS = 2**24


def open_parquet(stream: Any, buffer_size: int = 2**16, coded: Sequence[str] = ()) -> Any:
    """Without a buffer, a column would be read whole, however large."""
    return pq.ParquetFile(stream, read_dictionary=coded, buffer_size=buffer_size, pre_buffer=False)


def row_group(
    parquet: Any, part: int, names: list[str], rows: int, head: bool = False
) -> Iterator[Any]:
    """A row group's columns, so many rows at a time; with `head`, perhaps only the first."""
    size = parquet.metadata.row_group(part).num_rows
    if size <= rows or (size > _WHOLE_CELLS // len(names) and not head):
        yield from parquet.iter_batches(rows, [part], names, use_threads=False)
        return
    # A column that is being read holds 3 MB, so one after the other takes less memory and time.
    columns = (parquet.iter_batches(rows, [part], [name], use_threads=False) for name in names)
    tables = [pa.Table.from_batches(itertools.islice(c, 1 if head else None)) for c in columns]
    schema = pa.schema([one.field(0) for one in tables], tables[0].schema.metadata)
    rest = pa.Table.from_arrays([one.column(0) for one in tables], schema=schema)
    del tables
    while len(rest):
        yield rest.slice(0, rows)
        rest = rest.slice(min(rows, len(rest)))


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
            yield from numbered((self.reader.frame(t, self.names) for t in tables), self.first_row)


class Columnar(Reader):
    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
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
    def _parquet(self, coded: Sequence[str] = ()) -> Iterator[Any]:
        path, remote = self.file.path, self.file.remote
        with remote.open() if remote else pa.OSFile(str(path)) as stream:
            yield open_parquet(stream, 2**22 if remote else 2**16, coded)

    def load(
        self, columns: Sequence[str], spool: Spool, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        where = positions(self.columns, self.own(columns) or self.columns[:1])
        self._where = dict(sorted(where.items(), key=lambda item: item[1]))
        self._rows, self._coded = rows, list[str]()
        if self.file.format == "feather":
            self.sizes = [len(batch) for batch in self._batches(None, [0])]
        elif not (self.request.types or self.request.na_values):
            fields = (self.schema.field(index) for index in where.values())
            self._coded = [field.name for field in fields if field.type in _TEXT]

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
        with self._parquet(self._coded) as parquet:
            yield from row_group(parquet, part, stored, head or self._rows, bool(head))

    def whole(self) -> pa.Table:
        """All rows of a small Parquet file, with its text as it is stored."""
        with self.file.reading(), self._parquet() as parquet:
            return parquet.read([self._stored[i] for i in self._where.values()], use_threads=False)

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
