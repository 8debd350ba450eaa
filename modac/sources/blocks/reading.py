"""A partition that is built from frames each time it is read, a bounded block at a time."""

import weakref
from collections.abc import Hashable, Iterable, Iterator
from functools import cached_property

import numpy as np
import pandas as pd

from modac.design.encoding.compact import compact_blocks
from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import within
from modac.errors import DataError
from modac.glm import Array, Rows
from modac.glm.sparse import join_rows
from modac.sources.base import check_stop
from modac.sources.partitions import NO_LABEL

# A block's matrix, the lasso's copy of it and the folds' working vectors hold this many numbers.
BLOCK_CELLS = 2**24
_MARKS = 6  # the length of `marks_of`
_GOLDEN_RATIO = (1 + 5**0.5) / 2  # the fractions of its multiples lie far apart


def block_rows(p: int) -> int:
    """The most rows that are held, or shown to the lasso, at once."""
    return max(BLOCK_CELLS // (2 * p + 60), 10 * p)


def frame_rows(p: int) -> int:
    """How many rows are read at once. More would cost memory, and fewer the GIL's time."""
    return -(-block_rows(p) // 2)


def read_rows(columns: int) -> int:
    """A whole number of such frames. In a narrow table, pandas' cost for each would dominate."""
    return frame_rows(columns) * (5 if columns < 10 else 2 if columns < 100 else 1)


class FramePartition:
    """`frames` can be read many times. With `whole`, they are in memory, and stay one block.

    `compact` blocks are made by `compact_blocks`, and are never held.
    """

    def __init__(
        self,
        label: Hashable,
        frames: Iterable[pd.DataFrame],
        recipe: Encoder,
        whole: bool = False,
        compact: bool = False,
    ) -> None:
        self.label, self._frames, self._recipe = label, frames, recipe
        p = len(recipe.design.layout.names)
        self._limit, self._height = (2**62, 2**62) if whole else (block_rows(p), frame_rows(p))
        if compact:
            self._height = max(read_rows(len(recipe.columns)) * 3 // 2, frame_rows(p))
        # Joining copies, which in compact blocks pays only for short frames.
        self._compact, self._joined = compact, self._height // 4 if compact else self._height
        self._begun: Iterator[pd.DataFrame] | None = None
        self.dropped, self.marks = 0, np.zeros(_MARKS)

    @cached_property
    def blocks(self) -> Iterable[Rows]:
        """A tuple if all rows fit in one block; else the partition itself, which reads anew."""
        if self._compact:
            return _Reading(self)
        frames, first, held = self._regrouped(), [], 0
        for frame in frames:
            first.append(frame)
            held += len(frame)
            if held > self._limit:
                self._begun = _drain(first, frames)
                return _Reading(self)
        return (join_rows(list(self._build(first))),)

    def read(self) -> Iterator[Rows]:
        frames, self._begun = self._begun or self._regrouped(), None
        return self._build(frames)

    def sample(self) -> Rows:
        """All rows, or every 2nd, 4th, ... of them, so that a sorted file is still represented."""
        kept: list[Rows] = []
        stride, seen = 1, 0
        for rows in self.blocks:
            kept.append(rows if stride == 1 else _thinned(rows, -seen % stride, stride))
            seen += len(rows)
            while sum(map(len, kept)) > self._limit:
                kept, stride = [_thinned(join_rows(kept), 0, 2)], 2 * stride
        return join_rows(kept)

    def with_frames(self) -> Iterator[tuple[pd.DataFrame, Rows]]:
        """Each block, beside the rows of the frame that it was built from."""
        for frame in () if self.label == NO_LABEL else self._regrouped():
            with within(self.label):
                rows, keep = self._recipe.build(frame)
            self.marks = self.marks + marks_of(rows)
            yield frame[keep], rows

    def _regrouped(self) -> Iterator[pd.DataFrame]:
        """The frames, with long ones cut and short ones joined."""
        waiting: list[pd.DataFrame] = []
        held = 0
        for frame in self._frames:
            for start in range(0, len(frame), self._height):
                check_stop()
                part = frame.iloc[start : start + self._height]
                if waiting and (held + len(part) > self._joined or not _alike(waiting[0], part)):
                    yield _joined(waiting)
                    waiting, held = [], 0
                waiting.append(part)
                held += len(part)
        if waiting:
            yield _joined(waiting)

    def _build(self, frames: Iterable[pd.DataFrame]) -> Iterator[Rows]:
        dropped, marks = 0, np.zeros(_MARKS)
        for frame in _at_least_one(frames):
            with within(self.label):
                if self.label == NO_LABEL and self._recipe.missing == "raise":
                    raise DataError(
                        "the partition label is missing. Fill it in, or pass missing='drop'."
                    )
                used, recipe = frame.iloc[:0] if self.label == NO_LABEL else frame, self._recipe
                blocks = compact_blocks(recipe, used) if self._compact else recipe.build(used)[:1]
                dropped += len(frame)
                for rows in blocks:
                    dropped -= rows.represented
                    marks += marks_of(rows)
                    yield rows
        self.dropped, self.marks = dropped, marks


def marks_of(rows: Rows) -> Array:
    """Sums by which the same rows can be known again, in any order and in any blocks.

    With a row's size ``s = |x'c + offset|``, they are the number of rows, the weighted sum of s,
    and those of the response's positive and negative parts, alone and times s. The products show
    a new pairing of x and y. The entries of c all differ, so that a change of level shows too.
    No sum cancels, so each can be compared to its own rounding error.
    """
    mixture = 1 + np.arange(rows.x.shape[1]) * _GOLDEN_RATIO % 1
    sizes = rows.weights * np.abs(rows.x @ mixture + rows.offset)
    above = np.maximum(rows.y, 0)
    below = above - rows.y
    of_response = [weights @ part for weights in (rows.weights, sizes) for part in (above, below)]
    return np.array([rows.represented, sizes.sum(), *of_response])


class _Reading:
    def __init__(self, partition: FramePartition) -> None:
        self._partition = weakref.proxy(partition)

    def __iter__(self) -> Iterator[Rows]:
        return self._partition.read()


def _drain(first: list[pd.DataFrame], rest: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    """Like a chain, but each frame is let go once it has been handed on."""
    while first:
        yield first.pop(0)
    yield from rest


def _at_least_one(frames: Iterable[pd.DataFrame]) -> Iterator[pd.DataFrame]:
    rest = iter(frames)
    yield next(rest, pd.DataFrame())
    yield from rest


def _thinned(rows: Rows, start: int, stride: int) -> Rows:
    return rows.take(np.arange(start, len(rows), stride))


def _alike(a: pd.DataFrame, b: pd.DataFrame) -> bool:
    """Frames of other dtypes stay apart: joining them could turn numbers into objects."""
    return a.columns.equals(b.columns) and list(a.dtypes) == list(b.dtypes)


def _joined(frames: list[pd.DataFrame]) -> pd.DataFrame:
    return frames[0] if len(frames) == 1 else pd.concat(frames)
