"""One reader for each kind of file. Each gives runs of frames that can be read many times."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from modac.design.arrow import arrow_frame, in_tables
from modac.design.scope import no_column
from modac.sources.base import check_stop
from modac.sources.files.cells import CellKinds, Typist
from modac.sources.files.delimited import Delimited
from modac.sources.files.finding import DataFile
from modac.sources.files.header import positions, tidy
from modac.sources.files.json_lines import JsonLines
from modac.sources.files.request import Request
from modac.sources.files.requested import as_requested
from modac.sources.files.sheets import Sheet
from modac.sources.files.totals import LastRow, describe_totals
from modac.sources.spool import Spool, Spooled

# A stretch of a file that can be read by itself: its number of rows, and its frames.
Stretch = tuple[int, Iterable[pd.DataFrame]]


class Reader:
    columns: list[str]

    def __init__(self, file: DataFile, request: Request) -> None:
        self.file, self.request = file, request

    def own(self, columns: Sequence[str]) -> list[str]:
        """Those of `columns` that are in the file itself, not in its folders' names."""
        present = set(self.columns)
        for name in columns:
            if name not in present and name not in self.file.hive:
                raise no_column(name, [column for column in self.columns if column])
        return [name for name in columns if name in present]

    def load(
        self, columns: Sequence[str], spool: Spool, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        """Get ready to give these columns, in frames of about so many rows."""
        raise NotImplementedError

    def stretches(self) -> list[Stretch]:
        raise NotImplementedError

    def finished(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with the user's types and missing values, unless parsing has applied them."""
        return as_requested(frame, self.request)


@dataclass(frozen=True)
class _Lazy:
    """Frames that are read from the file anew each time, numbered from `first_row`."""

    file: DataFile
    tables: Callable[[], Iterator[Any]]
    names: list[str]
    first_row: int

    def __iter__(self) -> Iterator[pd.DataFrame]:
        with self.file.reading():
            yield from numbered((arrow_frame(t, self.names) for t in self.tables()), self.first_row)


class Columnar(Reader):
    """Parquet and Feather, which are quick enough to read in every round."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        if file.format == "parquet":
            with pq.ParquetFile(file.path) as parquet:
                self.schema, about = parquet.schema_arrow, parquet.metadata
                self._sizes = [about.row_group(i).num_rows for i in range(about.num_row_groups)]
        else:
            with pa.OSFile(str(file.path)) as stream:
                self.schema = pa.ipc.open_file(stream).schema
        self._stored = self.schema.names
        self.columns = [tidy(name) for name in self._stored]

    def load(
        self, columns: Sequence[str], spool: Spool, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        where = positions(self.columns, self.own(columns) or self.columns[:1])
        self._where = dict(sorted(where.items(), key=lambda item: item[1]))
        self._rows = rows
        if self.file.format == "feather":
            self._sizes = [len(batch) for batch in self._batches(None, [0])]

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
        with pq.ParquetFile(self.file.path, buffer_size=2**18, pre_buffer=False) as parquet:
            yield from parquet.iter_batches(self._rows, [part], names, use_threads=False)

    def stretches(self) -> list[Stretch]:
        starts = itertools.accumulate(self._sizes, initial=1)
        return [
            (
                size,
                _Lazy(self.file, functools.partial(self._tables, part), list(self._where), start),
            )
            for part, (size, start) in enumerate(zip(self._sizes, starts, strict=False))
        ]


class Parsed(Reader):
    """A format that is slow to parse, and so is parsed once, into a spool."""

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def load(
        self, columns: Sequence[str], spool: Spool, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        self._stretches: list[Stretch] = []
        own = self.own(columns) or [next(filter(None, self.columns))]
        for frame in self._frames(own, rows, as_text):
            check_stop()
            stored = Spooled(spool)
            stored.append(frame)
            self._stretches.append((len(frame), stored))

    def stretches(self) -> list[Stretch]:
        return self._stretches


class TextReader(Parsed):
    """Delimited text, JSON Lines and spreadsheets. `evidence` says what each column held.

    `totals` describes a row that looks like one of totals.
    """

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        kinds: dict[str, Any] = {"sheet": Sheet, "json": JsonLines, "text": Delimited}
        self.table = kinds[file.format](file.path, request)
        self.columns = self.table.columns

    def finished(self, frame: pd.DataFrame) -> pd.DataFrame:
        return frame

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        typist, row = Typist(self.request, self.table.delimiter, as_text, self.table.mark), 1
        sums = LastRow()
        self.evidence = dict.fromkeys(columns, CellKinds())
        self.accented: set[str] = {name for name in columns if not name.isascii()}
        for cells in self.table.cells(columns):
            frame, evidence = typist.block(cells, row)
            row += len(frame)
            for name, seen in evidence.items():
                self.evidence[name] += seen
                if self.table.guessed and not pc.all(pc.string_is_ascii(cells[name])).as_py():
                    self.accented.add(name)
            sums.see(frame)
            yield frame
        self.totals = describe_totals(self.table.marked, row - 1, sums)


class ArrowStream(Parsed):
    """Arrow's streaming format, which has no index of its batches."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        with pa.OSFile(str(file.path)) as stream:
            self.columns = [tidy(name) for name in pa.ipc.open_stream(stream).schema.names]

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        where = list(positions(self.columns, columns).values())
        with pa.OSFile(str(self.file.path)) as stream:
            batches = (batch.select(where) for batch in pa.ipc.open_stream(stream))
            yield from numbered(arrow_frame(table, columns) for table in in_tables(batches, rows))


def numbered(frames: Iterable[pd.DataFrame], row: int = 1) -> Iterator[pd.DataFrame]:
    """The frames, indexed by their rows' numbers in the file."""
    for frame in frames:
        frame.index = pd.RangeIndex(row, row + len(frame))
        row += len(frame)
        yield frame
