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

# A cell's sum that is below this share of the total is the rounding error of a difference.
_ROUNDING_SHARE = 1e-12


@dataclass(frozen=True)
class Cells(Additive):
    """The sums of w x and w y x for columns of 0 and 1; NaN for all other columns."""

    weight: Array
    response: Array

    def select(self, index: Array) -> "Cells":
        return Cells(self.weight[index], self.response[index])

    def separated(self, total: Totals, loss: Loss, terms: Iterable[Array]) -> Array:
        """The mask of the indicators whose rows all have one outcome.

        Each of `terms` holds the indicators of one factor. They are all marked if the rows of its
        baseline level, which has no column, have one outcome.
        """
        at_zero, at_one = loss.separates
        slack = _ROUNDING_SHARE * total.weight

        def has_one_outcome(weight: Array, response: Array) -> Array:
            all_zero = response <= _ROUNDING_SHARE * total.response
            all_one = response >= weight - slack
            return (weight > slack) & ((at_zero & all_zero) | (at_one & all_one))

        found = has_one_outcome(self.weight, self.response)
        for columns in terms:
            weight, response = self.weight[columns].sum(), self.response[columns].sum()
            found[columns] |= has_one_outcome(total.weight - weight, total.response - response)
        return found


@dataclass(frozen=True)
class Ranges:
    """Each column's range by outcome. These are raw values, so no density holds them.

    The rows of `highs` are the largest x and -x among the events (y > 0), and then among the
    non-events (y < 1).
    """

    highs: Array

    def __add__(self, other: "Ranges") -> "Ranges":
        return Ranges(np.maximum(self.highs, other.highs))

    def separated(self, loss: Loss) -> Array:
        """Columns with a threshold between the outcomes, in a model with a constant."""
        event_max, event_min = self.highs[0], -self.highs[1]
        other_max, other_min = self.highs[2], -self.highs[3]
        varies = np.maximum(event_max, other_max) > np.minimum(event_min, other_min)
        has_threshold = varies & ((other_max <= event_min) | (event_max <= other_min))
        at_zero, at_one = loss.separates
        if at_zero and at_one:
            return has_threshold
        # With one open side, only the rows that lie on the threshold may have the other outcome.
        on_threshold = (at_zero & (event_max == event_min)) | (at_one & (other_max == other_min))
        return has_threshold & on_threshold


@dataclass(frozen=True)
class SeparationStats(Additive):
    """What both checks need of the rows."""

    cells: Cells
    ranges: Ranges

    @classmethod
    def of(cls, rows: Rows) -> "SeparationStats":
        p = rows.x.width
        highs, not_binary = np.full((4, p), -np.inf), np.zeros(p)
        for span, x in rows.x.dense_slabs():
            kernels.column_ranges(x, rows.y[span], rows.weights[span], highs, not_binary)
        sums = np.stack([rows.x.rmatvec(rows.weights), rows.x.rmatvec(rows.weights * rows.y)])
        sums[:, not_binary > 0] = np.nan
        return cls(Cells(*sums), Ranges(highs))
