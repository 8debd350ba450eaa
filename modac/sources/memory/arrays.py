"""A response and a design matrix that the user built."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from modac.design.columns.arrow import arrow_series
from modac.design.columns.values import Labels, in_order, to_value
from modac.design.encoding.checks import Columns, check_levels, complete_rows, make_rows, numbers
from modac.design.formula.parsing import MAX_COLUMNS
from modac.design.spec import Spec
from modac.errors import DataError, OptionError, listing
from modac.glm import Array, Loss
from modac.numerics.matrix import RowMatrix
from modac.sources.execution import Execution, blas_threads, in_threads
from modac.sources.memory.frames import as_frame, is_table
from modac.sources.memory.source import MemorySource, Split
from modac.sources.partitions import check_aligned, per_row


def open_arrays(
    endog: Any,
    exog: Any,
    family: Any,
    partitions: Any,
    roles: Mapping[str, Any],
    missing: str,
    like: Spec | None = None,
) -> tuple[Spec, MemorySource]:
    """Check the arrays and hold them. `like` is the model that a further batch must match."""
    for name, value in {"partitions": partitions, **roles}.items():
        if isinstance(value, str):
            raise OptionError(
                f"{name}={value!r} names a column, but a model of arrays has none. Pass the "
                "values, or use DistributedGLM.from_formula."
            )
    indexes = [part.index for part in (exog, endog) if isinstance(part, pd.Series | pd.DataFrame)]
    loss, endog, exog = Loss(family), _as_pandas(endog), _as_pandas(exog)
    x = design_matrix(exog, None if like is None else like.columns)
    n = len(x)
    known = indexes[0] if indexes else None
    index = pd.RangeIndex(n) if known is None else known
    response, event = _response(endog, n, loss)
    if len(indexes) == 2:
        check_aligned(indexes[1], index, "endog")
    split = Split.of(partitions, n, known, missing)

    suspects = _not_finite(x)
    constant_coef = _unit(x) if like is None else like.constant_coef
    names = _names(exog, constant_coef) if like is None else like.columns
    columns = Columns(
        response,
        {role: (role, numbers(per_row(v, role, n, known), role)) for role, v in roles.items()},
        [(names[j], x[:, j]) for j in suspects],
    )
    keep = complete_rows(columns, loss, missing, split.locator(index)) & split.labelled(n)
    x = x if keep.all() else x[keep]
    rows = make_rows(RowMatrix.of(x), columns, keep)
    if like is None and not keep.all():
        names = _names(exog, constant_coef := _unit(x))
    if like is not None and constant_coef.any() and not np.allclose(rows.x @ constant_coef, 1):
        raise DataError(
            f"The constant column {listing(like.pick(constant_coef != 0))} is not constant here."
        )
    title = " + ".join(name for name, _ in response)
    spec = Spec(
        names, title, family, constant_coef, None, event, dict.fromkeys(roles), missing=missing
    )
    return spec, MemorySource(
        rows, keep, split, index, {role: v for role, (_, v) in columns.roles.items()}
    )


def _as_pandas(values: Any) -> Any:
    """Polars and Arrow data, with their names and declared levels. Their rows have no labels."""
    if is_table(values) or type(values).__module__.partition(".")[0] not in ("polars", "pyarrow"):
        return as_frame(values) if is_table(values) else values
    column = values.to_arrow() if hasattr(values, "to_arrow") else values
    return arrow_series(column).rename(getattr(values, "name", None) or None)


def design_matrix(exog: Any, names: Sequence[str] | None = None) -> Array:
    """`exog` as a C-ordered matrix. A frame's columns are matched to `names`, if given."""
    if sparse.issparse(exog):
        exog = exog.toarray()
    if isinstance(exog, pd.DataFrame):
        is_unnamed = isinstance(exog.columns, pd.RangeIndex) and "0" not in (names or ())
        if names is not None and not is_unnamed:
            exog = _by_name(exog, names)
        for name, dtype in exog.dtypes.items():
            if not pd.api.types.is_numeric_dtype(dtype):
                numbers(exog[name], name)
    x = numbers(exog, "exog")
    if x.ndim == 1:
        x = x[:, None] if names is None or len(names) == 1 else x[None]
    if x.ndim != 2 or not 1 <= x.shape[1] <= MAX_COLUMNS:
        raise DataError(
            f"exog must be a matrix with 1 to {MAX_COLUMNS:,} columns, not of shape {x.shape}."
        )
    if names is not None and x.shape[1] != len(names):
        raise DataError(
            f"exog has {x.shape[1]} columns, but the model has {len(names)}: {listing(names)}."
        )
    return np.ascontiguousarray(x)


