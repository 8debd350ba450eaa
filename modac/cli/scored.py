"""Copy the rows of files, a block at a time, into one file that has their predictions too.

Each file is read in two ways: the model's columns as for a fit, and all columns as they are stored.
"""

import collections
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import IO, Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from modac.errors import DataError
from modac.inference.prediction.bulk import Predict, predicted_frames, require
from modac.sources.blocks.store import Store, StoredList
from modac.sources.execution import Execution
from modac.sources.files.carried import Block, CarriedColumn, carried_blocks
from modac.sources.files.header import tidy
from modac.sources.files.pieces import Files
from modac.sources.files.readers import Reader
from modac.sources.streams.queue import RowQueue
from modac.storage.atomic import replacing
from modac.tables.arrow_text import TEXT, as_text, csv_lines, is_text
from modac.tables.arrow_types import CommonType

ENDINGS = (".parquet", ".csv", ".tsv")
# What a Parquet file says of its columns, and stays true with one more: pandas' index and types,
# and GeoParquet's geometries. Spark's own list of the columns would hide the predictions.
_KEPT_METADATA = (b"pandas", b"geo")
_PLAIN_NUMBER = r"^[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?$"

# A column is known by its name, and by how many before it in its file have the same.
Key = tuple[str, int]
KeyedBlock = dict[Key, CarriedColumn]


def write_scored(task: Predict, pieces: Files, out: str, name: str) -> tuple[int, int]:
    """Write `out`, and give the number of its rows, and of those without a prediction.

    The predictions are the last column, and have this `name`. The blocks wait on disk, since only
    the last can settle which columns there are, of which types.
    """
    for_text = not out.lower().endswith(".parquet")
    blocks, rows, empty = StoredList(Store()), 0, 0
    added: Key = (name, 0)
    is_wanted: dict[Key, bool] = {}
    for block in _scored_blocks(task, pieces, name, for_text):
        blocks.append(block)
        rows += len(block[added].values)
        empty += block[added].values.null_count
        for key, column in block.items():
            # A delimiter at the end of each line, or a sheet's margin, is no column.
            is_wanted[key] = is_wanted.get(key) or bool(key[0]) or _has_values(column)
    keys = [*(key for key in is_wanted if is_wanted[key] and key != added), added]
    with replacing(out) as file:
        if for_text:
            _write_text(blocks, keys, file, "\t" if out.lower().endswith(".tsv") else ",")
        else:
            _write_parquet(blocks, keys, file, _metadata(pieces.readers))
    return rows, empty


def _has_values(column: CarriedColumn) -> bool:
    return bool(pc.any(pc.not_equal(as_text(column.values), "")).as_py())


def _scored_blocks(task: Predict, pieces: Files, name: str, for_text: bool) -> Iterator[KeyedBlock]:
    require(pieces, task)
    _refuse_taken(name, pieces.columns)
    declared = pieces.request.types
    numbers = [column for column, kind in declared.items() if kind == "number"]
    read = list(dict.fromkeys([*task.columns, *numbers]))
    # A model without predictors needs some column, if only to count the rows.
    loaded = read or list(pieces.columns[:1])
    pieces.prepare(loaded, Execution.of())
    readers = pieces.readers_by_row(loaded)
    predicted = RowQueue(
        frame[read].assign(**{name: values})
        for frame, values in predicted_frames(task, pieces, loaded)
    )
    for reader in readers:
        for block in carried_blocks(reader, for_text):
            _refuse_taken(name, [column.name for column in block])
            frame = predicted.take(len(block[0].values) if block else 0)
            block = [_as_declared(column, frame, declared, for_text) for column in block]
            values = pa.array(frame.get(name, []), pa.float64(), from_pandas=True)
            yield _keyed([*block, CarriedColumn(name, values)])
    left = predicted.rest()  # at the frames' end, a warning may be due
    assert not left


def _refuse_taken(name: str, columns: Iterable[Any]) -> None:
    if name in columns:
        raise DataError(
            f"The data have a column {name!r} already. Name the predictions with --column."
        )


