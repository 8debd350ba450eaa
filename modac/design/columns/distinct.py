"""A column's distinct values, on which an expression need be evaluated only once."""

import contextlib
import sys
from collections.abc import Hashable

import numpy as np
import pandas as pd
import pyarrow as pa

from modac.design.columns.text import text_keys
from modac.numerics.arrays import Array
from modac.numerics.equal_rows import Distinct, equal_values

# On fewer rows than this the search would cost more than it saves.
LEAST_ROWS = 4096
# A column has few values if there are at least so many rows for each.
_ROWS_PER_VALUE = 4
# A shorter column of text gains too little to be worth the loading of compiled code.
_LEAST_HASHED = 2**15


def value_codes(column: pd.Series) -> Array | None:
    """Whole numbers that are equal only where the cells are. A gap is a value too.

    None for objects other than text, among which 1 would equal True.
    """
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        codes = column.array.__arrow_array__().unify_dictionaries().combine_chunks().indices
        return (codes.cast(pa.int64()).fill_null(-1) if codes.null_count else codes).to_numpy()
    if isinstance(dtype, pd.CategoricalDtype):
        return column.array.codes
    if isinstance(dtype, pd.StringDtype | pd.ArrowDtype) and dtype.type is str:
        return _text_codes(column)
    if isinstance(dtype, np.dtype) and dtype.kind in "fiubMm" and dtype.itemsize <= 8:
        values = column.to_numpy()
        return values.view(f"i{dtype.itemsize}") if dtype.isnative else values.astype(float)
    if dtype == np.dtype(object) and len(column) and isinstance(column.iloc[0], str):
        with contextlib.suppress(TypeError):  # a later cell holds a list or the like
            return _codes_of_strings(column.to_numpy())
    return None


def _codes_of_strings(cells: Array) -> Array | None:
    """Equal cells are as a rule one object, so only those at different addresses are compared."""
    same = None
    if len(cells) >= _LEAST_HASHED:
        same = equal_values(np.frombuffer(cells.tobytes(), np.intp), len(cells) // _ROWS_PER_VALUE)
    codes, distinct = pd.factorize(cells if same is None else cells[same.first])
    if pd.api.types.infer_dtype(distinct) != "string":
        return None
    return codes if same is None else codes.take(same.places)


def _text_codes(column: pd.Series) -> Array:
    is_arrow = isinstance(column.array, pd.arrays.ArrowExtensionArray)
    if is_arrow and len(column) >= _LEAST_HASHED and sys.byteorder == "little":
        return text_keys(column.array.__arrow_array__().cast(pa.large_string()))
    return pd.factorize(column.array)[0]


def cells_at(column: pd.Series, positions: Array) -> pd.Series:
    """These cells, which are in ascending order, numbered from 0.

    Arrow would first join all the column's chunks, though the distinct values tend to come early.
    """
    head = column.array[: positions[-1] + 1 if len(positions) else 0]
    return pd.Series(head.take(positions), dtype=column.dtype, name=column.name, copy=False)


class DistinctColumns:
    """A frame, each of whose columns is searched for its distinct values at most once."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self._found: dict[Hashable, Distinct | None] = {}

    def search(self, name: Hashable) -> Distinct | None:
        """None if the rows are few, or the values many."""
        if name not in self._found and len(self.frame) >= LEAST_ROWS:
            codes, most = value_codes(self.frame[name]), len(self.frame) // _ROWS_PER_VALUE
            self._found[name] = None if codes is None else equal_values(codes, most)
        return self.known(name)

    def known(self, name: Hashable) -> Distinct | None:
        """What a search has found, without starting one."""
        return self._found.get(name)
