"""What the pieces showed of one expression, and the factor that follows from it."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.types import Order, merged_order
from modac.design.columns.values import Labels, Value, in_order, is_blank, printed
from modac.design.expressions.expression import blame
from modac.design.factor import Coding, Factor
from modac.design.formula.parsing import Formula
from modac.design.functions.r_functions import RFactor
from modac.design.limits import MAX_LEVELS
from modac.errors import DataError, ModacWarning, listing, warn
from modac.glm import Array
from modac.numerics.equal_rows import count_codes

_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    rf"(?:\d{{4}}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.](?:\d\d){{1,2}}"
    rf"|\d\d?\.?[- ]?{_MONTH}[- ,]*(?:\d\d){{1,2}}|{_MONTH} \d\d?,? \d{{4}})"
    r"(?:[T :]\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_QUANTITY = re.compile(r"[-+]?([$€£¥]?) ?[-+]?\d[\d.,]* ?((?:[%$€£°]|[^\W\d_])[^\s\d]{0,7}\d?|)")
# Every kind of space, those of no width too.
_SPACES = re.compile(r"[\s\u200b\u2060\ufeff]")
# In AA, Aa and aa, the case is what tells the levels apart.
_GENOTYPE = re.compile(r"(?:([a-z])\1)+", re.IGNORECASE)
_CONVERSIONS = {
    "dates": "(pd.to_datetime({0}, utc=True) - pd.Timestamp('2020-01-01', tz='UTC')).dt.days",
    "quantities": "{0}.str.replace('[^-0-9.]', '', regex=True).astype(float)",
}


@dataclass(frozen=True)
class ObservedLevels:
    """What was seen of one expression. `width` is None if it is categorical.

    `orders` are the levels as the pieces declare them, with () for a piece that declares none.
    `computed` says that the levels come from an expression, and not straight from a column.
    """

    code: str
    label: Hashable
    width: int | None = None
    counts: Mapping[Hashable, int] = field(default_factory=dict)
    orders: tuple[Order, ...] = ()
    contrast: Any = None
    wrapped: bool = False
    fixed: bool = False
    decimal: bool = False
    computed: bool = False

    @classmethod
    def of(
        cls, code: str, label: Hashable, value: Value, places: Array | None = None
    ) -> "ObservedLevels":
        """`places` give each row's place in `value`, if that has only the distinct ones."""
        if not isinstance(value, Labels):
            return cls(code, label, value.shape[1])
        _check_levels(code, max(len(value.found), len(value.declared or ())))
        copies = None if places is None else count_codes(places, len(value))
        counts = np.bincount(value.codes + 1, copies)[1:].astype(int).tolist()
        return cls(
            code,
            label,
            counts=dict(zip(value.found, counts, strict=True)),
            orders=(value.declared or (),),
            contrast=value.contrast,
            wrapped=value.wrapped,
            fixed=value.fixed,
            decimal=any(isinstance(level, float) for level in value.found),
        )

    def __add__(self, other: "ObservedLevels") -> "ObservedLevels":
        # A piece has no level at all if its values lie outside all the bands of cut().
        clash = bool(self.counts and other.counts) and self._kind() != other._kind()
        if self.width != other.width or clash:
            raise DataError(
                f"{self.code!r} {self._describe()}, but {other._describe()}. Correct those "
                "values, or give the column one type everywhere."
            )
        counts = dict(self.counts)
        for level, count in other.counts.items():
            counts[level] = counts.get(level, 0) + count
        _check_levels(self.code, len(counts))
        orders, decimal = (
            tuple(dict.fromkeys(self.orders + other.orders)),
            self.decimal or other.decimal,
        )
        return replace(self, counts=counts, orders=orders, decimal=decimal)

    def _kind(self) -> type:
        """1 in one piece and "1" in another are one mistake, as are a date and its text."""
        kinds = (numbers.Real, datetime.date, object)
        return next(k for k in kinds if all(isinstance(level, k) for level in self.counts))

    @property
    def declared(self) -> Order | None:
        """The order that the pieces declare between them, if they do."""
        orders = [order for order in self.orders if order]
        if len(self.orders) == 1 or not orders:
            return orders[0] if orders else None
        if len({frozenset(order) for order in self.orders}) == 1:
            return orders[0]  # as in pd.concat
        undeclared = set(self.counts).difference(*orders)
        merged = merged_order([*orders, *((level,) for level in undeclared)])
        return merged and tuple(level for level in merged if level in self.counts)

    def _describe(self) -> str:
        what = listing(_strays(self.counts) or self.counts, 5)
        if self.width is not None:
            what = "numbers" if self.width == 1 else f"{self.width} columns"
        return f"holds {what} in partition {listing([self.label])}"

    def factor(self, formula: Formula, complete: bool, drops_unused: bool = False) -> Factor:
        """Freeze what was seen, as yet without codings.

        `complete` says that it was all rows. Only then can unused levels be dropped, as R's
        ``factor()`` and `drops_unused` ask for.
        """
        if self.width is not None:
            return Factor(self.code, self.width)
        levels = self.declared
        if levels is None:
            self._check_plausible()
            floats = self.decimal and self._kind() is numbers.Real
            levels = in_order(float(v) if floats else v for v in self.counts)  # type: ignore[arg-type]
        self._check_distinct(levels)
        if any(map(self.is_missing, self.counts)):
            warn_of_blanks(self.code)
        levels = tuple(level for level in levels if not self.is_missing(level))
        if not self.fixed:
            self._check_spellings([level for level in levels if level in self.counts])
        if complete and (drops_unused or getattr(self.contrast, "drops_unused", False)):
            levels = tuple(level for level in levels if level in self.counts)
        if isinstance(self.contrast, RFactor):
            with blame(self.code):
                levels = self.contrast.arranged(levels)
        if not levels:
            raise DataError(
                f"No row has a value of {self.code!r}. Check that the column is not all blank, and "
                "that any breaks cover its values."
            )
        if self.code in formula.response and getattr(self.contrast, "reference", None) is None:
            self._check_event(levels)
        if not any(self.code in term for term in formula.terms):
            return Factor(self.code, levels=levels)
        absent = tuple(level for level in levels if complete and level not in self.counts)
        return Factor(self.code, levels=levels, absent=absent)

    def coded(self, factor: Factor) -> Factor:
        """The factor with its contrasts, which take a number for each pair of levels."""
        if factor.levels is None:
            return factor
        contrast = self.contrast.contrast if isinstance(self.contrast, RFactor) else self.contrast
        with blame(self.code):
            full, reduced = (Coding.of(factor.levels, contrast, full) for full in (True, False))
        return replace(factor, full=full, reduced=reduced)

    def _check_distinct(self, levels: Order) -> None:
        """Refuse levels that would give two columns one name."""
        if len(set(levels)) < len(levels):
            raise DataError(f"{self.code!r} lists a level twice. List each once.")
        names: dict[str, Hashable] = {}
        for level in levels:
            if (twin := names.setdefault(printed(level), level)) is not level:
                raise DataError(
                    f"{self.code!r} has the levels {twin!r} and {level!r}, which differ only in "
                    "their type. Give the column one type, as with .astype(str)."
                )

    def is_missing(self, level: Hashable) -> bool:
        """Blank text is missing, as in a text file, unless the formula itself lists or makes it."""
        return is_blank(level) and not (self.fixed or self.computed)

    def _check_spellings(self, levels: list[Hashable]) -> None:
        spellings: dict[str, Hashable] = {}
        for level in levels:
            if (twin := spellings.setdefault(_essence(level), level)) is not level:
                warn(
                    f"{self.code!r} has the levels {listing([twin, level])}, which look like one. "
                    "If they are, write it one way. If not, list the levels in C(..., levels=).",
                    ModacWarning,
                )
                return

    def _check_event(self, levels: Order) -> None:
        """The second level is the event, so their order decides every sign."""
        orders = [order for order in self.orders if order]
        remedy = f"Say which is the event, as in I({self.code} == {levels[-1]!r})."
        if len(orders) > 1 and merged_order(orders) is None:
            raise DataError(
                f"The pieces declare the levels of the response {self.code!r} in different orders: "
                f"{listing(orders[0])}, and {listing(orders[1])}. {remedy}"
            )
        if len(levels) == 2 and orders and not any(set(levels) <= set(order) for order in orders):
            text = (
                f"No piece declares both levels of the response {self.code!r}, so they are sorted."
            )
            warn(f"{text} {remedy}", ModacWarning)

    def _check_plausible(self) -> None:
        """Refuse the two usual accidents: an identifier, and numbers that were read as text."""
        levels, strays = len(self.counts), _strays(self.counts)
        mixed = len({isinstance(level, str) for level in self.counts}) > 1
        if (
            not self.wrapped
            and strays
            and (mixed or levels - len(strays) >= max(10, 3 * len(strays)))
        ):
            raise DataError(
                f"{self.code!r} holds numbers, but also {listing(strays, 5)}. Correct those values "
                f"or make them missing; or write C({self.code}) if it is a factor."
            )
        if not self.wrapped and 0 < len(strays) < levels - len(strays):
            warn(
                f"{self.code!r} is read as a factor, because it holds {listing(strays, 5)} among "
                f"its numbers or booleans. Correct those values, or write C({self.code}) to "
                "confirm it.",
                ModacWarning,
            )
        if not self.wrapped and (resembles := _resemblance(self.counts)):
            warn(
                f"{self.code!r} is text, and so a factor with {levels:,} levels, but it looks like "
                f"{resembles}: {listing(self.counts, 3)}. Convert it to numbers, as with "
                f"{_CONVERSIONS[resembles].format(self.code)}, or write C({self.code}) to confirm "
                "it.",
                ModacWarning,
            )
        if levels > 200 and levels > 0.9 * sum(self.counts.values()):
            raise DataError(
                f"{self.code!r} has {levels:,} levels, about one for each row. If it is an "
                "identifier, leave it out; if it is a number, convert it and do not use C()."
            )


