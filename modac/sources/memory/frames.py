"""Data frames in memory, one or several."""

import functools
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np
import pandas as pd

from modac.design.columns.arrow import arrow_frame, polars_table
from modac.design.design import Design, require_columns
from modac.design.encoding.compact import by_cell
from modac.design.encoding.encoder import Encoder
from modac.design.encoding.matrix import dense_matrix, sparse_matrix
from modac.design.learning.learn import Findings, Scannable, Scanner, within
from modac.errors import DataError, OptionError, listing
from modac.glm.rows import spread_places
from modac.glm.sparse import join_rows
from modac.sources.base import Execution, Source, in_threads, total_of
from modac.sources.memory.source import MemorySource, Split
from modac.sources.partitions import per_row

# From so many rows on, it pays to scan a frame's columns side by side.
_LONG = 200_000


class Pieces(Scannable, Protocol):
    """Data with named columns, before a design turns them into rows."""

    @property
    def columns(self) -> Sequence[Hashable]: ...

    @property
    def origin(self) -> str | None:
        """The path, if the data are one file."""

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        """Learn which columns the model needs, before any is read."""

    def bind(self, recipe: Encoder, partitions: Any) -> Source:
        """The partitions of rows that the recipe makes."""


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


def refuse_arrays(arguments: Mapping[str, Any]) -> None:
    """Data that are not in memory have no row order for an array to follow."""
    for name, value in arguments.items():
        if np.ndim(value):
            raise OptionError(f"For data that are not in memory, {name} must be a column's name.")


def _pinned(table: Any) -> Any:
    """Fix the rows and their order: cluster labels are read later, and must still be theirs."""
    if isinstance(table, pd.DataFrame):
        return table.copy(deep=False)
    return table.collect() if hasattr(table, "collect") else table


class HeldFrames:
    """Labelled tables. A lone one has the label None, and no pieces of its own."""

    in_memory = repeatable = True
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

    def attach(self, name: str, values: Any) -> str:
        """Add an array as a column, under a name that no formula uses."""
        whole = per_row(values, name, len(self._index), self._own_index).to_numpy()
        column, start = f"({name})", 0
        for label, frame in self._frames.items():
            frame = self._frames[label] = frame.copy(deep=False)
            frame[column] = whole[start : start + len(frame)]
            start += len(frame)
        return column

    @property
    def _index(self) -> pd.Index:
        first, *rest = (frame.index for frame in self._frames.values())
        return first.append(rest) if rest else first

    @property
    def _own_index(self) -> pd.Index | None:
        return self._index if len(self._frames) == 1 else None

    def glance(self, scanner: Scanner) -> Findings:
        return scanner(*next(iter(self._frames.items())))

    def scan(self, scanner: Scanner) -> Findings:
        if len(self._frames) > 1 or len(self._index) < _LONG or len(scanner.codes) > 16:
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

    @property
    def labelled_frames(self) -> list[tuple[Hashable, pd.DataFrame]]:
        return list(self._frames.items())

    def whole(self) -> pd.DataFrame:
        """All rows and all columns."""
        first, *rest = map(as_frame, self._tables.values())
        return pd.concat([first, *rest]) if rest else first.copy(deep=False)

    def column(self, name: Hashable) -> pd.Series:
        """One column of all the pieces."""
        parts = []
        for label, table in self._tables.items():
            with within(label):
                frame = as_frame(table, [name])
                if len(frame):
                    require_columns(frame, [name])
                    parts.append(frame[name])
        return pd.concat(parts, ignore_index=True) if parts else pd.Series([], name=name)

    def bind(self, recipe: Encoder, partitions: Any) -> MemorySource:
        index, sizes = self._index, [len(frame) for frame in self._frames.values()]
        if isinstance(partitions, str):
            split = Split.of(self.column(partitions), len(index), None, recipe.missing)
        elif partitions is None and None not in self._frames:
            codes = np.repeat(np.arange(len(sizes)), sizes)
            split = Split(None, codes, list(self._frames), self._named)
        else:
            split = Split.of(partitions, len(index), self._own_index, recipe.missing)
        labelled, locate = split.labelled(len(index)), split.locator(index)
        starts = np.cumsum([0, *sizes])

        def mapper(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
            return list(
                in_threads(work, items, self._execution) if len(items) > 1 else map(work, items)
            )

        design = recipe.design
        is_sparse = is_mostly_zero(design, len(index))
        builder = sparse_matrix if is_sparse else dense_matrix
        matrix: Callable[..., Any] = functools.partial(builder, mapper=mapper)

        def build(position: int, label: Hashable, frame: pd.DataFrame) -> Any:
            among = labelled[starts[position] : starts[position + 1]]

            def whole(_: pd.DataFrame) -> Any:
                if not is_sparse:
                    return recipe.build(frame, locate, among, matrix)
                roles = recipe.role_values(frame)
                each = mapper(
                    lambda c: design.encode_few(frame, [c], always=True), list(design.factors)
                )
                coded = {code: one for found in each for code, one in found.items()}
                if built := by_cell(recipe, coded, roles, locate, among, mapper):
                    return built
                encoded = {code: one.spelled_out() for code, one in coded.items()}
                return recipe.assemble(encoded, roles, locate, among, matrix)

            with within(label):
                if label is not None:
                    return recipe.build(frame, None, among, matrix)
                return _blaming(split, frame, whole, recipe)

        built = [build(position, *item) for position, item in enumerate(self._frames.items())]
        rows, keep = zip(*built, strict=True)
        given = [recipe.role_values(frame) for frame in self.frames if len(frame) and recipe.roles]
        roles = {role: np.concatenate([[], *(one[role] for one in given)]) for role in recipe.roles}
        return MemorySource(join_rows(rows), np.concatenate(keep), split, index, roles, self)


def is_mostly_zero(design: Design, n: int) -> bool:
    """Whether a dense matrix would be both large and wasteful."""
    return n * len(design.layout.names) >= 2**22 and design.is_mostly_zero


def _blaming(
    split: Split, frame: pd.DataFrame, build: Callable[[pd.DataFrame], Any], recipe: Encoder
) -> Any:
    """Build the whole frame at once; if an error names no partition, find the first that has it."""
    try:
        return build(frame)
    except DataError as error:
        if split.codes is not None and " of partition " not in str(error):
            for code, part in frame.groupby(split.codes):
                try:
                    recipe.build(part)
                except DataError:
                    raise DataError(f"Partition {listing([split.labels[code]])}: {error}") from None
        raise
