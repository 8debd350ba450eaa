"""Count the rows that are equal, where few differ: registries, claims and logs are often so."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from modac.glm.rows import Partition, Rows
from modac.numerics.equal_rows import equal_rows, equal_values

# So many distinct rows are quick to send to the driver, and to merge there.
_MOST_GATHERED = 2**14


def counted(rows: Rows, limit: int) -> Rows | None:
    """The distinct rows, each with the number of its copies; None if over `limit` differ.

    Rows that differ in their weight or trials stay apart. Their clusters are not kept.
    """
    if not len(rows):
        return None
    single = replace(rows, clusters=(), partition=None)
    if rows.copies is not None:  # rows that were counted before are compared as single ones
        freq = None if rows.freq is None else rows.freq / rows.copies
        single = replace(single, weights=rows.weights / rows.copies, freq=freq)
    vectors = (single.y, single.offset, single.weights, single.freq, single.trials)
    codes = []
    for column in itertools.chain(rows.x.telling_columns(), vectors):
        if column is None or (column == column[0]).all():
            continue
        if (values := equal_values(column, limit)) is None:
            return None
        codes.append((values.places, len(values.first)))
    if (found := equal_rows(codes, len(rows), limit)) is None:
        return None
    copies = np.bincount(found.places, rows.copies).astype(float)
    return single.take(found.first).times(copies)


@dataclass(frozen=True)
class DistinctRows:
    """The distinct rows of some partitions, with their copies. `parts` is None if they are many."""

    parts: tuple[Rows, ...] | None = ()

    @classmethod
    def of(cls, partition: Partition) -> "DistinctRows":
        total = cls()
        for rows in filter(len, partition.blocks):
            few = counted(rows, _MOST_GATHERED)
            total += cls(None if few is None else (few,))
        return total

    def __add__(self, other: "DistinctRows") -> "DistinctRows":
        if self.parts is None or other.parts is None:
            return DistinctRows(None)
        joined = DistinctRows(self.parts + other.parts)
        if sum(map(len, self.parts + other.parts)) <= 2 * _MOST_GATHERED:
            return joined
        return DistinctRows(None if (few := joined.rows) is None else (few,))

    @property
    def rows(self) -> Rows | None:
        return counted(Rows.stack(self.parts), _MOST_GATHERED) if self.parts else None
