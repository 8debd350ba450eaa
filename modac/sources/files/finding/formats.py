"""Which format a file is in, and whether it is whole."""

import contextlib
import json
import os
from pathlib import Path

from modac.errors import DataError
from modac.sources.files.text.decoding import opened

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
_MAGIC = {b"PAR1": "parquet", b"ARRO": "feather", b"FEA1": "feather", b"<sta": "stata"}
_MAGIC |= {b"$FL2": "spss", b"$FL3": "spss"}
_LONGEST_JSON_LINE = 2**22
_ZIP, _OLE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
# A whole file that starts with the first bytes has the second near its end.
_ENDS = {b"PAR1": b"PAR1", b"ARRO": b"ARROW1", b"<sta": b"</stata_dta>", _ZIP: b"PK\x05\x06"}
_ENDS |= {b"FEA1": b"FEA1"}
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


def _has_its_end(path: Path) -> bool | None:
    """Whether a file has the mark with which its format ends. None if its format has no mark."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        mark = _ENDS.get(file.read(4))
        file.seek(max(path.stat().st_size - (2**16 if mark == _ENDS[_ZIP] else 16), 4))
        return None if mark is None else mark in file.read()
    return None


def _endings(path: Path) -> tuple[str, bool]:
    """The ending that names the format, and whether that of a compression follows it."""
    stem, ending = os.path.splitext(path.name.lower())
    if ending in COMPRESSIONS:
        return os.path.splitext(stem)[1] or ".csv", True
    return ending, False


def format_of(path: Path) -> str | None:
    """By its ending, unless its content says otherwise. None if neither is known."""
    ending, is_compressed = _endings(path)
    kind = FORMATS.get(ending)
    if kind == "parquet" and not is_compressed:  # there may be thousands, and none need be opened
        return kind
    start = _start(path)
    # A text can start with PAR1 too, so it takes both marks to overrule the ending of one.
    if start in _MAGIC and (kind != "text" or _has_its_end(path)):
        return _MAGIC[start]
    if ending == ".json":
        return "json" if is_spark_part(path) or is_json_lines(path) else None
    if is_compressed:
        return kind if kind in ("text", "json") else None
    if kind == "sheet" and start and start not in (_ZIP, _OLE):
        return None if start.lstrip(b"\xef\xbb\xbf").startswith(b"<") else "text"
    return kind


def is_spark_part(path: Path) -> bool:
    """Whether it is named as Spark names the files of JSON Lines that it writes."""
    return path.name.startswith("part-") and _endings(path)[0] == ".json"


def is_json_lines(path: Path) -> bool:
    """Whether it has an object on each line. A lone line may as well be a whole document."""
    with contextlib.suppress(Exception), opened(path) as file:  # damage can raise anything
        first, _, rest = file.read(_LONGEST_JSON_LINE).strip().partition(b"\n")
        return isinstance(json.loads(first), dict) and rest.lstrip().startswith(b"{")
    return False


def format_of_named(path: Path, where: str) -> str:
    """The same for a file that the user named, which is text unless it is known to be no table."""
    if kind := format_of(path):
        return kind
    ending, is_compressed = _endings(path)
    if is_compressed and ending in FORMATS:
        raise DataError(f"{where}: only text can be read while it is compressed. Unpack it.")
    ending = ".html" if FORMATS.get(ending) == "sheet" else ending
    for endings, (what, remedy) in _FOREIGN.items():
        if ending in endings:
            raise DataError(f"{where}: it is {what}. {remedy}.")
    return "text"


def is_truncated(path: Path, error: Exception) -> bool:
    """Whether a file that could not be read lacks its end."""
    if isinstance(error, EOFError) or "Truncated compressed stream" in str(error):
        return True
    return _has_its_end(path) is False
