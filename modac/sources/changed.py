"""Another source's partitions, with other columns or another offset."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from modac.glm import Partition, Rows
from modac.glm.rows import MappedPartition, mapped
from modac.mixed.batches import GroupBatch
from modac.sources.base import Source
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.execution import Execution, T


@dataclass(frozen=True)
class OnChangedRows:
    task: Callable[[Partition], Any]
    change: Callable[[Rows], Rows]

    def __call__(self, partition: Partition) -> Any:
        return self.task(MappedPartition(partition, self.change))


class ChangedSource(Source):
    """The rows are changed in each pass, so the inner source's stay the only ones kept."""

    def __init__(self, inner: Source, change: Callable[[Rows], Rows]) -> None:
        self._inner, self._change = inner, change
        self.repeatable, self.ordered = inner.repeatable, inner.ordered

    @property
    def named(self) -> bool:
        return self._inner.named

    @property
    def chosen_by(self) -> str | None:
        return self._inner.chosen_by

    @property
    def has_cheap_passes(self) -> bool:
        return self._inner.has_cheap_passes

    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        return self._inner.reduce(OnChangedRows(task, self._change), execution)

    def reduce_batches(self, task: Callable[[GroupBatch], T], execution: Execution) -> T:
        change = self._change
        return self._inner.reduce_batches(
            lambda batch: task(replace(batch, blocks=mapped(change, batch.blocks))), execution
        )

    def reduce_rows(
        self, task: Callable[[Partition], T], execution: Execution, with_codes: bool = False
    ) -> T:
        return self._inner.reduce_rows(OnChangedRows(task, self._change), execution, with_codes)

    def reduce_frames(
        self,
        task: Callable[[pd.DataFrame, Rows], T],
        execution: Execution,
        with_codes: bool = False,
    ) -> T:
        change = self._change
        return self._inner.reduce_frames(
            lambda frame, rows: task(frame, change(rows)), execution, with_codes
        )

    def with_variables(self, names: Sequence[Hashable]) -> Source:
        return self._inner.with_variables(names).changed(self._change)

    def partition_table(self, execution: Execution) -> PartitionTable:
        return self._inner.partition_table(execution)

    def with_clusters(self, ways: list[Any]) -> Source:
        return self._inner.with_clusters(ways).changed(self._change)

    def check_unchanged(self) -> None:
        self._inner.check_unchanged()
