"""What an expression gives, whatever its dtype: a matrix of numbers, or labels."""

import contextlib
import decimal
import enum
import numbers
import uuid
from collections.abc import Hashable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types
from patsy.categorical import _CategoricalBox

from modac.design.columns.arrow import arrow_series
from modac.glm import Array

# From here on a float64 no longer tells neighbouring whole numbers apart.
EXACT_FLOATS = 2**53
# The values that make a factor without C().
_LEVEL_TYPES = (str, bytes, numbers.Real, tuple, enum.Enum, uuid.UUID, pd.Period, pd.Interval)


@dataclass(frozen=True)
class Labels:
    """A categorical value: each row's position in `found`, or -1 where it is missing.

    `declared` holds the levels of ``C(x, levels=...)``, a Categorical or a boolean. `wrapped`
    says that the user asked for a factor, and `fixed` that no other piece can add a level.
    """

    codes: Array
    found: tuple[Hashable, ...]
    declared: tuple[Hashable, ...] | None = None
    contrast: Any = None
    wrapped: bool = False
    fixed: bool = False

    def __len__(self) -> int:
        return len(self.codes)


Value = Array | Labels


def plain(column: pd.Series, as_levels: bool = False) -> pd.Series:
    """Give a column a dtype that NumPy knows and that does not overflow, where it has one.

    If its values are to be levels, whole numbers that floats would merge stay Python's own.
    """
    dtype = column.dtype
    if dtype in (np.float64, np.int64, np.bool_) or isinstance(dtype, pd.CategoricalDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype) and dtype.kind not in "fiub":
        column = arrow_series(column.array.__arrow_array__()).set_axis(column.index)
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column
    if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8:
        narrow = column.to_numpy(f"f{column.dtype.itemsize}", na_value=np.nan)
        return pd.Series(narrow, column.index, copy=False)
    kind = types.infer_dtype(column, skipna=True)
    if kind == "boolean":
        return column.astype(object if column.isna().any() else bool)
    if kind == "integer" and not column.isna().any() and (column.empty or column.max() < 2**63):
        return column.astype(np.int64)
    if kind in ("integer", "floating", "mixed-integer-float", "decimal") or (
        kind in ("mixed", "mixed-integer") and _are_all_numbers(column)
    ):
        floats = as_floats(column)
        if as_levels and kind != "floating" and (np.abs(floats) >= EXACT_FLOATS).any():
            exact = [None if pd.isna(v) else int(v) if v == int(v) else v for v in column.array]
            return pd.Series(exact, column.index, dtype=object)
        return pd.Series(floats, index=column.index)
    if kind in ("date", "datetime") and column.dtype == object:
        with contextlib.suppress(ValueError):  # mixed zones
            return pd.to_datetime(column).dt.as_unit("us")
    return column


def _are_all_numbers(column: pd.Series) -> bool:
    """Whether objects are numbers of several types, such as decimals beside whole numbers."""
    return all(
        isinstance(value, numbers.Real | decimal.Decimal) and not isinstance(value, bool)
        for value in column.dropna()
    )


def as_floats(values: Any) -> Array:
    """Convert to float64, with NaN for every kind of missing value."""
    if not isinstance(values, pd.Series | pd.DataFrame):
        if isinstance(values, np.ma.MaskedArray):
            return np.ma.filled(values.astype(float), np.nan)
        values = np.asarray(values)
        if values.dtype.kind in "cMm":
            raise TypeError(f"{values.dtype} is not a real number")
        if values.dtype != object:
            return values.astype(float, copy=False)
        return np.where(pd.isna(values), np.nan, values).astype(float)
    dtypes = [values.dtype] if values.ndim == 1 else set(values.dtypes)
    if all(isinstance(dtype, np.dtype) and dtype.kind in "fiub" for dtype in dtypes):
        return values.to_numpy(dtype=float)
    if all(types.is_numeric_dtype(dtype) and dtype.kind in "fiu" for dtype in dtypes):
        return values.to_numpy(dtype=float, na_value=np.nan)
    return as_floats(values.to_numpy(dtype=object))


