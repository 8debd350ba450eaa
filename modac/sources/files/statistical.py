"""Stata, SPSS and SAS files. Codes are read as numbers; `value_labels` labels them."""

import codecs
import contextlib
import datetime
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from modac.design.columns.value_labels import ValueLabel
from modac.design.learning.observed_levels import MAX_LEVELS
from modac.errors import DataError
from modac.sources.files.apply_options import missing_codes
from modac.sources.files.finding.paths import DataFile
from modac.sources.files.header import tidy
from modac.sources.files.options import Request, as_number
from modac.sources.files.readers import Parsed, numbered

# The formats of SPSS and SAS that show a number of seconds as hours and minutes.
_SECONDS = re.compile(r"(D?TIME|HHMM|TOD|TIMEAMPM|(IS|E|B)8601TM)[0-9.]*")
_FIRST_UNICODE_STATA = 118
_ICONV_NAMES = {"mac-roman": "MACINTOSH", "utf-8-sig": "UTF-8"}


class Statistical(Parsed):
    """`labels` are each column's value labels, and `seen` the codes that such a column has.

    A file that does not name its encoding is read `as_latin_1`, which keeps every byte.
    """

    labels: dict[str, dict[float, str]]
    as_latin_1 = False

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

    def _decoded(self, name: str, text: str) -> str:
        """In the user's encoding; or else UTF-8, if it is that, or Windows' Western one."""
        if not self.as_latin_1 or text.isascii() or tidy(text) in self.request.levels.get(name, ()):
            return text
        data = text.encode("latin-1")
        if self.request.encoding:
            return data.decode(self.request.encoding)
        for encoding in ("utf-8", "cp1252"):
            with contextlib.suppress(UnicodeDecodeError):
                return data.decode(encoding)
        return text

    def _column(self, name: str, column: pd.Series) -> pd.Series:
        def tidied(cell: Any) -> Any:
            return tidy(self._decoded(name, cell)) or None if isinstance(cell, str) else cell

        if column.dtype.kind not in "fiubMm":
            return column.map(tidied)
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
            self.as_latin_1 = reader._format_version < _FIRST_UNICODE_STATA
            self.labels = self._labels(reader)

    def _labels(self, reader: Any) -> dict[str, dict[float, str]]:
        """Value labels come last in the file, and without them a factor would pass for a number."""
        with self.file.path.open("rb") as file:
            tagged = file.read(11) == b"<stata_dta>"
            file.seek(max(self.file.stamp[0] - 64, 0))
            if tagged and b"</stata_dta>" not in file.read():
                raise EOFError("its end is missing")
        if not tagged:
            self._check_old_end(reader)
        tables, found = reader.value_labels(), {}
        said = self.request.labels.union(self.request.types)
        for name, table in zip(self.columns, reader._lbllist, strict=True):
            if table and not tagged and table not in tables and name in self.request.names - said:
                raise DataError(
                    f"the value labels of {name!r} are missing, so it may be truncated. Restore "
                    f"it; or write C({name}), or pass {as_number(name)}."
                )
            texts = tables.get(table, {}).items()
            found[name] = {float(code): self._decoded(name, text) for code, text in texts}
        return found

    def _check_old_end(self, reader: Any) -> None:
        """Before Stata 13 a file has no closing tag, but each table of labels gives its length."""
        end = reader._data_location + reader._nobs * reader._dtype.itemsize
        order: Any = "big" if reader._byteorder == ">" else "little"
        heading = 4 + 33 + 3  # the length, the table's name, and padding
        with self.file.path.open("rb") as file:
            while end < self.file.stamp[0] and reader._format_version > 108:
                file.seek(end)
                end += heading + int.from_bytes(file.read(4), order)
        if end > self.file.stamp[0]:
            raise EOFError("its end is missing")

    def _read(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        height, count = max(rows * len(columns) // len(self.columns), 1000), 0
        options = {"columns": columns, "convert_categoricals": False}
        with pd.read_stata(self.file.path, chunksize=height, **options) as reader:
            for place, name in enumerate(reader.variable_labels()):
                # A date is a number with a format. pandas knows no times with leap seconds.
                if self.request.types.get(name) == "number" or "%tC" in reader._fmtlist[place]:
                    reader._fmtlist[place] = "%g"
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
        self._ending, self._encoding = file.path.suffix.lower(), _iconv_name(request.encoding)
        if self._ending == ".xpt" and file.stamp[0] % 80:
            raise EOFError("its last record is incomplete")
        about = self._call(metadataonly=True)[1]
        self.columns, self._promised = list(about.column_names), about.number_rows
        self._formats = about.original_variable_types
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
        # A portable file has its own table of characters.
        options |= {"encoding": self._encoding} if self._encoding and self._ending != ".por" else {}
        try:
            return read(self.file.path, **options)
        except (UnicodeDecodeError, pyreadstat.ReadstatError) as error:
            if re.search(
                "expected number of rows|Unable to (read from|seek within) file", str(error)
            ):
                raise EOFError(str(error)) from None
            if self._ending != ".xpt" or self._encoding:
                raise
            self._encoding, self.as_latin_1 = "ISO-8859-1", True  # a transport file names none
            return self._call(**{k: v for k, v in options.items() if k != "encoding"})

    def _read(self, columns: list[str], rows: int) -> Iterator[pd.DataFrame]:
        # To skip rows, ReadStat must pass over them, so the runs are long.
        height, count = 16 * rows, 0
        while self._promised in (None, 0) or count < self._promised:
            frame = self._run(columns, count, height)
            count += len(frame)
            yield from (frame[top : top + rows] for top in range(0, len(frame), rows))
            if len(frame) < height:
                break
        if self._ending == ".xpt":
            self._check_last_row(count)
        elif count < (self._promised or 0):
            raise EOFError(f"it has {count:,} of its {self._promised:,} rows")

    def _run(self, columns: list[str], start: int, rows: int) -> pd.DataFrame:
        """pyreadstat converts all dates and times or none, so a mixture takes two readings."""
        stored = [name for name in columns if self._stays_a_number(name)]
        converted = [name for name in columns if name not in stored]
        span = {"row_offset": start, "row_limit": rows}
        readings = (
            (converted, "dates_as_pandas_datetime"),
            (stored, "disable_datetime_conversion"),
        )
        parts = [
            self._call(usecols=names, **{switch: True}, **span)[0]
            for names, switch in readings
            if names
        ]
        return pd.concat(parts, axis=1)

    def _stays_a_number(self, name: str) -> bool:
        """A time is a number of seconds. As a time of day, 33 hours would be 9 o'clock."""
        if any(isinstance(level, datetime.time) for level in self.request.levels.get(name, ())):
            return False
        is_time = _SECONDS.fullmatch(self._formats.get(name) or "")
        return bool(is_time) or self.request.types.get(name) == "number"

    def _check_last_row(self, count: int) -> None:
        """A transport file has no count of its rows, but only blanks may follow the last."""
        with self.file.path.open("rb") as file:
            header = re.search(rb"HEADER RECORD\*{7}OBS", file.read(2**23))
            file.seek(header.start() + 80 + count * self._width if header else self.file.stamp[0])
            if (rest := file.read(2**16).strip(b" \0")) and b"HEADER RECORD" not in rest:
                raise EOFError("its last row is incomplete")


def _iconv_name(encoding: str | None) -> str | None:
    """ReadStat knows an encoding by iconv's name for it, and not by Python's many."""
    if encoding is None:
        return None
    name = codecs.lookup(encoding).name
    spelled = name.upper().replace("ISO8859", "ISO-8859").replace("EUC_", "EUC-")
    return _ICONV_NAMES.get(name, spelled)
