"""From a path, glob, folder or list to files, each with its format and Hive columns."""

import collections
import contextlib
import functools
import glob
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from modac.errors import DataError, ModacError, ModacWarning, listing, warn
from modac.sources.files.formats import (
    COMPRESSIONS,
    FORMATS,
    format_of,
    format_of_named,
    is_truncated,
)
from modac.sources.files.hive import hive_values
from modac.sources.files.remote import Mirror, RemoteFile, has_scheme
from modac.sources.files.request import Request
from modac.sources.files.tables import check_whole, live_files, table_root

_NAMES = {"parquet": "Parquet", "feather": "Arrow", "text": "text", "json": "JSON Lines"}
_NAMES |= {"sheet": "a workbook", "sas": "SAS", "spss": "SPSS", "stata": "Stata"}


@dataclass(frozen=True)
class DataFile:
    """`name` is the path below the files' common folder; `hive` the folders' key=value pairs.

    A file that is `stumbled_on` was not named, but lay in a folder.
    """

    path: Path
    name: str
    format: str
    hive: dict[str, Any]
    stamp: tuple[int, int]
    stumbled_on: bool = False
    in_table: bool = False
    remote: RemoteFile | None = None
    remote_stamp: Any = None

    @property
    def where(self) -> str:
        """The path or address that the user knows."""
        return self.remote.url if self.remote else str(self.path)

    @contextlib.contextmanager
    def reading(self) -> Iterator[None]:
        """Name the file in whatever goes wrong, and refuse one that has changed."""
        try:
            is_new = self.remote and self.remote.stamp() != self.remote_stamp
            if is_new or _stamp(self.path) != self.stamp:
                raise DataError("it has changed since the model was built. Build the model again.")
            yield
        except (MemoryError, InterruptedError):
            raise
        except ModacError as error:
            raise DataError(f"{self.where}: {error}") from None
        except Exception as error:
            cause = " ".join(str(error).split()).rstrip(".")[:300] or type(error).__name__
            problem = f"cannot be read as {_NAMES[self.format]} ({cause}). Check its format"
            if is_truncated(self.path, error):
                problem = f"is truncated or cannot be read ({cause}). Restore or remove it"
            raise DataError(f"{self.where}: it {problem}.") from error


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


def find(given: Sequence[Any], request: Request) -> list[DataFile]:
    mirror = Mirror()
    texts = [mirror.of(one) if has_scheme(str(one)) else _local(one) for one in given]
    if len(texts) > 1:  # a shell's wildcard names these too
        texts = [text for text in texts if not _is_marker(os.path.basename(text))] or texts
    # Absolute, so that a later change of directory does no harm.
    found = [(Path(os.path.abspath(path)), text) for text in texts for path in _expand(text)]
    paths = [path for path, _ in found]
    real = functools.cache(Path.resolve)
    counts = collections.Counter(
        path.resolve() if path.is_symlink() else real(path.parent) / path.name for path in paths
    )
    if twice := [str(path) for path, count in counts.items() if count > 1]:
        raise DataError(f"{listing(twice)} is given twice, so its rows would count double.")
    named = {path for path, text in found if not os.path.isdir(text)}
    live = (
        dict.fromkeys(paths)
        if os.path.isfile(texts[0]) and not paths[1:]
        else live_files(paths, named)
    )
    root = os.path.commonpath([path.parent for path in live])
    return [
        DataFile(
            path,
            path.relative_to(root).as_posix(),
            format_of_named(path),
            hive if logged is None else logged,
            _stamp(path),
            stumbled_on=path not in named,
            in_table=logged is not None,
            remote=(remote := mirror.files.get(path)),
            remote_stamp=remote and remote.stamp(),
        )
        for (path, logged), hive in zip(live.items(), hive_values(list(live), request), strict=True)
    ]


def _local(given: Any) -> str:
    text = os.path.expanduser(given)
    url = urlparse(text) if text.startswith("file://") else None
    if url is None or url.netloc not in ("", "localhost"):
        return text
    return url2pathname(text.removeprefix(f"file://{url.netloc}"))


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
        raise DataError(f"No such file: {text}.")
    files = [inner for path in found for inner in (_folder(path) if path.is_dir() else [path])]
    return list(dict.fromkeys(files))


def _is_marker(name: str) -> bool:
    """Such as Spark's _SUCCESS, and Parquet's _metadata."""
    is_data = "=" in name or Path(name).suffix.lower() in (*FORMATS, *COMPRESSIONS)
    return name.startswith("_") and not is_data


def _is_bookkeeping(name: str) -> bool:
    """Markers, hidden files and Excel's lock files."""
    return _is_marker(name) or name.startswith((".", "~$"))


def _folder(folder: Path) -> list[Path]:
    def refuse(error: OSError) -> None:
        raise DataError(f"{error.filename} cannot be listed ({error.strerror}).")

    paths = []
    table_root(Path(os.path.abspath(folder)))  # refuses a table before its log is listed
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name)]
        paths += [Path(parent, name) for name in names if not _is_bookkeeping(name)]
    formats = {path: format_of(path) for path in sorted(paths, key=_natural)}
    known = [path for path, kind in formats.items() if kind]
    check_whole(Path(os.path.abspath(folder)), {Path(os.path.abspath(path)) for path in known})
    if not known:
        raise DataError(
            f"The folder {folder} holds no data files. Known endings: {', '.join(FORMATS)}."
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
