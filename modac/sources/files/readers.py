"""One reader for each kind of file. Each gives runs of frames that can be read many times."""

from collections.abc import Collection, Hashable, Iterable, Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from modac.design.columns.arrow import arrow_frame, in_tables
from modac.design.formula.scope import no_column
from modac.sources.blocks.store import Store, StoredList
from modac.sources.execution import check_stop
from modac.sources.files.apply_options import as_requested
from modac.sources.files.finding.paths import DataFile
from modac.sources.files.header import positions, tidy
from modac.sources.files.options import Request
from modac.sources.files.text.cells import CellKinds, Typist
from modac.sources.files.text.delimited import Delimited
from modac.sources.files.text.json_lines import JsonLines
from modac.sources.files.text.sheets import Sheet
from modac.sources.files.text.totals import LastRow, describe_totals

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
        self, columns: Sequence[str], store: Store, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        """Get ready to give these columns, in frames of about so many rows."""
        raise NotImplementedError

    def stretches(self) -> list[Stretch]:
        raise NotImplementedError

    def narrowed(self, frames: Any, columns: Collection[Hashable], head: int | None) -> Any:
        """A stretch's frames for one who needs only these columns, or only so many first rows."""
        return frames

    @property
    def size(self) -> int:
        return sum(size for size, _ in self.stretches())

    def finished(self, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with the user's types and missing values, unless parsing has applied them."""
        return as_requested(frame, self.request)


class Parsed(Reader):
    """A format that is slow to parse, and so is parsed once, into a store."""

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def load(
        self, columns: Sequence[str], store: Store, rows: int, as_text: frozenset[str] = frozenset()
    ) -> None:
        self._stretches: list[Stretch] = []
        own = self.own(columns) or [next(filter(None, self.columns))]
        for frame in self._frames(own, rows, as_text):
            check_stop()
            stored = StoredList(store)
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

    def stores_text(self, name: str) -> bool:
        """Whether the format itself says that all the column's cells are text."""
        return self.table.is_typed and name not in self.table.not_text

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        table, row, sums = self.table, 1, LastRow()
        typist = Typist(self.request, table.delimiter, as_text, table.mark, table.is_typed)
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


class FirstFeather(Parsed):
    """Version 1 of Feather, as R's feather package writes it. It can only be read whole."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        self.columns = [tidy(name) for name in self._table().schema.names]

    def _table(self) -> pa.Table:
        from pyarrow import feather

        return feather.read_table(self.file.path)

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        table = self._table().select(list(positions(self.columns, columns).values()))
        # Its only dictionaries are R's factors and pandas' Categoricals, which this key declares.
        batches = table.replace_schema_metadata({"r": ""}).to_batches()
        return numbered(arrow_frame(part, columns) for part in in_tables(batches, rows))


def numbered(frames: Iterable[pd.DataFrame], row: int = 1) -> Iterator[pd.DataFrame]:
    """The frames, indexed by their rows' numbers in the file."""
    for frame in frames:
        frame.index = pd.RangeIndex(row, row + len(frame))
        row += len(frame)
        yield frame
        del frame  # or it would be held while the next one is read
