"""Give a block of text cells its type, and keep the evidence for a decision over all files."""

import itertools
import re
import string
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from modac.design.columns.arrow import arrow_series
from modac.design.columns.distinct import LEAST_ROWS
from modac.design.learning.observed_levels import MAX_LEVELS
from modac.errors import DataError
from modac.sources.files.header import tidy
from modac.sources.files.options import Request

_MISSING = ["", "NA", ".", "#N/A", "<NA>", "NaN", "NULL"]
# These mean missing among numbers, but may be a level among words.
_MISSING_NUMBER = ["nan", "NAN", "N/A", "n/a", "na", "null"]
_MISSING_NUMBER += ["." + letter for letter in string.ascii_lowercase]
MISSING_WORDS = frozenset(_MISSING + _MISSING_NUMBER)
_GAP = r" \x{a0}\x{202f}'’"  # noqa: RUF001
_TAIL = r"([eE][-+]?[0-9]+)?$"
_NUMBER = {
    point: rf"^[-+]?(([0-9]+|[1-9][0-9]{{0,2}}([{thousands}{_GAP}][0-9]{{3}})+)([{point}][0-9]*)?"
    rf"|[{point}][0-9]+|(?i:inf|infinity)){_TAIL}"
    for point, thousands in (".,", ",.")
}
_NUMBER_LIKE = (
    rf"^[(<>]?[-+]?[$€£¥]? ?[-+]?[.,]?[0-9][0-9.,{_GAP}]*([eE][-+]?[0-9]+)? ?[%$€£]?[-)]?$"
)


@dataclass(frozen=True)
class CellKinds:
    """What a column's blocks held.

    `kinds` are among "empty", "whole", "decimal", "flag", "code" (whole numbers with leading
    zeros), "text", and "gap" (words that mean missing only among numbers). `stray` is the row
    and text of the first cell that is no number; `narrowest` the fewest digits of a whole number.
    `spellings` has the numbers of a column that may be a factor, by the ways they are written,
    and `absences` the words for missing that were stored as text.
    """

    kinds: frozenset[str] = frozenset()
    filled: int = 0
    number_like: int = 0
    stray: tuple[int, str] | None = None
    narrowest: int = 10**6
    spellings: Mapping[str, float] = field(default_factory=dict)
    absences: frozenset[str] = frozenset()

    def __add__(self, other: "CellKinds") -> "CellKinds":
        return CellKinds(
            self.kinds | other.kinds,
            self.filled + other.filled,
            self.number_like + other.number_like,
            self.stray or other.stray,
            min(self.narrowest, other.narrowest),
            {**self.spellings, **(other.spellings if len(self.spellings) <= MAX_LEVELS else {})},
            self.absences | other.absences,
        )


def _matches(cells: pa.Array, pattern: str) -> pa.Array:
    return pc.match_substring_regex(cells, pattern)


def _any(mask: pa.Array) -> bool:
    return bool(pc.any(mask).as_py())


def _without(cells: pa.Array, words: list[str]) -> pa.Array:
    mask = pc.is_in(cells, pa.array(words))
    return pc.if_else(mask, None, cells) if _any(mask) else cells


def _cast(cells: pa.Array, kind: pa.DataType) -> pa.Array | None:
    try:
        cells[:20].cast(kind)  # fails sooner than the whole
        return cells.cast(kind)
    except pa.ArrowInvalid:
        return None


def _distinct(cells: pa.Array) -> tuple[pa.Array, pa.Array | None]:
    """The distinct cells and each row's place among them, if they are few; or else all cells."""
    if len(cells) < LEAST_ROWS or len(cells[:LEAST_ROWS].unique()) > 0.8 * LEAST_ROWS:
        return cells, None
    coded = cells.dictionary_encode()
    return coded.dictionary, coded.indices


def _spelled_out(values: pa.Array, places: pa.Array | None) -> pd.Series:
    if places is not None and values.type == pa.string():
        values = values.dictionary_encode()
    return arrow_series(values if places is None else values.take(places), coded=True)


