"""Cross-products about each group's own means, as in the within estimator of panel data."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from modac.numerics.arrays import Array
from modac.numerics.codes import Codes, is_time_to_merge
from modac.numerics.matrix import RowMatrix


class GroupMeans(NamedTuple):
    """For each key: the sums of its rows' weights and residuals, and its weighted column means."""

    keys: Array
    weight: Array
    residual: Array
    means: Array


@dataclass(frozen=True)
class WithinSums:
    """``sum w (x - m)(x - m)'`` and ``sum r (x - m)``, where m are the means of the row's group.

    Until they are `merged`, a group that spans blocks has one m in each of the `parts`.
    `subtracted` is the part of the diagonal that was lost to a subtraction, and so tells its
    rounding error.
    """

    gram: Array
    score: Array
    subtracted: Array
    parts: tuple[GroupMeans, ...]

    @classmethod
    def of(cls, x: RowMatrix, groups: Codes, weights: Array, residuals: Array) -> "WithinSums":
        weight, residual = groups.sums(weights), groups.sums(residuals)
        means = _per_weight(x.sums_by(groups, weights), weight)
        # The numbers lose their groups' means row by row. That would fill the lookups' tables, so
        # those are multiplied about one common centre, and the groups' part is taken off after.
        of_numbers = np.zeros_like(means)
        of_numbers[:, x.columns] = means[:, x.columns]
        x, rest = x.minus(groups, of_numbers), means - of_numbers
        center = x.usable_center(weight @ rest / (weight.sum() or 1.0))
        of_groups = RowMatrix.of(rest)
        between = of_groups.gram(weight, center)
        gram = x.gram(weights, center) - between
        score = x.rmatvec(residuals, center) - of_groups.rmatvec(residual, center)
        part = GroupMeans(groups.keys, weight, residual, means)
        return cls(gram, score, np.diag(between), (part,))

    def __add__(self, other: "WithinSums") -> "WithinSums":
        total = WithinSums(
            self.gram + other.gram,
            self.score + other.score,
            self.subtracted + other.subtracted,
            self.parts + other.parts,
        )
        is_due = is_time_to_merge([len(part.keys) for part in total.parts])
        return total.merged() if is_due else total

    def merged(self) -> "WithinSums":
        """With one mean for each group, by the update of Chan, Golub and LeVeque (1983).

        The sums gain the scatter of the parts' means about their group's.
        """
        if len(self.parts) == 1:
            return self
        keys, weight, residual, means = map(np.concatenate, zip(*self.parts, strict=True))
        groups, of_parts = Codes.of_keys(keys), RowMatrix.of(means)
        total = groups.sums(weight)
        common = _per_weight(of_parts.sums_by(groups, weight), total)
        gaps = of_parts.minus(groups, common)
        return replace(
            self,
            gram=self.gram + gaps.gram(weight),
            score=self.score + gaps.rmatvec(residual),
            parts=(GroupMeans(groups.keys, total, groups.sums(residual), common),),
        )


def _per_weight(sums: Array, weight: Array) -> Array:
    return sums / np.where(weight > 0, weight, 1.0)[:, None]
