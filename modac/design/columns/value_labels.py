"""Stata's and SPSS's value labels: a value is its label as a level, and its code as a number."""

from typing import Any

import numpy as np
import pandas as pd


class ValueLabel(str):
    code: float

    @classmethod
    def of(cls, text: str, code: float) -> "ValueLabel":
        label = cls(text)
        label.code = code
        return label


def has_value_labels(column: pd.Series) -> bool:
    levels: Any = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else ()
    return len(levels) > 0 and isinstance(levels[0], ValueLabel)


def codes_of(column: pd.Series) -> pd.Series:
    """The numbers behind a column's value labels; any other column stays as it is."""
    if not has_value_labels(column):
        return column
    codes = np.array([*(label.code for label in column.cat.categories), np.nan])
    return pd.Series(codes[column.cat.codes.to_numpy()], column.index, name=column.name)