class Typist:
    """Types the blocks of one file, which has one decimal mark. Other columns may `hint` at it.

    A format that `is_typed` has a null of its own, so a word such as NA is missing there only
    among numbers or booleans.
    """

    def __init__(
        self,
        request: Request,
        delimiter: str,
        as_text: frozenset[str],
        hint: str | None,
        is_typed: bool = False,
    ) -> None:
        self._request, self._delimiter, self._as_text = request, delimiter, as_text
        self._mark, self._hint, self._is_typed = request.decimal, hint, is_typed

    def block(
        self, cells: dict[str, pa.Array], first_row: int
    ) -> tuple[pd.DataFrame, dict[str, CellKinds]]:
        few = {name: _distinct(column) for name, column in cells.items()}
        cells = {
            name: self._present(name, pc.utf8_trim_whitespace(values))
            for name, (values, _) in few.items()
        }
        self._mark = self._mark or self._shown_mark(cells) or self._hint
        typed = {name: self._column(name, cells[name], first_row, few[name][1]) for name in cells}
        columns = {name: _spelled_out(array, few[name][1]) for name, (array, _) in typed.items()}
        frame = pd.DataFrame(columns, copy=False)
        frame.index = pd.RangeIndex(first_row, first_row + len(frame))
        return frame, {
            name: replace(evidence, absences=self._absences(cells[name]))
            for name, (_, evidence) in typed.items()
        }

    def _absences(self, cells: pa.Array) -> frozenset[str]:
        if not self._is_typed:
            return frozenset()
        return frozenset(cells.filter(pc.is_in(cells, pa.array(_MISSING))).unique().to_pylist())

    def _present(self, name: str, cells: pa.Array) -> pa.Array:
        """Blank what is missing. In a column that is declared text, NA may be Namibia."""
        request, words, missing = self._request, self._request.na_values, _MISSING
        if self._is_typed or request.is_literal(name):
            missing = ["", *(word for word in _MISSING if not request.is_level(name, word))]
        cells = _without(cells, [*missing, *words])
        for word in words:
            if re.fullmatch(r"-?[0-9]+([.,][0-9]*)?", word):  # -99 may have been saved as -99.0
                whole, _, decimals = word.replace(",", ".").partition(".")
                tail = f"[.,]{decimals.rstrip('0')}0*" if decimals.rstrip("0") else "([.,]0*)?"
                cells = pc.if_else(_matches(cells, f"^{whole}{tail}$"), None, cells)
        return cells

    def _shown_mark(self, cells: dict[str, pa.Array]) -> str | None:
        """The decimal mark, if the first rows have numbers that can be read in one way only."""
        votes = dict.fromkeys(_NUMBER, 0)
        for column in cells.values():
            dot, comma = (_matches(column[:2000], pattern) for pattern in _NUMBER.values())
            votes["."] += pc.sum(pc.and_not(dot, comma)).as_py() or 0
            votes[","] += pc.sum(pc.and_not(comma, dot)).as_py() or 0
        return max(votes, key=votes.__getitem__) if any(votes.values()) else None

    def _column(
        self, name: str, cells: pa.Array, first_row: int, places: pa.Array | None
    ) -> tuple[pa.Array, CellKinds]:
        """With `places`, the cells are the distinct ones, in the order in which they came."""

        def count(mask: pa.Array) -> int:
            return pc.sum(mask if places is None else mask.take(places)).as_py() or 0

        forced = self._request.types.get(name)
        if self._request.is_literal(name) or name in self._as_text:
            return _words(cells), CellKinds(frozenset(["text"]))
        values = _without(cells, _MISSING + _MISSING_NUMBER)
        if forced == "number":
            values = _without_unit(values)
        filled = count(values.is_valid()) if values.null_count else len(places or values)
        kinds = frozenset(["gap"] if values.null_count > cells.null_count else [])
        seen = CellKinds(kinds, filled, filled)

        def as_kind(kind: str) -> CellKinds:
            return replace(seen, kinds=kinds | {kind})

        if not filled:
            return pa.nulls(len(cells), pa.float64()), as_kind("empty")
        is_digits = pc.all(pc.ascii_is_decimal(values)).as_py()
        if is_digits:
            lengths = pc.min_max(pc.utf8_length(values)).as_py()
            seen = replace(seen, narrowest=lengths["min"])
            too_long = lengths["max"] > 18 and name in self._request.labels
            if forced is None and (
                too_long or _any(pc.and_(pc.starts_with(values, "0"), pc.not_equal(values, "0")))
            ):
                return values, as_kind("code")
        numbers = self._numbers(name, values, is_digits)
        if numbers is not None:
            may_be_factor = self._is_typed and name in self._request.terms
            if forced is None and (may_be_factor or name in self._request.labels):
                seen = replace(seen, spellings=_spellings(values, numbers))
            return numbers, as_kind("whole" if pa.types.is_integer(numbers.type) else "decimal")
        lower = pc.utf8_lower(values)
        if (
            forced is None
            and pc.all(pc.is_in(lower.drop_null(), pa.array(["true", "false"]))).as_py()
        ):
            return pc.equal(lower, "true"), replace(as_kind("flag"), number_like=0)
        row = pc.index(_matches(values, _NUMBER[self._mark or "."]), False).as_py()
        stray = (
            first_row + (row if places is None else pc.index(places, row).as_py()),
            values[row].as_py(),
        )
        return _words(cells), CellKinds(
            frozenset(["text"]), filled, count(_matches(values, _NUMBER_LIKE)), stray
        )

    def _numbers(self, name: str, values: pa.Array, is_digits: bool) -> pa.Array | None:
        whole = _cast(values, pa.int64())
        if whole is not None and (is_digits or not _any(_matches(values, "[xX]"))):
            return whole
        # Among semicolons, 1.234 may be a thousand and more; elsewhere it is not.
        plain = self._mark == "." or (self._mark is None and self._delimiter != ";")
        if plain and (decimal := _cast(values, pa.float64())) is not None:
            return decimal
        values = pc.replace_substring(values, "\N{MINUS SIGN}", "-")
        readings = [
            mark for mark in self._mark or ".," if pc.all(_matches(values, _NUMBER[mark])).as_py()
        ]
        if len(readings) == 2 and _any(_matches(values, "[.,]")):
            if self._delimiter != ";" or _any(_matches(values, r"\.")):
                example = values.filter(_matches(values, "[.,]"))[0].as_py()
                raise DataError(
                    f"the column {name!r} has {example!r}, whose mark may separate decimals or "
                    "thousands. "
                    "Say which is the decimal mark, with file_options={'decimal': ...} or "
                    "--decimal."
                )
            readings = [","]
        if not readings:
            return None
        digits = pc.replace_substring_regex(
            values, f"^\\+|[{'.' if readings[0] == ',' else ','}{_GAP}]", ""
        )
        digits = pc.replace_substring(digits, ",", ".")
        whole = _cast(digits, pa.int64())
        return _cast(digits, pa.float64()) if whole is None else whole


