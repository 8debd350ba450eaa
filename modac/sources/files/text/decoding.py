"""From a file to its text: compression, and encodings."""

import bz2
import codecs
import contextlib
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import pyarrow as pa

from modac.errors import DataError

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1255, 1256, 932, 936, 949, 950)]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[IO[bytes]]:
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


def declared_encoding(start: bytes) -> str | None:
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
        dict.fromkeys(re.findall(rb"[\w\x80-\xff]*[\x80-\xff][\w\x80-\xff]*", data[: 2**22]))
    )
    letters = re.findall(rb"[A-Za-z\x80-\xff]", words)
    latin = sum(byte < b"\x80" for byte in letters) >= 0.4 * len(letters)
    candidates = CODE_PAGES[:2] if latin else CODE_PAGES
    if latin and not re.search(
        r"[^\W\d_][\x81\x8d\x8f\x90\x9d³¹¿£¥¼¾]",
        words.decode("cp1252", "replace").replace("\ufffd", "\x81"),
    ):
        return "cp1252"
    best = charset_normalizer.from_bytes(words, cp_isolation=candidates).best()
    return best.encoding if best else "cp1252"
