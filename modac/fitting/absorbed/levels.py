"""Find the absorbed factors' levels, those with a finite effect, and a start for the effects."""

from dataclasses import dataclass, replace

import numpy as np

from modac.fitting.objective import Reduce
from modac.glm import Array, Loss, Partition, Rows, Totals
from modac.glm.absorbed import LevelIndex, has_all
from modac.glm.rows import in_runs
from modac.glm.sums import Several
from modac.numerics.codes import GroupTotals, KeyIndex
from modac.numerics.matrix import RowMatrix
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


def _by_key(loss: Loss, rows: Rows) -> list[Array]:
    """Sum w, w y and w times the offset for each factor's keys. Under a log link, the exposure."""
    weights = rows.weights
    if not loss.log_link:
        of_offset = weights * rows.offset
    elif rows.offset.any():
        of_offset = weights * np.exp(rows.offset.clip(-_LARGEST_OFFSET, _LARGEST_OFFSET))
    else:
        of_offset = weights
    values = weights, weights * rows.y, of_offset
    return [np.column_stack([one.sums(column) for column in values]) for one in rows.absorbed]


@dataclass(frozen=True)
class _TallyAll:
    """A task that gives those sums by key, the totals, and the weighted sums of the columns."""

    loss: Loss

    def __call__(self, partition: Partition) -> Several:
        return add_up(map(self._of_rows, in_runs(partition.blocks)))

    def _of_rows(self, rows: Rows) -> Several:
        keys = (factor.keys for factor in rows.absorbed)
        by_factor = Several(map(GroupTotals.of, keys, _by_key(self.loss, rows)))
        return Several([by_factor, Totals.of([rows], self.loss), rows.x.rmatvec(rows.weights)])


@dataclass(frozen=True)
class _TallyUsed:
    """A task that gives the sums by level, and the totals, of the rows whose levels are `used`."""

    loss: Loss
    index: LevelIndex
    used: Array

    def __call__(self, partition: Partition) -> Several:
        return add_up(map(self._of_rows, in_runs(partition.blocks)))

    def _of_rows(self, rows: Rows) -> Several:
        # The columns are not needed, and the keys become the levels' numbers.
        no_columns = RowMatrix.of(np.empty((len(rows), 0)))
        rows = replace(rows, x=no_columns, absorbed=tuple(self.index.placed(rows.absorbed)))
        if (is_used := has_all(rows.absorbed, self.used)) is not None:
            rows = rows.take(is_used)
        by_level = self.index.totals(rows.absorbed, _by_key(self.loss, rows))
        return Several([by_level, Totals.of([rows], self.loss)])


def find_levels(reduce: Reduce, loss: Loss, index: LevelIndex | None = None) -> Levels:
    """Tally the levels, and take out those whose effect is infinite.

    Their rows leave with them, which can leave another factor's level with a single outcome. So
    the tally is repeated until no further level goes. An `index` gives the levels' order.
    """
    by_factor, of_all, column_sums = reduce(_TallyAll(loss), "counting levels")
    index = index or LevelIndex(tuple(KeyIndex(totals.keys) for totals in by_factor))
    sums = np.zeros((len(index), 3))
    for totals, of_factor, span in zip(by_factor, index.of_factors, index.spans, strict=True):
        sums[span][of_factor.positions(totals.keys)] = totals.sums

    limits, of_used = np.zeros(len(index)), of_all
    while True:
        found = _limits(loss, weight=sums[:, 0], response=sums[:, 1])
        goes = (limits == 0) & (found != 0)
        if not goes.any():
            break
        limits[goes] = found[goes]
        by_level, of_used = reduce(_TallyUsed(loss, index, limits == 0), "counting levels")
        sums = by_level.sums
    start = _start(loss, index, limits == 0, *sums.T)
    return Levels(index, limits, start, column_sums / (of_all.weight or 1.0), of_all, of_used)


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
