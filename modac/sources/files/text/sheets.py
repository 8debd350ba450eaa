"""Spreadsheets, whose cells get their types as those of a text file do."""

import datetime
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from modac.errors import DataError, listing
from modac.sources.files.header import ROWS_SEARCHED, find_header, positions, tidy
from modac.sources.files.options import Request
from modac.sources.files.text.totals import total_label

_BLOCK_ROWS = 50_000
_DAY = datetime.timedelta(days=1)
_DAY_ZERO = datetime.datetime(1899, 12, 30)  # of Excel's dates from March 1900 on


def _text(cell: Any, mark: str = ".") -> str:
    # A spreadsheet stores every number as a float.
    if not isinstance(cell, float):
        return str(cell)
    return (
        str(int(cell)) if cell.is_integer() and abs(cell) < 2**53 else str(cell).replace(".", mark)
    )


def _days(cell: Any) -> Any:
    """A duration, a date or a time of day as the number of days that a spreadsheet stores."""
    if isinstance(cell, datetime.time):
        cell = datetime.datetime.combine(_DAY_ZERO, cell)
    elif type(cell) is datetime.date:
        cell = datetime.datetime.combine(cell, datetime.time())
    if isinstance(cell, datetime.datetime):
        cell -= _DAY_ZERO
    return cell / _DAY if isinstance(cell, datetime.timedelta) else cell


class Sheet:
    """The sheet of a workbook that has the model's columns.

    `not_text` are the columns with a cell of another type than text, once the cells are read.
    """

    delimiter, guessed, mark, is_typed = ",", None, None, True

    def __init__(self, path: Path, request: Request) -> None:
        self._path, self._mark = path, request.decimal or "."
        self._request = request
        self.marked: list[tuple[int, str]] = []
        self.not_text: set[str] = set()
        found = {}
        with self._workbook() as book:
            names = book.sheet_names
            if request.sheet not in (None, *names):
                raise DataError(f"it has no sheet {request.sheet!r}, only {listing(names)}.")
            for name in names if request.sheet is None else [request.sheet]:
                top = book.get_sheet_by_name(name).to_python(
                    skip_empty_area=False, nrows=ROWS_SEARCHED
                )
                rows = [[_text(cell) for cell in row] for row in top]
                if any(cell.strip() for row in rows for cell in row):
                    line, matches = find_header(rows, request.names)
                    found[name] = matches, line, [tidy(cell) for cell in rows[line]]
        if not found:
            raise DataError("it is empty. Restore or remove it.")
        most = max(matches for matches, _, _ in found.values())
        best = [name for name, (matches, _, _) in found.items() if matches == most]
        if most and len(best) > 1:
            raise DataError(
                f"the sheets {listing(best)} all have the model's columns. Choose one with "
                "file_options={'sheet': ...} or --sheet, or save each as a file of its own."
            )
        self._sheet = best[0]
        _, self._line, self.columns = found[self._sheet]
        self._line += request.skip_rows

    def _workbook(self) -> Any:
        from python_calamine import CalamineWorkbook

        return CalamineWorkbook.from_path(self._path)

    def cells(self, columns: Sequence[str]) -> Iterator[dict[str, pa.Array]]:
        where = positions(self.columns, columns)
        with self._workbook() as book:
            rows = book.get_sheet_by_name(self._sheet).to_python(skip_empty_area=False)
        rows = [row for row in rows[self._line + 1 :] if any(str(cell).strip() for cell in row)]
        labels = (total_label(map(str, row)) for row in rows)
        self.marked = [(number, label) for number, label in enumerate(labels, 1) if label]
        for start in range(0, len(rows), _BLOCK_ROWS):
            block = rows[start : start + _BLOCK_ROWS]
            yield {name: self._cells(name, [row[j] for row in block]) for name, j in where.items()}

    def _cells(self, name: str, cells: list[Any]) -> pa.Array:
        kinds, request = set(map(type, cells)), self._request
        if kinds != {str}:
            self.not_text.add(name)
        is_duration = datetime.timedelta in kinds and name not in request.labels
        if request.types.get(name, "number" if is_duration else None) == "number":
            cells = list(map(_days, cells))
        return pa.array([_text(cell, self._mark) for cell in cells], pa.string())
