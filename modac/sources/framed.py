"""A pass that shows a task the data's own columns, and not only the design's."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from modac.design.learning.learn import within
from modac.glm import Rows
from modac.sources.base import Execution, Source, in_threads
from modac.sources.blocks.reading import FramePartition, frame_rows
from modac.sources.engines.workers import add_up
from modac.sources.memory.source import MemorySource

FrameTask = Callable[[pd.DataFrame, Rows], Any]


@dataclass(frozen=True)
class _Sum:
    """`total` is None for no rows."""

    total: Any

    def __add__(self, other: "_Sum") -> "_Sum":
        return _Sum(add_up([self.total, other.total]))


def _cut(frame: pd.DataFrame, rows: Rows) -> Iterator[tuple[pd.DataFrame, Rows]]:
    height = frame_rows(rows.x.shape[1])
    for top in range(0, len(rows), height):
        yield frame.iloc[top : top + height], rows.take(slice(top, top + height))


@dataclass(frozen=True)
class _WithFrames:
    task: FrameTask

    def __call__(self, partition: FramePartition) -> _Sum:
        with within(partition.label):
            return _Sum(
                add_up(self.task(*part) for both in partition.with_frames() for part in _cut(*both))
            )


def reduce_frames(source: Source, task: FrameTask, execution: Execution) -> Any:
    """The sum of `task` over runs of the complete rows of a model with a formula."""
    if not isinstance(source, MemorySource):
        return source.reduce(_WithFrames(task), execution).total  # type: ignore[arg-type]

    def runs() -> Iterator[tuple[pd.DataFrame, Rows]]:
        frames, top = source.tables.frames, 0
        masks = np.split(source.keep, np.cumsum([len(frame) for frame in frames]))
        for frame, keep in zip(frames, masks, strict=False):
            kept = frame if keep.all() else frame[keep]
            yield from _cut(kept, source.rows.take(slice(top, top + len(kept))))
            top += len(kept)

    return add_up(in_threads(lambda run: task(*run), runs(), execution))
