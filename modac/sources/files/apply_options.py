"""The user's `types` and `na_values`, for formats whose columns have types of their own."""

from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.values import whole
from modac.errors import DataError
from modac.sources.files.options import Request


def as_requested(frame: pd.DataFrame, request: Request) -> pd.DataFrame:
    if not (request.types or request.na_values):
        return frame
    for name in frame.columns:
        column, kind = frame[name], request.types.get(name)
        if request.na_values:
            words: list[Any] = list(request.na_values)
            if pd.api.types.is_numeric_dtype(column) and column.dtype.kind != "b":
                codes = missing_codes(request)
                words = list(np.array(codes, column.dtype if column.dtype == np.float32 else float))
            absent = column.isin(words)
            if absent.any() and isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
                column = column.convert_dtypes()  # so that its levels stay whole
            column = column.mask(absent) if absent.any() else column
            if isinstance(column.dtype, pd.CategoricalDtype):
                column = column.cat.remove_categories(column.cat.categories.intersection(words))
        if kind == "number" and not pd.api.types.is_numeric_dtype(column):
            column = _numbers(name, column)
        elif kind == "text":
            column = column.astype(object).map(lambda v: str(whole(v)), na_action="ignore")
        frame[name] = column
    return frame


def missing_codes(request: Request) -> list[float]:
    return list(pd.to_numeric(pd.Series(request.na_values, dtype=object), "coerce").dropna())


def _numbers(name: str, column: pd.Series) -> pd.Series:
    text = column.astype(object).map(lambda value: str(value).strip() or None, na_action="ignore")
    values = pd.to_numeric(text, "coerce")
    if (stray := values.isna() & text.notna()).any():
        raise DataError(
            f"the column {name!r} is declared a number, but row {stray.idxmax():,} has "
            f"{text[stray].iloc[0][:40]!r}. Correct it, or declare it missing with --na."
        )
    return values
