"""What every source of rows offers to a fit: sums of a task over its rows, in a few ways."""

import abc
from collections.abc import Callable, Hashable, Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from modac.errors import UnavailableError
from modac.glm import Partition, Rows
from modac.mixed.batches import GroupBatch
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.execution import Execution, T

if TYPE_CHECKING:
    from modac.sources.memory.source import MemorySource


class Source(abc.ABC):
    """A model's rows. Each way of summing takes one pass, in an order that no thread changes.

    Attributes
    ----------
    repeatable
        Whether there can be more than one pass.
    ordered
        Whether partitions are summed in the order in which to list them.
    """

    repeatable = ordered = True

    @property
    @abc.abstractmethod
    def named(self) -> bool:
        """Whether the partitions' labels mean something, and are not just a count."""

    @property
    @abc.abstractmethod
    def chosen_by(self) -> str | None:
        """What drew the lines between the partitions, if the user did not."""

    @property
    def in_memory(self) -> "MemorySource | None":
        """The rows as one table with its index, if the user gave them so."""
        return None

    @property
    def has_cheap_passes(self) -> bool:
        """Whether a pass costs only its arithmetic, and neither a reading nor an engine's job."""
        return True

    @abc.abstractmethod
    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        """The sum of `task` over the partitions, whose rows carry their clusters."""

    @abc.abstractmethod
    def reduce_batches(self, task: Callable[[GroupBatch], T], execution: Execution) -> T:
        """The same, with small partitions side by side in one batch."""

    @abc.abstractmethod
    def reduce_rows(
        self, task: Callable[[Partition], T], execution: Execution, with_codes: bool = False
    ) -> T:
        """The sum over blocks of rows, which may cut across partitions. It is the quickest way.

        Equal rows may come counted as one. `with_codes` keeps them apart, and gives each row its
        clusters and its partition.
        """

    @abc.abstractmethod
    def reduce_frames(
        self,
        task: Callable[[pd.DataFrame, Rows], T],
        execution: Execution,
        with_codes: bool = False,
    ) -> T:
        """The sum over runs of rows beside their variables, for a model with a formula.

        `with_codes` gives each row its partition.
        """

    @abc.abstractmethod
    def with_variables(self, names: Sequence[Hashable]) -> "Source":
        """The same rows, whose variables include these further columns of the data."""

    @abc.abstractmethod
    def partition_table(self, execution: Execution) -> PartitionTable:
        """The partitions in the order in which to list them."""

    @abc.abstractmethod
    def with_clusters(self, ways: list[Any]) -> "Source":
        """The same rows with one or two ways of clustering: columns, or arrays of labels."""

    def changed(self, change: Callable[[Rows], Rows]) -> "Source":
        """The same partitions, with other columns or another offset."""
        from modac.sources.changed import ChangedSource

        return ChangedSource(self, change)

    def check_unchanged(self) -> None:
        """Refuse data that can be seen to have changed since the model was built."""
        return

    def gathered(self) -> "MemorySource | None":
        """The rows as one table, if the data are of a kind that offers fitted values."""
        return self.in_memory


def held(source: Source | None, wanted: str) -> "MemorySource":
    """The source's rows in memory, or the reason why `wanted` cannot be had."""
    rows = None if source is None else source.gathered()
    if rows is None:
        raise UnavailableError(
            f"{wanted} needs the rows in memory, and these results hold no rows: they were "
            "combined, updated or loaded, or their data are streamed. Fit a table in memory, or "
            "predict for new data."
        )
    return rows
