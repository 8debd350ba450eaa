"""Run the rounds over a source."""

import functools
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac import bulk
from modac.core import newton
from modac.core.rows import Array, Partition
from modac.core.shares import Pool, Report
from modac.core.solution import DOUBTFUL, Solution
from modac.core.steps import Deviances, FirstRound, NextRound, Setting
from modac.errors import DataError
from modac.estimate import (
    Estimate,
    Progress,
    after_one_round,
    conclude,
    corrector,
    dispersion,
    first_solution,
    is_exact,
    one_round,
    sketcher,
)
from modac.options import Options
from modac.sources.base import Run, Source, one_blas_thread
from modac.sources.labels import listed
from modac.sources.memory import MemorySource
from modac.spec import Spec


def first_step(spec: Spec, options: Options) -> FirstRound:
    return FirstRound(
        spec.setting,
        options.pilot(spec.loss),
        ridge=options.ridge,
        own_scale=options.own_scale,
        survey=options.rounds is not None,
        ballot=options.method == "vote",
        sketcher=sketcher(spec, options),
    )


@dataclass(frozen=True)
class Job:
    """A model, its rows, and how to fit it."""

    spec: Spec
    options: Options
    source: Source
    run: Run

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        total = self.source.reduce(task, replace(self.run, title=title))
        if self.source.ordered or not isinstance(total, Pool):
            return total
        place = {label: k for k, label in enumerate(listed(r.label for r in total.reports))}
        return replace(
            total,
            reports=tuple(sorted(total.reports, key=lambda report: place[report.label])),
            shares=total.shares
            and tuple(sorted(total.shares, key=lambda s: place[s.report.label])),
        )

    def reduce_rows(self, task: Callable[[Partition], Any], title: str) -> Any:
        """The same for a task that only multiplies `x` by vectors, by the quickest way."""
        if isinstance(self.source, MemorySource) and not (
            self.spec.local or self.options.own_scale
        ):
            return self.source.reduce_runs(task, replace(self.run, title=title))
        return self.reduce(task, title)

    def first_step(self, keep: bool = False) -> FirstRound:
        robust = None if self.source.repeatable else self.options.robust
        return replace(first_step(self.spec, self.options), robust=robust, keep=keep)

    def setting(self, reports: tuple[Report, ...]) -> Setting:
        """The setting of the passes that follow the round which gave `reports`."""
        if not self.options.own_scale:
            return self.spec.setting
        scales: dict[Hashable, float] = {r.label: r.scale if r.scale > 0 else 1.0 for r in reports}
        return replace(self.spec.setting, scales=scales)


@dataclass
class Pooled:
    """The deviance of all partitions, for Newton's method; `earlier` stands for old rows."""

    reduce: Callable[[Callable[[Partition], Any], str], Any]
    setting: Setting
    rows: int
    scale: Callable[[Pool, Solution], float]
    earlier: Pool | None = None
    passes: int = 1

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> Pool:
        self.passes += 1
        pool = self.reduce(NextRound(self.setting, point, center, basis), f"round {self.passes}")
        check_unchanged(pool.tally.rows, self.rows)
        if self.earlier is None:
            return pool
        old = self.earlier if basis is None else _in_basis(self.earlier, basis)
        return replace(old, quadratic=old.quadratic.at(point)) + pool

    def deviances(self, points: Array) -> Array:
        total = self.reduce(Deviances(self.setting, points), "step control")
        if self.earlier is not None:
            total += [self.earlier.quadratic.at(point).deviance for point in points]
        return total

    def dispersion(self, expansion: Pool, solution: Solution) -> float:
        return self.scale(expansion, solution)


def check_unchanged(rows: int, before: int) -> None:
    if rows != before:
        raise DataError(
            f"The data changed between passes, from {before:,} rows to {rows:,}. Keep them as "
            "they are while a model uses them."
        )


