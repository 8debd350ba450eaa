"""Where the default fit of much data begins: at a subsample's estimate, or at the null model.

Its result is the pooled MLE, which does not depend on the partitions. So no lasso is fitted.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.starts import quasi_newton
from modac.fitting.starts.approach import approach
from modac.fitting.starts.subsample import DrawSubsample, fit_subsample, subsample_size
from modac.glm import Array, Loss, Partition, Rows, Totals, solve, sums
from modac.method.densities import CombinedDensity
from modac.method.steps import NextRound

# Below this many cells of the design matrix, a lasso in each partition costs little enough.
LEAST_CELLS = 2**21
# With fewer rows than this for each column, a subsample is too poor for quasi-Newton steps.
# They then begin at the null model, with the information of all rows.
_ROWS_PER_COLUMN = 20


@dataclass(frozen=True)
class CountRows:
    loss: Loss

    def __call__(self, partition: Partition) -> Totals:
        return Totals.of(partition.blocks, self.loss)


def is_small_table(problem: FitProblem) -> bool:
    """Whether the rows are in memory, and so few that no shortcut is worth its while."""
    held = problem.source.in_memory
    return held is not None and len(held.rows) * held.rows.x.width < LEAST_CELLS


def quickest(problem: FitProblem) -> FitProblem:
    """The same problem, whose plain rounds take the quickest passes that its data allow."""
    may_ignore_partitions = problem.wants_only_the_mle and problem.source.repeatable
    return (
        problem.over_blocks() if may_ignore_partitions and not is_small_table(problem) else problem
    )


class PooledStart:
    """The first steps of a problem that runs `over_blocks`."""

    def __init__(self, problem: FitProblem) -> None:
        assert problem.table is not None
        self._problem, self._spec, self._table = problem, problem.spec, problem.table
        self._n, self._p = int(problem.table.sizes.sum()), len(problem.spec.columns)

    @cached_property
    def _subsample(self) -> Rows | None:
        """None where it is forbidden, or where the steps that it would save cost little."""
        n, p, source = self._n, self._p, self._problem.source
        if self._spec.loss.quadratic or (source.has_cheap_passes and n * p < LEAST_CELLS):
            return None
        allowed = n if source.in_memory else self._problem.sample_rows
        if not (size := subsample_size(n, p, allowed, source.has_cheap_passes)):
            return None
        rows = Rows.stack(self._problem.reduce_rows(DrawSubsample(size, n), "sampling"))
        return rows if rows.weights.any() else None

    @cached_property
    def _estimate(self) -> tuple[Array, Array]:
        """The subsample's estimate, and a factor of the covariance that all rows would give it."""
        rows = self._subsample
        assert rows is not None
        with np.errstate(all="ignore"):
            point, factor = fit_subsample(rows, self._spec.loss, self._spec.constant_coef)
        return point, factor * np.sqrt(rows.weights.sum() / self._table.weight.sum())

    def _expand(self, point: Array, title: str = "information") -> CombinedDensity:
        rows, spec = self._subsample, self._spec
        center = None if rows is None else sums.column_means(rows, spec.constant_coef)
        return self._problem.take_round(NextRound(spec.partition_model, point, center), title)

    def round_at_null_model(self) -> CombinedDensity:
        """The start that suits hard data too."""
        loss, table = self._spec.loss, self._table
        if loss.quadratic:  # any point near the data will do, so this one needs no pass
            totals = table.totals
        else:
            totals = self._problem.reduce_rows(CountRows(loss), "counting")
        return self._expand(self._spec.null_model(totals), "round 1")

    def rounds_from_subsample(self) -> Fit | None:
        """The `approach` to the MLE; None without a subsample, or if its estimate has misled."""
        if (rows := self._subsample) is None:
            return None
        for_all = rows.weights * (self._table.weight.sum() / rows.weights.sum())
        return approach(self._problem, replace(rows, weights=for_all), self._estimate[0])

    def by_quasi_newton(self) -> Fit | None:
        """The whole fit by `quasi_newton`, where that applies and succeeds."""
        loss, options, source = self._spec.loss, self._problem.options, self._problem.source
        # Its proof is for these two losses, and of 0.001 standard errors at a known dispersion.
        has_proof = loss.kind is not None and not loss.quadratic
        if not has_proof or options.method == "mle" or options.scale is not None:
            return None
        # It takes more passes than Newton's method, each of them much cheaper.
        if not source.has_cheap_passes:
            return None
        if self._subsample is None or self._subsample.x.has_cheap_gram:
            return None

        def score_at(point: Array, step: Array) -> quasi_newton.ScoreSums:
            return self._problem.reduce_rows(
                quasi_newton.SumScore(loss, point, step), "approaching"
            )

        if self._n < _ROWS_PER_COLUMN * self._p:
            at_null = self.round_at_null_model().quadratic
            point, factor = at_null.point, solve(at_null).factor
        else:
            point, factor = self._estimate
        with np.errstate(all="ignore"):
            return quasi_newton.find_mle(score_at, self._expand, point, factor)
