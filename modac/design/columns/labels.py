"""The labels of clusters, sites and groups, under one rule for all pieces of the data.

Two labels are the same if `label_text` writes them alike. So 1, 1.0 and "1" are one label, and so
are a date, its timestamp at midnight and its ISO text. Where the pieces' types leave it open
whether two labels are the same, as 1 and "01" do, they are refused.
"""

import datetime
import decimal
import math
import numbers
import re
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from modac.design.columns.distinct import cells_at, value_codes
from modac.design.columns.values import EXACT_FLOATS, natives, printed, whole
from modac.errors import DataError, listing
from modac.numerics.arrays import Array
from modac.numerics.codes import Codes, distinct_keys, scrambled

# Whole numbers below this size fit in 64 bits, and get their keys without being written as text.
_SHORT = 10**18
_SHORT_WHOLE = r"^(0|-?[1-9][0-9]{0,17})$"
_NUMBER = r"(?i)^\s*([-+]?([0-9]+\.?[0-9]*|\.[0-9]+)(e[-+]?[0-9]+)?|true|false)\s*$"
_DAY, _CLOCK = r"\d{4}-\d\d-\d\d", r" \d\d:\d\d:\d\d(\.\d{6}|\.\d{9})?"
_MIDNIGHT = f"^({_DAY}) 00:00:00$"
_DATE = r"^\s*\d{1,4}[-/.](\d\d?|[A-Za-z]{3})[-/.]\d{1,4}([T ].*)?$"

# Pairs of kinds of label between which it cannot be told which are the same.
_CLASHES = (
    ("numbers", "text that reads as a number"),
    ("numbers", "dates"),
    ("dates", "times with a zone"),
    ("dates", "text that reads as a date"),
    ("dates", "text with a time zone"),
    ("times with a zone", "text that reads as a date"),
    ("times with a zone", "dates as text"),
    ("floats too large to be exact", "long whole numbers"),
)


def label_text(label: Hashable) -> str:
    """The text by which a label is known, whatever its type."""
    if isinstance(label, str):
        return re.sub(_MIDNIGHT, r"\1", label)
    if isinstance(label, numbers.Real | decimal.Decimal | np.bool_):
        number = float(label)
        if math.isfinite(number) and label == int(label):
            return str(int(label))
        # 0.1 in single precision is 0.10000000149 in double, and still means 0.1.
        with np.errstate(over="ignore"):
            narrow = np.float32(number)
        return repr(float(str(narrow)) if float(narrow) == number else number)
    if isinstance(label, datetime.date | np.datetime64):
        time = pd.Timestamp(label)
        return str(time.tz_convert("UTC")) if time.tz else str(time).removesuffix(" 00:00:00")
    if isinstance(label, datetime.timedelta | np.timedelta64):
        return str(pd.Timedelta(label))
    return printed(label)


@dataclass(frozen=True)
class LabelKinds:
    """For each kind of label that a column has shown: an example, and the piece that held it."""

    seen: Mapping[str, tuple[Hashable, Hashable]] = field(default_factory=dict)

    def __add__(self, other: "LabelKinds") -> "LabelKinds":
        return LabelKinds({**other.seen, **self.seen})

    def in_piece(self, piece: Hashable) -> "LabelKinds":
        return LabelKinds({kind: (example, piece) for kind, (example, _) in self.seen.items()})

    def check(self, name: Hashable) -> None:
        """Refuse kinds that clash."""
        for pair in _CLASHES:
            if set(pair) <= self.seen.keys():
                one, other = (self._describe(kind) for kind in pair)
                raise DataError(
                    f"The labels in {name!r} are {one}, but also {other}, so it cannot be told "
                    "which are the same. Give the column one type everywhere."
                )

    def _describe(self, kind: str) -> str:
        example, piece = self.seen[kind]
        where = "" if piece is None else f" in partition {listing([piece])}"
        return f"{kind}{where} ({listing([example])})"


@dataclass(frozen=True)
class GroupLabels:
    """A column of labels: each row's position among the distinct `labels`, or -1 if it has none.

    The labels are in the order of their first rows, and `keys` are theirs as in `Codes`.
    """

    codes: Array
    keys: Array
    labels: Array
    kinds: LabelKinds

    @classmethod
    def of(cls, column: pd.Series, piece: Hashable = None) -> "GroupLabels":
        codes, distinct = _factorized(column)
        keys, examples = _keys(distinct)
        first, places = distinct_keys(keys)
        if len(first) < len(keys):
            codes = np.append(places, -1)[codes]
        kinds = LabelKinds({kind: (example, piece) for kind, example in examples.items()})
        return cls(
            codes.astype(np.int32, copy=False), keys[first], _objects(distinct.take(first)), kinds
        )

    def of_rows(self, keep: Array) -> Codes:
        """The codes of the rows in the mask, which must all have a label."""
        return Codes(self.codes if keep.all() else self.codes[keep], self.keys)


