"""Parquet and Feather, which are quick enough to read in every round."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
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


@dataclass(frozen=True)
class _Lazy:
    """Frames that are read from the file anew each time, numbered from `first_row`."""

    reader: "Columnar"
    tables: Callable[[], Iterator[Any]]
    first_row: int

    def __iter__(self) -> Iterator[pd.DataFrame]:
        with self.reader.file.reading():
            yield from numbered(map(self.reader.frame, self.tables()), self.first_row)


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
    def _parquet(self, **options: Any) -> Iterator[Any]:
        path, remote = self.file.path, self.file.remote
        with remote.open() if remote else pa.OSFile(str(path)) as stream:
            # Without a buffer, a row group would be read whole, however large.
            size = 2**22 if remote else 2**16
            yield pq.ParquetFile(stream, buffer_size=size, pre_buffer=False, **options)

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

    def _tables(self, part: int) -> Iterator[Any]:
        if self.file.format == "feather":
            yield from self._batches(part, list(self._where.values()))
            return
        names = [self._stored[index] for index in self._where.values()]
        with self._parquet(read_dictionary=self._coded) as parquet:
            yield from parquet.iter_batches(self._rows, [part], names, use_threads=False)

    def whole(self) -> pa.Table:
        """All rows of a small Parquet file, with its text as it is stored."""
        with self.file.reading(), self._parquet() as parquet:
            return parquet.read([self._stored[i] for i in self._where.values()], use_threads=False)

    def frame(self, table: Any) -> pd.DataFrame:
        return arrow_frame(table, list(self._where), self._coded)

    def stretches(self) -> list[Stretch]:
        starts = itertools.accumulate(self.sizes, initial=1)
        return [
            (size, _Lazy(self, functools.partial(self._tables, part), start))
            for part, (size, start) in enumerate(zip(self.sizes, starts, strict=False))
        ]
