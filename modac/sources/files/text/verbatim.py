"""The cells of a CSV file or one of its relatives, letter for letter.

`Delimited` is made for speed, and turns carriage returns into line feeds even within quotation
marks. That does a model's levels no harm, but a note that is copied must keep them.
"""

import copy
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence

import pyarrow as pa

from modac.sources.files.text.decoding import opened
from modac.sources.files.text.delimited import Delimited

_LONGEST_CELL = 2**31 - 1  # the csv module's own limit is 128 KB


def verbatim_cells(table: Delimited, height: int) -> Iterator[list[pa.Array]]:
    """Every column by its position, with or without a name, for about `height` rows at a time.

    The table must have been read once, so that its dialect is known and its rows are checked.
    """
    if table._dialect.aligned or table._backslashed:  # dialects that the csv module cannot read
        numbered = copy.copy(table)
        numbered.columns = [str(place) for place in range(len(table.columns))]
        yield from (list(cells.values()) for cells in numbered.cells(numbered.columns))
        return
    csv.field_size_limit(_LONGEST_CELL)
    with opened(table._path) as file:
        lines = io.TextIOWrapper(file, table._encoding or "utf-8", "surrogateescape", newline="")
        rows = _rows(itertools.islice(lines, table._dialect.lines, None), table.delimiter)
        while block := list(itertools.islice(rows, height)):
            yield [_decoded(table, cells) for cells in zip(*block, strict=True)]


def _rows(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    """As in `Delimited`, empty rows are left out, and spaces may come before an opening quote."""
    mark = re.escape(delimiter)
    empty = re.compile(rf'(?:[ \t{mark}]|"")*+[\r\n]*')
    quoted = re.compile(rf'(?<![^{mark}]) *("(?:[^"]|"")*+"?)')
    is_within_quotes = False  # the csv module asks for a row's further lines only if it is

    def tidied() -> Iterator[str]:
        nonlocal is_within_quotes
        for line in lines:
            line = line.replace("\0", "").rstrip("\x1a")  # padding, and the end of a DOS file
            if not is_within_quotes and empty.fullmatch(line):
                continue
            if ' "' in line and delimiter != " ":
                opening = '"' if is_within_quotes else ""
                line = quoted.sub(r"\1", opening + line).removeprefix(opening)
            is_within_quotes = True
            yield line

    for row in csv.reader(tidied(), delimiter=delimiter):
        is_within_quotes = False
        yield row


def _decoded(table: Delimited, cells: Sequence[str]) -> pa.Array:
    """Bytes that are not UTF-8 are in the code page that the table guesses."""
    try:
        return pa.array(cells, pa.string())
    except UnicodeEncodeError:
        return table._text(pa.array([cell.encode("utf-8", "surrogateescape") for cell in cells]))