def _strays(levels: Mapping[Hashable, int]) -> list[Hashable]:
    """The levels that read neither as numbers nor as booleans."""
    parsed = pd.to_numeric(
        pd.Series([str(level) for level in levels], dtype=object), errors="coerce"
    )
    unread = (level for level, bad in zip(levels, parsed.isna(), strict=True) if bad)
    return [level for level in unread if str(level).lower() not in ("true", "false")]


def _resemblance(levels: Collection[Hashable]) -> str | None:
    """Whether nearly all levels read as dates, or as amounts of one or two units."""
    texts = [level.strip() for level in levels if isinstance(level, str)]
    if sum(map(bool, map(_DATE.fullmatch, texts))) >= max(0.9 * len(levels), 3):
        return "dates"
    units = [match[1] + match[2] for match in map(_QUANTITY.fullmatch, texts) if match]
    measured = len(units) >= max(0.9 * len(levels), 4) and any(units) and len(set(units)) <= 2
    return "quantities" if measured else None


def _essence(level: Hashable) -> str:
    """A level without the differences that typing it or saving a file can make."""
    if isinstance(level, float):
        return f"{level:.0f}" if level.is_integer() else f"{level:.7g}"
    letters = _SPACES.sub("", unicodedata.normalize("NFC", str(level)))
    if _GENOTYPE.fullmatch(letters):
        return letters
    return re.sub(r"(?<=[0-9])\.0+$", "", letters.casefold())


def warn_of_blanks(name: str) -> None:
    warn(
        f"{name!r} has cells of blank text. They count as missing, as they do in a text file. If "
        "they stand for a level, give it a name.",
        ModacWarning,
    )


def _check_levels(code: str, count: int) -> None:
    if count > MAX_LEVELS:
        raise DataError(
            f"{code!r} has more than {MAX_LEVELS:,} levels, which is the limit. If it is an "
            "identifier, leave it out; if it is a number, convert it and do not use C()."
        )
