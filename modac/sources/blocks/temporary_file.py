"""Frames set aside on disk, in a temporary file that has no name and so cannot be left behind."""

import os
import pickle
import tempfile
import threading
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field

import pandas as pd

from modac.errors import DataError


class Spool:
    """Only frames that this process wrote are ever read back."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="modac-")  # noqa: SIM115
        self._lock = threading.Lock()
        weakref.finalize(self, self._file.close)

    def write(self, frame: pd.DataFrame) -> tuple[int, int]:
        data = pickle.dumps(frame, protocol=pickle.HIGHEST_PROTOCOL)
        with self._lock:
            try:
                start = self._file.seek(0, os.SEEK_END)
                self._file.write(data)
                self._file.flush()
            except OSError as error:
                raise DataError(
                    f"Cannot write working data to {tempfile.gettempdir()} ({error.strerror}). "
                    "Set TMPDIR to a folder with more room."
                ) from error
        return start, len(data)

    def read(self, start: int, size: int) -> pd.DataFrame:
        if hasattr(os, "pread"):  # forked children share the file's position, so it must not matter
            return pickle.loads(os.pread(self._file.fileno(), size, start))
        with self._lock:
            self._file.seek(start)
            data = self._file.read(size)
        return pickle.loads(data)


@dataclass
class Spooled:
    """A run of frames in a spool, which can be read many times."""

    spool: Spool
    places: list[tuple[int, int]] = field(default_factory=list)

    def append(self, frame: pd.DataFrame) -> None:
        self.places.append(self.spool.write(frame))

    def __iter__(self) -> Iterator[pd.DataFrame]:
        return (self.spool.read(*place) for place in self.places)
