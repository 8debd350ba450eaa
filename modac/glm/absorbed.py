"""Fixed effects without coefficients: a number for each level of the rows' `absorbed` factors."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modac.glm.rows import Rows
from modac.numerics.arrays import Array
from modac.numerics.codes import Codes, KeyIndex, NumberedTotals
from modac.numerics.matrix import RowMatrix


@dataclass(frozen=True)
class LevelIndex:
    """Numbers the levels of all factors in turn, so that one array can hold a value for each."""

    of_factors: tuple[KeyIndex, ...]

    @cached_property
    def spans(self) -> list[slice]:
        """Where each factor's levels lie."""
        ends = np.cumsum([0, *(len(index) for index in self.of_factors)]).tolist()
        return list(itertools.starmap(slice, itertools.pairwise(ends)))

    def __len__(self) -> int:
        return self.spans[-1].stop

    def placed(self, factors: Sequence[Codes]) -> list[Codes]:
        """Give a block's factors with the levels' numbers in place of their keys."""
        return [
            Codes(factor.codes, index.positions(factor.keys) + span.start)
            for factor, index, span in zip(factors, self.of_factors, self.spans, strict=True)
        ]

    def totals(self, placed: Sequence[Codes], sums: Sequence[Array]) -> NumberedTotals:
        """Give a block's sums, by the keys of each of its factors, so that they add up by level."""
        parts = zip((factor.keys for factor in placed), sums, strict=True)
        return NumberedTotals(len(self), tuple(parts))


def by_row(placed: Sequence[Codes], values: Array) -> Array:
    """``D @ values``: for each row, the sum of its levels' values, or rows of values."""
    first, *others = (values[one.keys].take(one.codes, axis=0) for one in placed)
    for other in others:
        first += other
    return first


def has_all(placed: Sequence[Codes], is_marked: Array) -> Array | None:
    """Mark the rows whose levels are all marked. None stands for all rows."""
    if all(is_marked[one.keys].all() for one in placed):
        return None
    return np.logical_and.reduce([is_marked[one.keys].take(one.codes) for one in placed])


@dataclass(frozen=True)
class LevelEffects:
    """Each level's effect as a function of the coefficients b: ``base - means @ b``.

    ``D @ means`` is the weighted regression of X on the dummies D. With one factor, these are the
    levels' means. Only the rows whose levels are all `used` belong to the fit.
    """

    index: LevelIndex
    used: Array
    base: Array
    means: Array

    def at(self, coef: Array) -> Array:
        return self.base - self.means @ coef

    def fixed_at(self, coef: Array) -> "LevelEffects":
        """Give the effects at these coefficients, which then no longer follow them."""
        return replace(self, base=self.at(coef), means=self.means[:, :0])

    def used_rows(self, rows: Rows) -> Rows:
        """Give the rows of the fit, with their levels' numbers in place of their keys."""
        rows = replace(rows, absorbed=tuple(self.index.placed(rows.absorbed)))
        is_used = has_all(rows.absorbed, self.used)
        return rows if is_used is None else rows.take(is_used)

    def within(self, rows: Rows) -> Rows:
        """Give rows without the effects: ``X - D means``, and ``D base`` in the offset."""
        rows = self.used_rows(rows)
        placed, x = rows.absorbed, rows.x
        if self.means.size and len(placed) == 1:
            x = x.minus(placed[0], self.means[placed[0].keys])
        elif self.means.size:
            x = RowMatrix.of(x.dense() - by_row(placed, self.means))
        return replace(rows, x=x, offset=rows.offset + by_row(placed, self.base))
