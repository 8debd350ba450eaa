"""One reader for each kind of file. Each gives runs of frames that can be read many times."""

import functools
import itertools
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from modac.design.arrow import arrow_frame
from modac.design.scope import no_column
from modac.errors import DataError
from modac.sources.base import check_stop
from modac.sources.files.cells import CellKinds, Typist
from modac.sources.files.delimited import Delimited
from modac.sources.files.finding import DataFile
from modac.sources.files.header import positions, tidy
from modac.sources.files.request import Request
from modac.sources.files.sheets import Sheet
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


@dataclass(frozen=True)
class _Lazy:
    """Frames that are read from the file anew each time, numbered from `first_row`."""

    file: DataFile
    tables: Callable[[], Iterator[Any]]
    names: list[str]
    first_row: int

    def __iter__(self) -> Iterator[pd.DataFrame]:
        row = self.first_row
        with self.file.reading():
            for table in self.tables():
                frame = arrow_frame(table, self.names)
                frame.index = pd.RangeIndex(row, row + len(table))
                row += len(table)
                yield frame


class Columnar(Reader):
    """Parquet and Feather, which are quick enough to read in every round."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        if file.format == "parquet":
            with pq.ParquetFile(file.path) as parquet:
                self._stored, about = parquet.schema_arrow.names, parquet.metadata
                self._sizes = [about.row_group(i).num_rows for i in range(about.num_row_groups)]
        else:
            with pa.OSFile(str(file.path)) as stream:
                self._stored = pa.ipc.open_file(stream).schema.names
        self.columns = [tidy(name) for name in self._stored]

    def load(
        self, columns: Sequence[str], spool: Spool, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        self._where = dict(
            sorted(positions(self.columns, self.own(columns)).items(), key=lambda item: item[1])
        )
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
    """Delimited text and spreadsheets. `evidence` says what each column held."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        self.table = (
            Sheet(file.path, request) if file.format == "sheet" else Delimited(file.path, request)
        )
        self.columns = self.table.columns

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        typist, row = Typist(self.request, self.table.delimiter, as_text), 1
        self.evidence = dict.fromkeys(columns, CellKinds())
        self.accented: set[str] = {name for name in columns if not name.isascii()}
        for cells in self.table.cells(columns):
            frame, evidence = typist.block(cells, row)
            row += len(frame)
            for name, seen in evidence.items():
                self.evidence[name] += seen
                if self.table.guessed and not pc.all(pc.string_is_ascii(cells[name])).as_py():
                    self.accented.add(name)
            yield frame


class Statistical(Parsed):
    """Stata and SAS. A Stata column with value labels is a factor, in the order of its codes."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        with self._open(1) as reader:
            if file.format == "stata":
                self.columns = list(reader.variable_labels())
            else:
                self.columns = [
                    str(name) for name in getattr(reader, "column_names", reader.columns)
                ]

    def _open(self, rows: int, **options: Any) -> Any:
        if self.file.format == "stata":
            return pd.read_stata(self.file.path, chunksize=rows, **options)
        transport = self.file.path.suffix.lower() == ".xpt"
        if transport and self.file.stamp[0] % 80:
            raise EOFError("its last record is incomplete")
        encoding = self.request.encoding or ("latin-1" if transport else "infer")
        return pd.read_sas(self.file.path, chunksize=rows, encoding=encoding)

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        options = {"columns": columns} if self.file.format == "stata" else {}
        self.labelled: dict[str, dict[Any, bool]] = {}
        row = 1
        with (
            self._open(max(rows * len(columns) // len(self.columns), 1000), **options) as reader,
            warnings.catch_warnings(),
        ):
            warnings.simplefilter("ignore", pd.errors.CategoricalConversionWarning)
            for frame in reader:
                frame = pd.DataFrame({name: self._column(name, frame[name]) for name in columns})
                frame.index = pd.RangeIndex(row, row + len(frame))
                row += len(frame)
                yield frame
            if self.file.format == "stata":
                self._check_labels(reader, columns)
            promised = getattr(reader, "row_count", getattr(reader, "_nobs", row - 1))
            if promised != row - 1:
                raise EOFError(f"it has {row - 1:,} of its {promised:,} rows")

    def _check_labels(self, reader: Any, columns: list[str]) -> None:
        """Value labels come last in the file, and without them a factor would pass for a number."""
        with self.file.path.open("rb") as file:
            tagged = file.read(11) == b"<stata_dta>"
            file.seek(max(self.file.stamp[0] - 64, 0))
            if tagged:
                if b"</stata_dta>" not in file.read():
                    raise EOFError("its end is missing")
                return
        tables = reader.value_labels()
        promised = dict(
            zip(getattr(reader, "_varlist", ()), getattr(reader, "_lbllist", ()), strict=False)
        )
        for name in columns:
            if promised.get(name) and not all(tables.get(promised[name], {0: ""}).values()):
                raise EOFError(f"the value labels of {name!r} are missing")

    def _column(self, name: str, column: pd.Series) -> pd.Series:
        if isinstance(column.dtype, pd.CategoricalDtype):
            used = set(column.dropna().unique())
            words = [level for level in column.cat.categories if isinstance(level, str)]
            if not all(isinstance(level, str) for level in used):
                if used.isdisjoint(words):
                    return column.astype(object).astype(float)
                if name not in self.request.labels:
                    raise DataError(
                        f"the column {name!r} holds numbers, but also the label "
                        f"{min(used.intersection(words))!r}. Recode that value as missing, or "
                        f"write C({name}) if it is a factor."
                    )
            known = self.labelled.setdefault(name, {})
            known.update(
                {level: known.get(level, False) or level in used for level in column.cat.categories}
            )
        elif column.dtype.kind not in "fiubMm":
            column = column.map(lambda cell: tidy(cell) or None if isinstance(cell, str) else cell)
        elif self.file.path.suffix.lower() == ".xpt" and column.dtype.kind == "f":
            # pandas reads this format's zero as 16 ** -65.
            column = column.mask(column.abs() < 1e-78, 0.0)
        return column


def reader_for(file: DataFile, request: Request) -> Reader:
    kinds = {"parquet": Columnar, "feather": Columnar, "stata": Statistical, "sas": Statistical}
    with file.reading():
        return kinds.get(file.format, TextReader)(file, request)
