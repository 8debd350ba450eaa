"""The rows of one or more groups, and sums over them by group.

Most groups are small, and a call of NumPy for each would cost more than its arithmetic. So the
rows of several groups are laid end to end, and every sum is taken for all of them at once.

An array of values by row has the rows on its last axis, and an array by group has the groups on
its first. Any other axes, such as one for the quadrature nodes, are carried along.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modac.glm import Array, Partition, Rows
from modac.mixed.model import MixedModel, Parameters
from modac.numerics.matrix import RowMatrix, products_by_run

# So many rows outweigh the cost of calling NumPy, and at a few nodes stay in the processor's cache.
BATCH_ROWS = 2**15
# Rows that take up to so many numbers, with their working vectors, are prepared only once: 64 MB.
_HELD_CELLS, _WORKING_VECTORS = 2**23, 12
# A larger group is read again in each step towards its mode.
_KEPT_ROWS = 2**22


@dataclass(frozen=True)
class GroupBatch:
    """The groups that one task works on.

    Without `sizes` it is one group, in any number of `blocks`. Otherwise there is one block, which
    holds ``sizes[0]`` rows of the first group, then those of the second, and so on.
    """

    labels: Sequence[Hashable]
    blocks: Iterable[Rows]
    sizes: Array | None = None

    @classmethod
    def of(cls, partition: "Partition | GroupBatch") -> "GroupBatch":
        """A partition as a batch of one group."""
        if isinstance(partition, GroupBatch):
            return partition
        return cls([partition.label], partition.blocks)

    def __iter__(self) -> Iterator[tuple[Rows, Array]]:
        """The rows in parts of about `BATCH_ROWS`, each with its number of rows of each group."""
        for rows in self.blocks:
            if self.sizes is not None:
                yield rows, self.sizes
                continue
            # An empty block still gives a part, so that the group's sums have their shapes.
            for top in range(0, max(len(rows), 1), BATCH_ROWS):
                part = rows.take(slice(top, top + BATCH_ROWS))
                yield part, np.array([len(part)])

    def parts(self, model: MixedModel, at: Parameters, center: Array) -> Iterable["GroupedRows"]:
        """The rows, prepared for sums at the parameters `at`. They can be read many times.

        Unless they are very many, they are prepared once, and come as a tuple.
        """
        parts, held, cells = _PreparedOnReading(self, model, at, center), [], 0
        for part in parts:
            held.append(part)
            cells += len(part.rows) * (len(part.rows.x.columns) + _WORKING_VECTORS)
            if cells > _HELD_CELLS:
                return parts
        return tuple(held)


@dataclass(frozen=True)
class _PreparedOnReading:
    batch: GroupBatch
    model: MixedModel
    at: Parameters
    center: Array

    def __iter__(self) -> Iterator["GroupedRows"]:
        for rows, sizes in self.batch:
            yield GroupedRows(
                rows=replace(rows, offset=rows.predictor(self.at.coef)),
                sizes=sizes,
                weights=rows.weights / self.at.phi,
                saturated=self.at.loss.saturated(rows.y),
                z=np.ascontiguousarray((rows.x @ self.model.directions).T),
                center=self.center,
            )


@dataclass(frozen=True)
class GroupedRows:
    """Rows in the order of their groups, at given values of the parameters.

    Attributes
    ----------
    rows
        Their offset includes ``X beta``, so the linear predictor lacks only ``z'b``.
    sizes
        The number of rows of each group.
    weights
        The prior weights over the dispersion. Every sum below is weighted by them.
    saturated
        `Loss.saturated` of the responses.
    z
        The transpose of Z, of shape (q, rows).
    center
        What is subtracted from the columns of X in every sum.
    """

    rows: Rows
    sizes: Array
    weights: Array
    saturated: Array
    z: Array
    center: Array

    @cached_property
    def _ends(self) -> Array:
        return np.cumsum(self.sizes, dtype=np.int64)

    def _as_matrix(self, values: Array) -> Array:
        """Values by row, with all other axes merged into one."""
        return values.reshape(math.prod(values.shape[:-1]), len(self.rows))

    def by_row(self, values: Array) -> Array:
        """Give each row its group's values: (groups, ...) to (..., rows).

        A single group keeps an axis of length 1, which broadcasts.
        """
        groups_last = np.moveaxis(values, 0, -1)
        return groups_last if len(values) == 1 else np.repeat(groups_last, self.sizes, axis=-1)

    def times_z(self, effects: Array) -> Array:
        """``z'b`` for each row, with its group's b: (groups, ..., q) to (..., rows)."""
        by_row = self.by_row(effects)
        total = by_row[..., 0, :] * self.z[0]
        for j in range(1, len(self.z)):
            total += by_row[..., j, :] * self.z[j]
        return total

    def predictor(self, effects: Array) -> Array:
        """The linear predictor, given the groups' effects b."""
        return self.rows.offset + self.times_z(effects)

    def sums(self, values: Array, columns: Array) -> Array:
        """Each group's sums of `values` times each of c `columns`: to (groups, ..., c)."""
        matrix = self._as_matrix(np.ascontiguousarray(values))
        sums = products_by_run(matrix, columns * self.weights, self._ends)
        return sums.reshape(len(self.sizes), *values.shape[:-1], len(columns))

    def sums_xz(self, values: Array) -> Array:
        """`sums` with the p + q columns of ``[X Z]``."""
        x = self.rows.x
        with_x = x.sums_by_run(self._ends, self._as_matrix(values) * self.weights, self.center)
        with_x = with_x.reshape(len(self.sizes), *values.shape[:-1], x.width)
        return np.concatenate([with_x, self.sums(values, self.z)], axis=-1)

    def totals(self, values: Array) -> Array:
        """Each group's sums of `values`: to (groups, ...)."""
        return self.sums(values, np.ones((1, len(self.rows))))[..., 0]

    def gram(self, values: Array) -> Array:
        """``X' diag(values) X``, over all groups."""
        return self.rows.x.gram(self.weights * values, self.center)


def sum_over(
    parts: Iterable[GroupedRows], measure: Callable[[GroupedRows], tuple[Array, ...]]
) -> list[Array]:
    """Add up each of the arrays that `measure` gives for a part."""
    total: list[Array] = []
    for sums in map(measure, parts):
        total = [a + b for a, b in zip(total, sums, strict=True)] if total else list(sums)
    return total


def without_x(parts: Iterable[GroupedRows]) -> Iterable[GroupedRows]:
    """Keep the parts in memory without X, which the search for the modes does not need.

    Over `_KEPT_ROWS`, the parts are given back as they are.
    """
    kept, count = [], 0
    for part in parts:
        no_columns = RowMatrix.of(np.empty((len(part.rows), 0)))
        kept.append(replace(part, rows=replace(part.rows, x=no_columns)))
        count += len(part.rows)
        if count > _KEPT_ROWS:
            return parts
    return kept
