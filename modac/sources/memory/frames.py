"""Data frames in memory, one or several."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from modac.design.columns.arrow import arrow_frame, polars_table
from modac.design.columns.labels import GroupLabels
from modac.design.design import require_columns
from modac.design.encoding.encoder import Encoded, Encoder
from modac.design.encoding.matrix import in_turn
from modac.design.learning.learn import Findings, Scannable, Scanner, within
from modac.errors import DataError, listing
from modac.glm import Rows
from modac.numerics.arrays import Array, spread_places
from modac.sources.base import Source
from modac.sources.blocks.block import few_distinct
from modac.sources.execution import Execution, add_up, in_threads, total_of
from modac.sources.memory.source import MemorySource, Split
from modac.sources.partitions import per_row

# From so many rows on, it pays to work on a frame's columns side by side.
_LONG = 200_000


class Pieces(Scannable, Protocol):
    """Data with named columns, before a design turns them into rows."""

    @property
    def columns(self) -> Sequence[Hashable]: ...

    @property
    def origin(self) -> str | None:
        """The path, if the data are one file."""

    @property
    def is_local(self) -> bool:
        """Whether this process reads the rows. An engine's workers do otherwise."""

    @property
    def has_index(self) -> bool:
        """Whether the rows have labels of their own, as only those of the user's frames do."""

    def labelled_frames(
        self, columns: Sequence[Hashable], execution: Execution
    ) -> Iterable[tuple[Hashable, pd.DataFrame]]:
        """The frames of local data, with at least these columns, each beside its piece's label."""

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        """Learn which columns the model needs, before any is read."""

    def bind(self, encoder: Encoder, partitions: Any) -> Source:
        """The partitions of rows that the encoder makes."""


def is_table(data: Any) -> bool:
    """Whether `data` is a pandas, Arrow or Polars table in memory."""
    library = type(data).__module__.partition(".")[0]
    kinds = ("Table", "RecordBatch", "DataFrame", "LazyFrame")
    return isinstance(data, pd.DataFrame) or (
        library in ("pyarrow", "polars") and type(data).__name__ in kinds
    )


def column_names(table: Any) -> list[Hashable]:
    if isinstance(table, pd.DataFrame):
        return list(table.columns)
    return list(table.collect_schema() if hasattr(table, "collect_schema") else table.schema.names)


def as_frame(table: Any, columns: Sequence[Hashable] | None = None) -> pd.DataFrame:
    """A table as pandas. Of another library's table, only `columns` are converted."""
    if isinstance(table, pd.DataFrame):
        return table
    if not is_table(table):
        raise DataError(
            f"A piece must be a DataFrame or an Arrow table, not {type(table).__name__}."
        )
    if columns is not None:
        present = set(column_names(table))
        table = table.select([name for name in columns if name in present])
    table = table.collect() if hasattr(table, "collect") else table
    table = polars_table(table) if hasattr(table, "to_arrow") else table
    return arrow_frame(table, all_used=columns is not None)


def spread(frame: pd.DataFrame, rows: int) -> pd.DataFrame:
    """At most so many of the frame's rows, from all parts of it."""
    return frame if len(frame) <= rows else frame.take(spread_places(len(frame), rows))


def _pinned(table: Any) -> Any:
    """Fix the rows and their order: cluster labels are read later, and must still be theirs."""
    if isinstance(table, pd.DataFrame):
        return table.copy(deep=False)
    return table.collect() if hasattr(table, "collect") else table


