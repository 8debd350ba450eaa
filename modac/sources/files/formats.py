"""Which format a file is in, and whether it is whole."""

import contextlib
import os
import re
from pathlib import Path

from modac.errors import DataError

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
FORMATS = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow", ".arrows", ".ipc"), "feather"),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat"), "text"),
    **dict.fromkeys((".jsonl", ".ndjson"), "json"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "sheet"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "sas"),
    **dict.fromkeys((".sav", ".zsav", ".por"), "spss"),
    ".dta": "stata",
}
_MAGIC = {b"PAR1": "parquet", b"ARRO": "feather", b"$FL2": "spss", b"$FL3": "spss"}
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A whole file that starts with the first bytes has the second near its end.
_ENDS = {b"PAR1": b"PAR1", b"ARRO": b"ARROW1", b"<sta": b"</stata_dta>", _ZIP: b"PK\x05\x06"}
_FOREIGN = {
    (".rds", ".rda", ".rdata"): ("an R data file", "In R, use arrow::write_parquet or write.csv"),
    (".mat",): ("a MATLAB file", "In MATLAB, use parquetwrite or writetable"),
    (".h5", ".hdf5", ".hdf"): ("an HDF5 file", "Read it with pandas.read_hdf, and use to_parquet"),
    (".orc",): ("an ORC file", "Pass pyarrow.dataset.dataset(path, format='orc'), or use Parquet"),
    (".avro",): ("an Avro file", "Read it with Polars or Spark, and write Parquet"),
    (".db", ".sqlite", ".sqlite3", ".duckdb", ".mdb", ".accdb"): (
        "a database",
        "Export the table as CSV or Parquet, or pass a DuckDB relation",
    ),
    (".pkl", ".pickle", ".npy", ".npz"): ("a file of Python's", "Load it, and pass the DataFrame"),
    (".json",): (
        "a JSON document",
        "Write JSON Lines, as by to_json(orient='records', lines=True)",
    ),
    (".xml", ".html", ".htm"): ("a web page or XML", "Open it in a spreadsheet, and save as xlsx"),
    (".numbers", ".xlsb", ".jmp", ".mpx", ".pdf", ".docx"): (
        "no table that modac reads",
        "Export it as CSV",
    ),
}


def bare_name(path: Path) -> str:
    """A file's name without the endings of its format and compression."""
    while path.suffix.lower() in (*FORMATS, *COMPRESSIONS):
        path = path.with_suffix("")
    return path.name


def _start(path: Path, size: int = 4) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(size)
    return b""


def format_of(path: Path) -> str | None:
    """By its ending, unless its first bytes say otherwise. None if neither is known."""
    stem, ending = os.path.splitext(path.name.lower())
    if ending in COMPRESSIONS:
        inner = FORMATS.get(os.path.splitext(stem)[1] or ".csv")
        return inner if inner in ("text", "json") else None
    kind = FORMATS.get(ending)
    if kind == "sheet" and (start := _start(path)) and start not in (_ZIP, _OLE):
        return None if start.lstrip(b"\xef\xbb\xbf").startswith(b"<") else "text"
    return kind or _MAGIC.get(_start(path))


def format_of_named(path: Path) -> str:
    """The same for a file that the user named, which is text unless it is known to be no table."""
    kind, ending = format_of(path), path.suffix.lower()
    if (
        kind is None
        and ending == ".json"
        and re.match(rb"\W*\{.*\}\s*\n\s*\{", _start(path, 2**20))
    ):
        return "json"
    if kind is None:
        ending = ".html" if FORMATS.get(ending) == "sheet" else ending
        for endings, (what, remedy) in _FOREIGN.items():
            if ending in endings:
                raise DataError(f"{path}: it is {what}. {remedy}.")
    return kind or "text"


def is_truncated(path: Path, error: Exception) -> bool:
    """Whether a file that could not be read lacks its end."""
    if isinstance(error, EOFError) or "Truncated compressed stream" in str(error):
        return True
    with contextlib.suppress(OSError), path.open("rb") as file:
        mark = _ENDS.get(file.read(4))
        file.seek(max(path.stat().st_size - (2**16 if mark == _ENDS[_ZIP] else 16), 4))
        return mark is not None and mark not in file.read()
    return False
