"""Sort encoded rows by partition, in bounded memory.

This is a distribution sort. The partitions are cut into buckets that each fit in memory, one pass
deals every block's rows out to the buckets, and each bucket is then sorted by itself.
"""

import functools
import operator
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from modac.glm import Rows
from modac.numerics.arrays import Array, narrowest
from modac.sources.blocks import store as stores
from modac.sources.blocks.block import EncodedBlock, keep_rows
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.blocks.sorted_rows import Slicer, SortedRows
from modac.sources.blocks.store import Store
from modac.sources.execution import Execution, in_threads

# Some rows of one bucket: the bucket's number, how many they are, and what fetches them.
_Part = tuple[int, int, Callable[[], Rows]]


def sort_by_partition(
    over_blocks: Callable[[Callable[[EncodedBlock], Any]], Any],
    table: PartitionTable,
    clusters: Sequence[Hashable],
    bucket_rows: int,
    most_held: float,
    execution: Execution,
) -> SortedRows:
    """`over_blocks` sums a task over the blocks. Rows keep their order within a partition."""
    buckets = _buckets(table.sizes, bucket_rows)
    is_shared = np.bincount(buckets) > 1
    waiting, final = Store(stores.MEMORY_BUDGET), Store(stores.MEMORY_BUDGET)

    def positions(rows: Rows, labels: Array) -> Array:
        """`labels` has a number for each of the table's partitions; this gives each row its own."""
        assert rows.partition is not None
        own = labels[table.key_index.positions(rows.partition.keys)]
        return own.take(rows.partition.codes)

    def deal(block: EncodedBlock) -> list[_Part]:
        rows = block.coded_rows(clusters)
        of_rows = positions(rows, narrowest(buckets, len(is_shared)))
        order, sizes = np.argsort(of_rows, kind="stable"), np.bincount(of_rows, minlength=1)
        parts = []
        for bucket, own in enumerate(np.split(order, np.cumsum(sizes)[:-1])):
            if len(own) or not len(rows):  # where no row is left, an empty part shows the columns
                store = waiting if is_shared[bucket] else final
                parts.append((bucket, len(own), keep_rows(rows.take(own), store)))
        return parts

    def sort(parts: list[_Part]) -> list[_Part]:
        bucket = parts[0][0]
        if not is_shared[bucket]:
            return parts
        rows = Rows.stack([fetch() for *_, fetch in parts])
        order = np.argsort(positions(rows, ranks), kind="stable")
        return [(bucket, len(rows), keep_rows(replace(rows, partition=None).take(order), final))]

    ranks = narrowest(np.arange(len(table)), len(table))
    by_bucket: dict[int, list[_Part]] = {}
    for part in over_blocks(deal):
        by_bucket.setdefault(part[0], []).append(part)
    unsorted = [by_bucket[bucket] for bucket in sorted(by_bucket)]
    done = in_threads(sort, unsorted, execution, len(unsorted))
    _, sizes, blocks = zip(*functools.reduce(operator.iadd, done, []), strict=True)
    between = Slicer(blocks, np.cumsum(sizes), lambda fetch: replace(fetch(), partition=None))
    return SortedRows(table.labels.tolist(), table.sizes, table.dropped, between, most_held)


def _buckets(sizes: Array, bucket_rows: int) -> Array:
    """Each partition's bucket. A large partition has its own, which needs no sorting."""
    is_large, slots = sizes > bucket_rows // 2, np.cumsum(sizes) // bucket_rows
    is_new = (np.diff(slots) > 0) | is_large[1:] | is_large[:-1]
    return np.append(0, np.cumsum(is_new))
