"""Rows that this machine reads and encodes once, and then keeps for all of a model's passes."""

import itertools
import threading
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from modac.design.encoding.encoder import Encoder
from modac.glm import Partition, Rows
from modac.glm.rows import HeldPartition
from modac.sources.blocks import store as stores
from modac.sources.blocks.block import BlockChecks, Checked, EncodedBlock, all_distinct, tally_of
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.blocks.reading import BlockReader, Bundle, Piece, ReadAgain
from modac.sources.blocks.sizes import read_rows
from modac.sources.blocks.sorted_rows import Cutter, SortedRows, most_held
from modac.sources.blocks.sorting import sort_by_partition
from modac.sources.blocks.source import BlockSource, or_refuse
from modac.sources.blocks.store import NoRoom, Store
from modac.sources.execution import Execution, T, add_up, in_threads, length_of, total_of
from modac.sources.memory.frames import HeldFrames
from modac.sources.memory.source import MemorySource
from modac.sources.partitions import MANY_PARTITIONS, check_count
from modac.sources.streams.later_labels import with_labels


@dataclass(frozen=True)
class _KeptPiece:
    blocks: Sequence[EncodedBlock]
    whole: bool


@dataclass(frozen=True)
class _Reading:
    """What one complete reading has left. `pieces` is None if there was no room to keep them.

    `starts` has the position of each piece's first row among all rows. `counted` has the distinct
    rows of all pieces, if they are few.
    """

    pieces: Sequence[_KeptPiece] | None
    table: PartitionTable
    starts: Sequence[int]
    checks: BlockChecks
    clusters: tuple[Hashable, ...]
    counted: Rows | None = None

    @property
    def blocks(self) -> list[EncodedBlock]:
        return [block for piece in self.pieces or () for block in piece.blocks]


