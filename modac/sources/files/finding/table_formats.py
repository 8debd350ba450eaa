"""Folders that are tables with a log, in which not every file that lies there is data."""

import functools
import os
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import pyarrow as pa

from modac.errors import DataError, ModacWarning, listing, warn

_REFUSED = {
    ".hoodie": ("a Hudi table", "Read it with Spark, and pass the DataFrame"),
    "_spark_metadata": ("a Spark streaming sink", "Pass spark.read.parquet of the folder"),
    "metadata": (
        "an Iceberg table",
        "Read it with Spark, DuckDB or PyIceberg, and pass the result",
    ),
}
_NEWEST_READER = 3
# Features of Delta that change nothing in a file's rows, or whose use is checked.
_KNOWN_FEATURES = {"columnMapping", "deletionVectors", "timestampNtz", "v2Checkpoint"}
_KNOWN_FEATURES |= {"vacuumProtocolCheck", "variantType", "variantType-preview"}


def live_files(paths: Sequence[Path], named: Collection[Path]) -> dict[Path, dict[str, Any] | None]:
    """The files that hold data; for those of a Delta table, with the values that its log adds.

    `named` were given one by one, and so none of them is passed over in silence.
    """
    root_of = functools.cache(table_root)
    roots = [root_of(path.parent) for path in paths]
    logs = {root: _delta_log(root) for root in dict.fromkeys(roots) if root is not None}
    kept: dict[Path, dict[str, Any] | None] = {}
    for path, root in zip(paths, roots, strict=True):
        if root is None or path in logs[root]:
            kept[path] = None if root is None else logs[root][path]
    if old := [path.name for path in paths if path in named and path not in kept]:
        warn(f"Not read, as their Delta table no longer holds them: {listing(old)}.", ModacWarning)
    if not kept:
        raise DataError("The Delta table's log lists none of these files, so there are no rows.")
    return kept


def check_whole(folder: Path, found: Collection[Path]) -> None:
    """A table whose log lists a file that is not in its folder would lose those rows."""
    if (folder / "_delta_log").is_dir() and (lost := set(_delta_log(folder)).difference(found)):
        raise DataError(
            f"{folder}: the Delta table's log lists {listing(sorted(map(str, lost)), 3)}, which is "
            "not in its folder. Restore it, or read the table with Spark."
        )


def table_root(folder: Path) -> Path | None:
    """The Delta table that the folder is part of. Any other kind of table is refused."""
    for parent in (folder, *folder.parents):
        if os.path.isdir(parent / "_delta_log"):
            return parent
        for mark, (what, remedy) in _REFUSED.items():
            marked = os.path.isdir(parent / mark)
            if marked and (mark != "metadata" or any((parent / mark).glob("*.metadata.json*"))):
                raise DataError(
                    f"{parent} is {what}, whose folder also keeps files that are no longer part "
                    f"of it. {remedy}."
                )
    return None


def _delta_log(root: Path) -> dict[Path, dict[str, Any]]:
    """Each live file's partition values, and None for the columns that it may predate."""
    try:
        from deltalake import DeltaTable
    except ImportError:
        raise DataError(
            f"{root} is a Delta table, which must be read by its log. Install deltalake, or "
            "modac's 'delta' extra."
        ) from None
    try:
        table = DeltaTable(root)
        _check_features(table)
        actions = pa.table(table.get_add_actions(flatten=True))
    except Exception as error:
        raise DataError(
            f"{root} is a Delta table that cannot be read here ({str(error)[:300].rstrip('.')}). "
            "Read it with Spark or DuckDB, and pass the result."
        ) from None
    absent = dict.fromkeys(field.name for field in table.schema().fields)
    keys = table.metadata().partition_columns
    if not len(actions):
        return {}
    rows = actions.select(["path", *(f"partition.{key}" for key in keys)]).to_pylist()
    return {
        _logged_path(root, row["path"]): absent | {key: row[f"partition.{key}"] for key in keys}
        for row in rows
    }


def _check_features(table: Any) -> None:
    """Refuse a table whose live files, read as plain Parquet, would not give its rows."""
    protocol = table.protocol()
    features = set(protocol.reader_features or ())
    if protocol.min_reader_version > _NEWEST_READER:
        raise DataError(f"it needs a reader of version {protocol.min_reader_version}")
    if unknown := sorted(features - _KNOWN_FEATURES):
        raise DataError(f"it uses {listing(unknown)}")
    if table.metadata().configuration.get("delta.columnMapping.mode", "none") != "none":
        raise DataError("its columns are mapped")
    if "deletionVectors" in features:
        if not hasattr(table, "deletion_vectors"):
            raise DataError("only a newer deltalake can tell whether it has deletion vectors")
        if any(batch.num_rows for batch in table.deletion_vectors()):
            raise DataError("deletion vectors hide some rows of its files")


def _logged_path(root: Path, logged: str) -> Path:
    """The log escapes a path as in a URL. Some versions of deltalake undo that, and some do not."""
    unescaped = root / unquote(logged)
    return root / logged if not unescaped.exists() and (root / logged).exists() else unescaped
