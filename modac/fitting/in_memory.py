"""The default fit of much data in memory.

Its result is the pooled MLE, which does not depend on the partitions. So no lasso is fitted, and
the passes run over consecutive rows, which need no copy.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.fitting import quasi_newton
from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.rough import rough_fit
from modac.glm import Array, Partition, Rows, Totals, sums
from modac.glm.rows import spread_places
from modac.glm.sparse import SparseRows
from modac.method.densities import CombinedDensity, PartitionInfo
from modac.method.steps import NextRound
from modac.sources.base import in_threads
from modac.sources.memory.source import MemorySource

# Below this many cells of the design matrix, a lasso in each partition costs little enough.
LEAST_CELLS = 2**21


class InMemoryFit(FitProblem):
    source: MemorySource

    @classmethod
    def of(cls, problem: FitProblem, always: bool = False) -> "InMemoryFit | None":
        source = problem.source
        if not (isinstance(source, MemorySource) and problem.wants_only_the_mle):
            return None
        if isinstance(problem, cls):
            return problem
        is_worth = always or np.prod(source.rows.x.shape) >= LEAST_CELLS
        return cls(**vars(problem)) if is_worth else None

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        total = self.reduce_rows(task, title)
        if isinstance(total, CombinedDensity):
            return replace(total, infos=self._infos, densities=None)
        return total

    @cached_property
    def _infos(self) -> tuple[PartitionInfo, ...]:
        return self.source.infos(self.spec.loss, self.execution.seed)

    @cached_property
    def _sample(self) -> Rows:
        n, p = self.source.rows.x.shape
        return self.source.rows.take(spread_places(n, max(quasi_newton.sample_size(n, p), 1)))

    def _expand(self, point: Array, title: str = "information") -> CombinedDensity:
        center = sums.column_means(self._sample, self.spec.constant_coef)
        return self.reduce(NextRound(self.spec.partition_model, point, center), title)

    def null_round(self) -> CombinedDensity:
        """A first round at the null model."""
        rows = self._sample if self.spec.loss.quadratic else self.source.rows
        return self._expand(self.spec.null_model(Totals.of([rows], self.spec.loss)), "round 1")

    def quasi_newton(self) -> Fit | None:
        """The fit by `modac.fitting.quasi_newton`, where that applies and succeeds."""
        loss, options, rows = self.spec.loss, self.options, self.source.rows
        # A sparse matrix's information costs little more than its score.
        suits = loss.kind is not None and not loss.quadratic and not isinstance(rows.x, SparseRows)
        # Its proof is of 0.001 standard errors at a dispersion that is known.
        proves = options.method != "mle" and options.scale is None
        long = len(rows) >= 20 * rows.x.shape[1]
        if not (suits and proves and long and self._sample.weights.any()):
            return None

        def probe(point: Array, step: Array) -> quasi_newton.Probed:
            return self.reduce(quasi_newton.Probe(loss, point, step), "approaching")

        def begin() -> tuple[Array, Array]:
            constant_coef, weight = self.spec.constant_coef, rows.weights.sum()
            with np.errstate(all="ignore"):
                point, factor = rough_fit([self._sample], loss, constant_coef)
            return point, factor * np.sqrt(self._sample.weights.sum() / weight)

        # Neither of these two can use a second thread, so they run side by side.
        tasks: list[Callable[[], Any]] = [begin, lambda: self._infos]
        with np.errstate(all="ignore"):
            start, _ = in_threads(
                lambda task: task(), tasks, replace(self.execution, progress=False)
            )
            return quasi_newton.reach(probe, self._expand, *start)
