"""CSV and its relatives, as people save them. Cells come out as text; `cells` gives them types."""

import bz2
import codecs
import contextlib
import csv
import gzip
import itertools
import lzma
import re
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import pyarrow as pa
import pyarrow.csv

from modac.errors import DataError
from modac.sources.files.header import ROWS_SEARCHED, find_header, positions, tidy
from modac.sources.files.request import Request

_BLOCK = 2**22
_UNDECODED = re.compile("[\udc80-\udcff]")
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1255, 1256, 932, 936, 949, 950)]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed according to its first ones."""
    with contextlib.ExitStack() as stack:
        file: Any = stack.enter_context(path.open("rb"))
        start = file.peek(10)
        if start.startswith(b"\x1f\x8b"):
            file = gzip.open(file)  # noqa: SIM115
        elif re.match(rb"BZh[1-9]1AY", start):
            file = bz2.open(file)  # noqa: SIM115
        elif start.startswith(b"\xfd7zXZ"):
            file = lzma.open(file)  # noqa: SIM115
        elif start.startswith(b"\x28\xb5\x2f\xfd"):
            file = pa.CompressedInputStream(file, "zstd")
        elif start.startswith(b"PK\x03\x04"):
            archive = stack.enter_context(zipfile.ZipFile(file))
            members = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
            if len(members) != 1:
                raise DataError(
                    f"it is an archive of {len(members)} files. Unpack it, or give a workbook the "
                    "ending .xlsx."
                )
            file = archive.open(members[0])
        yield stack.enter_context(file)


def _declared_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside each ASCII character.
    for offset, encoding in ((1, "utf-16-le"), (0, "utf-16-be")):
        if (
            start[offset:200:2].count(0)
            > len(start[:200]) / 5
            > start[1 - offset : 200 : 2].count(0) * 2
        ):
            return encoding
    return None


def guess_code_page(data: bytes) -> str:
    """Western European, unless that gives gibberish and another Windows code page does not."""
    import charset_normalizer

    words = b" ".join(
        dict.fromkeys(re.findall(rb"[\w\x80-\xff]*[\x80-\xff][\w\x80-\xff]*", data[:_BLOCK]))
    )
    letters = re.findall(rb"[A-Za-z\x80-\xff]", words)
    latin = sum(byte < b"\x80" for byte in letters) >= 0.4 * len(letters)
    candidates = _CODE_PAGES[:2] if latin else _CODE_PAGES
    if latin and not re.search(
        r"[^\W\d_][\x81\x8d\x8f\x90\x9d³¹¿£¥¼¾]",
        words.decode("cp1252", "replace").replace("\ufffd", "\x81"),
    ):
        return "cp1252"
    best = charset_normalizer.from_bytes(words, cp_isolation=candidates).best()
    return best.encoding if best else "cp1252"


class Delimited:
    """A file's dialect and header. `guessed` is the code page, once one had to be guessed."""

    def __init__(self, path: Path, request: Request) -> None:
        self._path = path
        self.guessed: str | None = None
        with _opened(path) as file:
            start = file.read(2**20)
        self._encoding = _declared_encoding(start) or request.encoding
        sample = next(self._blocks(), b"")
        if len(re.findall(rb"[\0-\x08]", sample[:4096])) > 0.1 * len(sample[:4096]):
            raise DataError(
                "it is not a text file. Give it the ending of its format, such as .parquet."
            )
        text = sample[: 2**18].decode("utf-8", "surrogateescape")
        self._mostly_utf8 = len(re.findall(r"[^\0-\x7f]", text)) > 3 * len(_UNDECODED.findall(text))
        lines = (
            self.decode(sample, cut=True)
            .removeprefix("\ufeff")
            .split("\n")[:-1][: ROWS_SEARCHED + 20]
        )
        hint = re.fullmatch(r'"?sep=(.)"?', lines[0]) if lines else None
        delimiters = request.delimiter or (hint[1] if hint else ",;\t| ")

        def trial(delimiter: str) -> tuple[int, int, str, int, list[list[str]]]:
            rows = [
                next(csv.reader([line[:130_000]], delimiter=delimiter, skipinitialspace=True), [])
                for line in lines
            ]
            line, matches = find_header(rows[:ROWS_SEARCHED], request.names)
            return matches, len(rows[line]), delimiter, line, rows

        _, width, self.delimiter, self._line, rows = max(
            map(trial, delimiters), key=lambda t: (t[0], t[2] != " ", t[1])
        )
        self.columns = [tidy(cell) for cell in rows[self._line]]
        below = (line[:130_000] for line in lines[self._line + 1 :])
        body = list(csv.reader(below, delimiter=self.delimiter, skipinitialspace=True))
        body = [row for row in body[:-1] or body if any(cell.strip() for cell in row)]
        widths = {len(row) for row in body}
        if widths == {width + 1}:
            # Either every row ends with a delimiter, or R has left out the row names' heading.
            trailing = not any(row[-1].strip() for row in body)
            self.columns.insert(width if trailing else 0, "")
        elif widths == {width - 1} and not self.columns[-1]:
            self.columns.pop()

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
        with _opened(self._path) as file:
            while True:
                raw = file.read(_BLOCK)
                data = rest + (decoder.decode(raw, not raw).encode() if decoder else raw)
                if not raw:
                    data = data.rstrip(b"\x1a") + b"\n"
                end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
                data, rest = data[:end], data[end:]
                if len(rest) > 4 * _BLOCK:
                    raise DataError("it has no line breaks, so it is not a table.")
                if data:
                    yield (
                        data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
                        if b"\r" in data
                        else data
                    )
                if not raw:
                    return

    def _body(self) -> Iterator[bytes]:
        """The lines below the header, without empty rows, ending only between records."""
        mark = re.escape(self.delimiter).encode()
        empty = re.compile(rb"^(?:[ \t]|" + mark + rb'|"")*\n', re.MULTILINE)
        spaced = re.compile(rb"(^|" + mark + rb') +"', re.MULTILINE)
        quoted = self._quoted()
        blocks = self._blocks()
        first = next(blocks).split(b"\n", self._line + 1)[-1]
        held = b""
        for block in itertools.chain([first], blocks):
            if b"\0" in block and re.search(rb"(?:\A|\n)\0{8}", block):
                raise DataError(
                    "it has a stretch of zero bytes where rows should be, so it is truncated or "
                    "damaged. Restore it."
                )
            block = block.replace(b"\0", b"")  # the padding of fixed-width exports
            if b' "' in block:
                block = spaced.sub(rb'\1"', block)
            held += block
            # An odd number of quotes is an inch sign, or else a text that is still open.
            if held.count(b'"') % 2 and not all(match[1] for match in quoted.finditer(held)):
                if len(held) > 4 * _BLOCK:
                    break
                continue
            yield (
                empty.sub(b"", held)
                if re.search(rb"(?:\A|\n)(?:[ \t]|" + mark + rb'|"")', held)
                else held
            )
            held = b""
        if held:
            raise DataError(
                "a quotation mark is never closed, so it is truncated or damaged. Correct it."
            )

    def cells(self, columns: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        """The text of these columns, a block of rows at a time."""
        where = positions(self.columns, columns)
        fields = [str(index) for index in range(len(self.columns))]
        wanted = [fields[index] for index in where.values()]
        convert = pyarrow.csv.ConvertOptions(
            include_columns=wanted, column_types=dict.fromkeys(wanted, pa.binary())
        )
        parse = pyarrow.csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=True)
        done = 0
        for block in self._body():
            if not block.strip():
                continue
            read = pyarrow.csv.ReadOptions(
                column_names=fields, use_threads=False, block_size=len(block) + 1
            )
            try:
                table = pyarrow.csv.read_csv(pa.BufferReader(block), read, parse, convert)
            except pa.ArrowInvalid as error:
                raise self._ragged(str(error), done) from None
            if len(table) < block.count(b"\n"):
                self._check_line_breaks(block)
            done += len(table)
            yield {
                name: self._text(column.combine_chunks())
                for name, column in zip(where, table.columns, strict=True)
            }

    def _quoted(self) -> re.Pattern[bytes]:
        """A quoted text; its group is empty if it is still open at the end."""
        return re.compile(
            rb"(?<![^\n" + re.escape(self.delimiter).encode() + rb'])"(?:[^"]|"")*+("|\Z)'
        )

    def _check_line_breaks(self, block: bytes) -> None:
        """Two stray quotation marks make one text of all the rows between them."""
        for match in self._quoted().finditer(block):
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

    def _ragged(self, message: str, done: int) -> DataError:
        found = re.search(
            r"Row #(\d+): Expected (\d+) columns, got (\d+): (.*)", message, re.DOTALL
        )
        if not found:
            return DataError(f"it cannot be parsed ({message}).")
        return DataError(
            f"row {done + int(found[1]):,} has {found[3]} fields where the header has {found[2]} "
            f"({found[4][:60]!r}). The file is truncated, or that row needs correcting."
        )

    def _text(self, column: pa.Array) -> pa.Array:
        try:
            return column.cast(pa.string())
        except pa.ArrowInvalid:
            coded = column.dictionary_encode()
            values = coded.dictionary.to_pylist()
            self.decode(b" ".join(values))
            return pa.array([self.decode(value) for value in values]).take(coded.indices)
