"""The default fit of data that are slow to go through, in two passes as a rule.

Its result is the pooled MLE, so no lasso is fitted. The first pass expands all rows at a rough
estimate and draws a sample, which leads to within a small part of a standard error. The second
confirms that. If the sample holds every distinct row, it stands in for the data.
"""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from modac.fitting.confirmation import Confirming, Yardstick
from modac.fitting.estimate import Fit
from modac.fitting.one_round import is_exact, one_round
from modac.fitting.problem import FitProblem, check_unchanged
from modac.fitting.refinement import refine
from modac.fitting.rough import rough_fit
from modac.fitting.row_sample import Drawn, Remainder, RowSample, sample_size
from modac.glm import Array, Partition, Rows, newton, sums
from modac.glm.kernels import POISSON
from modac.glm.rows import HeldPartition, MappedPartition, spread_places
from modac.glm.solution import ROUNDING_LIMIT
from modac.glm.sparse import SparseRows
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity
from modac.method.dispersion import rough_phi
from modac.method.partition_model import PartitionModel
from modac.method.steps import NextRound
from modac.sources.lazy import LazySource
from modac.sources.memory.source import MemorySource

_PILOT_ROWS = 200_000


@dataclass(frozen=True)
class SharedPilot:
    """A rough estimate, and a few random `errors` of the size that it may have.

    `typical` is the mean square of what they do to a row's predictor: about its leverage.
    """

    point: Array
    center: Array
    errors: Array
    typical: float

    @classmethod
    def of(cls, blocks: Sequence[Rows], model: PartitionModel, before: Any = None) -> "SharedPilot":
        with np.errstate(all="ignore"):
            point, factor = rough_fit(blocks, model.loss, model.constant_coef, before)
        rows = max(blocks, key=len).take(slice(0, 20_000))
        errors = factor @ np.random.default_rng(0).normal(size=(factor.shape[1], 4))
        typical = float(np.median(np.square(rows.x @ errors).mean(axis=1))) if len(rows) else 0.0
        return cls(point, sums.column_means(rows, model.constant_coef), errors, typical)

    def leverage(self, rows: Rows) -> Array:
        """Each row's, relative to a typical one's, and plus 1 since four errors can all miss."""
        x, errors = rows.x, self.errors.T.copy()
        changes = [x @ error for error in errors] if isinstance(x, SparseRows) else errors @ x.T
        squares: Any = sum(change * change for change in changes)
        return 1 + squares / (4 * self.typical or 1.0)


@dataclass(frozen=True)
class FindPilot:
    model: PartitionModel

    def __call__(self, partition: Partition) -> SharedPilot:
        return SharedPilot.of(list(partition.blocks), self.model)


