"""The rounds after the first: Newton's method on all rows."""

import logging
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from modac.design.spec import Spec
from modac.fitting.estimate import Convergence, Estimate, Fit
from modac.fitting.feasibility import require_feasible
from modac.fitting.objective import PooledDeviance, in_basis
from modac.fitting.one_round import is_exact, one_round
from modac.fitting.problem import FitProblem
from modac.glm import Array, boundary, newton
from modac.glm.convergence import CLOSE, EXACT
from modac.glm.observed import ObservedCurvature
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity
from modac.numerics.solution import ROUNDING_LIMIT
from modac.sources.execution import one_blas_thread

_log = logging.getLogger(__name__)

Outcome: TypeAlias = newton.Outcome[CombinedDensity]

# Scoring that has taken so many rounds is slow. It finds a separation in fewer, as a rule.
_SLOW_SCORING = 25


def after_first_round(
    problem: FitProblem,
    own: CombinedDensity,
    earlier: Estimate | None = None,
    objective: PooledDeviance | None = None,
) -> Fit:
    """Combine the first round's densities, and take further rounds where they are needed."""
    spec, options = problem.spec, problem.options
    densities = [earlier.combined, own] if earlier else [own]
    found = one_round(spec, options, *combine_densities(densities))
    if not problem.source.repeatable or options.rounds == 1:
        return found
    if options.rounds is None and is_exact(
        spec, options, found.combined, found.solution, ROUNDING_LIMIT
    ):
        return found
    return refine(problem, found.solution.coef, found, earlier, objective)


@one_blas_thread()
def refine(
    problem: FitProblem,
    start: Array,
    first: Fit | None = None,
    earlier: Estimate | None = None,
    objective: PooledDeviance | None = None,
    at_start: CombinedDensity | None = None,
) -> Fit:
    """Take Newton steps on all rows from `start`, which counts as the first round.

    It can be called alone, with any `start` at which the deviance is finite. `first` has the
    rounds that gave `start`, if there were any; only ``scale="partition"`` cannot do without it.
    `earlier` stands for old rows, and `objective` takes the place of the problem's own. `at_start`
    is the round at `start`, if that has been taken already.
    """
    spec, options = problem.spec, problem.options
    # The ways that follow scoring's own are long, and cannot be cut short.
    is_unlimited = options.rounds is None and problem.solver.allows(newton.MAX_ROUNDS)
    may_leave_scoring = is_unlimited and earlier is None and objective is None
    objective = objective or PooledDeviance.of(problem, first.combined.infos if first else ())
    objective.earlier = earlier.combined if earlier else None
    objective.rounds = taken = first.convergence.rounds if first else 1
    objective.known = at_start
    fallback, before = start, None
    if first is not None:
        totals, point = first.combined.totals, first.combined.quadratic.point
        objective.rows = totals.rows - (earlier.combined.totals.rows if earlier else 0)
        fallback = earlier.solution.coef if earlier else spec.null_model(totals)
        before = newton.Iterate(first.combined, None, point, first.solution, not options.ridge)
    tolerance = EXACT if options.method == "mle" else CLOSE

    def by_scoring(limit: int) -> Outcome:
        rounds = None if options.rounds is None else options.rounds - 1
        return newton.refine(
            objective,
            start,
            fallback=fallback,
            earlier=before,
            tolerance=tolerance,
            rounds=rounds,
            limit=limit,
        )

    if may_leave_scoring and spec.loss.scoring_may_stall:
        outcome = _to_the_edge(objective, spec, by_scoring(boundary.SCORING_ROUNDS))
    elif may_leave_scoring and spec.loss.kind is None:
        outcome = _by_observed_information(objective, spec, by_scoring(_SLOW_SCORING), tolerance)
    else:
        outcome = by_scoring((problem.solver.maxiter or newton.MAX_ROUNDS) - (taken - 1))
    return _as_fit(problem, outcome, first, taken)


def _to_the_edge(objective: PooledDeviance, spec: Spec, scored: Outcome) -> Outcome:
    """The outcome of scoring if that can be trusted, and otherwise the barrier method's."""
    if boundary.is_trusted(scored, objective, spec.loss):
        return scored
    totals = scored.last.expansion.totals
    outcome = boundary.minimise(objective, spec.loss, totals, spec.null_model(totals))
    require_feasible(outcome.last.deviance)
    return replace(outcome, rounds=scored.rounds + outcome.rounds)


def _by_observed_information(
    objective: PooledDeviance, spec: Spec, scored: Outcome, tolerance: float
) -> Outcome:
    """Go on from scoring that has not ended. The last round is scoring's again, for its errors."""
    if scored.converged or scored.separated.any() or scored.rounds < _SLOW_SCORING:
        return scored
    _log.info("Stepping by the observed information: Fisher scoring converges too slowly.")
    observed, last = objective.with_loss(ObservedCurvature(spec.family)), scored.last
    quick = newton.refine(observed, last.point, fallback=last.point, tolerance=EXACT)
    start = quick.solution.coef if quick.converged else last.point
    outcome = newton.refine(
        objective,
        start,
        fallback=last.point,
        earlier=last,
        tolerance=tolerance,
        limit=newton.MAX_ROUNDS - _SLOW_SCORING,
    )
    rounds = scored.rounds + quick.rounds + outcome.rounds
    return replace(outcome, rounds=rounds, path=scored.path + outcome.path)


def _as_fit(problem: FitProblem, outcome: Outcome, first: Fit | None, taken: int) -> Fit:
    convergence = replace(Convergence.of(outcome, problem.spec), rounds=taken + outcome.rounds)
    if first and not (convergence.separated or convergence.converged):
        convergence = replace(convergence, separated=first.convergence.separated)
    # A fit that took the rounds that were asked for is not expected to have settled.
    if convergence.converged or convergence.rounds == problem.options.rounds:
        convergence = replace(convergence, moving=())
    last, basis = outcome.last.expansion, outcome.last.basis
    if basis is not None:
        last = in_basis(last, np.linalg.inv(basis))
    if first is not None and problem.table is None:  # only that round knows the partitions' pilots
        last = last.with_infos(
            replace(was, nuisance=now.nuisance, varying=now.varying)
            for was, now in zip(first.combined.infos, last.infos, strict=True)
        )
    path = first.path + outcome.path if first else outcome.path
    return Fit(last, outcome.solution, convergence, basis, path=path)
