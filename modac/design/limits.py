"""The limits on the size of a design. Each is checked before the work that it guards."""

import math
from collections.abc import Iterable, Mapping, Sequence

import patsy
from patsy.redundancy import pick_contrasts_for_term

from modac.design.factor import Factor
from modac.errors import DataError

# A fit holds several p by p matrices, which take 800 MB each at this width.
MAX_COLUMNS = 10_000
# A column with more levels than this is an identifier, or a number that was read as text.
MAX_LEVELS = 5_000
# patsy looks at every subset of a term's factors, and this bounds that work.
_MAX_CELLS = 20 * MAX_COLUMNS


def check_width(terms: Sequence[tuple[str, ...]], factors: Mapping[str, Factor]) -> None:
    """Refuse a design beyond the limit of columns. Its factors need no contrasts yet."""

    def size(code: str) -> int:
        levels = factors[code].levels
        return factors[code].width if levels is None else max(len(levels), 2)

    # With the terms that it contains, a term has a column for each of its cells.
    cells = {term: math.prod(map(size, term)) for term in terms}
    if sum(cells.values()) <= MAX_COLUMNS:
        return
    widest = max(cells, key=lambda term: (cells[term], len(term)))
    count: int | None = cells[widest]
    if cells[widest] <= MAX_COLUMNS:
        is_countable = sum(cells.values()) <= _MAX_CELLS
        count = _count_columns(terms, factors) if is_countable else None
    if count is None or count > MAX_COLUMNS:
        amount = "too many" if count is None else f"at least {count:,}"
        raise DataError(
            f"The design has {amount} columns; the limit is {MAX_COLUMNS:,}. The widest term is "
            f"{':'.join(widest)!r}. Merge levels, or leave out terms or interactions."
        )


def _count_columns(terms: Iterable[tuple[str, ...]], factors: Mapping[str, Factor]) -> int:
    """By patsy's rule, a factor loses a column where earlier terms span it."""
    spanned: dict[frozenset[str], set[object]] = {}
    count = 0
    for term in sorted(terms, key=len):
        numeric = frozenset(code for code in term if factors[code].levels is None)
        width = math.prod(factors[code].width for code in numeric)
        earlier = spanned.setdefault(numeric, set())
        for coding in pick_contrasts_for_term(patsy.Term(term), numeric, earlier):
            sizes = (len(factors[code].levels or ()) - (not full) for code, full in coding.items())
            count += width * math.prod(sizes)
    return count
