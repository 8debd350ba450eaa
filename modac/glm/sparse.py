"""A design matrix that is mostly the zeros of dummies, kept as a few entries for each row."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from modac.glm.rows import Array, Rows
from modac.numerics.jit import kernel


@dataclass(frozen=True)
class SparseRows:
    """Row i has `values[i, k]` in column `columns[i, k]`, and no column twice.

    `full` marks the columns in which every row has an entry. Only those can be centred for free.
    """

    columns: Array
    values: Array
    full: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.full)

    def __getitem__(self, index: Any) -> "SparseRows":
        return SparseRows(taken(self.columns, index), taken(self.values, index), self.full)

    def __matmul__(self, other: Array) -> Array:
        if other.ndim == 2:
            return np.array([self @ vector for vector in other.T]).T
        out = np.zeros(len(self.values))
        _multiply(self.columns, self.values, np.ascontiguousarray(other), out)
        return out

    def dense(self) -> Array:
        x = np.zeros(self.shape)
        np.put_along_axis(x, self.columns, self.values, axis=1)
        return x

    def is_finite(self) -> bool:
        return bool(np.isfinite(self.values).all())

    def sums(self, weights: Array) -> Array:
        """``weights @ x``."""
        out = np.zeros(len(self.full))
        _add_up(self.columns, self.values, weights, out)
        return out

    def largest(self, center: Array) -> Array:
        """For each k and j, the largest size of a centred k-th entry that is in column j."""
        out = np.zeros((self.values.shape[1], len(center)))
        _largest(self.columns, self.values, center, out)
        return out

    def cross(self, center: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
        """``Z'WZ`` and ``Z'r``, for a centre that is zero outside the full columns."""
        upper, score = np.zeros((len(center), len(center))), np.zeros(len(center))
        _cross(self.columns, self.values, center, weights, residuals, upper, score)
        return upper + upper.T - np.diag(np.diag(upper)), score


def join_rows(blocks: Sequence[Rows]) -> Rows:
    if len(blocks) == 1:
        return blocks[0]
    if any(rows.copies is not None for rows in blocks):
        blocks = [r.times(np.ones(len(r))) if r.copies is None else r for r in blocks]
    names = [part.name for part in fields(Rows) if getattr(blocks[0], part.name) is not None]
    return Rows(**{name: _stacked([getattr(rows, name) for rows in blocks]) for name in names})


def _stacked(parts: list[Any]) -> Any:
    if not isinstance(parts[0], SparseRows):
        return np.concatenate(parts)
    columns, values = (
        np.concatenate([getattr(x, name) for x in parts]) for name in ("columns", "values")
    )
    return SparseRows(columns, values, parts[0].full)


def column_sums(x: Any, weights: Array) -> Array:
    """``weights @ x``."""
    return x.sums(weights) if isinstance(x, SparseRows) else weights @ x


def taken(array: Array, index: Array | slice) -> Array:
    """``array[index]``, which NumPy's own indexing does several times slower for short rows."""
    if isinstance(index, slice):
        return array[index]
    if not array.flags.c_contiguous:
        return array.T[:, index].T
    return array.compress(index, axis=0) if index.dtype == bool else array.take(index, axis=0)


def dense(x: Any) -> Array:
    return x.dense() if isinstance(x, SparseRows) else x


@kernel("index mat vec Vec")
def _multiply(columns: Array, values: Array, vector: Array, out: Array) -> None:
    for i in range(values.shape[0]):
        total = 0.0
        for k in range(values.shape[1]):
            total += values[i, k] * vector[np.uint32(columns[i, k])]
        out[i] = total


@kernel("index mat vec Vec")
def _add_up(columns: Array, values: Array, weights: Array, out: Array) -> None:
    for i in range(values.shape[0]):
        for k in range(values.shape[1]):
            out[np.uint32(columns[i, k])] += values[i, k] * weights[i]


@kernel("index mat vec Mat")
def _largest(columns: Array, values: Array, center: Array, out: Array) -> None:
    for i in range(values.shape[0]):
        for k in range(values.shape[1]):
            j = np.uint32(columns[i, k])
            if abs(values[i, k] - center[j]) > out[k, j]:
                out[k, j] = abs(values[i, k] - center[j])


@kernel("index mat vec vec vec Mat Vec")
def _cross(
    columns: Array,
    values: Array,
    center: Array,
    weights: Array,
    residuals: Array,
    upper: Array,
    score: Array,
) -> None:
    # Unsigned positions spare the test for negative ones.
    width = np.uint32(values.shape[1])
    z, where = np.empty(width), np.empty(width, np.uint32)
    for i in range(values.shape[0]):
        for k in range(width):
            where[k] = columns[i, k]
            z[k] = values[i, k] - center[where[k]]
        for k in range(width):
            score[where[k]] += residuals[i] * z[k]
            weighed = weights[i] * z[k]
            for m in range(k, width):
                upper[where[k], where[m]] += weighed * z[m]
