"""Paths with a scheme, such as ``s3://``, through fsspec.

Parquet is read where it lies, since a model needs only some of its columns. Any other file is
copied to a temporary folder. A file's name, its folders' keys and every message come from its
address, and never from the copy.
"""

import contextlib
import glob
import os
import posixpath
import re
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any
from urllib.parse import quote, urlsplit

from modac.errors import DataError, ModacError
from modac.sources.blocks.store import NO_TEMPORARY_FILES, may_use_temporary_files
from modac.sources.files.finding.formats import FORMATS

_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "streaming"}
_CACHES = re.compile(r"^((simplecache|filecache|blockcache|cached)(://)?::)+")
# Each store has its own words for a file's size, time of change, checksum and version.
_SHOWS_CHANGE = re.compile(
    "size|time|date|modif|chang|creat|etag|md5|crc|sum|hash|digest|sha|version|generation|rev",
    re.IGNORECASE,
)
_SHOWS_READING = re.compile("access|^(st_)?atime|expir", re.IGNORECASE)


def has_scheme(text: str) -> bool:
    """Whether it is an address, or a chain of them such as ``zip://a.csv::s3://bucket/a.zip``."""
    is_address = re.match(r"([a-z]\w+::)*[A-Za-z][\w+.-]+://", text) or _CACHES.match(text)
    return bool(is_address) and not text.startswith("file://")


@dataclass(frozen=True)
class RemoteFile:
    """A file in a store, or the archive there that holds the member `url`.

    Unless it `is_copied`, its local file is empty. `folder` holds that file, and is removed with
    the last object that refers to it.
    """

    system: Any
    path: str
    url: str
    is_copied: bool
    folder: Any

    def stamp(self) -> dict[str, Any]:
        """All that the store says of the file which would show a change."""
        self.system.invalidate_cache(self.path)
        about = dict(self.system.info(self.path))
        if "mtime" in about:  # SFTP and SMB then give the last reading as "time"
            about.pop("time", None)
        return {
            key: value
            for key, value in about.items()
            if _SHOWS_CHANGE.search(key) and not _SHOWS_READING.search(key)
        }

    def open(self) -> Any:
        import pyarrow as pa

        return pa.PythonFile(_Ranges(self.system, self.path), "r")


class _Ranges:
    """A file with a position of its own. Some file systems hand all readers the same object."""

    closed = False

    def __init__(self, system: Any, path: str) -> None:
        self._system, self._path, self._size, self._at = system, path, system.size(path), 0

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._size)[whence]
        return self._at

    def tell(self) -> int:
        return self._at

    def read(self, size: int) -> bytes:
        start, self._at = self._at, min(self._at + size, self._size)
        return self._system.cat_file(self._path, start, self._at) if self._at > start else b""

    def close(self) -> None:
        self.closed = True


class _Folder:
    """A temporary folder that lasts as long as something refers to it."""

    def __init__(self) -> None:
        self.name = tempfile.mkdtemp(prefix="modac-")
        weakref.finalize(self, shutil.rmtree, self.name, ignore_errors=True)


class Address:
    """One address: a file, a folder or a pattern, in a store or in an archive.

    A cache at the head of a chain asks for whole copies. They are made here, since fsspec's would
    outlive a change of the file.
    """

    def __init__(self, url: str) -> None:
        import fsspec

        links = _CACHES.sub("", url).split("::")
        self._url, self._outer_links = url, links[1:]
        self._is_copied = "::" in url
        self._folder = _Folder()
        with _reaching(url):
            self._system, self.pattern = fsspec.url_to_fs("::".join(links))
            self._archive = fsspec.url_to_fs(links[-1]) if links[1:] else None
            self.is_folder = self._system.isdir(self.pattern) and not _is_web(self.pattern)
        self._origin = _origin(links[0], self.pattern)
        for link in self._outer_links:
            self._origin = (*_parts(link), *self._origin)

    def matches(self) -> dict[str, list[str]]:
        """Each file or folder that the address names, with the files at or below it."""
        system, pattern = self._system, self.pattern
        with _reaching(self._url):
            is_pattern = glob.has_magic(pattern) and not system.exists(pattern)
            found = {
                top: [path for path in system.find(top) if not path.endswith("/")]
                for top in (system.glob(pattern) if is_pattern else [pattern])
            }
            _refuse_tables(system, [path for paths in found.values() for path in paths])
        return {top: paths for top, paths in found.items() if paths}

    def url_of(self, path: str) -> str:
        return "::".join([self._system.unstrip_protocol(path), *self._outer_links])

    def place_of(self, path: str) -> tuple[str, ...]:
        """The names from the store down to the file, which no other file shares."""
        return (*self._origin, *_parts(path))

    def fetch(self, path: str) -> tuple[Path, RemoteFile, Any]:
        """The local file that stands for `path`, its original, and the original's stamp."""
        name = posixpath.basename(urlsplit(path).path if _is_web(path) else path)
        # The name shows the format. Its end is kept, in letters that every disk accepts.
        name = re.sub(r"[^\w.-]", "_", name[-100:], flags=re.ASCII).rstrip(".") or "file"
        local = Path(tempfile.mkdtemp(dir=self._folder.name), name)
        is_copied = self._is_copied or FORMATS.get(local.suffix.lower()) != "parquet"
        if is_copied and not may_use_temporary_files():
            raise DataError(
                f"{self.url_of(path)} must be copied to the temporary folder to be read, and "
                f"{NO_TEMPORARY_FILES} is set. Download it yourself, or save it as Parquet."
            )
        system, watched = self._archive or (self._system, path)
        remote = RemoteFile(system, watched, self.url_of(path), is_copied, self._folder)
        with _reaching(remote.url):
            stamp = remote.stamp()  # first, so that a change during the copying shows
            if is_copied:
                self._system.get_file(path, os.fspath(local))
            else:
                local.touch()
        return local, remote, stamp


def _is_web(path: str) -> bool:
    return path.startswith(("http://", "https://"))


def _parts(path: str) -> tuple[str, ...]:
    """A web address's query belongs to its last name, whatever slashes it has."""
    if _is_web(path):
        path, mark, query = path.partition("?")
        path += mark + quote(query, safe="=&")
    return tuple(filter(None, path.split("/")))


def _origin(url: str, path: str) -> tuple[str, ...]:
    """The scheme, and the host where the store's own paths leave it out."""
    scheme, _, rest = url.rpartition("://")
    host = rest.partition("/")[0].rpartition("@")[2]
    return (scheme,) if host in path else (scheme, host)


def _refuse_tables(system: Any, paths: list[str]) -> None:
    folders = {str(folder) for path in paths for folder in PurePosixPath(path).parents}
    # A table's log lies beside its partition folders, never within them.
    for folder in sorted(f for f in folders - {".", "/"} if "=" not in f):
        kinds = [kind for log, kind in _LOGS.items() if system.isdir(posixpath.join(folder, log))]
        if system.glob(posixpath.join(folder, "metadata", "*.metadata.json*")):
            kinds.append("Iceberg")
        if kinds:
            raise DataError(
                f"{system.unstrip_protocol(folder)} is a table ({kinds[0]}), whose folder also "
                "keeps files that are no longer part of it. Read it with Spark or DuckDB, and pass "
                "the result."
            )


@contextlib.contextmanager
def _reaching(url: str) -> Iterator[None]:
    try:
        yield
    except ModacError:
        raise
    except Exception as error:  # each file system has errors of its own
        raise DataError(
            f"{url} cannot be read ({str(error).rstrip('.')}). Check the address, your "
            "credentials, and that fsspec's package for it is installed."
        ) from error