@dataclass(frozen=True)
class Sampling:
    """The first pass. A partition sends `quota` rows, and all together at most `size`."""

    model: PartitionModel
    pilot: SharedPilot
    quota: int
    size: int

    def __call__(self, partition: Partition) -> CombinedDensity:
        found: list[RowSample] = []
        seen = 0

        def draw(rows: Rows) -> Rows:
            nonlocal seen
            seen += len(rows)
            eta = rows.x @ self.pilot.point + rows.offset
            # A row's remainder goes with its leverage, and its effect with the root of that.
            leverage, weights = (
                self.pilot.leverage(rows),
                self.model.loss.terms(eta, rows.y).curvature,
            )
            importance = rows.weights * weights * leverage * np.sqrt(leverage)
            drawn = Drawn(replace(rows, groups=None), eta, importance, np.ones(len(rows)))
            share = max(self.quota * len(rows) // max(seen, 1), min(len(rows), self.quota // 8))
            sample = RowSample((drawn,), max(share, 1), self.size).settled()
            sample = replace(sample, size=self.quota)
            found[:] = [found[0] + sample if found else sample]
            return rows

        step = NextRound(self.model, self.pilot.point, self.pilot.center)
        density = step(MappedPartition(partition, draw))
        return replace(density, aside=replace(found[0].settled(), size=self.size))


@dataclass(frozen=True)
class TwoPassFit(FitProblem):
    """`passes` sums a task over compact rows, and `first` is what the first pass found.

    Where all distinct rows are held, a further step costs nothing, and so no bound is tried.
    """

    passes: Any = None
    first: CombinedDensity | None = None
    is_held: bool = False

    @classmethod
    def of(cls, problem: FitProblem) -> "TwoPassFit | None":
        source = problem.source
        if not problem.wants_only_the_mle or problem.spec.design is None:
            return None
        given = {field.name: getattr(problem, field.name) for field in fields(FitProblem)}
        if isinstance(source, LazySource):
            return cls(**given, passes=problem.reduce_rows)
        is_sparse = isinstance(source, MemorySource) and isinstance(source.rows.x, SparseRows)
        return cls(**given, passes=problem.reduce) if is_sparse else None

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        if isinstance(task, NextRound) and task.basis is None and self.first is not None:
            spec, quadratic = self.spec, self.first.quadratic
            is_dense = spec.design is not None and not spec.design.is_mostly_zero
            # Elsewhere the null model's intercept would take rounds of its own.
            known = not spec.has_offset or spec.loss.kind == POISSON
            intercept = self.first.totals.intercept(spec.loss) if known else None
            task = Confirming(task, Yardstick.of(quadratic, 4 * is_dense), intercept)
        return self.passes(task, title)

    def proves(self, current: newton.Iterate[CombinedDensity]) -> bool:
        options, expansion = self.options, current.expansion
        # The bound is for these two losses, at a dispersion that is known.
        if self.spec.loss.kind is None or self.spec.loss.quadratic or options.method == "mle":
            return False
        if expansion.aside is None or isinstance(options.scale, str) or self.is_held:
            return False
        return expansion.aside.proves(expansion.quadratic, current.solution, options.scale or 1.0)

    def fit(self) -> Fit:
        spec, options = self.spec, self.options
        first, sample = self._first_pass()
        found = one_round(spec, options, *combine_densities([first]))
        if is_exact(spec, options, first, found.solution, ROUNDING_LIMIT):
            return found
        if sample is not None and sample.complete:
            return self._on_all_rows(sample.joined().rows, first)
        if sample is not None:
            start = self._start(sample, first)
        else:
            is_near = found.solution.decrement < 0.1 * first.quadratic.deviance
            start = found.solution.coef if is_near or spec.loss.quadratic else None
        rest = replace(self, first=first)
        return rest._from_null() if start is None else rest._confirmed(start, found)

    def _first_pass(self) -> tuple[CombinedDensity, RowSample | None]:
        spec, source, model = self.spec, self.source, self.spec.partition_model
        assert spec.design is not None
        assert isinstance(source, LazySource | MemorySource)
        p, count = len(spec.columns), source.rough_count or 4
        entries = spec.design.row_entries
        pilot = self._pilot(sample_size(_PILOT_ROWS, p, entries * 4 // 5 + 1) or 2**24 // entries)
        size = sample_size(self.sample_rows, p, entries)
        if pilot is None or spec.loss.quadratic or not size:
            point = np.zeros(p) if pilot is None else pilot.point
            return self.reduce(NextRound(model, point), "round 1"), None
        quota = min(max(5 * size // (4 * count), 32), size)
        first = self.reduce(Sampling(model, pilot, quota, size), "round 1")
        return replace(first, aside=None), first.aside

    def _pilot(self, rows: int) -> SharedPilot | None:
        source, task = self.source, FindPilot(self.spec.partition_model)
        if isinstance(source, LazySource):
            return source.peek(task, rows, self.execution)
        assert isinstance(source, MemorySource)
        n = len(source.rows)
        return task(HeldPartition(None, source.rows.take(spread_places(n, min(n, rows)))))

    def _start(self, sample: RowSample, first: CombinedDensity) -> Array | None:
        """None if the sample has no finite optimum, or one so far off that the pilot misled."""
        drawn, pilot = sample.joined(), first.quadratic.point
        with np.errstate(all="ignore"):
            remainder = Remainder(first.quadratic, drawn, self.spec.loss)
            _, solution, settled = remainder.minimum(
                pilot, rough_phi(self.spec.loss, first), 8, 1e-2
            )
            near = np.abs(remainder.predictors(solution.coef) - drawn.eta).max(initial=0.0) < 10
        return solution.coef if settled and near else None

    def _from_null(self) -> Fit:
        """Plain rounds from the null model, which take hard data as they come."""
        assert self.first is not None
        spec, null = self.spec, self.spec.null_model(self.first.totals)
        again = self.passes(NextRound(spec.partition_model, null), "round 2")
        check_unchanged(again.totals.rows, self.first.totals.rows)
        found = one_round(spec, self.options, *combine_densities([again]))
        found = self._confirmed(found.solution.coef, found)
        return _with_rounds(found, found.convergence.rounds + 1)

    def _confirmed(self, start: Array, first: Fit) -> Fit:
        found = refine(self, start, first)
        aside = found.combined.aside if found.convergence.converged else None
        measure = aside and functools.partial(aside.measures, self.spec.loss)
        return replace(found, combined=replace(found.combined, aside=None), measure=measure)

    def _on_all_rows(self, rows: Rows, first: CombinedDensity) -> Fit:
        held = HeldPartition(None, rows)
        found = replace(
            self, passes=lambda task, _: task(held), first=first, is_held=True
        )._from_null()
        # Steps on the held rows read nothing, and together count as one round.
        found, densities = _with_rounds(found, 2) if found.convergence.converged else found, None
        if rows.represented <= self.sample_rows:  # so few that their partitions' sums come cheap
            step = NextRound(self.spec.partition_model, found.combined.quadratic.point)
            densities = self.passes(step, "round 2").densities
        return replace(
            found, combined=replace(found.combined, infos=first.infos, densities=densities)
        )


def _with_rounds(found: Fit, rounds: int) -> Fit:
    return replace(found, convergence=replace(found.convergence, rounds=rounds))
