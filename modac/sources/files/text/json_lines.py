"""JSON Lines, whose values get their types as the cells of a text file do."""

import io
import itertools
import json
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from modac.errors import DataError
from modac.sources.files.finding.formats import is_spark_part
from modac.sources.files.header import tidy
from modac.sources.files.options import Request
from modac.sources.files.text.decoding import opened

_BLOCK_ROWS, _ROWS_SEARCHED = 50_000, 10_000


class _Unquoted(str):
    """A number as it is written, so that no digit is lost on the way."""

    __slots__ = ()


_DECODER = json.JSONDecoder(parse_float=_Unquoted, parse_int=_Unquoted, parse_constant=_Unquoted)


class JsonLines:
    """One object on each line. A key that a line lacks is a missing value.

    `not_text` are the columns with a value that is no string, once the cells have been read.
    """

    delimiter, guessed, mark, marked = ",", None, ".", ()
    is_typed = True

    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._encoding = path, request.encoding
        self.not_text: set[str] = set()
        self._keys = self._find_keys(request.terms | request.labels)
        self.columns = list(self._keys)
        if not (self.columns or is_spark_part(path)):
            raise DataError("it is empty. Restore or remove it.")

    def _find_keys(self, wanted: frozenset[str]) -> dict[str, str]:
        """Those of the first lines, and of as many more as it takes to find the `wanted`."""
        keys: dict[str, str] = {}
        records = self._records()
        while block := list(itertools.islice(records, _ROWS_SEARCHED)):
            keys |= {tidy(key): key for key in dict.fromkeys(itertools.chain(*block))}
            if wanted.issubset(keys):
                break
        return keys

    def share_columns(self, columns: Iterable[str]) -> None:
        """Take on the keys of a table's other files. Spark writes no key for a null."""
        self.columns += [name for name in columns if name not in self._keys]
        self._keys = {name: self._keys.get(name, name) for name in self.columns}

    def _records(self) -> Iterator[dict[str, Any]]:
        with opened(self._path) as file:
            encoding = self._encoding or json.detect_encoding(file.read(4))
        with opened(self._path) as file, io.TextIOWrapper(file, encoding) as lines:
            for number, line in enumerate(lines, 1):
                if not line.strip():
                    continue
                try:
                    record = _DECODER.decode(line)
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
                name: self._cells(name, [row.get(self._keys[name]) for row in block])
                for name in columns
            }

    def _cells(self, name: str, values: list[Any]) -> pa.Array:
        kinds = set(map(type, values))
        if kinds & {list, dict}:
            raise DataError(
                f"the key {name!r} holds lists or objects. Flatten it into plain values."
            )
        if kinds & {_Unquoted, bool}:
            self.not_text.add(name)
        return pa.array(["" if value is None else str(value) for value in values], pa.string())
