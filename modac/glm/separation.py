"""Separation that shows in one pass, where the lasso would otherwise hide it.

These checks find a column, or a factor's baseline level, that separates the outcomes by itself.
Separation by a mixture of columns shows only over further rounds.
"""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from modac.glm import kernels
from modac.glm.loss import Loss
from modac.glm.rows import Rows
from modac.glm.sums import Additive, Totals
from modac.numerics.arrays import Array


@dataclass(frozen=True)
class Cells(Additive):
    """The sums of w x and w y x for columns of 0 and 1; NaN for all other columns."""

    weight: Array
    response: Array

    def select(self, index: Array) -> "Cells":
        return Cells(self.weight[index], self.response[index])

    def separated(self, total: Totals, loss: Loss, terms: Iterable[Array]) -> Array:
        """Columns of cells with one outcome. `terms` are column sets that leave one cell over."""

        def pure(weight: Array, response: Array) -> Array:
            slack = 1e-12 * total.weight
            none = loss.separates[0] & (response <= 1e-12 * total.response)
            return (weight > slack) & (none | (loss.separates[1] & (response >= weight - slack)))

        found = pure(self.weight, self.response)
        for columns in terms:
            weight, response = self.weight[columns].sum(), self.response[columns].sum()
            found[columns] |= pure(total.weight - weight, total.response - response)
        return found


@dataclass(frozen=True)
class Ranges:
    """Each column's range by outcome. These are raw values, so no density holds them."""

    highs: Array

    def __add__(self, other: "Ranges") -> "Ranges":
        return Ranges(np.maximum(self.highs, other.highs))

    def separated(self, loss: Loss) -> Array:
        """Columns with a threshold between the outcomes, in a model with a constant."""
        top, bottom, other_top, other_bottom = self.highs * np.array([[1], [-1], [1], [-1]])
        varies = np.maximum(top, other_top) > np.minimum(bottom, other_bottom)
        apart = (other_top <= bottom) | (top <= other_bottom)
        at_zero, at_one = loss.separates
        # With one open side, only the rows that lie on the threshold may have the other outcome.
        pinned = (at_zero & (top == bottom)) | (at_one & (other_top == other_bottom))
        return varies & apart & ((at_zero and at_one) | pinned)


@dataclass(frozen=True)
class SeparationStats(Additive):
    cells: Cells
    ranges: Ranges

    @classmethod
    def of(cls, rows: Rows) -> "SeparationStats":
        p = rows.x.width
        highs, graded = np.full((4, p), -np.inf), np.zeros(p)
        for span, x in rows.x.dense_slabs():
            kernels.column_ranges(x, rows.y[span], rows.weights[span], highs, graded)
        sums = np.stack([rows.x.rmatvec(rows.weights), rows.x.rmatvec(rows.weights * rows.y)])
        sums[:, graded > 0] = np.nan
        return cls(Cells(*sums), Ranges(highs))