def to_value(result: Any) -> Value:
    """Classify the result of an expression as patsy does."""
    if isinstance(result, _CategoricalBox):
        labels = labels_of(_column(result.data, as_levels=True))
        if result.levels is not None:
            labels = replace(labels, declared=natives(result.levels), fixed=True)
        return replace(labels, contrast=result.contrast, wrapped=True)
    if np.ndim(result) == 2 and np.shape(result)[1] != 1:
        return as_floats(result)
    column = _column(result)
    if column.dtype in (np.float64, np.int64):
        return column.to_numpy(dtype=float)[:, None]
    if column.dtype.kind in "Mmc":
        what = {"m": "durations", "c": "complex"}.get(column.dtype.kind, "dates")
        raise TypeError(f"its values are {what}; convert them to numbers, or use C()")
    labels = labels_of(column)
    strange = [level for level in labels.found if not isinstance(level, _LEVEL_TYPES)]
    # Among words they are more words, as is a code that a spreadsheet has made a date.
    if strange and labels.declared is None and not any(isinstance(v, str) for v in labels.found):
        raise TypeError(
            f"its values are of the type {type(strange[0]).__name__}; convert them to numbers or "
            "to text, or use C()"
        )
    return labels


def _column(result: Any, as_levels: bool = False) -> pd.Series:
    if isinstance(result, pd.DataFrame) and result.shape[1] == 1:
        result = result.iloc[:, 0]
    elif np.ndim(result) == 2 and np.shape(result)[1] == 1:
        result = np.asarray(result)[:, 0]
    if np.ndim(result) != 1:
        raise TypeError("it does not give one value for each row")
    column = plain(result if isinstance(result, pd.Series) else pd.Series(result), as_levels)
    return column.astype(float) if column.dtype in (np.float32, np.float16) else column


def labels_of(column: pd.Series) -> Labels:
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError):
        held = type(column.dropna().iloc[0]).__name__
        raise TypeError(
            f"a cell holds several values (the first is a {held}); give each a column of its own"
        ) from None
    found = natives(uniques)
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Labels(codes, found, natives(column.cat.categories), wrapped=True)
    if found and all(isinstance(level, bool) for level in found):
        return Labels(codes, found, (False, True), fixed=True)
    return Labels(codes, found)


def natives(values: Iterable[Any]) -> tuple[Hashable, ...]:
    """Python's own scalars in place of NumPy's, which print differently."""
    return tuple(
        v.item() if isinstance(v, np.number | np.bool_) else str(v) if isinstance(v, str) else v
        for v in values
    )


def printed(label: Hashable) -> str:
    """A level as text, by which it is found again where a file has changed its type."""
    return (
        label.decode(errors="backslashreplace") if isinstance(label, bytes) else str(whole(label))
    )


def storable(levels: Iterable[Hashable]) -> tuple[Hashable, ...]:
    """The levels, with text in place of bytes, which JSON cannot hold."""
    return tuple(printed(level) if isinstance(level, bytes) else level for level in levels)


def is_blank(label: object) -> bool:
    """Whether this is text without a visible character, which in a text file is a missing value."""
    return isinstance(label, str) and not label.strip()


def blank_cells(column: pd.Series) -> Array | None:
    """The mask of the cells that hold blank text; None if there are none."""
    if column.dtype.kind in "fiubcMm":
        return None
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # lists and the like
        return None
    blanks = [code for code, value in enumerate(distinct.tolist()) if is_blank(value)]
    return np.isin(codes, blanks) if blanks else None


def whole(label: Hashable) -> Hashable:
    """Write the label 2.0 as 2: one missing value turns a column of codes into floats."""
    return int(label) if isinstance(label, float) and label.is_integer() else label


def in_order(values: Iterable[Hashable]) -> tuple[Any, ...]:
    """Sort labels; where types are mixed, numbers come first."""
    items: list[Any] = list(values)
    try:
        return tuple(sorted(items))
    except TypeError:
        return tuple(
            sorted(items, key=lambda v: (0, v) if isinstance(v, numbers.Real) else (1, str(v)))
        )


def among_all(value: Value, present: Array) -> Value:
    """Put a value that was computed on the rows in `present` back among all rows."""
    if isinstance(value, Labels):
        codes = np.full(len(present), -1)
        codes[present] = value.codes
        return replace(value, codes=codes)
    full = np.full((len(present), value.shape[1]), np.nan)
    full[present] = value
    return full


def same_row(a: Value, i: int, b: Value, j: int) -> bool:
    """Whether row i of one value equals row j of another."""
    first, second = _row(a, i), _row(b, j)
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        close = first.shape == second.shape and np.allclose(first, second, 1e-9, 0, equal_nan=True)
        return bool(close)
    return type(first) is type(second) and bool(first == second)


def _row(value: Value, i: int) -> Any:
    if not isinstance(value, Labels):
        return None if np.isnan(value[i]).all() else value[i]
    level = value.found[value.codes[i]] if value.codes[i] >= 0 else None
    return np.array([level], dtype=float) if isinstance(level, int | float) else level
