"""The default fit with ``varying="Intercept"``, for many partitions in memory.

All the intercepts are found at once, by sums over the rows of each partition. Taking each
partition's weighted means from its rows then integrates them out, as in the within estimator.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.measures import FitMeasures, Measure
from modac.fitting.problem import FitProblem
from modac.glm import Array, Partition, Rows, Totals
from modac.glm.nuisance import VaryingFit
from modac.glm.quadratic import RESOLUTION
from modac.glm.sparse import SparseRows
from modac.method.densities import CombinedDensity
from modac.method.partition_model import PartitionModel
from modac.method.steps import Deviances, NextRound
from modac.sources.memory.source import MemorySource

LEAST_PARTITIONS = 32


@dataclass(frozen=True)
class OwnInterceptsFit(FitProblem):
    source: MemorySource

    @classmethod
    def of(cls, problem: FitProblem) -> "OwnInterceptsFit | None":
        spec, options, source = problem.spec, problem.options, problem.source
        if not isinstance(source, MemorySource) or isinstance(source.rows.x, SparseRows):
            return None
        only = len(spec.varying) == 1 and np.array_equal(spec.constant_coef, ~spec.shared)
        plain = not (options.has_own_pilots or spec.loss.bounded or spec.loss.may_crawl)
        if not (only and plain and options.rounds is None and spec.shared.any()):
            return None
        many = len(source.dealt(problem.execution.seed).labels) >= LEAST_PARTITIONS
        return cls(**vars(problem)) if many else None

    @cached_property
    def _infos(self) -> tuple[Any, ...]:
        return self.source.infos(self.spec.loss, self.execution.seed)

    @cached_property
    def _places(self) -> Array:
        return self.source.dealt(self.execution.seed).codes.astype(np.intp)

    def _sums(self, values: Array) -> Array:
        return np.bincount(self._places, values, len(self._infos))

    @cached_property
    def _finite(self) -> Array:
        """A partition with a single outcome fits it perfectly, by an infinite intercept."""
        return np.array([info.status == "ok" for info in self._infos])

    @cached_property
    def _rows(self) -> Rows:
        """The shared columns, in Fortran's order. Only partitions with a finite intercept weigh."""
        rows = self.source.rows
        x = np.ascontiguousarray(rows.x.T[self.spec.shared]).T
        return replace(rows, x=x, weights=rows.weights * self._finite[self._places])

    @cached_property
    def _totals(self) -> Totals:
        return Totals.of([self.source.rows], self.spec.loss)

    @cached_property
    def _levels(self) -> Array:
        """Each partition's mean predictor, as the last search left it."""
        rows, loss = self._rows, self.spec.loss
        sums = zip(self._sums(rows.weights), self._sums(rows.weights * rows.y), strict=True)
        return np.array([loss.intercept(w, r, w * loss.log_link) for w, r in sums])

    def _intercepts(self, point: Array) -> tuple[Array, Array]:
        """The best ones at the shared `point`, and the rows' working weights there."""
        rows, loss, places = self._rows, self.spec.loss, self._places
        rest, saturated = rows.x @ point + rows.offset, loss.saturated(rows.y)
        middle = self._sums(rows.weights * rest) / np.maximum(self._sums(rows.weights), 1e-300)
        found = self._levels - middle
        low, high, reach = np.full_like(found, -np.inf), np.full_like(found, np.inf), 2.0
        for _ in range(200):
            terms = loss.terms(rest + found[places], rows.y, saturated)
            weights = rows.weights * terms.curvature
            step = self._sums(rows.weights * terms.score) / np.maximum(self._sums(weights), 1e-300)
            if loss.quadratic or np.abs(step).max() < 1e-7:
                found = found + step
                break
            # Newton's step, within the bracket that the scores' signs have set so far.
            low, high = np.where(step > 0, found, low), np.where(step < 0, found, high)
            found, reach = found + step.clip(-reach, reach), 1.5 * reach
            outside = ((found <= low) | (found >= high)) & (np.abs(step) > 1e-9)
            found[outside] = (low[outside] + high[outside]) / 2
        if np.abs(rest).max(initial=0.0) < 100 or loss.quadratic:
            self._levels[:] = found + middle
        return found, weights

    def _run(self, task: Callable[[Partition], Any], rows: Rows, title: str) -> Any:
        source = replace(self.source, rows=rows)
        return source.reduce_runs(task, replace(self.execution, title=title))

    @cached_property
    def _model(self) -> PartitionModel:
        return PartitionModel(self.spec.loss, np.zeros(len(self.spec.names)))

    def _at(self, point: Array) -> Rows:
        return replace(
            self._rows, offset=self._rows.offset + self._intercepts(point)[0][self._places]
        )

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        if isinstance(task, NextRound) and task.basis is None:
            return self._expand(task.point, title)
        if isinstance(task, Deviances):
            steps = (
                (Deviances(self._model, point[None]), self._at(point)) for point in task.points
            )
            return np.concatenate([self._run(step, rows, title) for step, rows in steps])
        return super().reduce(task, title)

    def _expand(self, point: Array, title: str) -> CombinedDensity:
        rows, places, (intercepts, weights) = self._rows, self._places, self._intercepts(point)
        totals = self._sums(weights)
        means = np.array([self._sums(weights * x) for x in rows.x.T]) / np.maximum(totals, 1e-300)
        bases = intercepts + point @ means
        within = replace(
            rows, x=(rows.x.T - means.take(places, axis=1)).T, offset=rows.offset + bases[places]
        )
        found = self._run(NextRound(self._model, point), within, title)
        floor = found.quadratic.floor + RESOLUTION * means**2 @ totals
        own = zip(self._infos, bases[:, None], means.T[:, None], self._finite[:, None], strict=True)
        infos = tuple(
            replace(info, nuisance=rank, varying=VaryingFit(base, slope, finite, rank))
            for info, base, slope, finite in own
            for rank in [int(info.status != "empty")]
        )
        quadratic = replace(found.quadratic, floor=floor)
        return replace(found, quadratic=quadratic, totals=self._totals, infos=infos, densities=None)

    def null_round(self) -> CombinedDensity:
        """A first round at the intercepts alone."""
        return self._expand(np.zeros(len(self.spec.names)), "round 1")

    def measured(self, found: Fit) -> Fit:
        """The fit, with a quick way to its measures."""

        def measures(_: Any, solution: Any, scale: float) -> dict[str, FitMeasures]:
            if self.spec.loss.quadratic:  # whose sums have them already
                return {}
            step = Measure(self._model, solution.coef, scale)
            return {"fitted": self._run(step, self._at(solution.coef), "measuring")}

        return replace(found, measure=measures)