def _factorized(column: pd.Series) -> tuple[Array, pd.Series]:
    """Each row's position among the distinct values, or -1; and those values, without a gap."""
    cells = value_codes(column) if len(column) else None
    if cells is None:
        try:
            cells = pd.factorize(column)[0]
        except (TypeError, NotImplementedError):
            raise DataError(
                f"{column.name!r} holds lists or objects, which cannot label rows. Flatten it into "
                "plain values."
            ) from None
    first, places = distinct_keys(cells)
    distinct = cells_at(column, first)
    is_label = distinct.notna().to_numpy()
    if not is_label.all():
        places = np.where(is_label, np.cumsum(is_label) - 1, -1)[places]
    distinct = distinct[is_label]
    if isinstance(distinct.dtype, pd.CategoricalDtype):
        return places, pd.Series(distinct.cat.categories.take(distinct.cat.codes))
    kind = getattr(distinct.dtype, "pyarrow_dtype", None)
    if kind is not None and pa.types.is_dictionary(kind):
        values = distinct.array.__arrow_array__().cast(kind.value_type)
        return places, pd.Series(pd.arrays.ArrowExtensionArray(values))
    return places, distinct


def _objects(distinct: pd.Series) -> Array:
    """The labels as Python's own objects."""
    labels = distinct.tolist()
    if distinct.dtype.kind == "f" or distinct.dtype == object:
        labels = [whole(label) for label in natives(labels)]
    return np.fromiter(labels, dtype=object, count=len(labels))


def _keys(distinct: pd.Series) -> tuple[Array, dict[str, Hashable]]:
    """The labels' keys, and an example of each kind among them."""
    if not len(distinct):
        return np.zeros(0, np.uint64), {}
    kind = distinct.dtype.kind
    if kind in "iuf":
        values = distinct.to_numpy(f"{kind}{distinct.dtype.itemsize}")
        bound = EXACT_FLOATS if kind == "f" else _SHORT
        if float(values.min()) > -bound and float(values.max()) < bound and not (values % 1).any():
            examples: dict[str, Hashable] = {"numbers": int(values[0])}
            if abs(longest := int(values[np.abs(values).argmax()])) >= EXACT_FLOATS:
                examples["long whole numbers"] = longest
            return scrambled(values.astype(np.int64)), examples
    labels = distinct.tolist()
    is_text = np.fromiter((isinstance(label, str) for label in labels), bool, len(labels))
    texts = pa.array(labels if is_text.all() else list(map(label_text, labels)), pa.large_string())
    texts = pc.replace_substring_regex(texts, _MIDNIGHT, r"\1")
    examples = _kinds_of_text(texts.filter(is_text))
    for position in np.flatnonzero(~is_text).tolist():
        for own in _kinds_of(labels[position]):
            examples.setdefault(own, labels[position])
    return _keys_of_text(texts), examples


def _keys_of_text(texts: pa.Array) -> Array:
    is_whole = pc.match_substring_regex(texts, _SHORT_WHOLE).to_numpy(zero_copy_only=False)
    keys = np.empty(len(texts), np.uint64)
    keys[is_whole] = scrambled(texts.filter(is_whole).cast(pa.int64()).to_numpy())
    others = texts.filter(~is_whole).to_numpy(zero_copy_only=False)
    keys[~is_whole] = pd.util.hash_array(others, categorize=False)
    return keys


def _kinds_of(label: Hashable) -> list[str]:
    if isinstance(label, numbers.Real | decimal.Decimal | np.bool_):
        is_float = isinstance(label, float | np.floating)
        large = "floats too large to be exact" if is_float else "long whole numbers"
        return ["numbers", large] if abs(float(label)) >= EXACT_FLOATS else ["numbers"]
    if isinstance(label, datetime.date | np.datetime64):
        return ["times with a zone" if getattr(label, "tzinfo", None) else "dates"]
    return []


def _kinds_of_text(texts: pa.Array) -> dict[str, Hashable]:
    """Text that reads as a number or a date, and how it differs from their own `label_text`."""

    def matching(among: pa.Array, pattern: str, unless: str | None = None) -> pa.Array:
        among = among.filter(pc.match_substring_regex(among, pattern))
        if unless is None:
            return among
        return among.filter(pc.invert(pc.match_substring_regex(among, unless)))

    dates, naive, zoned = (
        matching(texts, _DATE),
        f"^{_DAY}({_CLOCK})?$",
        rf"^{_DAY}{_CLOCK}\+00:00$",
    )
    numeric = (one.as_py() for one in matching(texts, _NUMBER, unless=_SHORT_WHOLE))
    found = {
        "text that reads as a number": [next(filter(_is_another_spelling, numeric), None)],
        "long whole numbers": matching(texts, r"^-?[1-9][0-9]{16,}$")[:1].to_pylist(),
        "dates as text": matching(dates, naive)[:1].to_pylist(),
        "text with a time zone": matching(dates, zoned)[:1].to_pylist(),
        "text that reads as a date": matching(dates, "", f"{naive}|{zoned}")[:1].to_pylist(),
    }
    return {kind: first[0] for kind, first in found.items() if first and first[0] is not None}


def _is_another_spelling(text: str) -> bool:
    """Whether text that reads as a number is written otherwise than that number's label."""
    try:
        return label_text(int(text) if text.lstrip("-").isdigit() else float(text)) != text
    except ValueError:  # true or false
        return True