@one_blas_thread()
def fit(job: Job, earlier: Estimate | None = None) -> Estimate:
    """Fit the job's rows, together with those that `earlier` has summed up."""
    spec, options = job.spec, job.options
    reduce, own = job.reduce, None
    if earlier is None and bulk.applies(spec, options, job.source):
        rows = bulk.Bulk(spec, job.source, job.run)
        if (found := rows.shortcut(options)) is not None:
            return _finish(job, spec.setting, *found, None, None)
        reduce, own = rows.reduce, rows.null_round()
    own = own or job.reduce(job.first_step(), "round 1")
    old = earlier.pool if earlier else None
    pool = own if old is None else old + own
    solution = first_solution(pool)
    setting, basis = job.setting(own.reports), None

    settled = options.rounds is None and is_exact(spec, options, pool, solution, DOUBTFUL)
    if options.rounds == 1 or settled or not job.source.repeatable:
        pool, solution, progress = one_round(spec, options, pool, solution)
    else:
        if pool.sketch is not None:
            corrected = corrector(spec, solution).solve(pool.sketch)
            solution = solution if corrected is None else corrected.solution
        scale = functools.partial(dispersion, spec, options, local=False)
        objective = Pooled(reduce, setting, own.tally.rows, scale, old)
        outcome = newton.refine(
            objective,
            solution.coef,
            fallback=(spec.unit * pool.tally.intercept(spec.loss))[spec.shared]
            if earlier is None
            else earlier.solution.coef,
            earlier=newton.Round(
                pool, None, pool.quadratic.point, solution, trusted=not options.ridge
            ),
            tolerance=newton.EXACT if options.method == "mle" else newton.CLOSE,
            rounds=options.rounds and options.rounds - 1,
        )
        glimpsed = after_one_round(spec, options, pool, solution).separated
        gave_up = not outcome.converged and 1 + outcome.rounds != options.rounds
        progress = Progress(
            rounds=1 + outcome.rounds,
            converged=outcome.converged,
            step=outcome.step,
            separated=tuple(spec.pick(outcome.separated))
            or (() if outcome.converged else glimpsed),
            moving=tuple(spec.pick(outcome.moving & gave_up)),
        )
        solution, basis, last = outcome.solution, outcome.last.basis, outcome.last.expansion
        pool = _with_reports(last if basis is None else _in_basis(last, np.linalg.inv(basis)), pool)
    return _finish(job, setting, pool, solution, progress, basis, earlier)


def _finish(
    job: Job,
    setting: Setting,
    pool: Pool,
    solution: Solution,
    progress: Progress,
    basis: Array | None,
    earlier: Estimate | None,
) -> Estimate:
    """Conclude, after one more pass at the estimate itself if a sandwich is wanted."""
    if job.options.robust is not None and job.source.repeatable:
        point = solution.coef if basis is None else np.linalg.solve(basis, solution.coef)
        step = NextRound(setting, point, None, basis, job.options.robust)
        sandwich = replace(job.reduce(step, "covariance").sandwich, basis=basis)
        if earlier is not None and earlier.pool.sandwich is not None:
            sandwich = earlier.pool.sandwich + sandwich
        pool = replace(pool, sandwich=sandwich)
    return conclude(job.spec, job.options, pool, solution, _continued(progress, earlier))


def _continued(progress: Progress, earlier: Estimate | None) -> Progress:
    """Old rows count only through their density, which is exact for Gaussian models alone."""
    if earlier is None:
        return progress
    before = earlier.progress
    robust = earlier.options.robust is not None
    exact = before.converged and earlier.spec.loss.quadratic and not robust
    return replace(
        progress,
        converged=progress.converged and exact,
        provisional=robust,
        batches=before.batches + 1,
    )


def _in_basis(pool: Pool, basis: Array) -> Pool:
    def report(one: Report) -> Report:
        return replace(one, local=one.local and replace(one.local, slope=one.local.slope @ basis))

    shares = pool.shares and tuple(
        replace(s, quadratic=s.quadratic.in_basis(basis)) for s in pool.shares
    )
    reports = tuple(map(report, pool.reports))
    return replace(pool, quadratic=pool.quadratic.in_basis(basis), shares=shares, reports=reports)


def _with_reports(last: Pool, first: Pool) -> Pool:
    """The last round's sums, with what the first round found out about each partition."""
    reports = tuple(
        replace(old, nuisance=new.nuisance, local=new.local)
        for old, new in zip(first.reports, last.reports, strict=True)
    )
    return last.with_reports(reports)
