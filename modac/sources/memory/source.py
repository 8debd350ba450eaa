"""Rows in memory: one design matrix, and a rule that splits it."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.labels import GroupLabels
from modac.design.encoding.checks import Locate, cluster_codes
from modac.design.formula.scope import no_column
from modac.errors import DataError, OptionError, listing
from modac.glm import Partition, Rows
from modac.glm.rows import HeldPartition
from modac.mixed.batches import GroupBatch
from modac.numerics.arrays import Array, narrowest, runs
from modac.numerics.codes import Codes
from modac.sources.base import Source
from modac.sources.blocks.block import frame_runs
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.blocks.sorted_rows import Cutter, SortedRows
from modac.sources.execution import Execution, T, in_threads, total_of
from modac.sources.partitions import (
    NO_LABEL,
    check_count,
    label_codes,
    partition_count,
    per_row,
    sensible_count,
)

# A pass is cut into so many runs for the threads to share, unless they would be too short or long.
_RUNS, _LEAST_RUN_ROWS, _MOST_RUN_ROWS = 8, 2**12, 2**17


@dataclass(frozen=True)
class Split:
    """Each input row's position in `labels`; without `codes`, a random split into `count`."""

    count: int | None = None
    codes: Array | None = None
    labels: Sequence[Hashable] = ()
    named: bool = False

    @classmethod
    def of(cls, partitions: Any, n: int, index: pd.Index | None, missing: str) -> "Split":
        count = partition_count(partitions)
        if count is not None:
            check_count(count, n)
        if count is not None or partitions is None:
            return cls(count)
        codes, labels = label_codes(per_row(partitions, "partitions", n, index))
        if (codes < 0).any():
            if missing == "raise":
                name = getattr(partitions, "name", None) or "partitions"
                raise DataError(
                    f"The partition label {name!r} is missing in {(codes < 0).sum():,} rows. Fill "
                    "it in, or pass missing='drop'."
                )
            codes, labels = np.where(codes < 0, len(labels), codes), [*labels, NO_LABEL]
        return cls(None, codes, labels, named=True)

    def labelled(self, n: int) -> Array:
        """The mask of the rows that have a partition."""
        if self.codes is None or NO_LABEL not in self.labels[-1:]:
            return np.ones(n, dtype=bool)
        return self.codes < len(self.labels) - 1

    def locator(self, index: pd.Index) -> Locate:
        def locate(row: int) -> str:
            where = f"row {listing([index[row]])}"
            if self.codes is None:
                return where
            return f"{where} of partition {listing([self.labels[self.codes[row]]])}"

        return locate

    def deal(self, keep: Array, p: int, seed: int) -> "Dealt":
        codes, labels = self.codes, self.labels
        if codes is not None:
            kept, lost = (codes, codes[:0]) if keep.all() else (codes[keep], codes[~keep])
        else:
            n = int(np.count_nonzero(keep))
            labels = range(self.count or sensible_count(n, p))
            # Kept rows are dealt out by themselves, so dropping rows beforehand changes nothing.
            each = narrowest(np.arange(len(labels)), len(labels))
            kept = np.tile(each, -(-n // len(labels)))[:n]
            np.random.default_rng(seed).shuffle(kept)
            lost = np.arange(len(keep) - n) % len(labels)
        return Dealt(labels, kept.astype(np.int32), np.bincount(lost, minlength=len(labels)))


@dataclass(frozen=True)
class Dealt:
    """Each kept row's position in `labels`, and the number of rows that each partition lost."""

    labels: Sequence[Hashable]
    codes: Array
    dropped: Array

    @property
    def partition(self) -> Codes:
        return Codes(self.codes, np.arange(len(self.labels), dtype=np.uint64))

    @functools.cached_property
    def order(self) -> Array | None:
        """The rows' positions, partition by partition; None if they lie so already."""
        if (self.codes[1:] >= self.codes[:-1]).all():
            return None
        return np.argsort(narrowest(self.codes, len(self.labels)), kind="stable")


@dataclass(frozen=True)
class MemorySource(Source):
    """Rows that the user holds in memory, as one block.

    Attributes
    ----------
    keep
        Marks the input's rows that are in `rows`.
    roles
        The input's offset, exposure and weights, as they were given.
    tables
        Its frames, if it had any.
    counted
        The distinct rows, if they are few.
    further
        Columns for `rows` that the frames lack, since the model does not read them.
    """

    rows: Rows
    keep: Array
    split: Split
    index: pd.Index
    roles: Mapping[str, Array]
    tables: Any = None
    counted: Rows | None = None
    further: Mapping[Hashable, pd.Series] = field(default_factory=dict)
    _dealt: dict[int, Dealt] = field(default_factory=dict, repr=False)

    @property
    def named(self) -> bool:
        return self.split.named

    @property
    def chosen_by(self) -> str | None:
        return "modac" if self.split.codes is None and self.split.count is None else None

    @property
    def in_memory(self) -> "MemorySource":
        return self

    def dealt(self, seed: int) -> Dealt:
        found = self._dealt.get(seed)
        if found is None:
            found = self.split.deal(self.keep, self.rows.x.width, seed)
            self._dealt.clear()
            self._dealt[seed] = found
        return found

    def partition_table(self, execution: Execution) -> PartitionTable:
        dealt = self.dealt(execution.seed)
        return PartitionTable.of(self.rows, dealt.partition, dealt.labels, dealt.dropped)

    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        return self._over_sorted(task, SortedRows.partitions, execution)

    def reduce_batches(self, task: Callable[[GroupBatch], T], execution: Execution) -> T:
        return self._over_sorted(task, SortedRows.batches, execution)

    def _over_sorted(self, task: Callable[[Any], T], cut: Cutter, execution: Execution) -> T:
        """Each item's rows are gathered when its turn comes, so the whole is never copied."""
        dealt = self.dealt(execution.seed)
        order, sizes = dealt.order, np.bincount(dealt.codes, minlength=len(dealt.labels))

        def between(start: int, stop: int) -> list[Rows]:
            return [self.rows.take(slice(start, stop) if order is None else order[start:stop])]

        items = cut(SortedRows(dealt.labels, sizes, dealt.dropped, between))
        execution = execution.for_items(len(items), *self.rows.x.shape)
        return total_of(in_threads(lambda fetch: task(fetch()), items, execution, len(items)))

    def reduce_rows(
        self, task: Callable[[Partition], T], execution: Execution, with_codes: bool = False
    ) -> T:
        """No row is copied. The runs depend on the data's size alone."""
        if with_codes:
            rows = replace(self.rows, partition=self.dealt(execution.seed).partition)
        else:
            rows = self.counted or replace(self.rows, clusters=())
        n, p = rows.x.shape
        # A run must have many rows for each column, since it has a cost for every cell of X'WX.
        least, most = max(_LEAST_RUN_ROWS, 4 * p), max(_MOST_RUN_ROWS, 40 * p)
        height = min(max(-(-n // _RUNS), 2 * least), most)
        spans = list(runs(n, height)) or [slice(0)]

        def run(span: slice) -> T:
            return task(HeldPartition(None, rows.take(span)))

        if len(spans) == 1:
            execution = replace(execution, threads=1)
        return total_of(in_threads(run, spans, execution, len(spans)))

    def reduce_frames(
        self,
        task: Callable[[pd.DataFrame, Rows], T],
        execution: Execution,
        with_codes: bool = False,
    ) -> T:
        rows = self.rows
        if with_codes:
            rows = replace(rows, partition=self.dealt(execution.seed).partition)

        def each_run() -> Iterator[tuple[pd.DataFrame, Rows]]:
            frames, top = self.tables.frames, 0
            masks = np.split(self.keep, np.cumsum([len(frame) for frame in frames]))
            for frame, keep in zip(frames, masks, strict=False):
                kept = frame if keep.all() else frame[keep]
                span = slice(top, top + len(kept))
                if self.further:
                    kept = kept.copy(deep=False)
                    for name, column in self.further.items():
                        kept[name] = column.array[span]
                yield from frame_runs(kept, rows.take(span))
                top += len(kept)

        return total_of(in_threads(lambda run: task(*run), each_run(), execution))

    def with_variables(self, names: Sequence[Hashable]) -> "MemorySource":
        further = dict(self.further)
        for name in names:
            if name not in self.tables.columns:
                raise no_column(name, self.tables.columns)
            if any(name not in frame for frame in self.tables.frames):
                further[name] = self.tables.label_column(name)[self.keep]
        return replace(self, further=further)

    def with_clusters(self, ways: list[Any]) -> "MemorySource":
        if self.tables is None and any(isinstance(groups, str) for groups in ways):
            raise OptionError("A model of arrays has no columns: give groups as an array.")
        clusters = []
        for groups in ways:
            if isinstance(groups, str):
                column = self.tables.label_column(groups)
            else:
                column = per_row(groups, "groups", len(self.keep), self.index)
            labels = GroupLabels.of(column)
            labels.kinds.check(column.name)
            locate = self.split.locator(self.index)
            clusters.append(cluster_codes(labels, column.name, self.keep, locate))
        return replace(self, rows=replace(self.rows, clusters=tuple(clusters)))

    def changed(self, change: Callable[[Rows], Rows]) -> "MemorySource":
        counted = None if self.counted is None else change(self.counted)
        return replace(self, rows=change(self.rows), counted=counted)
