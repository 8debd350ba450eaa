"""From a path, glob, folder or list to files, each with its format and Hive columns."""

import collections
import contextlib
import functools
import glob
import itertools
import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from urllib.parse import urlparse
from urllib.request import url2pathname

from modac.errors import DataError, ModacError, ModacWarning, listing, warn
from modac.sources.files.finding.formats import (
    COMPRESSIONS,
    FORMATS,
    format_of,
    format_of_named,
    is_truncated,
)
from modac.sources.files.finding.hive import hive_values
from modac.sources.files.finding.remote import Address, RemoteFile, has_scheme
from modac.sources.files.finding.table_formats import check_whole, live_files, table_root
from modac.sources.files.options import Request

_NAMES = {"parquet": "Parquet", "feather": "Arrow", "text": "text", "json": "JSON Lines"}
_NAMES |= {"sheet": "a workbook", "sas": "SAS", "spss": "SPSS", "stata": "Stata"}
NOTES = re.compile(r"read.?me|licen[cs]e|changelog|citation|codebook|notes?\.txt$", re.IGNORECASE)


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

    def check_unchanged(self) -> None:
        with self.reading():
            pass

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
            elif "more than 64 bits" in cause:  # Arrow then opens none of the columns
                problem = (
                    "has a column of 128-bit integers, which only Polars reads. Pass its "
                    "scan_parquet or scan_ipc of the file, or save that column as Int64"
                )
            raise DataError(f"{self.where}: it {problem}.") from error


def _stamp(path: Path) -> tuple[int, int]:
    status = path.stat()
    return status.st_size, status.st_mtime_ns


def is_path(data: Any) -> bool:
    return isinstance(data, str | os.PathLike)


@dataclass(frozen=True)
class _Found:
    """`path` can be opened here. `place` has the names down to the file, as the user sees them."""

    path: Path
    place: tuple[str, ...]
    is_named: bool = True
    remote: RemoteFile | None = None
    remote_stamp: Any = None

    @classmethod
    def on_disk(cls, path: Path) -> "_Found":
        path = Path(os.path.abspath(path))  # so that a later change of directory does no harm
        return cls(path, (path.drive, *path.parts[1:]))

    @property
    def where(self) -> str:
        return self.remote.url if self.remote else str(self.path)


def find(given: Sequence[Any], request: Request) -> list[DataFile]:
    texts = [str(one) if has_scheme(str(one)) else _local(one) for one in given]
    if len(texts) > 1:  # a shell's wildcard names these too
        texts = [text for text in texts if not _is_marker(os.path.basename(text))] or texts
    found = [one for text in texts for one in (_in_store if has_scheme(text) else _on_disk)(text)]
    _check_distinct(found)
    paths = [one.path for one in found]
    if os.path.isfile(texts[0]) and not paths[1:]:
        live = dict.fromkeys(paths)
    else:
        live = live_files(paths, {one.path for one in found if one.is_named})
    found = [one for one in found if one.path in live]
    folders = [one.place[:-1] for one in found]
    depth = _shared_depth(folders)
    return [
        DataFile(
            one.path,
            "/".join(one.place[depth:]),
            format_of_named(one.path, one.where),
            hive if live[one.path] is None else live[one.path] or {},
            _stamp(one.path),
            stumbled_on=not one.is_named,
            in_table=live[one.path] is not None,
            remote=one.remote,
            remote_stamp=one.remote_stamp,
        )
        for one, hive in zip(found, hive_values(folders, request), strict=True)
    ]


def _shared_depth(folders: Sequence[tuple[str, ...]]) -> int:
    """The number of leading names that all have in common."""
    levels = zip(*folders, strict=False)
    return len(list(itertools.takewhile(lambda names: len(set(names)) == 1, levels)))


def _check_distinct(found: Sequence[_Found]) -> None:
    real_folder = functools.cache(Path.resolve)

    def identity(one: _Found) -> Any:
        if one.remote:
            return one.place
        path = one.path
        return path.resolve() if path.is_symlink() else real_folder(path.parent) / path.name

    names = collections.defaultdict(list)
    for one in found:
        names[identity(one)].append(one.where)
    if twice := [each[0] for each in names.values() if len(each) > 1]:
        raise DataError(f"{listing(twice)} is given twice, so its rows would count double.")


def _local(given: Any) -> str:
    text = os.path.expanduser(given)
    url = urlparse(text) if text.startswith("file://") else None
    if url is None or url.netloc not in ("", "localhost"):
        return text
    return url2pathname(text.removeprefix(f"file://{url.netloc}"))


