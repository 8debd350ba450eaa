"""Rows in memory: one design matrix, and a rule that splits it."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from modac.core.rows import Array, HeldPartition, Partition, Rows
from modac.design.rowcheck import Locate, cluster_ids
from modac.errors import DataError, OptionError, listing
from modac.sources.base import Run, T, in_threads, total_of
from modac.sources.labels import NO_LABEL, label_codes, partition_count, per_row, sensible_count

# A partition's label, its positions among the kept rows, and the number of rows that it lost.
Member = tuple[Hashable, Array | slice, int]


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
        if count is not None and count > max(n, 1):
            raise OptionError(f"partitions={count:,} is more than the {n:,} rows. Use fewer.")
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

    def members(self, keep: Array, p: int, seed: int) -> list[Member]:
        codes, labels = self.codes, self.labels
        if codes is None:
            labels = range(self.count or sensible_count(int(keep.sum()), p))
            # Kept rows are dealt out by themselves, so that dropping rows beforehand changes nothing.
            codes = np.empty(len(keep), dtype=int)
            for mask in (keep, ~keep):
                codes[mask] = np.random.default_rng(seed).permutation(mask.sum()) % len(labels)
        dropped = np.bincount(codes[~keep], minlength=len(labels)).tolist()
        kept = codes[keep].astype(np.min_scalar_type(len(labels)))
        ends = np.cumsum(np.bincount(kept, minlength=len(labels))).tolist()
        spans = [slice(start, end) for start, end in zip([0, *ends], ends, strict=False)]
        if (kept[1:] >= kept[:-1]).all():
            return list(zip(labels, spans, dropped, strict=True))
        order = np.argsort(kept, kind="stable")
        return list(zip(labels, (order[span] for span in spans), dropped, strict=True))


@dataclass(frozen=True)
class MemorySource:
    """`keep` marks the input's rows that are in `rows`; `frame` has its other columns, if any."""

    rows: Rows
    keep: Array
    split: Split
    index: pd.Index
    frame: "Callable[[Hashable], pd.Series] | None" = None
    _members: dict[int, list[Member]] = field(default_factory=dict, repr=False)

    repeatable = ordered = True

    @property
    def named(self) -> bool:
        return self.split.named

    def reduce(self, task: Callable[[Partition], T], run: Run) -> T:
        members = self._members.get(run.seed)
        if members is None:
            members = self.split.members(self.keep, self.rows.x.shape[1], run.seed)
            self._members.clear()
            self._members[run.seed] = members

        def work(member: Member) -> T:
            label, index, dropped = member
            return task(HeldPartition(label, self.rows.take(index), dropped))

        return total_of(in_threads(work, members, run, len(members)))

    def with_groups(self, groups: Any) -> "MemorySource":
        if isinstance(groups, str):
            if self.frame is None:
                raise OptionError("A model of arrays has no columns: give groups as an array.")
            column = self.frame(groups)
        else:
            column = per_row(groups, "groups", len(self.keep), self.index)
        ids = cluster_ids(column, self.keep, self.split.locator(self.index))
        return replace(self, rows=replace(self.rows, groups=ids[self.keep]))
