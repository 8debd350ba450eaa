"""What Dask and Spark share: the work on one of the engine's partitions, and the source's passes.

Each of the engine's partitions is encoded once, and its blocks stay at its worker. If `partitions`
names a column or a count, the engine first shuffles the rows, so that each is at one worker.
"""

import abc
import contextlib
import functools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import cloudpickle
import pandas as pd

from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import Findings, Scanner
from modac.errors import DataError, ModacError, OptionError, listing
from modac.sources.blocks.block import BlockChecks, Checked, EncodedBlock, tally_of
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.blocks.reading import BlockReader, Piece
from modac.sources.blocks.sorted_rows import Cutter, SortedRows, most_held
from modac.sources.blocks.source import BlockSource, or_refuse
from modac.sources.execution import Execution, add_up, one_blas_thread, reuse_freed_memory

FAN_IN = 16
# Columns that a shuffle adds: the partition that a row goes to, and its place in the data.
KEY, ORDER = "_modac_key", "_modac_order"


def pack(work: Callable[..., Any]) -> bytes:
    """Bytes, which no engine looks into, and which a worker unpacks once for all its partitions."""
    return cloudpickle.dumps(work)


unpack = functools.lru_cache(maxsize=2)(cloudpickle.loads)


@contextlib.contextmanager
def at_worker(index: int) -> Iterator[None]:
    """Name the engine's partition in whatever goes wrong."""
    reuse_freed_memory()
    try:
        with one_blas_thread():
            yield
    except ModacError:
        raise
    except Exception as error:
        raise DataError(f"Partition {listing([index])} failed on its worker: {error!r}") from error


@dataclass(frozen=True)
class Scanning:
    scanner: Scanner

    def __call__(self, index: int, frames: Iterable[pd.DataFrame]) -> Findings:
        return sum((self.scanner(index, frame) for frame in frames), Findings())


@dataclass(frozen=True)
class Encoding:
    """The `token` only makes one model's work differ from another's."""

    reader: BlockReader
    token: str = ""

    def __call__(self, index: int, frames: Iterable[pd.DataFrame]) -> Iterator[EncodedBlock]:
        return self.reader.blocks(Piece(index, frames), index)


@dataclass(frozen=True)
class OverBlocks:
    """A task on each block by itself."""

    task: Callable[[EncodedBlock], Any]
    reads_again = False

    def __call__(self, index: int, blocks: Iterable[EncodedBlock]) -> Checked:
        return add_up(Checked(self.task(block), block.checks) for block in blocks)


@dataclass(frozen=True)
class OverSorted:
    """A task on whole partitions, for which the blocks must be such as can be read again."""

    task: Callable[[Any], Any]
    cut: Cutter
    clusters: Sequence[Hashable]
    most_held: float
    reads_again = True

    def __call__(self, index: int, blocks: Iterable[EncodedBlock]) -> Checked:
        rows, checks = SortedRows.of(blocks, self.clusters, self.most_held)
        return Checked(add_up(self.task(fetch()) for fetch in self.cut(rows)), checks)


class EngineFrame:
    """An engine's data frame as `Pieces`. Its rows never come to the driver."""

    in_memory = is_local = has_index = same_categories = False
    repeatable = same_types = True
    origin = None

    def __init__(self, frame: Any) -> None:
        self.frame, self.columns = frame, list(frame.columns)

    def labelled_frames(
        self, columns: Sequence[Hashable], execution: Execution
    ) -> Iterable[tuple[Hashable, pd.DataFrame]]:
        raise OptionError("The rows of a Dask or Spark DataFrame stay at its workers.")


@dataclass
class _AtWorkers:
    """The engine's handle on the kept `blocks`, and the split and `clusters` that they have.

    `checks` are those of the first pass, which every later one must repeat: an engine computes lost
    blocks again, and computed data may then come out otherwise.
    """

    blocks: Any = None
    split: Any = None
    clusters: tuple[Hashable, ...] = ()
    table: PartitionTable | None = None
    checks: BlockChecks | None = field(default=None, repr=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return _AtWorkers, ()


class EngineSource(BlockSource):
    """`frames_are_whole` says that each of the engine's partitions is in memory at once."""

    ordered, frames_are_whole = False, False

    def __init__(self, data: Any, encoder: Encoder, partitions: Any) -> None:
        super().__init__(data, encoder, partitions)
        self._kept = _AtWorkers()

    @property
    def named(self) -> bool:
        return self.partition_column is not None

    @property
    def has_cheap_passes(self) -> bool:
        return False

    def _forget_blocks(self) -> None:
        self._kept = _AtWorkers(checks=self._kept.checks)

    @abc.abstractmethod
    def _encoded(self, reader: BlockReader, execution: Execution) -> Any:
        """Have the workers encode and keep the rows. Letting go of the result releases them."""

    def _is_alive(self, blocks: Any) -> bool:
        """Whether the engine can still work on such a result."""
        return True

    @abc.abstractmethod
    def _run(self, work: OverBlocks | OverSorted, blocks: Any, execution: Execution) -> Checked:
        """The sum of `work` over the engine's partitions."""

    def _tally(self, blocks: Any, execution: Execution) -> Checked:
        """The partitions' sizes and totals, with the checks of all blocks."""
        return self._run(OverBlocks(tally_of), blocks, execution)

    def partition_table(self, execution: Execution) -> PartitionTable:
        if self._kept.table is None or self._kept.split != self._split(execution):
            tally = self._pass(self._tally, replace(execution, title="reading"))
            self._kept.table = or_refuse(tally).table.in_order()
        return self._kept.table

    def _over_blocks(self, task: Callable[[EncodedBlock], Any], execution: Execution) -> Any:
        return self._pass(functools.partial(self._run, OverBlocks(task)), execution)

    def _over_sorted(self, task: Callable[[Any], Any], cut: Cutter, execution: Execution) -> Any:
        limit = most_held(len(self.encoder.design.layout.names), self.frames_are_whole)
        work = OverSorted(task, cut, self.clusters, limit)
        return self._pass(functools.partial(self._run, work), execution)

    def _split(self, execution: Execution) -> int | None:
        """Only a random split depends on the seed."""
        return execution.seed if self.count else None

    def _pass(self, run: Callable[[Any, Execution], Checked], execution: Execution) -> Any:
        """New blocks replace the kept ones only once a pass over them has succeeded."""
        kept, split = self._kept, self._split(execution)
        blocks, clusters = kept.blocks, tuple(dict.fromkeys([*kept.clusters, *self.clusters]))
        is_usable = blocks is not None and (kept.split, kept.clusters) == (split, clusters)
        if not (is_usable and self._is_alive(blocks)):
            column = KEY if self.count else self.partition_column
            blocks = self._encoded(BlockReader(self.encoder, column, clusters, True), execution)
        total, checks = or_refuse(run(blocks, execution))
        checks.enforce(kept.checks)
        kept.table = kept.table if kept.split == split else None
        kept.blocks, kept.split, kept.clusters = blocks, split, clusters
        kept.checks = kept.checks or checks
        return total
