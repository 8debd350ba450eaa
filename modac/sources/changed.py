"""Another source's partitions, with other columns or another offset."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from modac.glm import Partition, Rows
from modac.glm.rows import MappedPartition
from modac.sources.base import Execution, Source, T
from modac.sources.memory.source import MemorySource


@dataclass(frozen=True)
class OnChangedRows:
    task: Callable[[Partition], Any]
    change: Callable[[Rows], Rows]

    def __call__(self, partition: Partition) -> Any:
        return self.task(MappedPartition(partition, self.change))


@dataclass(frozen=True)
class _Changed:
    inner: Source
    change: Callable[[Rows], Rows]

    def __getattr__(self, name: str) -> Any:
        return getattr(self.inner, name)

    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        return self.inner.reduce(OnChangedRows(task, self.change), execution)


def with_changed_rows(source: Source, change: Callable[[Rows], Rows]) -> Any:
    if isinstance(source, MemorySource):
        return replace(source, rows=change(source.rows))
    return _Changed(source, change)
