"""One type for a column, whatever each piece happens to hold.

An expression's inputs are cast to the type that the pooled frame would have, so that it gives in
every piece what pandas gives on that frame.
"""

import graphlib
import heapq
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from modac.design.columns.value_labels import has_value_labels
from modac.design.columns.values import in_order, natives, plain
from modac.errors import DataError, listing

Order = tuple[Hashable, ...]
# From narrow to wide. A whole number beside any float is a float64.
_WIDTHS = ("float16", "float32", "int64", "float64", "s", "ms", "us", "ns")
_WORDS = {"number": "numbers", "boolean": "booleans", "date": "dates", "duration": "durations"}


def merged_order(orders: Sequence[Order]) -> Order | None:
    """One order that agrees with all the declared ones, or None if they contradict each other.

    What they leave open is sorted.
    """
    if len(orders) == 1:
        return orders[0]
    levels = in_order({level for order in orders for level in order})
    rank, graph = {level: k for k, level in enumerate(levels)}, graphlib.TopologicalSorter[int]()
    for order in orders:
        for k, level in enumerate(order):
            graph.add(rank[level], *(rank[before] for before in order[max(k - 1, 0) : k]))
    try:
        graph.prepare()
    except graphlib.CycleError:
        return None
    ready, merged = list[int](), []
    while graph.is_active():
        for k in graph.get_ready():
            heapq.heappush(ready, k)
        merged.append(heapq.heappop(ready))
        graph.done(merged[-1])
    return tuple(levels[k] for k in merged)


@dataclass(frozen=True)
class ColumnType:
    """`width` is a number's dtype or a date's unit. `orders` are the pieces' declared levels.

    `has_blanks` says that some cells held blank text, which was taken to be missing.
    """

    kind: str
    width: str | None = None
    zone: str | None = None
    orders: tuple[Order, ...] = ()
    ordered: bool = False
    has_blanks: bool = field(default=False, compare=False)
    label: Hashable = field(default=None, compare=False)

    @classmethod
    def of(cls, column: pd.Series, label: Hashable = None) -> "ColumnType | None":
        """None if the column has no value to tell by, or has value labels, which are two types."""
        dtype = column.dtype
        if isinstance(dtype, pd.CategoricalDtype):
            inner = cls.of(plain(pd.Series(dtype.categories)), label)
            if inner is None or has_value_labels(column):
                return None
            orders = (natives(dtype.categories),)
            return cls(inner.kind, orders=orders, ordered=bool(dtype.ordered), label=label)
        if dtype.kind in "fiu" and len(column):
            # A column of nothing but gaps is read as floats, whatever it is elsewhere.
            empty = dtype.kind == "f" and np.isnan(column.iloc[0]) and column.isna().all()
            return None if empty else cls("number", dtype.name, label=label)
        if not column.notna().any():
            return None
        if dtype.kind in "Mm":
            zone = getattr(dtype, "tz", None)
            kind = "date" if dtype.kind == "M" else "duration"
            return cls(kind, column.dt.unit, zone and str(zone), label=label)
        is_boolean = pd.api.types.infer_dtype(column, skipna=True) == "boolean"
        return cls("boolean" if is_boolean else "text", label=label)

    def joined(self, other: "ColumnType", name: str) -> "ColumnType":
        """The type of a column that is `self` in some pieces and `other` in the rest."""
        if (self.kind, self.zone) != (other.kind, other.zone):
            raise DataError(
                f"The column {name!r} holds {self} in partition {listing([self.label])}, but "
                f"{other} in partition {listing([other.label])}. Give it one type everywhere."
            )
        widths = {self.width, other.width}
        width = max(filter(None, widths), key=_WIDTHS.index, default=None)
        width = "float64" if width == "int64" and len(widths - {None}) > 1 else width
        orders = tuple(dict.fromkeys(self.orders + other.orders))
        ordered, has_blanks = self.ordered or other.ordered, self.has_blanks or other.has_blanks
        return replace(self, width=width, orders=orders, ordered=ordered, has_blanks=has_blanks)

    def __str__(self) -> str:
        return _WORDS.get(self.kind, self.kind) + (f" in the zone {self.zone}" if self.zone else "")

    def settled(self, name: str, with_levels: bool) -> "ColumnType":
        """With the pieces' orders made one, or without them where an expression cannot see them."""
        if not (self.orders and with_levels):
            return replace(self, orders=(), ordered=False)
        order = merged_order(self.orders)
        if order is None:
            raise DataError(
                f"The pieces declare the levels of {name!r} in different orders: "
                f"{listing(self.orders[0])}, and {listing(self.orders[1])}. Give all the same."
            )
        return replace(self, orders=(order,))

    @property
    def is_plain(self) -> bool:
        """Whether new rows need no cast to it, so that it need not be stored."""
        return not (self.orders or self.has_blanks) and self.width in (None, "int64", "float64")

    def cast(self, column: pd.Series, name: str) -> pd.Series:
        if self.kind == "date":
            column = text_as_dates(column)
        own = ColumnType.of(column)
        if own is not None and (
            ({own.kind, self.kind} - {"number", "boolean"} and own.kind != self.kind)
            or bool(own.zone) != bool(self.zone)
        ):
            raise DataError(
                f"The column {name!r} holds {own} here, but {self} in the rows that the model was "
                "learned from. Give it one type everywhere."
            )
        if self.orders:
            return self._with_levels(column, name)
        if own is None or own.orders:
            return column
        if self.kind in ("date", "duration"):
            return (column.dt.tz_convert(self.zone) if self.zone else column).dt.as_unit(self.width)
        if (own.kind, self.kind) == ("number", "boolean") and column.isin([0, 1]).all():
            return column.astype(bool)
        if (own.kind, self.kind) == ("boolean", "number"):
            return plain(column.astype("boolean").astype("Int64"))
        if own.kind == "number" and self.width != own.width:
            return column.astype(self.width if self.width and self.width != "int64" else float)
        return column

    def _with_levels(self, column: pd.Series, name: str) -> pd.Series:
        levels = pd.Index(self.orders[0], tupleize_cols=False)
        codes = levels.get_indexer(column)
        if (unknown := (codes < 0) & column.notna().to_numpy()).any():
            raise DataError(
                f"The column {name!r} has the unknown level "
                f"{listing(column[unknown].unique(), 3)}. Its declared levels are "
                f"{listing(levels, 20)}. Declare it, or recode those rows."
            )
        return pd.Series(pd.Categorical.from_codes(codes, levels, self.ordered), column.index)


def text_as_dates(column: pd.Series) -> pd.Series:
    """Dates, if the column is text in ISO 8601's form; otherwise the column itself."""
    if pd.api.types.infer_dtype(column, skipna=True) != "string":
        return column
    if not column.dropna().str.match(r"\d{4}-\d\d-\d\d").all():
        return column
    try:
        return pd.to_datetime(column, format="ISO8601").dt.as_unit("us")
    except ValueError:
        return column