def _by_name(frame: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    frame = frame.rename(columns=str)
    if absent := [name for name in names if name not in frame.columns]:
        raise DataError(
            f"exog has no column {listing(absent)}. Add it, or pass .to_numpy() to match columns "
            "by position."
        )
    return frame[list(names)]


def _not_finite(x: Array) -> Array:
    """The columns whose sum is not finite.

    On our threads rather than BLAS's, which would go on spinning while the fit needs the cores.
    """

    def finite(part: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.isfinite(np.dot(np.ones(len(part)), part))  # `@` would keep the GIL

    threads = blas_threads() if x.size > 2**20 else 1
    parts = in_threads(finite, np.array_split(x, threads), Execution(threads, progress=False))
    return np.flatnonzero(~np.all(list(parts), axis=0))


def _unit(x: Array) -> Array:
    """Find the first column that is constant and not zero."""
    constant_coef = np.zeros(x.shape[1])
    if len(x):
        probe = x[:: max(len(x) // 64, 1)]
        for j in np.flatnonzero((probe == x[0]).all(axis=0) & (x[0] != 0)):
            if (x[:, j] == x[0, j]).all():
                constant_coef[j] = 1 / x[0, j]
                break
    return constant_coef


def _names(exog: Any, constant_coef: Array) -> tuple[str, ...]:
    """The columns' own names, or those that statsmodels would give them."""
    given = getattr(getattr(exog, "design_info", None), "column_names", None)
    if isinstance(exog, pd.Series) and exog.name is not None:
        given = [exog.name]
    given = getattr(exog, "columns", given)
    if given is None:
        count = np.cumsum(constant_coef == 0)
        return tuple(
            "const" if one else f"x{k}" for one, k in zip(constant_coef, count, strict=True)
        )
    names = pd.Index([str(name) for name in given])
    if not names.is_unique:
        raise DataError(
            f"Two columns are called {names[names.duplicated()][0]!r}. Rename or remove one."
        )
    return tuple(names)


def _response(endog: Any, n: int, loss: Loss) -> tuple[list[tuple[str, Array]], str | None]:
    """The response's one or two named columns, and the level that counts as an event."""
    if np.ndim(endog) == 2 and np.shape(endog)[1] > 1:
        if np.shape(endog)[1] > 2 or not loss.binomial:
            raise DataError(
                f"endog has {np.shape(endog)[1]} columns. Only the binomial family takes two, as "
                "successes and failures."
            )
        names = [str(name) for name in getattr(endog, "columns", ["y1", "y2"])]
        counts = numbers(endog, "endog").T
        return [
            (name, per_row(y, "endog", n).to_numpy()) for name, y in zip(names, counts, strict=True)
        ], None
    own = endog.columns[0] if isinstance(endog, pd.DataFrame) else getattr(endog, "name", None)
    name = "y" if own is None else str(own)
    try:
        value = to_value(per_row(endog, "endog", n))
    except TypeError as error:
        raise DataError(f"The response {name!r} cannot be used: {error}.") from None
    if not isinstance(value, Labels):
        return [(name, value[:, 0])], None
    levels = value.declared or in_order(value.found)
    check_levels(name, levels, loss)
    events = np.array([*(float(level == levels[1]) for level in value.found), np.nan])
    return [(name, events[value.codes])], str(levels[1])
