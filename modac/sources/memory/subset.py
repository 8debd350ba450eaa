"""The `subset` of data in memory, whose other arguments may have a value for each row."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from modac.design.learning.learn import within
from modac.design.subset import OUTSIDE, Subset
from modac.errors import DataError, OptionError
from modac.numerics.arrays import Array
from modac.sources.execution import Execution
from modac.sources.memory.frames import HeldFrames, as_frame, is_table
from modac.sources.partitions import per_row


def take_subset(data: Any, subset: Any, by_row: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """Give the rows that a mask or index labels choose, as in statsmodels, and `by_row` of them."""
    if not is_table(data) or hasattr(data, "collect"):
        raise OptionError(
            "subset takes a mask or index labels only for one table in memory. For other data, "
            "write a condition as text, such as subset='age >= 18'."
        )
    frame = as_frame(data)
    places = pd.Series(np.arange(len(frame)), frame.index)
    try:
        chosen = places.loc[subset(frame) if callable(subset) else subset].to_numpy()
    except (KeyError, IndexError, TypeError, ValueError, AttributeError, pd.errors.IndexingError):
        raise DataError(
            f"subset must be True or False for each of the {len(frame):,} rows, or labels of the "
            "data's index."
        ) from None
    return frame.iloc[chosen], _of_rows(by_row, frame.index, chosen)


def apply_condition(
    pieces: HeldFrames, subset: Subset, by_row: Mapping[str, Any]
) -> dict[str, Any]:
    """Take the rows outside the subset out of the pieces, and give `by_row` of the others."""
    stays, index = [], pieces.index
    for label, frame in pieces.labelled_frames(subset.columns, Execution()):
        with within(label):
            stays.append(subset.membership(frame) != OUTSIDE)
    pieces.take(stays)
    return _of_rows(by_row, index, np.flatnonzero(np.concatenate(stays)))


def _of_rows(by_row: Mapping[str, Any], index: pd.Index, chosen: Array) -> dict[str, Any]:
    """Cut the arguments that have a value for each row of `index` down to the chosen rows."""

    def cut(name: str, values: Any) -> Any:
        if not np.ndim(values) or len(values) != len(index):
            return values
        if isinstance(values, pd.Series) and values.index.equals(index[chosen]):
            return values
        return per_row(values, name, len(index), index).to_numpy()[chosen]

    return {name: cut(name, values) for name, values in by_row.items()}
