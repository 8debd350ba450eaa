"""The subgroups of ``by=``: the combinations of some columns' labels that the rows have."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from modac.design.columns.labels import GroupLabels, LabelKinds, label_text
from modac.design.columns.values import in_order
from modac.design.design import require_columns
from modac.errors import DataError, OptionError, listing
from modac.glm import Array, Rows
from modac.numerics.codes import Codes, KeyIndex, distinct_keys, scrambled
from modac.sources.partitions import NO_LABEL_KEY

# More subgroups than this come from a column of measurements, and would fill the memory.
MOST_SUBGROUPS = 20_000


def _keys(columns: Sequence[GroupLabels], n: int) -> Array:
    """For each row, a key that stands for its labels. A missing label is one more label."""
    keys = np.zeros(n, np.uint64)
    for labels in columns:
        keys = scrambled(keys) ^ np.append(labels.keys, NO_LABEL_KEY)[labels.codes]
    return keys


@dataclass(frozen=True)
class SubgroupsSeen:
    """The labels and the weight of each subgroup, by its key. A missing label is None."""

    names: Sequence[Hashable]
    found: Mapping[int, tuple[tuple[Hashable, ...], float]]
    kinds: Sequence[LabelKinds]

    @classmethod
    def of(cls, names: Sequence[Hashable], frame: pd.DataFrame, rows: Rows) -> "SubgroupsSeen":
        require_columns(frame, names)
        columns = [GroupLabels.of(frame[name]) for name in names]
        keys = _keys(columns, len(frame))
        first, places = distinct_keys(keys)
        weights = Codes(places, keys[first]).sums(rows.weights).tolist()
        labels = zip(
            *(np.append(c.labels, np.array([None]))[c.codes[first]] for c in columns), strict=True
        )
        found = dict(zip(keys[first].tolist(), zip(labels, weights, strict=True), strict=True))
        return cls(names, found, [column.kinds for column in columns])

    def __post_init__(self) -> None:
        if len(self.found) > MOST_SUBGROUPS:
            raise OptionError(
                f"by={listing(self.names)} makes more than {MOST_SUBGROUPS:,} subgroups. Group a "
                "measurement into bands first, or give it values in at=."
            )

    def __add__(self, other: "SubgroupsSeen") -> "SubgroupsSeen":
        found = dict(self.found)
        for key, (labels, weight) in other.found.items():
            labels, before = found.get(key, (labels, 0.0))
            found[key] = labels, before + weight
        kinds = [mine + theirs for mine, theirs in zip(self.kinds, other.kinds, strict=True)]
        return SubgroupsSeen(self.names, found, kinds)

    def ordered(self, declared: Mapping[Hashable, Sequence[Hashable]]) -> "Subgroups":
        """Each column's labels come in their `declared` order, or else sorted; the missing last."""
        for name, kinds in zip(self.names, self.kinds, strict=True):
            kinds.check(name)
        keys, (labels, weights) = list(self.found), zip(*self.found.values(), strict=True)
        if empty := [one for one, weight in zip(labels, weights, strict=True) if not weight > 0]:
            shown = [one[0] if len(one) == 1 else one for one in empty]
            raise DataError(
                f"The subgroup {listing(shown)} of {listing(self.names)} is empty: all its rows "
                "have a weight of 0, or no trials. Remove them, or join it to another subgroup."
            )
        columns = zip(self.names, zip(*labels, strict=True), strict=True)
        ranks = [_ranks(column, declared.get(name, ())) for name, column in columns]
        order = np.lexsort(ranks[::-1])
        index = KeyIndex(np.array(keys, np.uint64)[order])
        return Subgroups(tuple(self.names), [labels[k] for k in order], index)


def _ranks(labels: Sequence[Hashable], declared: Sequence[Hashable]) -> list[int]:
    known = [*declared, *in_order(set(labels) - {None})]
    places = {text: k for k, text in enumerate(dict.fromkeys(map(label_text, known)))}
    return [len(places) if label is None else places[label_text(label)] for label in labels]


@dataclass(frozen=True)
class Subgroups:
    """Each subgroup's labels in the columns `names`. Without any, all rows are one subgroup."""

    names: tuple[Hashable, ...] = ()
    labels: Sequence[tuple[Hashable, ...]] = ((),)
    index: KeyIndex | None = None

    def __len__(self) -> int:
        return len(self.labels)

    def of_rows(self, frame: pd.DataFrame) -> Codes:
        """Each row's position among the subgroups."""
        if self.index is None:
            return Codes.one_group(len(frame))
        keys = _keys([GroupLabels.of(frame[name]) for name in self.names], len(frame))
        first, places = distinct_keys(keys)
        positions = self.index.positions(keys[first]).astype(np.int32)
        return Codes(positions.take(places), np.arange(len(self), dtype=np.uint64))
