"""What all sources share whose rows are encoded in blocks, and kept for the model's passes."""

import abc
import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.encoding.encoder import Encoder
from modac.design.formula.scope import no_column
from modac.errors import DataError
from modac.glm import Partition, Rows
from modac.mixed.batches import GroupBatch
from modac.sources.base import Source
from modac.sources.blocks.block import EncodedBlock, OnFrames, OnRows
from modac.sources.blocks.sorted_rows import Cutter, SortedRows
from modac.sources.execution import Execution, T
from modac.sources.partitions import partition_count, refuse_arrays


class BlockSource(Source):
    """`data` has `columns`. A copy with other `clusters` shares what this one keeps."""

    def __init__(self, data: Any, encoder: Encoder, partitions: Any) -> None:
        refuse_arrays({"partitions": partitions})
        self.data, self.encoder, self.partitions = data, encoder, partitions
        self.count = partition_count(partitions)
        self.clusters: tuple[Hashable, ...] = ()

    @property
    def partition_column(self) -> str | None:
        return self.partitions if isinstance(self.partitions, str) else None

    @abc.abstractmethod
    def _over_blocks(self, task: Callable[[EncodedBlock], Any], execution: Execution) -> Any:
        """The sum of `task` over the blocks; None if it gave nothing."""

    @abc.abstractmethod
    def _over_sorted(self, task: Callable[[Any], Any], cut: Cutter, execution: Execution) -> Any:
        """The same over the items that `cut` makes of the rows in the order of their partitions."""

    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        return or_refuse(self._over_sorted(task, SortedRows.partitions, execution))

    def reduce_batches(self, task: Callable[[GroupBatch], T], execution: Execution) -> T:
        return or_refuse(self._over_sorted(task, SortedRows.batches, execution))

    def reduce_rows(
        self, task: Callable[[Partition], T], execution: Execution, with_codes: bool = False
    ) -> T:
        on_rows = OnRows(task, self.clusters if with_codes else None)
        return or_refuse(self._over_blocks(on_rows, execution))

    def reduce_frames(
        self,
        task: Callable[[pd.DataFrame, Rows], T],
        execution: Execution,
        with_codes: bool = False,
    ) -> T:
        return or_refuse(self._over_blocks(OnFrames(task, with_codes), execution))

    def with_variables(self, names: Sequence[Hashable]) -> Source:
        """Columns that were not kept take another reading, whose blocks this source never sees."""
        further = [name for name in names if name not in self.encoder.columns]
        if not further:
            return self
        for name in further:
            if name not in self.data.columns:
                raise no_column(name, self.data.columns)
        wider = copy.copy(self)
        wider.encoder = replace(self.encoder, carried=(*self.encoder.carried, *further))
        wider._forget_blocks()
        return wider

    @abc.abstractmethod
    def _forget_blocks(self) -> None:
        """Let go of the kept blocks, but not of the checks that another reading must repeat."""

    def with_clusters(self, ways: list[Any]) -> Source:
        if any(map(np.ndim, ways)) and (gathered := self.gathered()):
            return gathered.with_clusters(ways)
        for groups in ways:
            refuse_arrays({"groups": groups})
            if groups not in self.data.columns:
                raise no_column(groups, self.data.columns, "groups")
        clustered = copy.copy(self)
        clustered.clusters = tuple(ways)
        return clustered


def or_refuse(total: Any) -> Any:
    if total is None:
        raise DataError("The data have no rows.")
    return total
