"""The partitions' labels and sizes, summed by code without bringing their rows together."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from modac.glm import Loss, Rows, Totals
from modac.method.densities import PartitionInfo, infos_of
from modac.numerics.arrays import Array
from modac.numerics.codes import Codes, KeyIndex, distinct_keys, is_time_to_merge, sums_by_code
from modac.sources.partitions import listed


@dataclass(frozen=True)
class PartitionTable:
    """A row for each partition, with its key as in `Codes`.

    The columns of `sums` are its rows used and dropped, and the sums of w, w y and w times the
    offset.
    """

    keys: Array
    labels: Array
    sums: Array

    @classmethod
    def of(
        cls, rows: Rows, partition: Codes, labels: Iterable[Hashable], dropped: Array
    ) -> "PartitionTable":
        count, weights = len(partition.keys), rows.weights
        sums = np.zeros((count, 5))
        sums[:, 0], sums[:, 1] = partition.sums(np.ones(len(rows))), dropped
        sums[:, 2], sums[:, 3] = partition.sums(weights), partition.sums(weights * rows.y)
        if rows.offset.any():
            sums[:, 4] = partition.sums(weights * rows.offset)
        return cls(partition.keys, np.fromiter(labels, object, count), sums)

    def __len__(self) -> int:
        return len(self.keys)

    @property
    def sizes(self) -> Array:
        return self.sums[:, 0].astype(int)

    @property
    def dropped(self) -> Array:
        return self.sums[:, 1].astype(int)

    @property
    def weight(self) -> Array:
        return self.sums[:, 2]

    @property
    def response(self) -> Array:
        return self.sums[:, 3]

    @property
    def offset(self) -> Array:
        return self.sums[:, 4]

    @property
    def totals(self) -> Totals:
        """The sums of w, w y and w times the offset over all partitions."""
        weight, response, offset = self.sums[:, 2:].sum(axis=0)
        return Totals(weight=weight, response=response, offset=offset)

    def in_order(self) -> "PartitionTable":
        """Sorted by label."""
        position = {label: k for k, label in enumerate(self.labels)}
        order = np.array([position[label] for label in listed(self.labels)], dtype=int)
        return PartitionTable(self.keys[order], self.labels[order], self.sums[order])

    @cached_property
    def key_index(self) -> KeyIndex:
        return KeyIndex(self.keys)

    def infos(self, loss: Loss | None = None) -> tuple[PartitionInfo, ...]:
        columns = (self.sizes, self.dropped, self.weight, self.response)
        return infos_of(loss, self.labels, *(column.tolist() for column in columns))


@dataclass(frozen=True)
class PartitionTally:
    """The tables of several blocks, which add up to one in the order of the first rows."""

    parts: tuple[PartitionTable, ...]

    def __add__(self, other: "PartitionTally") -> "PartitionTally":
        joined = PartitionTally(self.parts + other.parts)
        is_due = is_time_to_merge(list(map(len, joined.parts)))
        return PartitionTally((joined.table,)) if is_due else joined

    @property
    def table(self) -> PartitionTable:
        if len(self.parts) == 1:
            return self.parts[0]
        keys, labels, sums = (
            np.concatenate([getattr(part, name) for part in self.parts])
            for name in ("keys", "labels", "sums")
        )
        first, places = distinct_keys(keys)
        totals = sums_by_code(places, len(first), sums)
        return PartitionTable(keys[first], labels[first], totals)