def _on_disk(text: str) -> list[_Found]:
    if os.path.isdir(text):
        return [replace(one, is_named=False) for one in _folder(Path(text))]
    if os.path.isfile(text):
        return [_Found.on_disk(Path(text))]
    if os.path.exists(text):
        raise DataError(f"{text} is not a regular file. Save the data to a file first.")
    matches = map(Path, sorted(glob.glob(text, recursive=True), key=_natural))
    paths = [path for path in matches if not _passes_bookkeeping(path.parts, Path(text).parts)]
    if not paths:
        raise DataError(f"No such file: {text}.")
    files = (_folder(path) if path.is_dir() else [_Found.on_disk(path)] for path in paths)
    return list(dict.fromkeys(one for each in files for one in each))


def _in_store(url: str) -> list[_Found]:
    address = Address(url)
    given = address.pattern.split("/")

    @functools.cache
    def fetched(path: str) -> _Found:
        local, remote, stamp = address.fetch(path)
        return _Found(local, address.place_of(path), not address.is_folder, remote, stamp)

    found: list[_Found] = []
    for top, paths in sorted(address.matches().items(), key=lambda match: _natural(match[0])):
        if _passes_bookkeeping(top.split("/"), given):
            continue
        if paths == [top]:
            found.append(fetched(top))
            continue
        kept = (path for path in paths if not _passes_bookkeeping(path.split("/"), given))
        files = [fetched(path) for path in sorted(kept, key=_natural)]
        found += _data_files(files, address.url_of(top), len(address.place_of(top)))
    if not found:
        raise DataError(f"No such file: {url}.")
    return list({one.path: one for one in found}.values())


def _passes_bookkeeping(names: Sequence[str], given: Sequence[str]) -> bool:
    """Bookkeeping is passed over only where a wildcard, not the user, has named it."""
    return any(_is_bookkeeping(name) for name in set(names).difference(given))


def _is_marker(name: str) -> bool:
    """Such as Spark's _SUCCESS, and Parquet's _metadata."""
    is_data = "=" in name or Path(name).suffix.lower() in (*FORMATS, *COMPRESSIONS)
    return name.startswith("_") and not is_data


def _is_bookkeeping(name: str) -> bool:
    """Markers, hidden files and Excel's lock files."""
    return _is_marker(name) or name.startswith((".", "~$"))


def _folder(folder: Path) -> list[_Found]:
    def refuse(error: OSError) -> None:
        raise DataError(f"{error.filename} cannot be listed ({error.strerror}).")

    paths, top = [], Path(os.path.abspath(folder))
    table_root(top)  # refuses a table before its log is listed
    for parent, folders, names in os.walk(folder, onerror=refuse, followlinks=True):
        folders[:] = [name for name in folders if not _is_bookkeeping(name)]
        paths += [Path(parent, name) for name in names if not _is_bookkeeping(name)]
    files = [_Found.on_disk(path) for path in sorted(paths, key=_natural)]
    check_whole(top, {one.path for one in files})
    return _data_files(files, str(folder), len(top.parts))


def _data_files(files: Sequence[_Found], folder: str, depth: int) -> list[_Found]:
    """Those of a folder's files that hold data. `depth` is the length of the folder's own place."""
    formats = [format_of(one.path) for one in files]
    pairs = list(zip(files, formats, strict=True))
    # Beside data of another format, a .json file describes them, or repeats them.
    has_others = any(
        kind and ".json" not in one.path.suffixes and not NOTES.match(one.path.name)
        for one, kind in pairs
    )
    known, unread = [], collections.defaultdict(list)
    for one, kind in pairs:
        name = "/".join(one.place[depth:])
        if kind == "json" and has_others and ".json" in one.path.suffixes:
            unread["JSON beside other data may only describe them"].append(name)
        elif kind:
            known.append(one)
        else:
            unread["their format is unknown"].append(name)
    if not known:
        raise DataError(
            f"The folder {folder} holds no data files. Known endings: {', '.join(FORMATS)}."
        )
    for reason, names in unread.items():
        warn(f"Not read from {folder}, as {reason}: {listing(names)}.", ModacWarning)
    return known


def _natural(path: Any) -> list[Any]:
    """Sort part-2 before part-10."""
    return [
        int(part) if index % 2 else part
        for index, part in enumerate(re.split("([0-9]+)", str(path)))
    ]
