"""A design matrix that is mostly the zeros of dummies, kept as a few entries for each row."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac.glm.jit import kernel
from modac.glm.rows import Array


@dataclass(frozen=True)
class SparseRows:
    """Row i has `values[i, k]` in column `columns[i, k]`, and the columns rise with k.

    `full` marks the columns in which every row has an entry. Only those can be centred for free.
    """

    columns: Array
    values: Array
    full: Array

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.full)

    def __getitem__(self, index: Any) -> "SparseRows":
        return replace(self, columns=self.columns[index], values=self.values[index])

    def __matmul__(self, other: Array) -> Array:
        if other.ndim == 2:
            return np.column_stack([self @ vector for vector in other.T])
        out = np.zeros(len(self.values))
        _multiply(self.columns, self.values, np.ascontiguousarray(other), out)
        return out

    def dense(self) -> Array:
        x = np.zeros(self.shape)
        np.put_along_axis(x, self.columns, self.values, axis=1)
        return x

    def sums(self, weights: Array) -> Array:
        """``weights @ x``."""
        terms = (self.values * weights[:, None]).ravel()
        return np.bincount(self.columns.ravel(), terms, len(self.full))

    def cross(self, center: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
        """``Z'WZ`` and ``Z'r``, for a centre that is zero outside the full columns."""
        upper, score = np.zeros((len(center), len(center))), np.zeros(len(center))
        _cross(self.columns, self.values, center, weights, residuals, upper, score)
        return upper + np.triu(upper, 1).T, score


def dense(x: Any) -> Array:
    return x.dense() if isinstance(x, SparseRows) else x


@kernel("index mat vec Vec")
def _multiply(columns: Array, values: Array, vector: Array, out: Array) -> None:
    for i in range(values.shape[0]):
        total = 0.0
        for k in range(values.shape[1]):
            total += values[i, k] * vector[columns[i, k]]
        out[i] = total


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
    z = np.empty(values.shape[1])
    for i in range(values.shape[0]):
        where = columns[i]
        for k in range(len(z)):
            z[k] = values[i, k] - center[where[k]]
        for k in range(len(z)):
            score[where[k]] += residuals[i] * z[k]
            weighed, row = weights[i] * z[k], upper[where[k]]
            for m in range(k, len(z)):
                row[where[m]] += weighed * z[m]
