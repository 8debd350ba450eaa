"""The frames of a function that returns an iterator, or of a one-time iterator."""

import itertools
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

from modac.design.learning.learn import Findings, Scanner, within
from modac.errors import DataError, listing
from modac.sources.blocks.reading import Piece
from modac.sources.execution import Execution
from modac.sources.memory.frames import as_frame, column_names, is_table
from modac.sources.streams.chunked import Chunked


class Stream(Chunked):
    """Each frame is a piece, labelled by its position."""

    has_index = True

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
        # A one-time iterator has no later scan, so look as far as the subset's first rows.
        while scanner.subset and self._rest and not len(scanner.subset.inside(self._first[-1])):
            if (table := next(self._rest, None)) is None:
                raise DataError(f"No row meets the subset {scanner.subset.code}. Correct it.")
            self._first[-1] = scanner.subset.not_outside(self._first[-1])
            self._first.append(as_frame(table))
        return scanner(len(self._first) - 1, self._first[-1])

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
