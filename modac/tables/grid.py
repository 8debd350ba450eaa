"""A table for publication as rows of text, which every format is written from."""

import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

# About so many letters fill a line of a page in a table's type.
PAGE_LETTERS = 90
# On a page, a longer label is wrapped.
LABEL_LETTERS = 32
# The space between two columns, in letters.
GAP_LETTERS = 2
# Line breaks would end a row of Markdown, and Word's XML cannot hold the other control characters.
_BREAKS = re.compile(r"[\s\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]+")


def one_line(text: str) -> str:
    """Put a single space in place of each run of spaces and control characters."""
    return _BREAKS.sub(" ", text).strip()


class Cell(NamedTuple):
    """A text, the `interval` in brackets that follows it, and the `marks` of its footnotes."""

    text: str = ""
    interval: str = ""
    marks: str = ""

    @property
    def plain(self) -> str:
        """The whole cell, for a format that has no superscripts."""
        marks = f"[{self.marks}]" if self.marks else ""
        return " ".join(filter(None, (self.text, self.interval, marks)))

    def with_minus_signs(self) -> "Cell":
        """The cell of a number, with a printer's minus in place of each hyphen."""
        minus = "\N{MINUS SIGN}"
        return Cell(self.text.replace("-", minus), self.interval.replace("-", minus), self.marks)


class Column(NamedTuple):
    """A column of numbers, under the title of its `model` if the table has several."""

    header: Cell
    model: str = ""
    is_centered: bool = False


class Line(NamedTuple):
    """A row, with a cell for each column. A level is indented below its variable."""

    label: Cell
    cells: tuple[Cell, ...]
    is_level: bool = False


class Note(NamedTuple):
    """A sentence below the table. One that concerns the whole table has no `mark`."""

    text: str
    mark: str = ""

    @property
    def plain(self) -> str:
        return f"[{self.mark}] {self.text}" if self.mark else self.text


@dataclass(frozen=True)
class Grid:
    """The `body`, then below a rule the `totals`, and then the `notes`.

    All texts are on one line, and none is escaped yet.
    """

    columns: tuple[Column, ...]
    body: tuple[Line, ...]
    totals: tuple[Line, ...]
    notes: tuple[Note, ...]

    @property
    def header(self) -> Line:
        return Line(Cell("Variable"), tuple(column.header for column in self.columns))

    @property
    def lines(self) -> tuple[Line, ...]:
        return (self.header, *self.body, *self.totals)

    @property
    def has_titles(self) -> bool:
        return any(column.model for column in self.columns)

    def spans(self) -> Iterator[tuple[str, range]]:
        """Each model's title and the positions of its columns, where the labels are column 0."""
        start = 1
        for title, columns in itertools.groupby(column.model for column in self.columns):
            stop = start + len(list(columns))
            yield title, range(start, stop)
            start = stop

    def widths(self, stacked: bool = False) -> list[int]:
        """The letters that each column needs. With `stacked`, an interval has a line of its own."""

        def width(cell: Cell) -> int:
            if stacked and cell.interval:
                return max(len(cell.text), len(cell.interval))
            return len(cell.plain)

        labels = max(width(line.label) + GAP_LETTERS * line.is_level for line in self.lines)
        columns = zip(*(line.cells for line in self.lines), strict=True)
        return [labels, *(max(map(width, cells)) for cells in columns)]

    @cached_property
    def is_wide(self) -> bool:
        """Whether it fits a page only with the intervals below their estimates."""
        labels, *others = self.widths()
        return min(labels, LABEL_LETTERS) + sum(others) + GAP_LETTERS * len(others) > PAGE_LETTERS

    @property
    def page_widths(self) -> list[int]:
        """The letters that each column takes on a page, where labels wrap and intervals stack."""
        labels, *others = self.widths(self.is_wide)
        return [min(labels, LABEL_LETTERS), *others]
