"""Copy the rows of files, a block at a time, into one file that has their predictions too."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from modac.errors import DataError
from modac.inference.bulk_prediction import COLUMN, Predict, predicted_frames, require
from modac.sources.files.pieces import Files
from modac.sources.spool import Spool, Spooled
from modac.storage.atomic import replacing
from modac.tables.markup import spreadsheet_text

ENDINGS = (".parquet", ".csv", ".tsv")


def open_all_columns(task: Predict, paths: list[str], file_options: Any, out: str) -> Files:
    """Columns outside the model are only carried along, so nothing in them is an error."""
    request = task.request(file_options)
    found = Files(paths, request)
    if COLUMN in found.columns:
        raise DataError(f"The data have a column {COLUMN!r} already. Rename it.")
    others = [str(name) for name in found.columns if name not in task.columns]
    request = replace(request, labels=request.labels.union(others))
    if found.formats == {"text"} and not out.lower().endswith(".parquet"):
        request = replace(request, types=dict.fromkeys(others, "text") | dict(request.types))
    return found.requesting(request)


def write_scored(task: Predict, pieces: Files, out: str) -> tuple[int, int]:
    """Give the number of rows, and of those without a prediction.

    The rows wait on disk, so that a fault in any of them leaves `out` as it was.
    """
    require(pieces, task)
    frames, rows, empty = Spooled(Spool()), 0, 0
    for frame, values in predicted_frames(task, pieces, list(pieces.columns)):
        frames.append(frame[pieces.columns].assign(**{COLUMN: values}))
        rows, empty = rows + len(values), empty + int(np.isnan(values).sum())
    if not frames.places:
        frames.append(pd.DataFrame(columns=[*pieces.columns, COLUMN]))
    with replacing(out) as file:
        if out.lower().endswith(".parquet"):
            _write_parquet(frames, file)
        else:
            _write_text(frames, file, "\t" if out.lower().endswith(".tsv") else ",")
    return rows, empty


def _write_text(frames: Iterable[pd.DataFrame], file: Any, delimiter: str) -> None:
    for index, frame in enumerate(frames):
        for name in frame.columns[[dtype.kind not in "fiubMm" for dtype in frame.dtypes]]:
            cells = frame[name].astype(object)
            frame[name] = cells.map(lambda v: spreadsheet_text(v) if isinstance(v, str) else v)
        header = not index and list(map(spreadsheet_text, frame.columns))
        frame.to_csv(file, sep=delimiter, header=header, index=False, lineterminator="\n")


def _arrow(column: pd.Series) -> Any:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return _arrow(pd.Series(column.cat.categories)).take(
            pa.array(column.cat.codes, mask=column.isna().to_numpy())
        )
    array = pa.array(column, from_pandas=True)
    return array.cast(array.type.value_type) if pa.types.is_dictionary(array.type) else array


def _common_type(types: list[pa.DataType]) -> pa.DataType:
    """A column may hold whole numbers in one block and decimals, or words, in another."""
    try:
        schemas = [pa.schema([("column", kind)]) for kind in types or [pa.float64()]]
        return pa.unify_schemas(schemas, promote_options="permissive").types[0]
    except pa.ArrowException:
        return pa.large_string()


def _write_parquet(frames: Iterable[pd.DataFrame], file: Any) -> None:
    types: dict[str, dict[pa.DataType, None]] = {}
    for frame in frames:
        for name, column in frame.items():
            types.setdefault(name, {}).update(
                {_arrow(column).type: None} if column.notna().any() else {}
            )
    schema = pa.schema({name: _common_type(list(found)) for name, found in types.items()})
    with pq.ParquetWriter(file, schema) as writer:
        for frame in frames:
            arrays = [
                _arrow(column).cast(kind) if column.notna().any() else pa.nulls(len(frame), kind)
                for (_, column), kind in zip(frame.items(), schema.types, strict=True)
            ]
            writer.write_table(pa.table(arrays, schema=schema))
