"""The exact median of each column, from a few passes that each narrow down where it lies."""

from dataclasses import dataclass
from itertools import chain

import numpy as np

from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Partition, Rows
from modac.inference.effects.margin_sums import people

_EDGES = 512


@dataclass(frozen=True)
class _Ranks:
    """For each edge: the weight at or below it, and the nearest values on its two sides."""

    weight: Array
    below: Array
    above: Array

    def __add__(self, other: "_Ranks") -> "_Ranks":
        below, above = np.maximum(self.below, other.below), np.minimum(self.above, other.above)
        return _Ranks(self.weight + other.weight, below, above)


@dataclass(frozen=True)
class _Rank:
    """`edges` has a row for each column of the design, and a last one for the offset."""

    loss: Loss
    edges: Array

    def __call__(self, partition: Partition) -> _Ranks:
        total = _Ranks(*(np.full(self.edges.shape, value) for value in (0.0, -np.inf, np.inf)))
        for rows in map(Rows.with_weight, partition.blocks):
            each, parts = np.eye(rows.x.width, dtype=bool), []
            columns = (rows.x.select(only).dense()[:, 0] for only in each)
            for column, edges in zip(chain(columns, [rows.offset]), self.edges, strict=True):
                order = np.argsort(column)
                places = np.searchsorted(column[order], edges, "right")
                padded = np.concatenate([[-np.inf], column[order], [np.inf]])
                weights = np.append(0.0, np.cumsum(people(rows, self.loss)[order]))
                parts.append((weights[places], padded[places], padded[places + 1]))
            total += _Ranks(*np.swapaxes(parts, 0, 1))
        return total


def column_medians(problem: FitProblem) -> Array:
    """Of the columns and last of the offset. Between two middle values, it is their mean."""
    loss, width = problem.spec.loss, len(problem.spec.columns) + 1
    ends = problem.reduce_rows(_Rank(loss, np.tile([-np.inf, np.inf], (width, 1))), "medians")
    half, each = ends.weight[0, 1] / 2, np.arange(len(ends.weight))
    low, high = ends.above[:, 0], ends.below[:, 1]
    while True:
        # The median lies in [low, high], and both are values of the column.
        ranks = problem.reduce_rows(_Rank(loss, np.linspace(low, high, _EDGES).T), "medians")
        first = np.argmax(ranks.weight >= half, axis=1)
        low, high = np.where(first > 0, ranks.above[each, first - 1], low), ranks.below[each, first]
        if (low == high).all():
            return np.where(
                ranks.weight[each, first] == half, (low + ranks.above[each, first]) / 2, low
            )
