"""Data that this machine reads a chunk at a time: streams of frames, and files."""

import abc
import contextlib
import functools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from modac.design.encoding.encoder import Encoder
from modac.design.learning.learn import Findings, Scanner
from modac.errors import ModacError
from modac.sources.blocks.reading import Bundle, Piece
from modac.sources.execution import Execution, check_stop, in_threads, length_of, total_of
from modac.sources.memory.frames import spread
from modac.sources.streams.source import StreamedSource

# So many first rows are enough to show which columns are numbers.
_HEAD_ROWS = 2**14


class Chunked(abc.ABC):
    """The work that is the same for all such data.

    Data that are `is_fixed` give the same rows in the same order, or else `check_unchanged` fails.
    """

    in_memory = has_index = False
    repeatable = is_local = True
    same_categories = same_types = named = is_fixed = False
    origin: str | None = None
    chosen_by: str | None = None
    columns: Sequence[Hashable]

    def prepare(self, columns: Sequence[Hashable], execution: Execution) -> None:
        self._needed, self._execution = columns, execution

    @abc.abstractmethod
    def pieces(self, columns: Sequence[Hashable], execution: Execution) -> Iterable[Piece]:
        """The data's own pieces, with at least these columns."""

    def labelled_frames(
        self, columns: Sequence[Hashable], execution: Execution
    ) -> Iterable[tuple[Hashable, pd.DataFrame]]:
        pieces = self.pieces(columns, execution)
        return ((piece.label, frame) for piece in pieces for frame in piece.frames)

    def bundled(self, columns: Sequence[Hashable], execution: Execution) -> Iterable[Any]:
        """The same, with runs of tiny pieces as one `Bundle` each."""
        return self.pieces(columns, execution)

    def narrowed(self, piece: Any, columns: Sequence[Hashable], head: int | None = None) -> Any:
        """The piece for one who needs only these columns, or only so many first rows."""
        return piece

    @functools.cached_property
    def _head(self) -> list[tuple[Hashable, pd.DataFrame]]:
        for piece in self.pieces(self._needed, self._execution):
            for frame in filter(len, self.narrowed(piece, self._needed, _HEAD_ROWS).frames):
                return [(piece.label, spread(frame, _HEAD_ROWS))]
        return []

    def glance(self, scanner: Scanner) -> Findings:
        return scanner(*self._head[0]) if self._head else Findings()

    def collected(self) -> pd.DataFrame | None:
        return None

    def check_unchanged(self) -> None:
        """Refuse files that have changed since they were opened."""
        return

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
            in_threads(work, pieces, replace(self._execution, title="scanning"), length_of(pieces))
        )

    def bind(self, encoder: Encoder, partitions: Any) -> StreamedSource:
        return StreamedSource(self, encoder, partitions)
