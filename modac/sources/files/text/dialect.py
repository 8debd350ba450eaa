"""Work out how a text file is laid out, from its first lines."""

import csv
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from modac.sources.files.header import ROWS_SEARCHED, find_header, tidy
from modac.sources.files.options import Request
from modac.sources.files.text.cells import mark_in

_LONGEST_CELL = 20  # in lines
_QUOTED = rb'"(?:[^"]|"")*+"'
_BACKSLASHED = rb'"(?:[^"\\]|\\.)*+"'


@dataclass(frozen=True)
class Dialect:
    """`lines` is the number of lines before the first row of data, and `mark` a decimal mark.

    In an `aligned` file, any run of spaces is one delimiter.
    """

    delimiter: str
    columns: list[str]
    lines: int
    aligned: bool
    mark: str | None


def find_dialect(lines: list[str], request: Request) -> Dialect:
    hint = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
    trials = []
    for delimiter in request.delimiter or (hint[1] if hint else ",;\t| "):
        records = list(_records(lines, delimiter))
        place, matches = find_header([row for _, row in records[:ROWS_SEARCHED]], request.names)
        trials.append(
            ((matches, delimiter != " ", len(records[place][1])), delimiter, records[place:])
        )
    _, delimiter, ((start, header), *below) = max(trials, key=lambda trial: trial[0])
    # Qualtrics puts each question's text, and then its identifier, under the column's name.
    described = [k + 1 for k, (_, row) in enumerate(below[:2]) if row and '{"ImportId":' in row[0]]
    if skipped := below[: request.skip_rows or max(described, default=0)]:
        start, below = skipped[-1][0], below[len(skipped) :]
    body = [row for _, row in below[:-1] or below if any(cell.strip() for cell in row)]

    aligned = False
    if delimiter == " ":
        exact = {len(_split(line, " ", False)) for line in lines[start - 1 :] if line.strip()}
        header, rows = _squeezed(header), [_squeezed(row) for row in body]
        aligned = (
            {len(row) - len(header) for row in rows} in ({0}, {1})
            and (len(exact) > 1 or "  " in lines[start - 1] or lines[start - 1].endswith(" "))
            and any(re.search("^ |  | $", line) for line in lines[start - 1 :])
        )
        body = rows if aligned else body
    columns, widths = [tidy(cell) for cell in header], {len(row) for row in body}
    if widths == {len(header) + 1}:
        # Either every row ends with a delimiter, or R has left out the row names' heading.
        if not any(row[-1].strip() for row in body):
            columns.append("")
        elif len({row[0] for row in body}) == len(body) and _are_row_names(
            [row[0] for row in body]
        ):
            columns.insert(0, "")
    elif widths == {len(header) - 1} and not columns[-1]:
        columns.pop()
    return Dialect(delimiter, columns, start, aligned, mark_in(body))


def _are_row_names(cells: Sequence[str]) -> bool:
    """Measurements are not: to take them for names would move every column by one."""
    decimals = sum(bool(re.fullmatch(r"\s*-?\d*[.,]\d\d+\s*", cell)) for cell in cells)
    return decimals <= len(cells) / 2


def _squeezed(row: list[str]) -> list[str]:
    return row[:-1] if row and not row[-1] else row


def _split(text: str, delimiter: str, skip_spaces: bool = True) -> list[str]:
    try:
        return next(csv.reader([text], delimiter=delimiter, skipinitialspace=skip_spaces), [])
    except csv.Error:  # a cell beyond the module's limit, as the wrong delimiter makes
        return [text]


def _records(lines: list[str], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Each record's cells, after the number of its last line. A stray quote spoils no other."""
    start = 0
    while start < len(lines):
        stop = start + 1
        if lines[start].count('"') % 2:
            ends = range(start + 1, min(start + _LONGEST_CELL, len(lines)) + 1)
            texts = ((end, "\n".join(lines[start:end]).encode()) for end in ends)
            stop = next((end for end, text in texts if is_closed(text, delimiter)), stop)
        yield stop, _split("\n".join(lines[start:stop]), delimiter)
        start = stop


def quoted_texts(data: bytes, delimiter: str) -> Iterator[re.Match[bytes]]:
    """The group of each is empty if it is still open at the end."""
    return re.finditer(
        rb"(?<![^\n" + re.escape(delimiter).encode() + rb'])"(?:[^"]|"")*+("|\Z)', data
    )


def is_closed(data: bytes, delimiter: str) -> bool:
    """An odd number of quotes is an inch sign, or else a text that is still open."""
    is_even = b'"' not in data or data.count(b'"') % 2 == 0
    return is_even or all(match[1] for match in quoted_texts(data, delimiter))


def without_empty_rows(data: bytes, delimiter: str) -> bytes:
    """Without the rows that have no cell filled. An empty line within a quoted text stays."""
    mark = re.escape(delimiter).encode()
    # A pattern that starts with a literal is searched many times faster.
    empty, data = rb"\n(?:[ \t" + mark + rb']|"")*+(?=\n)', b"\n" + data
    if b'"' not in data or not re.search(empty, data):
        return re.sub(empty, b"", data)[1:]
    quoted = rb"(?<=[\n" + mark + rb"])" + _QUOTED
    return re.sub(b"(" + quoted + b")|" + empty, rb"\1", data)[1:]


def without_indents(data: bytes, delimiter: str) -> bytes:
    """Without spaces before an opening quote, after which a parser would not see it as one."""
    start = rb"(?<![^\n" + re.escape(delimiter).encode() + rb"])"
    if not re.search(start + rb' +"', data):
        return data
    return re.sub(start + rb' *+("(?:[^"]|"")*+(?:"|\Z))', rb"\1", data)


def has_backslashed_quotes(data: bytes) -> bool:
    """As Spark and R's write.table escape them.

    A path such as "C:\\" ends its cell instead, and so does any backslash in a file whose texts
    are all closed by the usual rule.
    """
    if b"\\" not in data or not re.search(rb'\\"(?:[^,;\t| \r\n"]|"[,;\t| \r\n])', data):
        return False
    texts = re.finditer(rb'(?<![^,;\t| \n])"(?:[^"]|"")*+("[,;\t| \n])?', data)
    return not all(text[1] for text in texts)


def with_doubled_quotes(data: bytes) -> bytes:
    def doubled(text: re.Match[bytes]) -> bytes:
        return re.sub(rb'\\(["\\])', lambda m: b'""' if m[1] == b'"' else m[0], text[0])

    return re.sub(rb"(?<![^,;\t| \n])" + _BACKSLASHED, doubled, data)


def without_padding(data: bytes) -> bytes:
    """An aligned file's rows, with one space between their cells."""
    squeezed = re.sub(rb'("(?:[^"]|"")*+")| +', lambda match: match[1] or b" ", data)
    return re.sub(rb"(?m)^ | $", b"", squeezed)
