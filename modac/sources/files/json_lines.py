"""JSON Lines, whose values get their types as the cells of a text file do."""

import io
import itertools
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from modac.errors import DataError
from modac.sources.files.decoding import opened
from modac.sources.files.header import tidy
from modac.sources.files.request import Request

_BLOCK_ROWS, _ROWS_SEARCHED = 50_000, 10_000


class JsonLines:
    """One object on each line. A key that a line lacks is a missing value."""

    delimiter, guessed, mark, marked = ",", None, ".", ()

    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._encoding = path, request.encoding
        first = itertools.islice(self._records(), _ROWS_SEARCHED)
        self._keys = {tidy(key): key for record in first for key in record}
        self.columns = list(self._keys)
        if not self.columns:
            raise DataError("it is empty. Restore or remove it.")

    def _records(self) -> Iterator[dict[str, Any]]:
        with opened(self._path) as file:
            encoding = self._encoding or json.detect_encoding(file.read(4))
        with opened(self._path) as file:
            for number, line in enumerate(io.TextIOWrapper(file, encoding), 1):
                if not line.strip():
                    continue
                try:
                    # Numbers stay as they are written, so that no digit is lost on the way.
                    record = json.loads(line, parse_float=str, parse_int=str, parse_constant=str)
                except ValueError as error:
                    if not line.endswith("\n"):
                        raise EOFError(f"line {number:,} is incomplete") from None
                    raise DataError(f"line {number:,} is not JSON ({error}). Correct it.") from None
                if not isinstance(record, dict):
                    raise DataError(f"line {number:,} is not an object with a key for each column.")
                yield record

    def cells(self, columns: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        records = self._records()
        while block := list(itertools.islice(records, _BLOCK_ROWS)):
            yield {
                name: _cells(name, [row.get(self._keys[name]) for row in block]) for name in columns
            }


def _cells(name: str, values: list[Any]) -> pa.Array:
    if any(isinstance(value, list | dict) for value in values):
        raise DataError(f"the key {name!r} holds lists or objects. Flatten it into plain values.")
    return pa.array(["" if value is None else str(value) for value in values], pa.string())
