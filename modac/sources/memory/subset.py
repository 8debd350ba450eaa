"""statsmodels' `subset` argument, which picks rows of a table in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from modac.errors import DataError, OptionError
from modac.sources.memory.frames import as_frame, is_table
from modac.sources.partitions import per_row


def take_subset(data: Any, subset: Any, by_row: Mapping[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The chosen rows, and the arguments `by_row` cut likewise where they are for all rows."""
    if not is_table(data) or hasattr(data, "collect") or isinstance(subset, str):
        raise OptionError(
            "subset takes a mask or index labels, for one table in memory. Filter other data "
            "before you pass them."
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

    def cut(name: str, values: Any) -> Any:
        if not np.ndim(values) or len(values) != len(frame):
            return values
        if isinstance(values, pd.Series) and values.index.equals(frame.index[chosen]):
            return values
        return per_row(values, name, len(frame), frame.index).to_numpy()[chosen]

    return frame.iloc[chosen], {name: cut(name, values) for name, values in by_row.items()}
