"""All columns of a file as they are stored, for one who copies them and does not analyse them.

The readers for a model tidy text, recognise missing values and refuse what is doubtful. Nothing of
that happens here. The rows are the same as theirs, and in the same order.
"""

import contextlib
import copy
import datetime
import functools
import itertools
import re
import string
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from urllib.parse import unquote

import pandas as pd
import pyarrow as pa

from modac.errors import DataError
from modac.sources.files.columnar import Columnar, exceeds_nanoseconds, int96_columns
from modac.sources.files.readers import ArrowStream, FirstFeather, Reader, TextReader
from modac.sources.files.statistical import Stata, Statistical
from modac.sources.files.text.verbatim import verbatim_cells
from modac.sources.files.value_labels import _texts as label_texts
from modac.tables.arrow_text import TEXT, texts_of

# A block holds about so many cells, which as Python's strings take some tens of megabytes.
_BLOCK_CELLS = 2**19
# Stata's missing values .a to .z, and the codes under which they have their labels.
_STATA_REASONS = {
    f".{letter}": code for code, letter in enumerate(string.ascii_lowercase, 2_147_483_622)
}


@dataclass(frozen=True)
class CarriedColumn:
    """One column of a block of rows. It `is_written` if its format has nothing but text."""

    name: str
    values: pa.Array
    is_written: bool = False
    metadata: Mapping[bytes, bytes] | None = None


Block = list[CarriedColumn]


