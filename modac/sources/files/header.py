"""Find the header among a table's first rows."""

import collections
import unicodedata
from collections.abc import Collection, Sequence

from modac.errors import DataError

ROWS_SEARCHED = 100


def tidy(text: str) -> str:
    """Without the spaces around it, and with accents composed as a keyboard types them."""
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff"))


def find_header(rows: Sequence[Sequence[str]], names: Collection[str]) -> tuple[int, int]:
    """The header's position, and how many of `names` it has.

    It is the first row with the most of the model's names. Failing that, it is the first of
    full width, which lets the error for a missing column list the real ones.
    """
    filled = [[tidy(cell) for cell in row if cell.strip()] for row in rows]
    matches = [len(set(row).intersection(names)) for row in filled]
    if max(matches, default=0):
        return matches.index(max(matches)), max(matches)
    widths = collections.Counter(len(row) for row in filled if row)
    if not widths:
        raise DataError("it is empty. Restore or remove it.")
    usual = widths.most_common(1)[0][0]
    return next(
        i
        for i, row in enumerate(filled)
        if row and len(row) >= usual - 1 and len(row) >= min(usual, 2)
    ), 0


def positions(header: Sequence[str], columns: Sequence[str]) -> dict[str, int]:
    for name in columns:
        if header.count(name) > 1:
            raise DataError(f"two columns are called {name!r}. Rename or remove one.")
    return {name: header.index(name) for name in columns}