def mark_in(rows: Sequence[Sequence[str]]) -> str | None:
    """The decimal mark, if some columns of these rows are numbers under one mark alone."""
    patterns = {
        mark: re.compile(form.replace(_GAP, " \xa0\u202f'\u2019")) for mark, form in _NUMBER.items()
    }
    shown: set[str] = set()
    for column in itertools.islice(zip(*rows, strict=False), 500):
        cells = [cell.strip() for cell in column if cell.strip() not in MISSING_WORDS]
        fitting = [mark for mark, pattern in patterns.items() if all(map(pattern.match, cells))]
        shown.update(fitting if len(fitting) == 1 else ())
    return shown.pop() if len(shown) == 1 else None


def _without_unit(cells: pa.Array) -> pa.Array:
    """Remove a percent or currency sign that all cells have. Accountants write -5 as (5)."""
    for sign in "%$€£¥":
        if len(cells) > cells.null_count and pc.all(pc.match_substring(cells, sign)).as_py():
            bare = pc.replace_substring_regex(cells, rf"[\s\x{{a0}}]*[{sign}][\s\x{{a0}}]*", "")
            return pc.replace_substring_regex(bare, r"^\((.*)\)$", r"-\1")
    return cells


def _spellings(cells: pa.Array, numbers: pa.Array) -> dict[str, float]:
    """Each way in which a number is written, for as many as a factor can have levels."""
    first = pc.index_in(cells.unique().drop_null()[: MAX_LEVELS + 1], cells)
    return dict(zip(cells.take(first).to_pylist(), numbers.take(first).to_pylist(), strict=True))


def twin_spellings(numbers: Mapping[str, float]) -> tuple[str, str] | None:
    """Two texts for one number. As diagnosis codes, 250.1 and 250.10 differ; as doses, not."""
    texts: dict[float, str] = {}
    for text in sorted(numbers):
        if (twin := texts.setdefault(numbers[text], text)) != text:
            return twin, text
    return None


def _words(cells: pa.Array) -> pa.Array:
    if pc.all(pc.string_is_ascii(cells)).as_py() is not False:
        return cells
    coded = cells.dictionary_encode()
    return pa.array([tidy(word) for word in coded.dictionary.to_pylist()], pa.string()).take(
        coded.indices
    )
