"""Data that this machine reads a chunk at a time: streams of frames, and files."""

import abc
import contextlib
import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.design import require_columns
from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import Findings, Scanner, within
from modac.errors import DataError, ModacError, listing
from modac.sources.base import Execution, check_stop, in_threads, total_of
from modac.sources.blocks.temporary_file import Spool, Spooled
from modac.sources.bundles import Bundle, Piece
from modac.sources.engines.workers import MANY_PARTITIONS
from modac.sources.lazy import LazySource, Marked, Marking
from modac.sources.memory.frames import HeldFrames, as_frame, column_names, is_table, spread
from modac.sources.memory.source import MemorySource
from modac.sources.partitions import NO_LABEL, check_count, label_codes, listed, partition_count

# Cells of regrouped rows that wait in memory, so that the spool gets few and long runs.
_WAITING_CELLS = 2**23
_HEAD_ROWS = 2**14


class Chunked(abc.ABC):
    """The work that is the same for all such data."""

    in_memory = False
    repeatable = True
    same_categories = same_types = named = False
    origin: str | None = None
    chosen_by: str | None = None
    columns: Sequence[Hashable]

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._needed, self._execution = columns, execution

    @abc.abstractmethod
    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> Iterable[Piece]:
        """The data's own pieces, with at least these columns."""

    def bundled(self, columns: Sequence[Hashable], execution: Execution) -> Iterable[Any]:
        """The same, with runs of tiny pieces as one `Bundle` each."""
        return self.pieces(columns, execution)

    def narrowed(self, piece: Any, columns: Sequence[Hashable], head: int | None = None) -> Any:
        """The piece for one who needs only these columns, or only so many first rows."""
        return piece

    def first_frame(self, piece: Any, rows: int) -> list[pd.DataFrame]:
        """At most so many rows of the piece's first frame that has any."""
        frames = filter(len, self.narrowed(piece, self._needed, rows).frames)
        return [spread(frame, rows) for frame in itertools.islice(frames, 1)]

    @functools.cached_property
    def _head(self) -> list[tuple[Hashable, pd.DataFrame]]:
        for piece in self.pieces(self._needed, self._execution):
            for frame in self.first_frame(piece, _HEAD_ROWS):
                return [(piece.label, frame)]
        return []

    def glance(self, scanner: Scanner) -> Findings:
        return scanner(*self._head[0]) if self._head else Findings()

    def first_frames(self, rows: int, execution: Execution) -> list[pd.DataFrame]:
        """About so many rows, from the first frames of pieces that lie far apart."""
        pieces, frames = self.bundled(self._needed, execution), list[pd.DataFrame]()
        share = rows // min(_count(pieces) or 2, 2)
        if isinstance(pieces, Sequence):
            # However many are taken in this order, they are spread evenly.
            places = ((0.2 + 0.618 * np.arange(64)) % 1 * len(pieces)).astype(int)
            pieces = [pieces[k] for k in dict.fromkeys(places.tolist())]

        first = functools.partial(self.first_frame, rows=share)
        rest = itertools.islice(pieces, 64)
        while sum(map(len, frames)) < rows - 1 and (pair := list(itertools.islice(rest, 2))):
            frames += itertools.chain(*in_threads(first, pair, execution))
        return frames

    def collected(self) -> pd.DataFrame | None:
        return None

    def rough_count(self) -> int | None:
        return _count(self.bundled(self._needed, self._execution))

    def scan(self, scanner: Scanner) -> Findings:
        def work(piece: Piece | Bundle) -> Findings:
            if isinstance(piece, Bundle):
                with contextlib.suppress(ModacError):  # the pieces can say where the fault is
                    return scanner(piece.pieces[0].label, next(iter(piece.frames)))
                return total_of(work(one) for one in piece.pieces)
            total = Findings()
            for frame in self.narrowed(piece, scanner.columns).frames:
                check_stop()
                total += scanner(piece.label, frame)
            return total

        pieces = self.bundled(scanner.columns, self._execution)
        return total_of(
            in_threads(work, pieces, replace(self._execution, title="scanning"), _count(pieces))
        )

    def bind(self, recipe: Encoder, partitions: Any) -> "ChunkedSource":
        return ChunkedSource(self, recipe, partitions)


