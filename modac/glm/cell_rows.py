"""A design matrix whose rows share most of their entries with the other rows of their cell.

A cell is one combination of the factors' levels and of any other inputs that have few values. Sums
over rows are first made by cell, so that the shared entries are multiplied only once for each.
"""

from typing import Any

import numpy as np

from modac.glm.rows import Array
from modac.glm.sparse import SparseRows, taken
from modac.numerics.jit import kernel


class CellRows(SparseRows):
    """Row i is ``cells[places[i]] + own[i]``. The two fill different columns.

    `order` puts the entries of both in the order of their columns.
    """

    cells: SparseRows
    places: Array
    own: SparseRows
    order: Array

    def __init__(self, cells: SparseRows, places: Array, own: SparseRows, order: Array) -> None:
        vars(self).update(cells=cells, places=places, own=own, order=order, full=cells.full)

    def _spelled_out(self, name: str) -> Array:
        shared = getattr(self.cells, name).take(self.places, axis=0)
        return np.hstack([shared, getattr(self.own, name)]).take(self.order, axis=1)

    @property
    def columns(self) -> Array:
        return self._spelled_out("columns")

    @property
    def values(self) -> Array:
        return self._spelled_out("values")

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.places), len(self.full)

    def __getitem__(self, index: Any) -> SparseRows:
        rows = CellRows(self.cells, taken(self.places, index), self.own[index], self.order)
        is_short = len(rows.places) < 2 * len(self.cells.values)
        return SparseRows(rows.columns, rows.values, self.full) if is_short else rows

    def __matmul__(self, other: Array) -> Array:
        if other.ndim == 2:
            return super().__matmul__(other)
        product = self.own @ other
        product += (self.cells @ other).take(self.places)
        return product

    def is_finite(self) -> bool:
        return self.cells.is_finite() and self.own.is_finite()

    def _by_cell(self, values: Array) -> Array:
        return np.bincount(self.places, values, len(self.cells.values))

    def sums(self, weights: Array) -> Array:
        return self.cells.sums(self._by_cell(weights)) + self.own.sums(weights)

    def largest(self, center: Array) -> Array:
        return np.vstack([self.cells.largest(center), self.own.largest(center)])[self.order]

    def cross(self, center: Array, weights: Array, residuals: Array) -> tuple[Array, Array]:
        cells, own = self.cells, self.own
        gram, score = cells.cross(center, self._by_cell(weights), self._by_cell(residuals))
        if not own.values.size:
            return gram, score
        inner, mixed = own.cross(center, weights, residuals), np.zeros_like(gram)
        _mix(
            cells.columns,
            cells.values,
            self.places,
            own.columns,
            own.values,
            center,
            weights,
            mixed,
        )
        return gram + inner[0] + mixed + mixed.T, score + inner[1]


@kernel("index mat ints index mat vec vec Mat")
def _mix(
    columns: Array,
    values: Array,
    places: Array,
    own_columns: Array,
    own_values: Array,
    center: Array,
    weights: Array,
    out: Array,
) -> None:
    """The products of shared with own entries. A cell's rows have theirs in the same columns."""
    width = own_values.shape[1]
    totals, where = np.zeros((len(values), width)), np.zeros((len(values), width), np.uint32)
    for i in range(len(places)):
        cell = places[i]
        for m in range(width):
            where[cell, m] = own_columns[i, m]
            totals[cell, m] += weights[i] * (own_values[i, m] - center[where[cell, m]])
    for cell in range(len(values)):
        for k in range(values.shape[1]):
            j = np.uint32(columns[cell, k])
            for m in range(width):
                out[j, where[cell, m]] += (values[cell, k] - center[j]) * totals[cell, m]
