"""CSV and its relatives, as people save them. Cells come out as text; `cells` gives them types."""

import codecs
import itertools
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.csv

from modac.errors import DataError
from modac.sources.files.header import ROWS_SEARCHED, positions
from modac.sources.files.options import Request
from modac.sources.files.text.decoding import declared_encoding, guess_code_page, opened
from modac.sources.files.text.dialect import (
    find_dialect,
    has_backslashed_quotes,
    is_closed,
    quoted_texts,
    with_doubled_quotes,
    without_empty_rows,
    without_indents,
    without_padding,
)
from modac.sources.files.text.totals import has_hint, total_label

_BLOCK = 2**22
_UNDECODED = re.compile("[\udc80-\udcff]")


class Delimited:
    """A file's dialect and header. `guessed` is the code page, once one had to be guessed.

    `marked` are the rows that are labelled as totals, once the cells have been read.
    """

    is_typed = False

    def __init__(self, path: Path, request: Request) -> None:
        self._path = path
        self.guessed: str | None = None
        self.marked: list[tuple[int, str]] = []
        self._backslashed = False
        with opened(path) as file:
            start = file.read(2**20)
        self._encoding = declared_encoding(start) or request.encoding
        sample = next(self._blocks(), b"")
        if len(re.findall(rb"[\0-\x08]", sample[:4096])) > 0.1 * len(sample[:4096]):
            raise DataError(
                "it is not a text file. Give it the ending of its format, such as .parquet."
            )
        text = sample[: 2**18].decode("utf-8", "surrogateescape")
        self._mostly_utf8 = len(re.findall(r"[^\0-\x7f]", text)) > 3 * len(_UNDECODED.findall(text))
        lines = self.decode(sample, cut=True).removeprefix("\ufeff").split("\n", ROWS_SEARCHED + 20)
        self._dialect = find_dialect(lines[:-1], request)
        self.delimiter, self.columns = self._dialect.delimiter, self._dialect.columns
        self.mark = self._dialect.mark

    def decode(self, data: bytes, cut: bool = False) -> str:
        """UTF-8 if it is; a file that is not gives no sign of its code page, so that is guessed."""
        try:
            return codecs.getincrementaldecoder("utf-8")().decode(data, not cut)
        except UnicodeDecodeError:
            if self._mostly_utf8:
                # UTF-8 with a few letters pasted in; read as a code page, its levels would split.
                text = data.decode("utf-8", "surrogateescape")
                return _UNDECODED.sub(
                    lambda m: bytes([ord(m[0]) & 0xFF]).decode("cp1252", "replace"), text
                )
            self.guessed = self.guessed or guess_code_page(data)
            return data.decode(self.guessed, "replace")

    def _blocks(self) -> Iterator[bytes]:
        """Whole lines that end in a line feed, in UTF-8 if the encoding is known."""
        decoder = self._encoding and codecs.getincrementaldecoder(self._encoding)()
        rest = b""
        with opened(self._path) as file:
            ahead = file.read(_BLOCK)
            while True:
                raw, ahead = ahead, file.read(_BLOCK)
                data = rest + (decoder.decode(raw, not ahead).encode() if decoder else raw)
                if not ahead:
                    data = data.rstrip(b"\x1a").removesuffix(b"\n") + b"\n"
                end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                data, rest = data[:end], data[end:]
                if len(rest) > 4 * _BLOCK:
                    raise DataError("it has no line breaks, so it is not a table.")
                if b"\r" in data:
                    data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                self._backslashed = self._backslashed or has_backslashed_quotes(data)
                if data:
                    yield with_doubled_quotes(data) if self._backslashed else data
                if not ahead:
                    return

    def _body(self) -> Iterator[bytes]:
        """The lines below the header, without empty rows, ending only between records."""
        blocks = self._blocks()
        first = next(blocks).split(b"\n", self._dialect.lines)[-1]
        held = b""
        for block in itertools.chain([first], blocks):
            if b"\0" in block and re.search(rb"(?:\A|\n)\0{8}", block):
                raise DataError(
                    "it has a stretch of zero bytes where rows should be, so it is damaged. "
                    "Restore it."
                )
            block = block.replace(b"\0", b"")  # the padding of fixed-width exports
            if self._dialect.aligned:
                block = without_padding(block)
            held += block
            if b' "' in block and self.delimiter != " ":
                held = without_indents(held, self.delimiter)
            if not is_closed(held, self.delimiter):
                if len(held) > 4 * _BLOCK:
                    break
                continue
            if self._may_have_empty_rows(held):
                held = without_empty_rows(held, self.delimiter)
            yield held
            held = b""
        if held:
            raise DataError(
                "a quotation mark is never closed. Close it, or restore the file if it was cut "
                "short."
            )

    def _may_have_empty_rows(self, block: bytes) -> bool:
        """Whether some line both starts and ends with a blank, a delimiter or a quotation mark."""
        data, is_filler = np.frombuffer(block, np.uint8), np.zeros(256, dtype=bool)
        is_filler[list(b' \t\n"' + self.delimiter.encode())] = True
        ends = np.flatnonzero(data == 10)
        return bool((is_filler[data[ends - 1]] & is_filler[data[np.r_[0, ends + 1][:-1]]]).any())

    def cells(self, columns: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        """The text of these columns, a block of rows at a time."""
        where = positions(self.columns, columns)
        fields = [str(index) for index in range(len(self.columns))]
        wanted = [fields[index] for index in where.values()]
        convert = pyarrow.csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())
        )
        parse = pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True)
        done, self.marked = 0, []
        for block in self._body():
            if not block.strip():
                continue
            read = pyarrow.csv.ReadOptions(
                column_names=fields, use_threads=False, block_size=len(block) + 1
            )
            try:
                table = pyarrow.csv.read_csv(pa.BufferReader(block), read, parse, convert)
            except pa.ArrowInvalid as error:
                raise self._ragged(str(error), done, block) from None
            if b'"' in block and len(table) < block.count(b"\n"):
                self._check_line_breaks(block)
            self._mark_totals(block, done)
            done += len(table)
            yield {
                name: self._text(column.combine_chunks())
                for name, column in zip(where, table.columns, strict=True)
            }

    def _check_line_breaks(self, block: bytes) -> None:
        """Two stray quotation marks make one text of all the rows between them."""
        for match in quoted_texts(block, self.delimiter):
            if b"\n" in match[0]:
                lines = block[
                    block.rfind(b"\n", 0, match.start()) + 1 : block.find(b"\n", match.end())
                ].split(b"\n")
                rows = sum(
                    line.count(self.delimiter.encode()) == len(self.columns) - 1 for line in lines
                )
                if rows > 0.75 * len(lines):
                    raise DataError(
                        f"a quotation mark in the row {self.decode(lines[0], cut=True)[:60]!r} "
                        f"joins {len(lines):,} lines that look like rows into one text. Remove "
                        "it, or close it on its own line."
                    )

    def _mark_totals(self, block: bytes, done: int) -> None:
        if len(self.marked) > 1000 + done // 4 or not has_hint(block):
            return
        for number, line in enumerate(filter(None, block.split(b"\n")), done + 1):
            first = line.lstrip(b' "' + self.delimiter.encode()).partition(self.delimiter.encode())[
                0
            ]
            if label := total_label([first.strip(b' "').decode(errors="replace")]):
                self.marked.append((number, label))

    def _ragged(self, message: str, done: int, block: bytes) -> DataError:
        found = re.search(
            r"Row #(\d+): Expected (\d+) columns, got (\d+): (.*)", message, re.DOTALL
        )
        if not found:
            return DataError(f"it cannot be parsed ({message}).")
        is_last = int(found[1]) >= block.strip().count(b"\n") + 1 and int(found[3]) < int(found[2])
        remedy = "The file is truncated, or that row needs correcting" if is_last else "Correct it"
        return DataError(
            f"row {done + int(found[1]):,} has {found[3]} fields where the header has {found[2]} "
            f"({found[4][:60]!r}). {remedy}."
        )

    def _text(self, column: pa.Array) -> pa.Array:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            coded = column.dictionary_encode()
            values = coded.dictionary.to_pylist()
            self.decode(b" ".join(values))
            return pa.array([self.decode(value) for value in values]).take(coded.indices)