def _count(pieces: Iterable[Piece]) -> int | None:
    return len(pieces) if isinstance(pieces, Sequence) else None


class ChunkedSource(LazySource):
    ordered = True

    @property
    def repeatable(self) -> bool:
        return self.data.repeatable

    @property
    def named(self) -> bool:
        return self.data.named if self.partitions is None else super().named

    @property
    def chosen_by(self) -> str | None:
        return self.data.chosen_by if self.partitions is None else None

    def _reduce(self, work: Marking, execution: Execution) -> Marked:
        def run(piece: Piece | Bundle) -> Marked:
            if isinstance(piece, Piece):
                return work(piece.label, piece.frames, piece.whole)
            with contextlib.suppress(ModacError):  # the pieces can say where the fault is
                return piece.run(work)
            return total_of(run(one) for one in piece.pieces)

        if work.compact and self.partitions is None:
            pieces = self.data.bundled(self.recipe.columns, execution)
        else:
            pieces = self._pieces(execution)
        return total_of(in_threads(run, pieces, execution, _count(pieces)))

    def held(self) -> "MemorySource | None":
        """The rows in memory, if the data are of a kind that offers fitted values."""
        if "held" not in self._held and (table := self.data.collected()) is not None:
            frames = HeldFrames({None: table})
            frames.prepare(list(table.columns), Execution())
            self._held["held"] = frames.bind(replace(self.recipe, groups=()), self.partitions)
        return self._held.get("held")

    def _peek(self, work: Marking, rows: int, execution: Execution) -> Marked:
        return work(None, self.data.first_frames(rows, execution), True)

    @property
    def rough_count(self) -> int | None:
        return (
            self.data.rough_count() if self.partitions is None else partition_count(self.partitions)
        )

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_held": {}}

    def _pieces(self, execution: Execution) -> Iterable[Piece]:
        if self.partitions is None:
            return self.data.pieces(self.recipe.columns, execution)
        key = 0 if isinstance(self.partitions, str) else execution.seed
        if key not in self._held:
            self._held.clear()
            self._held[key] = self._regroup(execution)
        return self._held[key]

    def _regroup(self, execution: Execution) -> list[Piece]:
        """Bring each partition's rows together on disk, in one reading of the data."""
        count = partition_count(self.partitions)
        columns = list(dict.fromkeys(self.recipe.columns + ([] if count else [self.partitions])))
        frames = self._frames(columns, execution)
        if count:
            frames = _with_enough_rows(frames, count)
        shelves = _Shelves(range(count or 0))
        rng, dealt = np.random.default_rng(execution.seed), 0
        for frame in frames:
            if count:
                codes, labels = (dealt + rng.permutation(len(frame))) % count, range(count)
                dealt += len(frame)
            else:
                codes, labels = label_codes(frame[self.partitions])  # type: ignore[assignment]
            for code, part in frame.groupby(codes):
                shelves.add(NO_LABEL if code < 0 else labels[code], part)
        return shelves.pieces()

    def _frames(self, columns: list[Hashable], execution: Execution) -> Iterator[pd.DataFrame]:
        pieces = self.data.pieces(columns, execution)
        execution = replace(execution, threads=1, title="regrouping")
        for piece in in_threads(lambda piece: piece, pieces, execution, _count(pieces)):
            for frame in filter(len, piece.frames):
                with within(piece.label):
                    require_columns(frame, columns)
                yield frame[columns]


