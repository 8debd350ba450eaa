"""Rows in memory: one design matrix, and a rule that splits it."""

import functools
import itertools
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.design.encoding.checks import Locate, cluster_ids
from modac.errors import DataError, OptionError, listing
from modac.glm import Array, Loss, Partition, Rows
from modac.glm.rows import HeldPartition, Mapped, slabs
from modac.glm.sparse import SparseRows, dense
from modac.method.densities import PartitionInfo, infos_of
from modac.sources.base import Execution, T, in_threads, total_of
from modac.sources.partitions import (
    NO_LABEL,
    check_count,
    label_codes,
    partition_count,
    per_row,
    sensible_count,
)

# On partitions smaller than this, threads spend longer passing the GIL than they gain.
_SMALL_CELLS = 40_000


@dataclass(frozen=True)
class Split:
    """Each input row's position in `labels`; without `codes`, a random split into `count`."""

    count: int | None = None
    codes: Array | None = None
    labels: Sequence[Hashable] = ()
    named: bool = False

    @classmethod
    def of(cls, partitions: Any, n: int, index: pd.Index | None, missing: str) -> "Split":
        count = partition_count(partitions)
        if count is not None:
            check_count(count, n)
        if count is not None or partitions is None:
            return cls(count)
        codes, labels = label_codes(per_row(partitions, "partitions", n, index))
        if (codes < 0).any():
            if missing == "raise":
                name = getattr(partitions, "name", None) or "partitions"
                raise DataError(
                    f"The partition label {name!r} is missing in {(codes < 0).sum():,} rows. Fill "
                    "it in, or pass missing='drop'."
                )
            codes, labels = np.where(codes < 0, len(labels), codes), [*labels, NO_LABEL]
        return cls(None, codes, labels, named=True)

    def labelled(self, n: int) -> Array:
        """The mask of the rows that have a partition."""
        if self.codes is None or NO_LABEL not in self.labels[-1:]:
            return np.ones(n, dtype=bool)
        return self.codes < len(self.labels) - 1

    def locator(self, index: pd.Index) -> Locate:
        def locate(row: int) -> str:
            where = f"row {listing([index[row]])}"
            if self.codes is None:
                return where
            return f"{where} of partition {listing([self.labels[self.codes[row]]])}"

        return locate

    def deal(self, keep: Array, p: int, seed: int) -> "Dealt":
        codes, labels = self.codes, self.labels
        if codes is not None:
            kept, lost = (codes, codes[:0]) if keep.all() else (codes[keep], codes[~keep])
        else:
            n = int(keep.sum())
            labels = range(self.count or sensible_count(n, p))
            # Kept rows are dealt out by themselves, so dropping rows beforehand changes nothing.
            kept = np.resize(np.arange(len(labels), dtype=np.min_scalar_type(len(labels))), n)
            np.random.default_rng(seed).shuffle(kept)
            lost = np.arange(len(keep) - n) % len(labels)
        kept = kept.astype(np.min_scalar_type(len(labels)), copy=False)
        return Dealt(labels, kept, np.bincount(lost, minlength=len(labels)).tolist())


@dataclass(frozen=True)
class Dealt:
    """Each kept row's position in `labels`, and the number of rows that each partition lost."""

    labels: Sequence[Hashable]
    codes: Array
    dropped: list[int]

    def totals(self, values: Array | None = None) -> list[Any]:
        return np.bincount(self.codes, values, len(self.labels)).tolist()

    @functools.cached_property
    def positions(self) -> list[Array | slice]:
        spans = list(
            itertools.starmap(slice, itertools.pairwise([0, *itertools.accumulate(self.totals())]))
        )
        if (self.codes[1:] >= self.codes[:-1]).all():
            return list(spans)
        order = np.argsort(self.codes, kind="stable")
        return [order[span] for span in spans]


@dataclass(frozen=True)
class _Unpacked:
    """A partition of sparse rows, which become dense a slab at a time."""

    label: Hashable
    rows: Rows
    dropped: int

    @property
    def blocks(self) -> Iterable[Rows]:
        return Mapped(_dense, list(slabs([self.rows])) or [self.rows])

    def sample(self) -> Rows:
        return _dense(self.rows)


def _dense(rows: Rows) -> Rows:
    return replace(rows, x=dense(rows.x))


@dataclass(frozen=True)
class MemorySource:
    """`keep` marks the input's rows that are in `rows`; `roles` has its offset, exposure and
    weights as they were given, and `tables` its frames, if it had any.
    """

    rows: Rows
    keep: Array
    split: Split
    index: pd.Index
    roles: Mapping[str, Array]
    tables: Any = None
    _dealt: dict[int, Dealt] = field(default_factory=dict, repr=False)

    repeatable = ordered = True

    @property
    def named(self) -> bool:
        return self.split.named

    @property
    def chosen_by(self) -> str | None:
        return "modac" if self.split.codes is None and self.split.count is None else None

    def dealt(self, seed: int) -> Dealt:
        found = self._dealt.get(seed)
        if found is None:
            found = self.split.deal(self.keep, self.rows.x.shape[1], seed)
            self._dealt.clear()
            self._dealt[seed] = found
        return found

    def infos(self, loss: Loss, seed: int) -> tuple[PartitionInfo, ...]:
        """The partitions table, for a fit that does not go through the partitions one by one."""
        rows, dealt = self.rows, self.dealt(seed)
        counts = dealt.totals()
        weights = counts if (rows.weights == 1).all() else dealt.totals(rows.weights)
        responses = dealt.totals(rows.weights * rows.y) if loss.zero_is_boundary else weights
        return infos_of(loss, dealt.labels, counts, dealt.dropped, weights, responses)

    def reduce(self, task: Callable[[Partition], T], execution: Execution) -> T:
        dealt = self.dealt(execution.seed)
        kind = _Unpacked if isinstance(self.rows.x, SparseRows) else HeldPartition

        def work(member: tuple[Hashable, Array | slice, int]) -> T:
            label, index, dropped = member
            return task(kind(label, self.rows.take(index), dropped))

        if len(self.rows) * (self.rows.x.shape[1] + 10) < _SMALL_CELLS * len(dealt.labels):
            execution = replace(execution, threads=1)
        members = zip(dealt.labels, dealt.positions, dealt.dropped, strict=True)
        return total_of(in_threads(work, members, execution, len(dealt.labels)))

    @property
    def rough_count(self) -> int:
        """The number of runs in `reduce_runs`."""
        n, p = self.rows.x.shape
        return max(min(n // max(4 * p, 4096), 8), -(-n // max(2**17, 40 * p)), 1)

    def reduce_runs(self, task: Callable[[Partition], T], execution: Execution) -> T:
        """The sum over runs of consecutive rows, for a task that does not care about partitions.

        No row is copied, and `x` may be `SparseRows`. The runs depend on the data's size alone.
        """
        n, count = len(self.rows), self.rough_count
        ends = np.linspace(0, n, count + 1).astype(int).tolist()
        runs = [
            HeldPartition(None, self.rows.take(slice(*span))) for span in itertools.pairwise(ends)
        ]
        return total_of(in_threads(task, runs, execution, count))

    def with_groups(self, ways: list[Any]) -> "MemorySource":
        if self.tables is None and any(isinstance(groups, str) for groups in ways):
            raise OptionError("A model of arrays has no columns: give groups as an array.")
        columns = [
            self.tables.column(groups)
            if isinstance(groups, str)
            else per_row(groups, "groups", len(self.keep), self.index)
            for groups in ways
        ]
        ids = cluster_ids(columns, self.keep, self.split.locator(self.index))
        return replace(self, rows=replace(self.rows, groups=ids))