def _as_declared(
    column: CarriedColumn, frame: pd.DataFrame, declared: Any, for_text: bool
) -> CarriedColumn:
    """Text that was read as numbers, for the model or by --number, is written as those numbers.

    In a text file this changes only cells such as 1,5, to match the predictions' decimal point.
    """
    name = tidy(column.name)
    if declared.get(name) == "text":
        return CarriedColumn(column.name, as_text(column.values))
    if name not in frame or frame[name].dtype.kind not in "fiu" or not is_text(column.values.type):
        return column
    numbers = pa.array(frame[name], from_pandas=True)
    numbers = numbers.combine_chunks() if isinstance(numbers, pa.ChunkedArray) else numbers
    if not for_text:
        return CarriedColumn(column.name, numbers)
    cells = column.values.cast(TEXT)
    plain = pc.if_else(pc.match_substring_regex(cells, _PLAIN_NUMBER), cells, None)
    is_same = pc.equal(plain.cast(pa.float64()), numbers.cast(pa.float64(), safe=False))
    is_kept = pc.or_(is_same.fill_null(False), numbers.is_null())
    return replace(column, values=pc.if_else(is_kept, cells, as_text(numbers)))


def _keyed(block: Block) -> KeyedBlock:
    keyed, counts = {}, collections.Counter[str]()
    for column in block:
        name = tidy(column.name)
        keyed[name, counts[name]] = column
        counts[name] += 1
    return keyed


def _columns(block: KeyedBlock, keys: Sequence[Key]) -> list[CarriedColumn]:
    """A column that only other files have is empty in this one."""
    absent = pa.nulls(len(block[keys[-1]].values))  # every block has its predictions
    return [block.get(key) or CarriedColumn(key[0], absent) for key in keys]


def _write_text(blocks: Iterable[KeyedBlock], keys: list[Key], file: IO[bytes], mark: str) -> None:
    file.write(csv_lines([pa.array([name]) for name, _ in keys], mark))
    for block in blocks:
        file.write(csv_lines([column.values for column in _columns(block, keys)], mark))


def _write_parquet(
    blocks: Iterable[KeyedBlock], keys: list[Key], file: IO[bytes], metadata: dict[bytes, bytes]
) -> None:
    types, first = {key: CommonType() for key in keys}, KeyedBlock()
    for block in blocks:
        for key in types.keys() & block.keys():
            types[key].see(block[key].values, block[key].is_written)
            first.setdefault(key, replace(block[key], values=pa.nulls(0, block[key].values.type)))
    fields = []
    for key, name in zip(keys, _distinct_names([first[key].name for key in keys]), strict=True):
        own = ((block[key].values, block[key].is_written) for block in blocks if key in block)
        kind = types[key].settle(own)
        notes = first[key].metadata if kind == first[key].values.type else None
        fields.append(pa.field(name, kind, metadata=notes))
    schema = pa.schema(fields, metadata)
    with pq.ParquetWriter(file, schema) as writer:
        for block in blocks:
            pairs = zip(types.values(), _columns(block, keys), strict=True)
            arrays = [kind.convert(column.values, column.is_written) for kind, column in pairs]
            if len(arrays[-1]):
                writer.write_table(pa.Table.from_arrays(arrays, schema=schema))


def _distinct_names(names: Sequence[str]) -> list[str]:
    """Parquet's readers refuse a repeated name. As in pandas, the second note becomes note.1."""
    distinct: dict[str, None] = {}
    for name in names:
        unique, number = name, 0
        while unique in distinct or (number and unique in names):
            number += 1
            unique = f"{name}.{number}"
        distinct[unique] = None
    return list(distinct)


def _metadata(readers: Sequence[Reader]) -> dict[bytes, bytes]:
    """That of the first file, if all are Parquet or Arrow with the same columns."""
    first, *others = (getattr(reader, "schema", None) for reader in readers)
    if first is None or not all(other is not None and first.equals(other) for other in others):
        return {}
    kept = _KEPT_METADATA[:1] if others else _KEPT_METADATA  # the geometries' bounds are one file's
    return {key: value for key, value in (first.metadata or {}).items() if key in kept}