@dataclass
class _Kept:
    """All that a model keeps. Each part is set only once it is complete, so no failure spoils it.

    `table` and `rows` are for the last split that was asked for, beside what they depend on.
    `earlier` are the checks of another source's reading of the same rows.
    """

    earlier: BlockChecks | None = None
    reading: _Reading | None = None
    table: tuple[Any, PartitionTable] | None = None
    rows: tuple[Any, SortedRows] | None = None
    gathered: MemorySource | None = None
    lock: Any = field(default_factory=threading.RLock)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy in another process reads the data anew."""
        return _Kept, ()


class StreamedSource(BlockSource):
    """`data` is `Chunked`. A one-time iterator's rows are kept only if they must be sorted."""

    def __init__(self, data: Any, encoder: Encoder, partitions: Any) -> None:
        super().__init__(data, encoder, partitions)
        self.repeatable, self._kept = data.repeatable, _Kept()

    @property
    def named(self) -> bool:
        return self.data.named if self.partitions is None else self.count is None

    @property
    def chosen_by(self) -> str | None:
        return self.data.chosen_by if self.partitions is None else None

    @property
    def has_cheap_passes(self) -> bool:
        return self._kept.reading is None or self._kept.reading.pieces is not None

    def check_unchanged(self) -> None:
        self.data.check_unchanged()

    def _forget_blocks(self) -> None:
        reading = self._kept.reading
        self._kept = _Kept(earlier=None if reading is None else reading.checks)

    def gathered(self) -> MemorySource | None:
        if self._kept.gathered is None and (table := self.data.collected()) is not None:
            frames = HeldFrames({None: self.encoder.chosen(table)})
            frames.prepare(list(table.columns), Execution())
            self._kept.gathered = frames.bind(self.encoder, self.partitions)
        return self._kept.gathered

    def partition_table(self, execution: Execution) -> PartitionTable:
        with self._kept.lock:
            table = self._reading(execution).table
            if self.count is None:
                return table
            if self._kept.table is None or self._kept.table[0] != execution.seed:
                self._kept.table = execution.seed, self._over_blocks(tally_of, execution).table
            return self._kept.table[1]

    def reduce_rows(
        self, task: Callable[[Partition], T], execution: Execution, with_codes: bool = False
    ) -> T:
        if not with_codes and (counted := self._reading(execution).counted) is not None:
            return task(HeldPartition(None, counted))
        return super().reduce_rows(task, execution, with_codes)

    def _over_blocks(self, task: Callable[[EncodedBlock], Any], execution: Execution) -> Any:
        reading = self._reading(execution)

        def run(block: EncodedBlock) -> Any:
            return task(block.dealt(self.count, execution.seed) if self.count else block)

        def run_piece(number: int, blocks: ReadAgain) -> Checked:
            placed = _placed(blocks, reading.starts[min(number, len(reading.starts) - 1)])
            return add_up(Checked(run(block), block.checks) for block in placed)

        if reading.pieces is None:
            return self._read_again(run_piece, execution)
        blocks = reading.blocks
        execution = execution.for_items(len(blocks), sum(b.size for b in blocks), self._width)
        return add_up(in_threads(run, blocks, execution, len(blocks)))

    def _over_sorted(self, task: Callable[[Any], Any], cut: Cutter, execution: Execution) -> Any:
        def run_piece(number: int, blocks: ReadAgain) -> Checked:
            whole = getattr(blocks.piece, "whole", False)
            rows, checks = self._sorted(list(blocks) if whole else blocks, whole)
            return Checked(add_up(task(fetch()) for fetch in cut(rows)), checks)

        if self.partitions is not None:
            parts = [self._sorted_anew(execution)]
        elif self.repeatable and (pieces := self._reading(execution).pieces) is not None:
            parts = [self._sorted(piece.blocks, piece.whole)[0] for piece in pieces]
        else:
            return self._read_again(run_piece, execution, bundled=False)
        items = [fetch for rows in parts for fetch in cut(rows)]
        size = sum(int(rows.sizes.sum()) for rows in parts)
        execution = execution.for_items(len(items), size, self._width)
        return add_up(in_threads(lambda fetch: task(fetch()), items, execution, len(items)))

    @property
    def _width(self) -> int:
        return len(self.encoder.design.layout.names)

    def _sorted(
        self, blocks: Iterable[EncodedBlock], whole: bool
    ) -> tuple[SortedRows, BlockChecks]:
        return SortedRows.of(blocks, self.clusters, most_held(self._width, whole))

    def _sorted_anew(self, execution: Execution) -> SortedRows:
        """The rows by the partitions of a column, or of a random split. They are sorted once."""
        key = self.count and execution.seed, self.clusters
        with self._kept.lock:
            if self._kept.rows is None or self._kept.rows[0] != key:
                self._kept.rows, sorting = None, replace(execution, title="sorting")
                table = self.partition_table(execution)
                rows = sort_by_partition(
                    lambda task: self._over_blocks(task, sorting),
                    or_refuse(table if len(table) else None),
                    self.clusters,
                    read_rows(self.encoder.design.row_entries),
                    most_held(self._width, whole=False),
                    sorting,
                )
                self._kept.rows = key, rows
            return self._kept.rows[1]

    def _reading(self, execution: Execution) -> _Reading:
        """The kept blocks, with this source's clusters. The first call reads the data."""
        execution = replace(execution, title="reading")
        with self._kept.lock:
            reading = self._kept.reading
            if reading is None:
                reading = self._read(self.clusters, self._kept.earlier, execution)
            elif further := [name for name in self.clusters if name not in reading.clusters]:
                reading = self._with_labels(reading, list(dict.fromkeys(further)), execution)
            self._kept.reading = reading
        if self.count and self.count > MANY_PARTITIONS:  # a few empty partitions do no harm
            check_count(self.count, reading.starts[-1])
        return reading

    def _with_labels(
        self, reading: _Reading, further: list[Hashable], execution: Execution
    ) -> _Reading:
        """Give the kept rows further codes; or, if their order is in doubt, encode them anew."""
        clusters = (*reading.clusters, *further)
        if reading.pieces is None:
            return reading
        blocks = with_labels(self.data, self.encoder, reading.blocks, further, execution)
        if blocks is None:
            return self._read(clusters, reading.checks, execution)
        rest = iter(blocks)
        pieces = [
            replace(piece, blocks=list(itertools.islice(rest, len(piece.blocks))))
            for piece in reading.pieces
        ]
        return replace(reading, pieces=pieces, clusters=clusters)

    def _read(
        self, clusters: tuple[Hashable, ...], first: BlockChecks | None, execution: Execution
    ) -> _Reading:
        """Encode all rows, and keep them if there is room."""
        store, pieces = Store(stores.MEMORY_BUDGET, optional=self.repeatable), list[_KeptPiece]()
        is_full = threading.Event()

        def keep(numbered: tuple[int, ReadAgain]) -> tuple[_KeptPiece, int, Checked]:
            blocks, kept, height, total = numbered[1], [], 0, None
            for block in blocks:
                total = add_up([total, Checked(tally_of(block), block.checks)])
                height += block.height
                if self.partitions is not None:  # the labels are needed only in their sum
                    block = replace(block, table=_no_table)
                try:
                    kept += [] if is_full.is_set() else [block.kept_in(store)]
                except NoRoom:
                    if not self.repeatable:
                        raise
                    is_full.set()
                del block
            assert total is not None
            return _KeptPiece(kept, getattr(blocks.piece, "whole", False)), height, total

        starts, totals = [0], None
        unread, count = self._pieces(clusters, execution)
        for piece, height, total in in_threads(keep, unread, execution, count):
            pieces.append(replace(piece, blocks=list(_placed(piece.blocks, starts[-1]))))
            starts.append(starts[-1] + height)
            totals = add_up([totals, total])
        tally, checks = or_refuse(totals)
        checks.enforce(first)
        self.data.check_unchanged()
        table = tally.table if self.partition_column is None else tally.table.in_order()
        if is_full.is_set():
            return _Reading(None, table, starts, checks, clusters)
        reading = _Reading(pieces, table, starts, checks, clusters)
        return replace(reading, counted=all_distinct(reading.blocks))

    def _read_again(
        self, run: Callable[[int, ReadAgain], Checked], execution: Execution, bundled: bool = True
    ) -> Any:
        """A pass over rows that are not kept."""
        pieces, count = self._pieces(self.clusters, execution, bundled)
        total, checks = total_of(in_threads(lambda piece: run(*piece), pieces, execution, count))
        checks.enforce(self._kept.reading and self._kept.reading.checks)
        self.data.check_unchanged()
        return total

    def _pieces(
        self, clusters: tuple[Hashable, ...], execution: Execution, bundled: bool = True
    ) -> tuple[Iterator[tuple[int, ReadAgain]], int | None]:
        """Each piece's number and blocks, and how many pieces there are, if that is known."""
        may_differ = self.repeatable and not self.data.is_fixed
        reader = BlockReader(self.encoder, self.partition_column, clusters, may_differ)
        pieces = (self.data.bundled if bundled else self.data.pieces)(reader.columns, execution)

        def unread(pieces: Iterable[Piece | Bundle]) -> Iterator[ReadAgain]:
            position = 0
            for piece in pieces:
                yield ReadAgain(reader, piece, position)
                position += len(piece.pieces) if isinstance(piece, Bundle) else 1

        return enumerate(unread(pieces)), length_of(pieces)


def _placed(blocks: Iterable[EncodedBlock], start: int) -> Iterator[EncodedBlock]:
    for block in blocks:
        yield replace(block, start=start)
        start += block.height


def _no_table() -> Any:
    return None
