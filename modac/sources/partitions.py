"""The `partitions` argument: a count, a column, or one label for each row."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from modac.design.columns.labels import GroupLabels
from modac.design.columns.values import in_order, natives, whole
from modac.errors import DataError, OptionError
from modac.glm import Array

# The label under which rows without one are counted as dropped.
NO_LABEL = "(no label)"
# Its key, which no label of the data is likely to have: the chance is one in 2^64.
NO_LABEL_KEY = np.uint64(0x6E6F206C6162656C)
# A random split into more partitions than this is slow enough to count the rows first.
MANY_PARTITIONS = 10_000


def partition_count(partitions: Any) -> int | None:
    """K, if `partitions` asks for a random split."""
    if partitions is None or isinstance(partitions, str) or np.ndim(partitions):
        return None
    if (
        isinstance(partitions, bool)
        or not isinstance(partitions, int | np.integer)
        or partitions < 1
    ):
        raise OptionError(
            "partitions must be a whole number of 1 or more, a column name, or one label for "
            f"each row, not {partitions!r}."
        )
    return int(partitions)


def check_count(count: int, rows: int) -> None:
    if count > max(rows, 1):
        raise OptionError(f"partitions={count:,} is more than the {rows:,} rows. Use fewer.")


def sensible_count(n: int, p: int) -> int:
    """Partitions large enough for a good pilot, and no more than threads can use.

    It depends on the data alone, so that a result does not depend on the machine.
    """
    return max(min(n // max(25 * p, 5_000), 16), -(-n // max(25 * p, 100_000)), 1)


def label_codes(column: pd.Series) -> tuple[Array, list[Hashable]]:
    """Each row's position among the labels, which are in order; -1 where it has none."""
    found = GroupLabels.of(column)
    found.kinds.check(column.name)
    position = {label: k for k, label in enumerate(found.labels)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        declared = (whole(label) for label in natives(column.cat.categories))
        labels = [label for label in declared if label in position]
    else:
        labels = list(in_order(position))
    ranks = np.full(len(labels) + 1, -1)
    ranks[[position[label] for label in labels]] = np.arange(len(labels))
    return ranks[found.codes], labels


def listed(labels: Iterable[Hashable]) -> list[Hashable]:
    """Labels in the order of the partitions table."""
    found = set(labels)
    return [*in_order(found - {NO_LABEL}), *found & {NO_LABEL}]


def refuse_arrays(arguments: Mapping[str, Any]) -> None:
    """Data that are not in memory have no row order for an array to follow."""
    for name, value in arguments.items():
        if np.ndim(value):
            raise OptionError(f"For data that are not in memory, {name} must be a column's name.")


def per_row(values: Any, name: str, n: int, index: pd.Index | None = None) -> pd.Series:
    """An argument with one value for each row, checked against the data's length and index."""
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = values.iloc[:, 0] if isinstance(values, pd.DataFrame) else np.asarray(values)[:, 0]
    if np.ndim(values) != 1 or len(values) != n:
        got = f"{len(values):,}" if np.ndim(values) == 1 else f"shape {np.shape(values)}"
        hint = " To split by several columns, join them into one." * (name == "partitions")
        raise DataError(f"{name} needs one value for each of the {n:,} rows, but has {got}.{hint}")
    if isinstance(values, pd.Series) and index is not None:
        check_aligned(values.index, index, name)
    return pd.Series(values).reset_index(drop=True).rename(name)


def check_aligned(given: pd.Index, index: pd.Index, name: str) -> None:
    """pandas would match by label and statsmodels by position, so neither is guessed."""
    plain = pd.RangeIndex(len(index))
    if not given.equals(index) and not (
        given.equals(plain) and not index.sort_values().equals(plain)
    ):
        raise DataError(
            f"The index of {name} is not that of the data. Reindex it, or pass its .to_numpy() "
            "to match rows by position."
        )


def cluster_ways(groups: Any) -> list[Any]:
    """The `groups` of a clustered covariance as one or two columns or arrays."""
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif (
        isinstance(groups, list | tuple)
        and 0 < len(groups) <= 3
        and all(isinstance(one, str) or np.ndim(one) for one in groups)
    ):
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]
    if len(ways) > 2:
        raise OptionError(f"groups can give one or two ways of clustering, not {len(ways)}.")
    return ways
