"""From a path, glob, folder or list to files, each with its format and Hive columns."""

import collections
import contextlib
import glob
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

from modac.errors import DataError, ModacError, ModacWarning, listing, warn

COMPRESSIONS = (".gz", ".bz2", ".xz", ".zst", ".zip")
_FORMATS = {
    **dict.fromkeys((".parquet", ".parq", ".pq"), "parquet"),
    **dict.fromkeys((".feather", ".arrow", ".ipc"), "feather"),
    **dict.fromkeys((".csv", ".tsv", ".tab", ".txt", ".dat"), "text"),
    **dict.fromkeys((".xlsx", ".xlsm", ".xls", ".ods"), "sheet"),
    **dict.fromkeys((".sas7bdat", ".xpt"), "sas"),
    ".dta": "stata",
}
_MAGIC = {b"PAR1": "parquet", b"ARRO": "feather"}


@dataclass(frozen=True)
class DataFile:
    """`name` is the path below the files' common folder; `hive` the folders' key=value pairs."""

    path: Path
    name: str
    format: str
    hive: dict[str, Any]
    stamp: tuple[int, int]

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Name the file in whatever goes wrong, and refuse one that has changed."""
        try:
            if _stamp(self.path) != self.stamp:
                raise DataError("it has changed since the model was built. Build the model again.")
            yield
        except (MemoryError, InterruptedError):
            raise
        except ModacError as error:
            raise DataError(f"{self.path}: {error}") from None
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
            raise DataError(
                f"{self.path}: it is truncated or cannot be read ({cause}). Restore or remove it."
            ) from error


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def find(given: Sequence[Any], types: Mapping[str, str]) -> list[DataFile]:
    paths = [path for one in given for path in _expand(os.path.expanduser(one))]
    counts = collections.Counter(path.resolve() for path in paths)
    if twice := [str(path) for path, count in counts.items() if count > 1]:
        raise DataError(f"{listing(twice)} is given twice, so its rows would count double.")
    # Absolute, so that a later change of directory does no harm.
    paths = [Path(os.path.abspath(path)) for path in paths]
    root = os.path.commonpath([path.parent for path in paths])
    hives = _typed([dict(_pairs(path)) for path in paths], types)
    return [
        DataFile(
            path, path.relative_to(root).as_posix(), _format(path) or "text", hive, _stamp(path)
        )
        for path, hive in zip(paths, hives, strict=True)
    ]


def _expand(text: str) -> list[Path]:
    if os.path.isdir(text):
        return _folder(Path(text))
    if os.path.isfile(text):
        return [Path(text)]
    if os.path.exists(text):
        raise DataError(f"{text} is not a regular file. Save the data to a file first.")
    # Bookkeeping is passed over only where a wildcard, not the user, has named it.
    named = set(Path(text).parts)
    matches = map(Path, sorted(glob.glob(text, recursive=True), key=_natural))
    found = [
        path
        for path in matches
        if not any(_is_bookkeeping(part) for part in set(path.parts) - named)
    ]
    if not found:
        hint = " Only local files can be read; use Dask or Spark for others." * ("://" in text)
        raise DataError(f"No such file: {text}.{hint}")
    files = [inner for path in found for inner in (_folder(path) if path.is_dir() else [path])]
    return list(dict.fromkeys(files))


def bare_name(path: Path) -> str:
    """A file's name without the endings of its format and compression."""
    while path.suffix.lower() in (*_FORMATS, *COMPRESSIONS):
        path = path.with_suffix("")
    return path.name


def _is_bookkeeping(name: str) -> bool:
    """Hidden files, Spark's _SUCCESS and Excel's lock files."""
    marked = (
        name.startswith("_")
        and "=" not in name
        and os.path.splitext(name)[1].lower() not in _FORMATS
    )
    return marked or name.startswith((".", "~$"))


def _folder(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise DataError(f"{error.filename} cannot be listed ({error.strerror}).")

    paths = []
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name)]
        paths += [Path(parent, name) for name in names if not _is_bookkeeping(name)]
    formats = {path: _format(path) for path in sorted(paths, key=_natural)}
    known = [path for path, kind in formats.items() if kind]
    if not known:
        raise DataError(
            f"The folder {folder} holds no data files. Known endings: {', '.join(_FORMATS)}."
        )
    if others := [str(path.relative_to(folder)) for path, kind in formats.items() if not kind]:
        warn(
            f"Not read from {folder}, as their format is unknown: {listing(others)}.", ModacWarning
        )
    return known


def _natural(path: Any) -> list[Any]:
    """Sort part-2 before part-10."""
    return [
        int(part) if index % 2 else part
        for index, part in enumerate(re.split("([0-9]+)", str(path)))
    ]


def _format(path: Path) -> str | None:
    name = path.name.lower()
    stem, ending = os.path.splitext(name)
    if ending in COMPRESSIONS and os.path.splitext(stem)[1] in (
        "",
        *(e for e, f in _FORMATS.items() if f == "text"),
    ):
        return "text"
    if ending in _FORMATS:
        return _FORMATS[ending]
    with contextlib.suppress(OSError), path.open("rb") as file:
        return _MAGIC.get(file.read(4))
    return None


def _pairs(path: Path) -> Iterator[tuple[str, str | None]]:
    for part in path.parts[:-1]:
        key, equals, value = part.partition("=")
        if equals:
            yield (
                unquote(key),
                None if value in ("__HIVE_DEFAULT_PARTITION__", "NA") else unquote(value),
            )


def _typed(hives: list[dict[str, Any]], types: Mapping[str, str]) -> list[dict[str, Any]]:
    """Read a key's values as numbers or booleans if all are."""
    readers: list[tuple[str, Any]] = [
        (r"-?(0|[1-9][0-9]*)", int),
        (r"-?(0|[1-9][0-9]*)(\.[0-9]+)?([eE][-+]?[0-9]+)?", float),
        (r"(?i)true|false", lambda text: text.lower() == "true"),
    ]
    for key in {key for hive in hives for key in hive}:
        holders = [hive for hive in hives if hive.get(key) is not None]
        forced: dict[str, Any] = {
            "text": [],
            "number": [(r"-?[0-9]+", int), (r"-?[0-9]*\.?[0-9]+", float)],
        }
        for pattern, read in forced.get(types.get(key, ""), readers):
            if all(re.fullmatch(pattern, hive[key]) for hive in holders):
                for hive in holders:
                    hive[key] = read(hive[key])
                break
    return hives
