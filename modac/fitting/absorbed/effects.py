"""The estimated fixed effects, as results keep them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.glm import Array
from modac.glm.absorbed import LevelEffects, LevelIndex, by_row
from modac.numerics.codes import Codes, KeyIndex
from modac.numerics.matrix import RowMatrix

# A prediction is not determined if a null vector changes it by more than this share of its parts.
_DETERMINED = 1e-5
# At so large a predictor every link without edges has reached the end of its range.
_FAR = 700.0


@dataclass(frozen=True)
class FixedEffects:
    """The effects of the levels in `index`, and what the fit has learned of them.

    Attributes
    ----------
    values
        Infinite for a level whose rows all have one outcome, and NaN for one with no row left.
    null_of_levels, null_of_coef
        In each column, a change of the effects and of the coefficients that leaves the fit as it
        is. A prediction is determined only if none of these changes it.
    rows_left_out
        The number of rows in the levels that have no finite effect.
    nested
        How many of the effects' degrees of freedom belong to factors that lie within clusters.
    is_separated
        Whether some combination of several factors' effects is infinite.
    labels
        The levels' labels. They take a pass of their own, which is made only when they are needed.
    sets
        Until then, for each factor after the first: the connected set of each level of the first
        factor, and of each of its own.
    """

    index: LevelIndex
    values: Array
    null_of_levels: Array
    null_of_coef: Array
    rows_left_out: int
    nested: int = 0
    is_separated: bool = False
    labels: Array | None = None
    sets: tuple[tuple[Array, Array], ...] = ()

    @property
    def for_passes(self) -> LevelEffects:
        used = np.isfinite(self.values)
        base = np.where(used, self.values, 0.0)
        return LevelEffects(self.index, used, base, np.zeros((len(used), 0)))

    def with_labels(self, keys: Sequence[Array], labels: Sequence[Array]) -> "FixedEffects":
        """List each factor's levels in this order, and make the first of a later factor's 0.

        The first factor then carries the constant, as in a model with dummies and no intercept.
        Where shared rows do not connect all levels, each connected set has such a first level.
        """
        spans, values = self.index.spans, self.values.copy()
        orders = [
            index.positions(own) for index, own in zip(self.index.of_factors, keys, strict=True)
        ]
        for span, order, (of_first, own) in zip(spans[1:], orders[1:], self.sets, strict=True):
            finite = order[np.isfinite(values[span][order])]
            sets, first = np.unique(own[finite], return_index=True)
            baselines = np.zeros(len(of_first) + len(own))
            baselines[sets] = values[span][finite[first]]
            values[span] -= baselines[own]
            values[spans[0]] += baselines[of_first]
        order = np.concatenate([span.start + one for span, one in zip(spans, orders, strict=True)])
        return replace(
            self,
            index=LevelIndex(tuple(map(KeyIndex, keys))),
            values=values[order],
            null_of_levels=self.null_of_levels[order],
            labels=np.concatenate(labels),
            sets=(),
        )

    def of_rows(self, x: RowMatrix, factors: Sequence[Codes], fitted: bool) -> Array:
        """Give what the effects add to each row's predictor; infinity where they leave it open.

        That is so where a row's effects are infinite in both directions; and, unless it is one of
        the `fitted` rows, where it joins levels that no chain of those connects.
        """
        placed = self.index.placed(factors)
        total = by_row(placed, np.where(np.isinf(self.values), 0.0, self.values))
        is_high, is_low = (by_row(placed, self.values == end) for end in (np.inf, -np.inf))
        is_open = np.isnan(total)
        if self.null_of_levels.size and not fitted:
            leaks = x @ self.null_of_coef + by_row(placed, self.null_of_levels)
            sizes = np.abs(self.null_of_levels).max(axis=0) + np.zeros_like(leaks)
            for span, slab in x.dense_slabs() if self.null_of_coef.any() else ():
                sizes[span] += np.abs(slab) @ np.abs(self.null_of_coef)
            is_open |= (np.abs(leaks) > _DETERMINED * sizes).any(axis=1)
        total = np.where(is_open, np.inf, total)
        return np.select([is_high & is_low, is_high, is_low], [np.inf, _FAR, -_FAR], total)
