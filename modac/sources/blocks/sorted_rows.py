"""Rows in the order of their partitions, for work that needs a whole partition at once."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac.glm import Partition, Rows
from modac.glm.rows import HeldPartition
from modac.mixed import batches
from modac.mixed.batches import GroupBatch
from modac.numerics.arrays import Array
from modac.numerics.matrix import RowMatrix
from modac.numerics.number_columns import SLAB_CELLS
from modac.sources.blocks.block import BlockChecks, EncodedBlock, tally_of
from modac.sources.blocks.sizes import block_rows
from modac.sources.execution import add_up

# In a batch, each group takes about as much memory as so many rows.
_ROWS_PER_GROUP = 32


@dataclass(frozen=True)
class SortedRows:
    """The partitions with these `labels` have so many rows each, in turn.

    `between` gives the rows from one position to another, in at least one block. A partition of
    more than `most_held` rows stays in its blocks, and the lasso sees only a sample of it.
    """

    labels: Sequence[Hashable]
    sizes: Array
    dropped: Array
    between: Callable[[int, int], Iterable[Rows]]
    most_held: float = np.inf

    @classmethod
    def of(
        cls, blocks: Iterable[EncodedBlock], clusters: Sequence[Hashable], most_held: float
    ) -> tuple["SortedRows", BlockChecks]:
        """From blocks in which each partition's rows lie together, and which can be read again."""
        found = [(block.size, tally_of(block), block.checks) for block in blocks]
        sizes, tallies, checks = zip(*found, strict=True)
        table = add_up(tallies).table
        between = Slicer(blocks, np.cumsum(sizes), lambda block: block.clustered_rows(clusters))
        labels = table.labels.tolist()
        return cls(labels, table.sizes, table.dropped, between, most_held), add_up(checks)

    @functools.cached_property
    def _starts(self) -> list[int]:
        return [0, *np.cumsum(self.sizes).tolist()]

    def partitions(self) -> list[Callable[[], Partition]]:
        """For each partition, a function that fetches it."""
        return [functools.partial(self._partition, k) for k in range(len(self.labels))]

    def _partition(self, k: int) -> Partition:
        label, size, dropped = self.labels[k], int(self.sizes[k]), int(self.dropped[k])
        blocks = self.between(self._starts[k], self._starts[k + 1])
        if size > self.most_held:
            return _LargePartition(label, blocks, dropped, size, int(self.most_held))
        return HeldPartition(label, _held(blocks), dropped)

    def batches(self) -> list[Callable[[], GroupBatch]]:
        """The same for runs of small partitions. A large one is a run of its own."""
        is_large = self.sizes > batches.BATCH_ROWS // 2
        slots = np.cumsum(self.sizes + _ROWS_PER_GROUP) // batches.BATCH_ROWS
        cuts = np.flatnonzero((np.diff(slots) > 0) | is_large[1:] | is_large[:-1]) + 1
        ends = [0, *cuts.tolist(), len(self.sizes)] if len(self.sizes) else []
        return [functools.partial(self._batch, *span) for span in itertools.pairwise(ends)]

    def _batch(self, first: int, last: int) -> GroupBatch:
        if last - first == 1:
            return GroupBatch.of(self._partition(first))
        rows = _held(self.between(self._starts[first], self._starts[last]))
        return GroupBatch(self.labels[first:last], (rows,), self.sizes[first:last])


# Cuts sorted rows into the items that a task takes: `SortedRows.partitions` or `batches`.
Cutter = Callable[[SortedRows], list[Callable[[], Any]]]


def most_held(p: int, whole: bool) -> float:
    """Frames that are `whole` in memory anyway set no limit."""
    return np.inf if whole else block_rows(p)


def _held(blocks: Iterable[Rows]) -> Rows:
    """The blocks as one. Few rows are quicker to work on as plain numbers."""
    rows = Rows.stack(list(blocks))
    is_small = len(rows) * rows.x.width <= SLAB_CELLS
    return replace(rows, x=RowMatrix.of(rows.x.dense())) if is_small else rows


@dataclass(frozen=True)
class Slicer:
    """Gives the rows between two positions of some blocks, the k-th of which ends at `ends[k]`."""

    blocks: Iterable[Any]
    ends: Array
    fetch: Callable[[Any], Rows]

    def __call__(self, start: int, stop: int) -> Iterable[Rows]:
        return _Slices(self, start, stop)

    def slices(self, start: int, stop: int) -> Iterator[Rows]:
        first = min(int(np.searchsorted(self.ends, start, "right")), len(self.ends) - 1)
        last = max(int(np.searchsorted(self.ends, stop)), first)
        for k, block in enumerate(itertools.islice(self.blocks, first, last + 1), first):
            top = int(self.ends[k - 1]) if k else 0
            yield self.fetch(block).take(slice(max(start - top, 0), stop - top))


@dataclass(frozen=True)
class _Slices:
    slicer: Slicer
    start: int
    stop: int

    def __iter__(self) -> Iterator[Rows]:
        return self.slicer.slices(self.start, self.stop)


@dataclass(frozen=True)
class _LargePartition:
    label: Hashable
    blocks: Iterable[Rows]
    dropped: int
    size: int
    most_held: int

    def sample(self) -> Rows:
        """Every 2nd, 4th, ... row, so that all parts of a sorted file are represented."""
        stride, seen, parts = 2, 0, []
        while -(-self.size // stride) > self.most_held:
            stride *= 2
        for rows in self.blocks:
            parts.append(rows.take(np.arange(-seen % stride, len(rows), stride)))
            seen += len(rows)
        return Rows.stack(parts)