def _with_enough_rows(frames: Iterator[pd.DataFrame], count: int) -> Iterator[pd.DataFrame]:
    """The same frames, once they have shown a row for each of `count` partitions.

    Those that were read for that wait on disk, since a one-time iterator gives them only once.
    """
    if count <= MANY_PARTITIONS:  # a few empty partitions do no harm
        return frames
    waiting, rows = Spooled(Spool()), 0
    for frame in frames:
        rows += len(frame)
        if rows >= count:
            return itertools.chain(waiting, [frame], frames)
        waiting.append(frame)
    check_count(count, rows)
    return iter(waiting)


class _Shelves:
    """Rows by label, on their way to a spool."""

    def __init__(self, labels: Iterable[Hashable]) -> None:
        self._spool = Spool()
        self._stored = {label: Spooled(self._spool) for label in labels}
        self._waiting: dict[Hashable, list[pd.DataFrame]] = {}
        self._cells = 0

    def add(self, label: Hashable, frame: pd.DataFrame) -> None:
        self._waiting.setdefault(label, []).append(frame)
        # A frame costs memory even when it has a single row.
        self._cells += frame.size + 100 * frame.shape[1]
        if self._cells > _WAITING_CELLS:
            self._flush()

    def _flush(self) -> None:
        for label, frames in self._waiting.items():
            for _, run in itertools.groupby(frames, key=lambda frame: list(frame.dtypes)):
                self._stored.setdefault(label, Spooled(self._spool)).append(pd.concat(run))
        self._waiting, self._cells = {}, 0

    def pieces(self) -> list[Piece]:
        self._flush()
        return [Piece(label, self._stored[label]) for label in listed(self._stored)]


class Stream(Chunked):
    """The frames of a function that returns an iterator, or of a one-time iterator."""

    def __init__(self, frames: Callable[[], Iterable[Any]] | Iterator[Any]) -> None:
        self._function = frames if callable(frames) else None
        self.repeatable = callable(frames)
        self.same_categories = self.same_types = not self.repeatable
        rest = _iterate(frames() if callable(frames) else frames)
        # Leading pieces without rows may lack columns too, so look as far as the first with rows.
        self._first = []
        for table in rest:
            self._first.append(as_frame(table))
            if len(self._first[-1]):
                break
        if not self._first:
            raise DataError("The iterator gave no data frame. It may have been used up already.")
        self.columns = column_names(self._first[-1])
        self._rest = None if self.repeatable else rest
        self._sizes: tuple[int, int] | None = None

    def glance(self, scanner: Scanner) -> Findings:
        return scanner(len(self._first) - 1, self._first[-1])

    def first_frames(self, rows: int, execution: Execution) -> list[pd.DataFrame]:
        return [spread(self._first[-1], rows)]

    def rough_count(self) -> None:
        return None

    def scan(self, scanner: Scanner) -> Findings:
        if not self.repeatable:
            raise DataError(
                f"{listing(scanner.codes)} must be learned from all rows, and a one-time iterator "
                "can be read only once. Declare levels, as in C(g, levels=['a', 'b']), and write "
                "out centres and knots; or pass a function that returns the iterator."
            )
        return super().scan(scanner)

    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> Iterator[Piece]:
        if self._function is not None:
            tables = _iterate(self._function())
        elif self._rest is not None:
            tables, self._rest = itertools.chain(self._first, self._rest), None
        else:
            raise DataError(
                "The one-time iterator has been read. To fit again, pass a function that returns "
                "it."
            )
        count = rows = 0
        for count, table in enumerate(tables, 1):
            with within(count - 1):
                frame = as_frame(table, columns)
            rows += len(frame)
            yield Piece(count - 1, [frame], whole=True)
        if self._sizes not in (None, (count, rows)) or not count:
            raise DataError(
                f"The function gave {rows:,} rows in {count:,} pieces this time, which differs "
                "from before. It must return a fresh iterator over the same data on every call."
            )
        self._sizes = count, rows


def _iterate(tables: Any) -> Iterator[Any]:
    if is_table(tables):
        return iter([tables])
    if not isinstance(tables, Iterable):
        raise DataError(
            f"The function must return an iterator of frames, not {type(tables).__name__}."
        )
    return iter(tables)
