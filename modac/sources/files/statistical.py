"""Stata, SPSS and SAS files. Codes are read as numbers; `labelling` gives them their labels."""

import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from modac.design.sighting import MAX_LEVELS
from modac.design.value_labels import ValueLabel
from modac.sources.files.finding import DataFile
from modac.sources.files.header import tidy
from modac.sources.files.readers import Parsed, numbered
from modac.sources.files.request import Request
from modac.sources.files.requested import missing_codes


class Statistical(Parsed):
    """`labels` are each column's value labels, and `seen` the codes that such a column has."""

    labels: dict[str, dict[float, str]]

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        self.seen: dict[str, set[float]] = {}
        self.levels: dict[str, list[ValueLabel]] = {}

    def _read(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        raise NotImplementedError

    def _frames(
        self, columns: list[str], rows: int, as_text: frozenset[str]
    ) -> Iterator[pd.DataFrame]:
        self.seen = {}
        for frame in numbered(self._read(columns, rows)):
            yield pd.DataFrame({name: self._column(name, frame[name]) for name in columns})

    def _column(self, name: str, column: pd.Series) -> pd.Series:
        if column.dtype.kind not in "fiubMm":
            return column.map(lambda cell: tidy(cell) or None if isinstance(cell, str) else cell)
        if labels := self.labels.get(name):
            words = self.request.na_values
            absent = [*missing_codes(self.request), *(c for c in labels if labels[c] in words)]
            column = column.mask(column.isin(absent))
            seen = self.seen.setdefault(name, set())
            if len(seen) <= MAX_LEVELS:
                seen.update(column.dropna().unique().tolist())
        return column

    def finished(self, frame: pd.DataFrame) -> pd.DataFrame:
        for name in self.levels.keys() & set(frame.columns):
            levels = self.levels[name]
            where = pd.Index([level.code for level in levels], float).get_indexer(
                frame[name].astype(float)
            )
            frame[name] = pd.Categorical.from_codes(where, pd.Index(levels, object), ordered=True)
        return super().finished(frame)


class Stata(Statistical):
    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        with pd.read_stata(file.path, iterator=True) as reader:
            self.columns = list(reader.variable_labels())
            self.labels = self._labels(reader)

    def _labels(self, reader: Any) -> dict[str, dict[float, str]]:
        """Value labels come last in the file, and without them a factor would pass for a number."""
        with self.file.path.open("rb") as file:
            tagged = file.read(11) == b"<stata_dta>"
            file.seek(max(self.file.stamp[0] - 64, 0))
            if tagged and b"</stata_dta>" not in file.read():
                raise EOFError("its end is missing")
        tables, found = reader.value_labels(), {}
        for name, table in zip(self.columns, reader._lbllist, strict=True):
            whole = table in tables and all(tables[table].values())
            if table and not (tagged or whole) and name in self.request.names:
                raise EOFError(f"the value labels of {name!r} are missing")
            found[name] = {float(code): text for code, text in tables.get(table, {}).items()}
        return found

    def _read(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        height, count = max(rows * len(columns) // len(self.columns), 1000), 0
        options = {"columns": columns, "convert_categoricals": False}
        with pd.read_stata(self.file.path, chunksize=height, **options) as reader:
            try:
                for frame in reader:
                    count += len(frame)
                    yield frame
            except ValueError as error:
                if "buffer is smaller" not in str(error):
                    raise
            if count != reader._nobs:
                raise EOFError(f"it has fewer than its {reader._nobs:,} rows")


class ReadStat(Statistical):
    """SPSS and SAS, by pyreadstat."""

    def __init__(self, file: DataFile, request: Request) -> None:
        super().__init__(file, request)
        self._ending, self._encoding = file.path.suffix.lower(), request.encoding
        if self._ending == ".xpt" and file.stamp[0] % 80:
            raise EOFError("its last record is incomplete")
        about = self._call(metadataonly=True)[1]
        self.columns, self._promised = list(about.column_names), about.number_rows
        self._width = sum(about.variable_storage_width.values())
        self.labels = {
            name: {float(code): text for code, text in labels.items() if not isinstance(code, str)}
            for name, labels in about.variable_value_labels.items()
        }

    def _call(self, **options: Any) -> Any:
        import pyreadstat

        readers: dict[str, Any] = {".xpt": pyreadstat.read_xport, ".por": pyreadstat.read_por}
        readers[".sas7bdat"] = pyreadstat.read_sas7bdat
        read = readers.get(self._ending, pyreadstat.read_sav)
        options |= {"encoding": self._encoding} if self._encoding else {}
        try:
            return read(self.file.path, dates_as_pandas_datetime=True, **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if re.search(
                "expected number of rows|Unable to (read from|seek within) file", str(error)
            ):
                raise EOFError(str(error)) from None
            if self._ending != ".xpt" or self._encoding:
                raise
            self._encoding = "ISO-8859-1"  # a transport file does not name its encoding
            return self._call(**{k: v for k, v in options.items() if k != "encoding"})

    def _read(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        # To skip rows, ReadStat must pass over them, so the runs are long.
        height, count = 16 * rows, 0
        while self._promised in (None, 0) or count < self._promised:
            frame = self._call(usecols=columns, row_offset=count, row_limit=height)[0]
            count += len(frame)
            yield from (frame[top : top + rows] for top in range(0, len(frame), rows))
            if len(frame) < height:
                break
        if self._ending == ".xpt":
            self._check_last_row(count)
        elif count < (self._promised or 0):
            raise EOFError(f"it has {count:,} of its {self._promised:,} rows")

    def _check_last_row(self, count: int) -> None:
        """A transport file has no count of its rows, but only blanks may follow the last."""
        with self.file.path.open("rb") as file:
            header = re.search(rb"HEADER RECORD\*{7}OBS", file.read(2**23))
            file.seek(header.start() + 80 + count * self._width if header else self.file.stamp[0])
            if (rest := file.read(2**16).strip(b" \0")) and b"HEADER RECORD" not in rest:
                raise EOFError("its last row is incomplete")