def carried_blocks(reader: Reader, for_text: bool) -> Iterator[Block]:
    """The blocks of a file that is loaded, with its folders' keys. There is at least one.

    `for_text` says that they go into a text file. A number is then spelled as its format shows it.
    """
    height, rows = max(_BLOCK_CELLS // max(len(reader.columns), 1), 1), 0
    with reader.file.reading():
        blocks = _blocks(reader, height, for_text)
        no_rows = [CarriedColumn(name, pa.nulls(0)) for name in reader.columns]
        for block in itertools.chain([next(blocks, no_rows)], blocks):
            count = len(block[0].values) if block else 0
            rows += count
            if rows > reader.size:
                break
            yield [*block, *_folder_keys(reader, count)]
        if rows != reader.size:
            raise DataError(
                "its other columns do not line up with those of the model. Save it as Parquet, or "
                "as plain CSV."
            )


def _blocks(reader: Reader, height: int, for_text: bool) -> Iterator[Block]:
    if isinstance(reader, Statistical):
        return _statistical(reader, height, for_text)
    if not isinstance(reader, TextReader):
        return map(_of_batch, _batches(reader, height))
    if reader.file.format == "sheet":
        return _sheet(reader.table, height, for_text)
    if reader.file.format == "json":
        return _json_lines(reader.table, height, for_text)
    return (
        [
            CarriedColumn(name, cells.cast(TEXT), is_written=True)
            for name, cells in zip(reader.columns, columns, strict=True)
        ]
        for columns in verbatim_cells(reader.table, height)
    )


def _folder_keys(reader: Reader, rows: int) -> Block:
    """A key is as its folder spells it, unless the log of a Delta table gives its value."""
    file = reader.file
    folders = re.split(r"[/\\]|::", file.where)[:-1]
    spelled = {unquote(k): unquote(v) for k, _, v in (name.partition("=") for name in folders)}
    block = []
    for name, value in file.hive.items():
        is_written = name in spelled and not file.in_table
        if is_written:
            value = pa.scalar(spelled[name].replace("__HIVE_DEFAULT_PARTITION__", ""), TEXT)
        if name not in reader.columns:
            block.append(CarriedColumn(name, pa.repeat(value, rows), is_written))
    return block


def _batches(reader: Reader, height: int) -> Iterator[pa.RecordBatch]:
    """Those of Parquet and of Arrow's own formats, after an empty one that has the types."""
    if isinstance(reader, FirstFeather):
        yield from reader._table().to_batches()
    elif isinstance(reader, Columnar) and reader.file.format == "parquet":
        with reader._parquet(int96_unit="us") as parquet:
            times = int96_columns(parquet, parquet.schema_arrow.names)
            unit = "us" if any(exceeds_nanoseconds(parquet, name) for name in times) else "ns"
        with reader._parquet(int96_unit=unit) as parquet:
            yield _without_rows(parquet.schema_arrow)
            for part in range(parquet.num_row_groups):
                yield from parquet.iter_batches(height, [part], use_threads=False)
    else:
        with pa.OSFile(str(reader.file.path)) as stream:
            if isinstance(reader, ArrowStream):
                yield from pa.ipc.open_stream(stream)
            else:
                file = pa.ipc.open_file(stream)
                yield from map(file.get_batch, range(file.num_record_batches))


def _without_rows(schema: pa.Schema) -> pa.RecordBatch:
    """An empty batch. Built from lists, it would lose a dictionary's order in pyarrow 18."""
    return pa.RecordBatch.from_arrays([pa.nulls(0, field.type) for field in schema], schema=schema)


def _of_batch(batch: pa.RecordBatch) -> Block:
    return [
        CarriedColumn(field.name, values, metadata=field.metadata)
        for field, values in zip(batch.schema, batch.columns, strict=True)
    ]


def _sheet(sheet: Any, height: int, for_text: bool) -> Iterator[Block]:
    with sheet._workbook() as book:
        rows = book.get_sheet_by_name(sheet._sheet).to_python(skip_empty_area=False)
    rows = [row for row in rows[sheet._line + 1 :] if any(str(cell).strip() for cell in row)]
    for top in range(0, len(rows), height):
        columns = zip(*rows[top : top + height], strict=True)
        # A spreadsheet stores every number as a float, and an empty cell as no text.
        cells = ([None if cell == "" else _whole(cell) for cell in column] for column in columns)
        yield [
            CarriedColumn(name, texts_of(values) if for_text else _typed(values))
            for name, values in zip(sheet.columns, cells, strict=True)
        ]


def _whole(cell: Any) -> Any:
    """A float such as 17.0 as an integer, as far as a float holds every integer."""
    return (
        int(cell) if isinstance(cell, float) and cell.is_integer() and abs(cell) < 2**53 else cell
    )


def _json_lines(table: Any, height: int, for_text: bool) -> Iterator[Block]:
    """A key is carried wherever it first appears, however late."""
    records = table._records()
    while rows := list(itertools.islice(records, height)):
        keys = dict.fromkeys(key for row in rows for key in row) or table.columns
        yield [
            CarriedColumn(key, _json_values([r.get(key) for r in rows], for_text)) for key in keys
        ]


def _json_values(values: list[Any], for_text: bool) -> pa.Array:
    if not for_text and (typed := _typed([_with_numbers(value) for value in values])).type != TEXT:
        return typed
    return texts_of([_as_written(value) for value in values])


def _as_written(value: Any) -> Any:
    if isinstance(value, bool):
        return str(value).lower()
    return value if isinstance(value, str) else _with_numbers(value)


def _with_numbers(value: Any) -> Any:
    """The reader of JSON keeps a number as it is written, in a subclass of str."""
    if isinstance(value, dict):
        return {key: _with_numbers(item) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_numbers(item) for item in value]
    if isinstance(value, str) and type(value) is not str:
        return int(value) if value.lstrip("-").isdecimal() else float(value)
    return value


def _typed(values: Sequence[Any]) -> pa.Array:
    """In the one type that the values have; or as text, where they have several."""
    kinds = {type(value) for value in values if value is not None}
    if kinds == {datetime.date, datetime.datetime}:  # a workbook gives midnight as a date
        return pa.array([value and pd.Timestamp(value) for value in values], pa.timestamp("us"))
    if kinds != {str} and (len(kinds) <= 1 or kinds == {int, float}):
        with contextlib.suppress(pa.ArrowException, OverflowError):
            return pa.array(values)
    return texts_of(values)


def _statistical(reader: Statistical, height: int, for_text: bool) -> Iterator[Block]:
    frames = _stata_frames if isinstance(reader, Stata) else _readstat_frames
    for frame in frames(reader, height):
        yield [
            CarriedColumn(name, _variable(reader, name, frame[name], for_text))
            for name in reader.columns
        ]


def _readstat_frames(reader: Any, height: int) -> Iterator[pd.DataFrame]:
    """With the codes that SPSS and SAS declare missing, which say why a value is."""
    twin = copy.copy(reader)
    if reader._ending not in (".xpt", ".por"):  # pyreadstat offers no such codes for these
        twin._call = functools.partial(reader._call, user_missing=True)
    return twin._read(reader.columns, height)


def _stata_frames(reader: Any, height: int) -> Iterator[pd.DataFrame]:
    """With Stata's missing values .a to .z, as codes if they have a label and else as text.

    pandas gives either those or dates, so the file is read twice over.
    """
    options = {"convert_categoricals": False, "convert_dates": False, "convert_missing": True}
    with pd.read_stata(reader.file.path, iterator=True, **options) as stored:
        for frame in reader._read(reader.columns, height):
            coded = stored.read(len(frame)) if len(frame) else frame
            for name in frame.columns[frame.isna().any()]:
                frame[name] = _with_reasons(frame[name], coded[name], reader.labels[name])
            yield frame


def _with_reasons(column: pd.Series, coded: pd.Series, labels: Mapping[float, str]) -> pd.Series:
    """`coded` is the same column, with an object that prints as . or .a where one is missing."""
    gaps = column.isna().to_numpy()
    reasons = [str(gap) for gap in coded[gaps]]
    if _STATA_REASONS.keys().isdisjoint(reasons):
        return column
    shown = {text: code if code in labels else text for text, code in _STATA_REASONS.items()}
    cells = column.to_numpy(object, copy=True)
    cells[gaps] = pd.Series([shown.get(reason) for reason in reasons], dtype=object)
    return pd.Series(cells, column.index, object)


def _variable(reader: Statistical, name: str, column: pd.Series, for_text: bool) -> pa.Array:
    """A value that has a label is given by its label, as the file's own program shows it."""
    labels = reader.labels.get(name) or {}
    is_labelled = bool(labels) and column.isin(list(labels)).any()
    if column.dtype.kind in "fiubMm" and not is_labelled:
        values = pa.array(column, from_pandas=True)
        return values.cast(TEXT) if for_text and column.dtype.kind == "f" else values
    shown = label_texts(labels, ())
    cells = [
        reader._decoded(name, cell) if isinstance(cell, str) else shown.get(cell, _whole(cell))
        for cell in column.astype(object).where(column.notna(), None)
    ]
    return _typed(cells)