class HeldFrames:
    """Labelled tables. A lone one has the label None, and no pieces of its own."""

    in_memory = repeatable = is_local = has_index = True
    same_categories = same_types = False
    origin = None

    def __init__(self, tables: Mapping[Hashable, Any], named: bool = False) -> None:
        self._tables = {label: _pinned(table) for label, table in tables.items()}
        self._named = named
        self._frames: dict[Hashable, pd.DataFrame] = {}
        self._execution = Execution()
        self.columns = list(dict.fromkeys(n for t in tables.values() for n in column_names(t)))

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._frames = {}
        for label, table in self._tables.items():
            with within(label):
                self._frames[label] = as_frame(table, columns)
        self._execution = replace(execution, progress=False)

    def take(self, stays: Sequence[Array]) -> None:
        """Keep only the rows that these masks mark, one mask for each piece."""
        for label, mask in zip(list(self._tables), stays, strict=True):
            table = self._tables[label]
            is_pandas = isinstance(table, pd.DataFrame)
            self._tables[label] = table[mask] if is_pandas else table.filter(mask)
            self._frames[label] = self._frames[label][mask]

    def attach(self, name: str, values: Any) -> str:
        """Add an array as a column, under a name that no formula uses."""
        whole = per_row(values, name, len(self.index), self._own_index).to_numpy()
        column, start = f"({name})", 0
        for label, frame in self._frames.items():
            frame = self._frames[label] = frame.copy(deep=False)
            frame[column] = whole[start : start + len(frame)]
            start += len(frame)
        return column

    @property
    def index(self) -> pd.Index:
        """The labels of all pieces' rows."""
        first, *rest = (frame.index for frame in self._frames.values())
        return first.append(rest) if rest else first

    @property
    def _own_index(self) -> pd.Index | None:
        return self.index if len(self._frames) == 1 else None

    def glance(self, scanner: Scanner) -> Findings:
        return scanner(*next(iter(self._frames.items())))

    def scan(self, scanner: Scanner) -> Findings:
        if len(self._frames) > 1 or len(self.index) < _LONG or len(scanner.codes) > 16:
            return total_of(
                in_threads(lambda item: scanner(*item), self._frames.items(), Execution())
            )
        (item,) = self._frames.items()
        parts = [replace(scanner, codes=(code,)) for code in scanner.codes]
        if len({call.key for part in parts for call in part.unlearned.values()}) < sum(
            len(part.unlearned) for part in parts
        ):
            return scanner(*item)  # a transform that two expressions share must be counted once
        return total_of(in_threads(lambda part: part(*item), parts, self._execution))

    @property
    def frames(self) -> list[pd.DataFrame]:
        """The pieces, with at least the model's columns."""
        return list(self._frames.values())

    def labelled_frames(
        self, columns: Sequence[Hashable], execution: Execution
    ) -> Iterable[tuple[Hashable, pd.DataFrame]]:
        return list(self._frames.items())

    def whole(self) -> pd.DataFrame:
        """All rows and all columns."""
        first, *rest = map(as_frame, self._tables.values())
        return pd.concat([first, *rest]) if rest else first.copy(deep=False)

    def _parts(self, name: Hashable) -> dict[Hashable, pd.Series]:
        """One column of each piece that has rows."""
        parts = {}
        for label, table in self._tables.items():
            with within(label):
                frame = as_frame(table, [name])
                if len(frame):
                    require_columns(frame, [name])
                    parts[label] = frame[name]
        return parts

    def column(self, name: Hashable) -> pd.Series:
        """One column of all the pieces."""
        return _stacked(list(self._parts(name).values()), name)

    def label_column(self, name: Hashable) -> pd.Series:
        """The same for labels, which keep their own types where the pieces' differ."""
        parts = self._parts(name)
        if len({str(part.dtype) for part in parts.values()}) > 1:
            add_up(GroupLabels.of(part, label).kinds for label, part in parts.items()).check(name)
            parts = {label: part.astype(object) for label, part in parts.items()}
        return _stacked(list(parts.values()), name)

    def bind(self, encoder: Encoder, partitions: Any) -> MemorySource:
        index, sizes = self.index, [len(frame) for frame in self._frames.values()]
        if isinstance(partitions, str):
            split = Split.of(self.label_column(partitions), len(index), None, encoder.missing)
        elif partitions is None and None not in self._frames:
            codes = np.repeat(np.arange(len(sizes)), sizes)
            split = Split(None, codes, list(self._frames), self._named)
        else:
            split = Split.of(partitions, len(index), self._own_index, encoder.missing)
        labelled, locate = split.labelled(len(index)), split.locator(index)
        starts = np.cumsum([0, *sizes])

        def in_parallel(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
            return list(in_threads(work, items, self._execution))

        def encode(position: int, label: Hashable, frame: pd.DataFrame) -> Encoded:
            among = labelled[starts[position] : starts[position + 1]]
            mapper = in_parallel if frame.size >= _LONG else in_turn
            try:
                with within(label):
                    return encoder.encode(frame, locate if label is None else None, among, mapper)
            except DataError as error:
                if label is None:
                    _blame_a_partition(error, split, frame, encoder)
                raise

        encoded = {item[0]: encode(k, *item) for k, item in enumerate(self._frames.items())}
        for name in encoder.absorbed:
            add_up(one.kinds[name].in_piece(label) for label, one in encoded.items()).check(name)
        rows = Rows.stack([one.rows for one in encoded.values()])
        keep = np.concatenate([one.keep for one in encoded.values()])
        given = [
            encoder.role_values(frame) for frame in self.frames if len(frame) and encoder.roles
        ]
        roles = {
            name: np.concatenate([[], *(one[name] for one in given)]) for name in encoder.roles
        }
        return MemorySource(rows, keep, split, index, roles, self, few_distinct(rows))


def _stacked(parts: list[pd.Series], name: Hashable) -> pd.Series:
    return pd.concat(parts, ignore_index=True) if parts else pd.Series([], name=name)


def _blame_a_partition(
    error: DataError, split: Split, frame: pd.DataFrame, encoder: Encoder
) -> None:
    """If an error in the whole frame names no partition, raise it for the first that has it."""
    if split.codes is not None and " of partition " not in str(error):
        for code, part in frame.groupby(split.codes):
            try:
                encoder.encode(part)
            except DataError:
                raise DataError(f"Partition {listing([split.labels[code]])}: {error}") from None
