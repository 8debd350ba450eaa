"""Find the absorbed factors' levels, those with a finite effect, and a start for the effects."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modac.fitting.objective import Reduce
from modac.glm import Array, Loss, Partition, Rows, Totals
from modac.glm.absorbed import LevelIndex, has_all
from modac.glm.rows import in_runs
from modac.glm.sums import Several
from modac.numerics.codes import GroupTotals, KeyIndex
from modac.sources.execution import add_up

# exp of an offset is bounded, so that its sum over rows cannot overflow.
_LARGEST_OFFSET = 300


@dataclass(frozen=True)
class Levels:
    """What is known of the levels before any fit.

    Attributes
    ----------
    limits
        0 for a level with a finite effect. It is -inf or inf where all the level's rows have the
        outcome at that end of the range, and NaN where no row is left to tell.
    start
        Effects that fit about as well as they can without any covariate.
    center
        The columns' means.
    of_all, of_used
        The totals of all rows, and of those whose levels all have a finite effect.
    """

    index: LevelIndex
    limits: Array
    start: Array
    center: Array
    of_all: Totals
    of_used: Totals

    @property
    def is_finite(self) -> Array:
        return self.limits == 0


@dataclass(frozen=True)
class _Tally:
    """A task that sums w, w y and w times the offset by level. Under a log link, the exposure.

    Once there is an `index`, only the rows whose levels are all `used` count.
    """

    loss: Loss
    index: LevelIndex | None = None
    used: Array | None = None

    def __call__(self, partition: Partition) -> Several:
        return add_up(map(self._of_rows, in_runs(partition.blocks)))

    def _of_rows(self, rows: Rows) -> Several:
        if self.index is not None and self.used is not None:
            is_used = has_all(self.index.placed(rows.absorbed), self.used)
            rows = rows if is_used is None else rows.take(is_used)
        weights = rows.weights
        if not self.loss.log_link:
            of_offset = weights * rows.offset
        elif rows.offset.any():
            of_offset = weights * np.exp(rows.offset.clip(-_LARGEST_OFFSET, _LARGEST_OFFSET))
        else:
            of_offset = weights
        values = weights, weights * rows.y, of_offset
        by_factor = Several(
            GroupTotals.of(one.keys, np.column_stack([one.sums(column) for column in values]))
            for one in rows.absorbed
        )
        return Several([by_factor, Totals.of([rows], self.loss), rows.x.rmatvec(weights)])


def find_levels(reduce: Reduce, loss: Loss, index: LevelIndex | None = None) -> Levels:
    """Tally the levels, and take out those whose effect is infinite.

    Their rows leave with them, which can leave another factor's level with a single outcome. So
    the tally is repeated until no further level goes. An `index` gives the levels' order.
    """
    by_factor, of_all, column_sums = reduce(_Tally(loss), "counting levels")
    index = index or LevelIndex(tuple(KeyIndex.of(totals.keys) for totals in by_factor))
    limits, of_used = np.zeros(len(index)), of_all
    while True:
        weight, response, of_offset = _by_level(index, by_factor).T
        found = _limits(loss, weight, response)
        goes = (limits == 0) & (found != 0)
        if not goes.any():
            break
        limits[goes] = found[goes]
        by_factor, of_used, _ = reduce(_Tally(loss, index, limits == 0), "counting levels")
    start = _start(loss, index, limits == 0, weight, response, of_offset)
    return Levels(index, limits, start, column_sums / (of_all.weight or 1.0), of_all, of_used)


def _by_level(index: LevelIndex, by_factor: Sequence[GroupTotals]) -> Array:
    sums = np.zeros((len(index), 3))
    for totals, of_factor, span in zip(by_factor, index.of_factors, index.spans, strict=True):
        sums[span][of_factor.positions(totals.keys)] = totals.sums
    return sums


def _limits(loss: Loss, weight: Array, response: Array) -> Array:
    means = response / np.where(weight > 0, weight, 1.0)
    # Under a falling link, such as the log of 1 - mu, the mean rises as the effect falls.
    towards_one = np.inf * np.sign(np.diff(loss.link(np.array([0.25, 0.75])))[0])
    limits = np.where(means > 0, towards_one, -towards_one)
    return np.where(weight > 0, np.where(loss.on_boundary(means), limits, 0.0), np.nan)


def _start(
    loss: Loss, index: LevelIndex, used: Array, weight: Array, response: Array, of_offset: Array
) -> Array:
    """Give each level the link of its mean response, less its mean offset.

    A later factor gets only its difference from the overall value. Where the sum of those could
    leave the link's range, it gets 0.
    """

    def intercepts(weight: Array, response: Array, of_offset: Array) -> Array:
        shift = np.log(of_offset / weight) if loss.log_link else of_offset / weight
        return loss.link(response / weight) - shift

    first = index.spans[0]
    with np.errstate(all="ignore"):
        effects = intercepts(weight, response, of_offset)
        overall = intercepts(
            *(one[first].sum(keepdims=True) for one in (weight, response, of_offset))
        )
        effects[first.stop :] = 0.0 if loss.bounded else effects[first.stop :] - overall
    return np.where(used & np.isfinite(effects), effects, 0.0)
