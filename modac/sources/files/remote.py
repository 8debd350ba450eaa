"""Paths with a scheme, such as ``s3://``, through fsspec.

The files are mirrored in a temporary folder, so that they are found and read as local ones are.
Parquet files are left empty there: only the columns that a model needs are read, where they lie.
"""

import contextlib
import glob
import posixpath
import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import Any

from modac.errors import DataError, ModacError
from modac.sources.files.formats import FORMATS

_LOGS = {"_delta_log": "Delta", ".hoodie": "Hudi", "_spark_metadata": "streaming"}


def has_scheme(text: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+://", text)) and not text.startswith("file://")


@dataclass(frozen=True)
class RemoteFile:
    """`folder` holds the mirror, and is removed with the last file that refers to it."""

    system: Any
    path: str
    folder: Any

    @property
    def url(self) -> str:
        return self.system.unstrip_protocol(self.path)

    def stamp(self) -> Any:
        self.system.invalidate_cache(self.path)
        about = self.system.info(self.path)
        return [about.get(key) for key in ("size", "ETag", "etag", "mtime", "created")]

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


class Mirror:
    """`files` maps each mirrored path to its original."""

    def __init__(self) -> None:
        self.files: dict[Path, RemoteFile] = {}
        self._folder: Any = None

    def of(self, url: str) -> str:
        """The local path, folder or pattern that stands for `url`."""
        import fsspec

        self._folder = self._folder or tempfile.TemporaryDirectory(prefix="modac-")
        root = Path(self._folder.name, url.partition(":")[0])
        with _reaching(url):
            system, pattern = fsspec.url_to_fs(url)
            is_pattern = glob.has_magic(pattern) and not system.exists(pattern)
            tops = system.glob(pattern) if is_pattern else [pattern]
            paths = [path for top in tops for path in system.find(top)]
            if not paths:
                raise DataError(f"No such file: {url}.")
            _refuse_tables(system, paths)
            for path in paths:
                local = _below(root, path)
                local.parent.mkdir(parents=True, exist_ok=True)
                if FORMATS.get(local.suffix.lower()) == "parquet":
                    local.touch()
                else:
                    system.get_file(path, str(local))
                self.files[local] = RemoteFile(system, path, self._folder)
        return str(_below(root, pattern))


def _below(root: Path, path: str) -> Path:
    return root.joinpath(*(part for part in re.split(r"[/\\:]", path) if part.strip(".")))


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
