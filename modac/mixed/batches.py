"""Rows of several groups side by side, so that small groups share the interpreter's time."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.glm import Array, Partition, Rows
from modac.glm.rows import Mapped
from modac.glm.sparse import dense
from modac.mixed.model import MixedModel, Parameters
from modac.numerics.jit import kernel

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
            rows, x = part[0], dense(part[0].x)
            columns = np.empty((x.shape[1] + len(at.root), len(x)))
            np.subtract(x.T, center[:, None], out=columns[: x.shape[1]])
            z = columns[x.shape[1] :] = model.directions.T @ x.T
            rows = replace(rows, x=z.T, offset=rows.offset + x @ at.coef)
            return Slab(rows, part[1], rows.weights / at.phi, at.loss.saturated(rows.y), columns)

        slabs: Any = Mapped(prepare, self)  # type: ignore[arg-type]
        is_small = isinstance(self.blocks, tuple) and sum(map(len, self.blocks)) <= 2 * BATCH_ROWS
        return tuple(slabs) if is_small else slabs


@dataclass(frozen=True)
class Slab:
    """`rows` has Z for its columns, and all of the predictor but the effects in its offset.

    `weights` are over the dispersion. `columns` has one row for each of ``X - center`` and Z.
    """

    rows: Rows
    sizes: Array
    weights: Array
    saturated: Array
    columns: Array

    @property
    def z(self) -> Array:
        return self.rows.x.T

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
        weighed = np.ascontiguousarray(columns * self.weights)
        if len(self.sizes) == 1:
            out = flat @ weighed.T
        else:
            out = np.empty((len(self.sizes) * len(flat), len(columns)))
            _sums_by_group(flat, weighed, self._ends, out)
        return out.reshape(len(self.sizes), *values.shape[:-1], len(columns))

    def totals(self, values: Array) -> Array:
        return self.sums(values, np.ones((1, len(self.rows))))[..., 0]


def without_x(slabs: Iterable[Slab]) -> Iterable[Slab]:
    """What the search for the modes needs, held while that is small."""
    kept, count = [], 0
    for slab in slabs:
        kept.append(replace(slab, columns=slab.z))
        count += len(slab.rows)
        if count > _KEPT_ROWS:
            return slabs
    return kept


@kernel("mat mat ints Mat")
def _sums_by_group(left: Array, right: Array, ends: Array, out: Array) -> None:
    start = 0
    for k in range(len(ends)):
        for a in range(left.shape[0]):
            one = left[a, start : ends[k]]
            for b in range(right.shape[0]):
                other, total = right[b, start : ends[k]], 0.0
                for i in range(len(one)):
                    total += one[i] * other[i]
                out[k * left.shape[0] + a, b] = total
        start = ends[k]
