"""Rows of several groups side by side, so that small groups share the interpreter's time."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.glm import Array, Partition, Rows
from modac.glm.rows import Mapped
from modac.mixed.model import MixedModel, Parameters
from modac.numerics.matrix import RowMatrix, products_by_run

# So many rows, at all the nodes, stay in the processor's cache.
BATCH_ROWS = 2**13
# A larger group is read again in each step towards its mode.
_KEPT_ROWS = 2**22


@dataclass(frozen=True)
class GroupBatch:
    """One group in any blocks; or several in one block, with `sizes` rows each in turn."""

    labels: Sequence[Hashable]
    blocks: Iterable[Rows]
    sizes: Array | None = None

    @classmethod
    def of(cls, partition: "Partition | GroupBatch") -> "GroupBatch":
        if isinstance(partition, GroupBatch):
            return partition
        return cls([partition.label], partition.blocks)

    def __iter__(self) -> Iterator[tuple[Rows, Array]]:
        for rows in self.blocks:
            if self.sizes is not None:
                yield rows, self.sizes
                continue
            for top in range(0, max(len(rows), 1), BATCH_ROWS):
                part = rows.take(slice(top, top + BATCH_ROWS))
                yield part, np.array([len(part)])

    def slabs(self, model: MixedModel, at: Parameters, center: Array) -> Iterable["Slab"]:
        def prepare(part: tuple[Rows, Array]) -> Slab:
            rows, sizes = part
            z = np.ascontiguousarray((rows.x @ model.directions).T)
            offset, saturated = rows.predictor(at.coef), at.loss.saturated(rows.y)
            weights = rows.weights / at.phi
            return Slab(replace(rows, offset=offset), sizes, weights, saturated, z, center)

        slabs: Any = Mapped(prepare, self)  # type: ignore[arg-type]
        is_small = isinstance(self.blocks, tuple) and sum(map(len, self.blocks)) <= 2 * BATCH_ROWS
        return tuple(slabs) if is_small else slabs


@dataclass(frozen=True)
class Slab:
    """Rows whose offset holds all of the predictor but the effects.

    `weights` are over the dispersion, and `z` has one row for each column of Z. X is taken about
    `center`.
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

    def by_row(self, values: Array) -> Array:
        """From groups on the first axis to rows on the last."""
        turned = np.moveaxis(values, 0, -1)
        return turned if len(values) == 1 else np.repeat(turned, self.sizes, axis=-1)

    def times_z(self, effects: Array) -> Array:
        """``z'b`` for each row, given its group's b on the last axis."""
        spread = self.by_row(effects)
        return sum(spread[..., j, :] * z for j, z in enumerate(self.z))  # type: ignore[return-value]

    def sums(self, values: Array, columns: Array) -> Array:
        """For each group, the weighted sums of all products of `values` and `columns`."""
        flat = np.ascontiguousarray(values).reshape(int(np.prod(values.shape[:-1])), len(self.rows))
        out = products_by_run(flat, columns * self.weights, self._ends)
        return out.reshape(len(self.sizes), *values.shape[:-1], len(columns))

    def sums_xz(self, values: Array) -> Array:
        """The same for the columns of ``[X Z]``."""
        x, lead, count = self.rows.x, values.shape[:-1], len(self.sizes)
        weighed = values.reshape(int(np.prod(lead)), len(self.rows)) * self.weights
        of_x = x.sums_by_run(self._ends, weighed, self.center).reshape(count, *lead, x.width)
        return np.concatenate([of_x, self.sums(values, self.z)], axis=-1)

    def gram(self, values: Array) -> Array:
        """``X'VX``, where V holds the values times the weights."""
        return self.rows.x.gram(self.weights * values, self.center)

    def totals(self, values: Array) -> Array:
        return self.sums(values, np.ones((1, len(self.rows))))[..., 0]


def without_x(slabs: Iterable[Slab]) -> Iterable[Slab]:
    """What the search for the modes needs, held while that is small."""
    kept, count = [], 0
    for slab in slabs:
        no_columns = RowMatrix.of(np.empty((len(slab.rows), 0)))
        kept.append(replace(slab, rows=replace(slab.rows, x=no_columns)))
        count += len(slab.rows)
        if count > _KEPT_ROWS:
            return slabs
    return kept
