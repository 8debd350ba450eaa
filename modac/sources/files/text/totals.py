"""Signs that a row of a text file or a sheet holds totals, and is no observation."""

import re
from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from modac.design.columns.values import as_floats
from modac.glm import Array

_WORDS = (
    "(?:grand |sub-?)?totals?|total général|sum|summe|gesamt|insgesamt|totaal|totale|mean|average"
)
LABEL = re.compile(rf"(?:{_WORDS})(?: ?:| \(.*\))?|.+ total", re.IGNORECASE)


def has_hint(text: bytes) -> bool:
    """Whether it holds a part of some such label, which is quick to look for."""
    hints = "(?i)ota[la]|sum|esamt|mean|average"
    return bool(pc.match_substring_regex(pa.scalar(text, pa.binary()), hints).as_py())


def total_label(cells: Iterable[str]) -> str | None:
    """The row's first filled cell, if that calls it a total."""
    first = next(filter(None, (cell.strip() for cell in cells)), "")
    return first if LABEL.fullmatch(first) else None


class LastRow:
    """Follows the sums of the numeric columns, to see whether the last row repeats them."""

    def __init__(self) -> None:
        self._sums: dict[str, Array] = {}
        self._last: dict[str, float] = {}

    def see(self, frame: pd.DataFrame) -> None:
        for name, column in frame.items() if len(frame) else ():
            if column.dtype.kind in "fiu":
                values = as_floats(column)
                known = np.array([np.nansum(values), np.count_nonzero(np.abs(values) > 0)])
                self._sums[name], self._last[name] = self._sums.get(name, 0) + known, values[-1]

    def is_sum(self) -> bool:
        """To within a spreadsheet's rounding, in every column that it fills."""
        filled = {name: last for name, last in self._last.items() if np.isfinite(last) and last}
        matched = [
            self._sums[name][1] > 5 and abs(self._sums[name][0] - 2 * last) <= 1e-3 * abs(last)
            for name, last in filled.items()
        ]
        return bool(matched) and (all(matched) or sum(matched) > 1)


def describe_totals(marked: Sequence[tuple[int, str]], rows: int, sums: LastRow) -> str | None:
    """`marked` are the rows with a total's label. If many have one, it is a level."""
    if marked and len(marked) <= max(rows // 4, 1):
        return f"row {marked[0][0]:,} is labelled {marked[0][1]!r}"
    return f"row {rows:,}, the last, is the sum of the others" if sums.is_sum() else None
