"""One frame's rows once they are encoded, and what a pass can ask of them."""

import functools
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from modac.design.columns.labels import LabelKinds
from modac.design.encoding.variables import Variables
from modac.design.learning.learn import within
from modac.errors import DataError
from modac.glm import Partition, Rows
from modac.glm.counting import counted
from modac.glm.rows import HeldPartition
from modac.numerics.arrays import Array, filled, narrowest, runs
from modac.numerics.codes import Codes, scrambled
from modac.sources.blocks.partition_table import PartitionTable, PartitionTally
from modac.sources.blocks.sizes import frame_rows
from modac.sources.blocks.store import Store
from modac.sources.execution import add_up

# Counting equal rows pays if a block has so many rows, and so many for each distinct one.
_LEAST_COUNTED, _COPIES = 4096, 3
# The most numbers in the blocks' distinct rows that are merged at once.
_MOST_MERGED = 2**20
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of its multiples lie far apart


def few_distinct(rows: Rows) -> Rows | None:
    """The rows with equal ones counted, if that makes them much fewer."""
    may_pay = len(rows) >= _LEAST_COUNTED and not rows.absorbed
    return counted(rows, len(rows) // _COPIES) if may_pay else None


def all_distinct(blocks: Sequence["EncodedBlock"]) -> Rows | None:
    """The distinct rows of all blocks together, if each has few and they fit in memory."""
    are_few = all(block.counted or block.size < _LEAST_COUNTED for block in blocks)
    if not (are_few and any(block.counted for block in blocks)):
        return None
    parts, held = list[Rows](), 0
    for block in blocks:
        parts.append((block.counted or block.rows)())
        held += _numbers_in(parts[-1])
        if held > _MOST_MERGED:
            parts = [_merged(parts)]
            held = _numbers_in(parts[0])
            if held > _MOST_MERGED // 2:  # too little room is left for merging to pay
                return None
    return _merged(parts)


def _numbers_in(rows: Rows) -> int:
    return len(rows) * (len(rows.x.columns) + 1)


def _merged(parts: Sequence[Rows]) -> Rows:
    rows = Rows.stack(parts)
    return counted(rows, len(rows)) or rows


def checksums_of(rows: Rows) -> Array:
    """Sums by which the same rows can be known again, in any order and in any blocks.

    With a row's size ``s = |x'c + offset|``, they are the number of rows, the weighted sum of s,
    and those of the response's positive and negative parts, alone and times s. The products show
    a new pairing of x and y. The entries of c all differ, so that a change of level shows too, as
    it does by the keys of absorbed factors, which are added to s.
    No sum cancels, so each can be compared to its own rounding error.
    """
    mixture = 1 + np.arange(rows.x.width) * _GOLDEN_RATIO % 1
    sizes = rows.weights * np.abs(rows.predictor(mixture))
    for factor in rows.absorbed:
        sizes += rows.weights * (factor.keys / 2.0**64).take(factor.codes)
    above = np.maximum(rows.y, 0)
    below = above - rows.y
    of_response = [np.dot(by, part) for by in (rows.weights, sizes) for part in (above, below)]
    return np.array([rows.represented, sizes.sum(), *of_response])


@dataclass(frozen=True)
class BlockChecks:
    """What only all blocks together can show: a change of the rows, or a clash of labels."""

    checksums: Array
    kinds: Mapping[Hashable, LabelKinds]

    def __add__(self, other: "BlockChecks") -> "BlockChecks":
        names = {**self.kinds, **other.kinds}
        none = LabelKinds()
        kinds = {name: self.kinds.get(name, none) + other.kinds.get(name, none) for name in names}
        return BlockChecks(self.checksums + other.checksums, kinds)

    def enforce(self, first: "BlockChecks | None") -> None:
        """`first` are those of the first reading, if this is a later one."""
        for name, kinds in self.kinds.items():
            kinds.check(name)
        if first is not None and not np.allclose(self.checksums, first.checksums, 1e-9, 0):
            raise DataError(
                "The data changed between passes, in their values or in their number of rows. If "
                "they are computed, as by a random sample, cache them or write them to files first."
            )


class Checked(NamedTuple):
    """A task's sum over some blocks, or None if they have nothing to sum; and their checks."""

    total: Any
    checks: BlockChecks

    def __add__(self, other: Any) -> "Checked":
        return Checked(add_up([self.total, other.total]), self.checks + other.checks)


@dataclass(frozen=True)
class EncodedBlock:
    """A block of rows. Each part is a function that fetches it, so a pass loads only what it needs.

    Attributes
    ----------
    piece
        The label of the piece that it came from, for messages.
    height, size
        The number of its frame's rows, and of those that are used, which `keep` marks.
    table
        The part that it has in each of its partitions.
    counted
        Its distinct rows, if they are few.
    start
        The position of its frame's first row among all of the data's, once that is known.
    """

    piece: Hashable
    height: int
    size: int
    rows: Callable[[], Rows]
    keep: Callable[[], Array]
    variables: Callable[[], Variables]
    partition: Callable[[], Codes]
    table: Callable[[], PartitionTable]
    clusters: Mapping[Hashable, Callable[[], Codes]]
    checks: BlockChecks
    counted: Callable[[], Rows] | None = None
    start: int = 0

    def kept_in(self, store: Store) -> "EncodedBlock":
        rows = self.rows()
        few = self.counted() if self.counted else few_distinct(rows)
        return replace(
            self,
            counted=None if few is None else keep_rows(few, store),
            rows=keep_rows(rows, store),
            keep=functools.partial(_unpacked, store.put(np.packbits(self.keep())), self.height),
            variables=store.put(self.variables()),
            partition=keep_codes(self.partition(), store),
            table=store.put(self.table()),
            clusters={name: keep_codes(way(), store) for name, way in self.clusters.items()},
        )

    def clustered_rows(self, clusters: Sequence[Hashable]) -> Rows:
        """The rows with the codes of these columns."""
        return replace(self.rows(), clusters=tuple(self.clusters[name]() for name in clusters))

    def coded_rows(self, clusters: Sequence[Hashable]) -> Rows:
        """The same, with those of their partitions too."""
        return replace(self.clustered_rows(clusters), partition=self.partition())

    def dealt(self, count: int, seed: int) -> "EncodedBlock":
        """With its rows dealt out at random to so many partitions, evenly over all blocks."""
        keys = np.arange(count, dtype=np.uint64)

        def deal() -> Array:
            # Each round of `count` rows starts at a random partition. So a row's partition depends
            # on its position alone, and not on where the blocks happen to end.
            rounds, place = np.divmod(self.start + np.arange(self.height), count)
            first = scrambled(scrambled(rounds) ^ np.uint64(seed % 2**64)) % np.uint64(count)
            return ((place + first.astype(np.int64)) % count).astype(np.int32)

        def table() -> PartitionTable:
            codes, keep = deal(), self.keep()
            dropped = np.bincount(codes[~keep], minlength=count)
            return PartitionTable.of(self.rows(), Codes(codes[keep], keys), range(count), dropped)

        return replace(self, partition=lambda: Codes(deal()[self.keep()], keys), table=table)


def keep_rows(rows: Rows, store: Store) -> Callable[[], Rows]:
    """Weights that are all 1 and an offset that is all 0 take no room, and small counts little."""
    with np.errstate(invalid="ignore"):
        y = rows.y.astype(np.uint8)
    y = y if (y == rows.y).all() else rows.y
    weights = rows.weights[:0] if (rows.weights == 1).all() else rows.weights
    offset = rows.offset if rows.offset.any() else rows.offset[:0]
    return functools.partial(_filled, store.put(replace(rows, y=y, weights=weights, offset=offset)))


def _filled(fetch: Callable[[], Rows]) -> Rows:
    rows = fetch()
    weights = rows.weights if len(rows.weights) else filled((len(rows),), 1.0)
    offset = rows.offset if len(rows.offset) else filled((len(rows),), 0.0)
    return replace(rows, y=rows.y.astype(float, copy=False), weights=weights, offset=offset)


def keep_codes(groups: Codes, store: Store) -> Callable[[], Codes]:
    narrow = replace(groups, codes=narrowest(groups.codes, len(groups.keys)))
    return functools.partial(_widened, store.put(narrow))


def _widened(fetch: Callable[[], Codes]) -> Codes:
    groups = fetch()
    return replace(groups, codes=groups.codes.astype(np.int32))


def _unpacked(fetch: Callable[[], Array], count: int) -> Array:
    return np.unpackbits(fetch(), count=count).view(bool)


@dataclass(frozen=True)
class OnRows:
    """A task on a block's rows. With `clusters`, even none, the rows carry their codes."""

    task: Callable[[Partition], Any]
    clusters: Sequence[Hashable] | None

    def __call__(self, block: EncodedBlock) -> Any:
        if self.clusters is None:
            return self.task(HeldPartition(None, (block.counted or block.rows)()))
        return self.task(HeldPartition(None, block.coded_rows(self.clusters)))


@dataclass(frozen=True)
class OnFrames:
    """A task on a block's variables and rows. `with_codes` gives the rows their partitions."""

    task: Callable[[pd.DataFrame, Rows], Any]
    with_codes: bool = False

    def __call__(self, block: EncodedBlock) -> Any:
        rows = block.coded_rows(()) if self.with_codes else block.rows()
        with within(block.piece):
            frame = block.variables().frame(rows)
            return add_up(self.task(*run) for run in frame_runs(frame, rows))


def frame_runs(frame: pd.DataFrame, rows: Rows) -> Iterator[tuple[pd.DataFrame, Rows]]:
    """Runs that are short enough for the columns of any term to be built in full."""
    spans = runs(len(rows), frame_rows(rows.x.width))
    return ((frame.iloc[span], rows.take(span)) for span in spans)


def tally_of(block: EncodedBlock) -> PartitionTally:
    return PartitionTally((block.table(),))
