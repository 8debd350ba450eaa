"""The default fit of much data in memory.

Its result is the pooled MLE, which does not depend on the partitions. So no lasso is fitted, and
the passes run over consecutive rows, which need no copy.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from modac.core import shortcut, sums
from modac.core.rows import Array, Partition
from modac.core.scattered import Scattered
from modac.core.shares import Pool, Report
from modac.core.solution import Solution
from modac.core.steps import NextRound, outcome_status
from modac.estimate import Progress
from modac.options import Options
from modac.sources.base import Run, in_threads
from modac.sources.memory import MemorySource
from modac.spec import Spec

# Below this many cells of the design matrix, a lasso in each partition costs little enough.
LEAST_CELLS = 2**21


def applies(spec: Spec, options: Options, source: Any) -> bool:
    """Whether the user has asked for nothing that depends on the partitions or on their pilots."""
    if not isinstance(source, MemorySource) or spec.local or spec.loss.bounded:
        return False
    tuned = options.tunes_lasso or options.ridge or options.curvature or options.own_scale
    return options.rounds is None and not tuned and np.prod(source.rows.x.shape) >= LEAST_CELLS


@dataclass(frozen=True)
class Bulk:
    spec: Spec
    source: Any
    run: Run

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        total = self.source.reduce_runs(task, replace(self.run, title=title))
        return (
            replace(total, reports=self._reports, shares=None) if isinstance(total, Pool) else total
        )

    @cached_property
    def _reports(self) -> tuple[Report, ...]:
        rows, loss, dealt = self.source.rows, self.spec.loss, self.source.dealt(self.run.seed)
        counts = dealt.totals()
        weights = counts if (rows.weights == 1).all() else dealt.totals(rows.weights)
        responses = dealt.totals(rows.weights * rows.y) if loss.zero_is_boundary else weights
        columns = dealt.labels, counts, dealt.dropped, weights, responses
        return tuple(
            Report(label, n, lost, outcome_status(loss, w, r))
            for label, n, lost, w, r in zip(*columns, strict=True)
        )

    @cached_property
    def _sample(self) -> Any:
        n, p = self.source.rows.x.shape
        # Evenly spread, with a jitter so that no period of the rows is picked out.
        size = max(shortcut.sample_size(n, p), 1)
        return self.source.rows.take(
            ((np.arange(size) + np.random.default_rng(0).random(size)) * (n / size))
            .astype(int)
            .clip(max=n - 1)
        )

    def _expand(self, point: Array, title: str) -> Pool:
        center = sums.column_means(self._sample, self.spec.unit)
        return self.reduce(NextRound(self.spec.setting, point, center), title)

    def null_round(self) -> Pool:
        """A first round at the null model."""
        loss = self.spec.loss
        rows = self._sample if loss.quadratic else self.source.rows
        return self._expand(self.spec.unit * sums.tally([rows], loss).intercept(loss), "round 1")

    def shortcut(self, options: Options) -> tuple[Pool, Solution, Progress] | None:
        """The fit by `modac.core.shortcut`, where that applies and succeeds."""
        spec, rows = self.spec, self.source.rows
        # A scattered matrix's information costs little more than its score.
        suits = (
            spec.loss.kind is not None
            and not spec.loss.quadratic
            and not isinstance(rows.x, Scattered)
        )
        # Its proof is of 0.001 standard errors at a dispersion that is known.
        if (
            not suits
            or options.method == "mle"
            or options.scale is not None
            or len(rows) < 20 * rows.x.shape[1]
        ):
            return None
        if not self._sample.weights.any():
            return None

        def probe(point: Array, step: Array) -> shortcut.Reading:
            return self.reduce(shortcut.Probe(spec.loss, point, step), "approaching")

        def begin() -> tuple[Array, Array]:
            with np.errstate(all="ignore"):
                return shortcut.from_sample(self._sample, spec.loss, spec.unit, rows.weights.sum())

        # Neither of these two can use a second thread, so they run side by side.
        tasks: list[Callable[[], Any]] = [begin, lambda: self._reports]
        with np.errstate(all="ignore"):
            start, _ = in_threads(lambda task: task(), tasks, replace(self.run, progress=False))
            found = shortcut.reach(probe, lambda point: self._expand(point, "information"), *start)
        if found is None:
            return None
        pool, solution, rounds = found
        # The subsample's fit counts as the first round.
        return pool, solution, Progress(1 + rounds, True, float(np.sqrt(solution.decrement)))
