"""A column's distinct values, on which an expression need be evaluated only once."""

import numpy as np
import pandas as pd
import pyarrow as pa

from modac.numerics.equal_rows import Distinct, equal_values

# On fewer rows than this the search would cost more than it saves.
LEAST_ROWS = 4096


def distinct_values(column: pd.Series) -> Distinct | None:
    """A gap is one of them. None if they are many, or objects, among which 1 would equal True."""
    dtype = column.dtype
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_dictionary(dtype.pyarrow_dtype):
        codes = column.array.__arrow_array__().unify_dictionaries().combine_chunks().indices
        values = (codes.cast(pa.int64()).fill_null(-1) if codes.null_count else codes).to_numpy()
    elif isinstance(dtype, pd.CategoricalDtype):
        values = column.array.codes
    elif isinstance(dtype, pd.StringDtype):
        values = pd.factorize(column.array)[0]
    elif isinstance(dtype, np.dtype) and dtype.kind in "fiubMm" and dtype.itemsize <= 8:
        values = column.to_numpy()
        values = values.view(f"i{dtype.itemsize}") if dtype.isnative else values.astype(float)
    else:
        return None
    return equal_values(values, len(column) // 4)
