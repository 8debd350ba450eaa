"""The default fit of much data, whose result is the pooled MLE.

That does not depend on the partitions. So no lasso is fitted, and the passes run over blocks of
rows as they lie.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.starts import quasi_newton
from modac.fitting.starts.subsample import DrawSubsample, fit_subsample, subsample_size
from modac.glm import Array, Loss, Partition, Rows, Totals, solve, sums
from modac.method.densities import CombinedDensity, PartitionInfo
from modac.method.steps import NextRound
from modac.sources.blocks.partition_table import PartitionTable

# Below this many cells of the design matrix, a lasso in each partition costs little enough.
LEAST_CELLS = 2**21
# A start has misled if the first step from it promises to remove this share of the deviance.
_MISLED = 0.1
# Quasi-Newton steps need a subsample with many rows for each column, and so many more in all.
_ROWS_PER_COLUMN = 20


@dataclass(frozen=True)
class CountRows:
    loss: Loss

    def __call__(self, partition: Partition) -> Totals:
        return Totals.of(partition.blocks, self.loss)


class PooledFit(FitProblem):
    @classmethod
    def of(cls, problem: FitProblem, always: bool = False) -> "PooledFit | None":
        """None if the partitions matter, or for a small table in memory, unless `always`."""
        if not (problem.wants_only_the_mle and problem.source.repeatable):
            return None
        if isinstance(problem, cls):
            return problem
        held = problem.source.in_memory
        if held and np.prod(held.rows.x.shape) < LEAST_CELLS and not always:
            return None
        return cls(**{field.name: getattr(problem, field.name) for field in fields(FitProblem)})

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        total = self.reduce_rows(task, title)
        if isinstance(total, CombinedDensity):
            return replace(total, infos=self._infos, densities=None)
        return total

    @cached_property
    def _table(self) -> PartitionTable:
        return self.source.partition_table(self.execution)

    @cached_property
    def _infos(self) -> tuple[PartitionInfo, ...]:
        return self._table.infos(self.spec.loss)

    @cached_property
    def _subsample(self) -> Rows | None:
        """None where it is forbidden, or where the steps that it would save cost little."""
        n, p, source = int(self._table.sizes.sum()), len(self.spec.columns), self.source
        if self.spec.loss.quadratic or (source.has_cheap_passes and n * p < LEAST_CELLS):
            return None
        allowed = n if source.in_memory else self.sample_rows
        if not (size := subsample_size(n, p, allowed, source.has_cheap_passes)):
            return None
        rows = Rows.stack(self.reduce_rows(DrawSubsample(size, n), "sampling"))
        return rows if rows.weights.any() else None

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        """The subsample's estimate, and a factor of the covariance that all rows would give it."""
        rows = self._subsample
        assert rows is not None
        with np.errstate(all="ignore"):
            point, factor = fit_subsample(rows, self.spec.loss, self.spec.constant_coef)
        return point, factor * np.sqrt(rows.weights.sum() / self._table.weight.sum())

    def _expand(self, point: Array, title: str = "information") -> CombinedDensity:
        rows, spec = self._subsample, self.spec
        center = None if rows is None else sums.column_means(rows, spec.constant_coef)
        return self.reduce(NextRound(spec.partition_model, point, center), title)

    def null_round(self) -> CombinedDensity:
        """A first round at the null model."""
        loss, table = self.spec.loss, self._table
        if loss.quadratic:  # any point near the data will do, so this one needs no pass
            weight, response, offset = (
                s.sum() for s in (table.weight, table.response, table.offset)
            )
            totals = Totals(weight=weight, response=response, offset=offset)
        else:
            totals = self.reduce_rows(CountRows(loss), "counting")
        return self._expand(self.spec.null_model(totals), "round 1")

    def subsample_round(self) -> CombinedDensity | None:
        """A first round at the subsample's estimate. None without one, or if it has misled."""
        if self._subsample is None:
            return None
        found = self._expand(self._start[0], "round 1")
        quadratic = found.quadratic
        if not (np.isfinite(quadratic.gram).all() and np.isfinite(quadratic.score).all()):
            return None
        return found if solve(quadratic).decrement < _MISLED * quadratic.deviance else None

    def quasi_newton(self) -> Fit | None:
        """The fit by `modac.fitting.starts.quasi_newton`, where that applies and succeeds."""
        loss, options = self.spec.loss, self.options
        # Its proof is for these two losses, and of 0.001 standard errors at a known dispersion.
        has_proof = loss.kind is not None and not loss.quadratic
        if not has_proof or options.method == "mle" or options.scale is not None:
            return None
        rows, is_long = (
            self._subsample,
            self._table.sizes.sum() >= _ROWS_PER_COLUMN * len(self.spec.columns),
        )
        # It takes more passes than Newton's method, each of them much cheaper.
        if rows is None or rows.x.has_cheap_gram or not (is_long and self.source.has_cheap_passes):
            return None

        def probe(point: Array, step: Array) -> quasi_newton.Probed:
            return self.reduce(quasi_newton.Probe(loss, point, step), "approaching")

        with np.errstate(all="ignore"):
            return quasi_newton.reach(probe, self._expand, *self._start)
