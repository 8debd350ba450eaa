"""What all sources share whose rows are not in memory, and are built anew in every pass."""

import contextlib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from modac.design.encoding.encoder import Encoder
from modac.design.formula.scope import no_column
from modac.errors import DataError, ModacError, UnavailableError
from modac.glm import Array, Partition
from modac.sources.base import Execution, Source, T
from modac.sources.blocks.reading import FramePartition
from modac.sources.memory.frames import refuse_arrays
from modac.sources.memory.source import MemorySource
from modac.sources.partitions import partition_count


@dataclass(frozen=True, eq=False)
class LazySource:
    """`data` has `columns`. `_held` keeps its rows as `partitions` asks for them, by seed."""

    data: Any
    recipe: Encoder
    partitions: Any
    _held: dict[Any, Any] = field(default_factory=dict, init=False, repr=False)
    _first_pass: list[Array] = field(default_factory=list, init=False, repr=False)

    def __post_init__(self) -> None:
        refuse_arrays({"partitions": self.partitions})
        partition_count(self.partitions)

    @property
    def repeatable(self) -> bool:
        return True

    @property
    def named(self) -> bool:
        return isinstance(self.partitions, str)

    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        total, marks = self._reduce(Marking(task, self.recipe, execution.compact), execution)
        if self._first_pass and not np.allclose(marks, self._first_pass[0], 1e-9, 0):
            raise DataError(
                "The data changed between passes, in their values or in their number of rows. If "
                "they are computed, as by a random sample, cache them or write them to files first."
            )
        self._first_pass[:] = self._first_pass or [marks]
        return total

    def _reduce(self, work: "Marking", execution: Execution) -> "Marked":
        raise NotImplementedError

    def peek(self, task: Callable[[Partition], T], rows: int, execution: Execution) -> T | None:
        """`task` on about so many compact rows that are quick to get. None if they have a fault."""
        # A fault is left for a whole pass to find, which can say where it is.
        with contextlib.suppress(ModacError):
            found = self._peek(
                Marking(task, self.recipe, True), rows, replace(execution, progress=False)
            )
            return found and found.total
        return None

    def _peek(self, work: "Marking", rows: int, execution: Execution) -> "Marked | None":
        raise NotImplementedError

    @property
    def rough_count(self) -> int | None:
        """About how many partitions there are, if that is known before a pass."""
        raise NotImplementedError

    def held(self) -> MemorySource | None:
        return None

    def with_groups(self, ways: list[Any]) -> Self | MemorySource:
        if any(map(np.ndim, ways)) and (held := self.held()):
            return held.with_groups(ways)
        for groups in ways:
            refuse_arrays({"groups": groups})
            if groups not in self.data.columns:
                raise no_column(groups, self.data.columns, "groups")
        return replace(self, recipe=replace(self.recipe, groups=tuple(ways)))


def held(source: Source | None, wanted: str) -> MemorySource:
    """The source's rows in memory, or the reason why `wanted` cannot be had."""
    rows = source.held() if isinstance(source, LazySource) else source
    if not isinstance(rows, MemorySource):
        raise UnavailableError(
            f"{wanted} needs the rows in memory, and these results hold no rows: they were "
            "combined, updated or loaded, or their data are streamed. Fit a table in memory, or "
            "predict for new data."
        )
    return rows


class Marked(NamedTuple):
    """A task's result, and sums by which the rows behind it can be known again."""

    total: Any
    marks: Array

    def __add__(self, other: Any) -> "Marked":
        return Marked(self.total + other.total, self.marks + other.marks)


@dataclass(frozen=True)
class Marking:
    """A task on the rows that the recipe makes of a partition's frames."""

    task: Callable[[Partition], Any]
    recipe: Encoder
    compact: bool = False

    def __call__(self, label: Hashable, frames: Iterable[pd.DataFrame], whole: bool) -> Marked:
        partition = FramePartition(label, frames, self.recipe, whole, self.compact)
        return Marked(self.task(partition), partition.marks)
