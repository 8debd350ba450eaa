"""The rounds after the first: Newton's method on all rows."""

import functools
from dataclasses import replace

import numpy as np

from modac.fitting.estimate import Convergence, Estimate, Fit
from modac.fitting.feasibility import require_feasible
from modac.fitting.objective import PooledObjective, in_basis
from modac.fitting.problem import FitProblem
from modac.glm import Array, boundary, newton
from modac.glm.convergence import CLOSE, EXACT
from modac.method.dispersion import common_phi
from modac.sources.execution import one_blas_thread


@one_blas_thread()
def refine(
    problem: FitProblem, start: Array, first: Fit | None = None, earlier: Estimate | None = None
) -> Fit:
    """Take Newton steps on all rows from `start`, which counts as the first round.

    It can be called alone, with any `start` at which the deviance is finite. `first` is the round
    that gave `start`, if there was one. Only ``scale="partition"`` cannot do without it.
    """
    spec, options, old = problem.spec, problem.options, earlier.combined if earlier else None
    model = problem.model_after(first.combined.infos if first else ())
    phi = functools.partial(common_phi, spec.loss, options)
    objective = PooledObjective(problem.reduce, model, phi, None, old)
    fallback, before = start, None
    if first is not None:
        totals, point = first.combined.totals, first.combined.quadratic.point
        objective.rows = totals.rows - (old.totals.rows if old else 0)
        fallback = earlier.solution.coef if earlier else spec.null_model(totals)
        before = newton.Iterate(first.combined, None, point, first.solution, not options.ridge)
    # The way to an optimum on the boundary is long, and cannot be cut short.
    thorough = spec.loss.may_crawl and options.rounds is None and earlier is None
    thorough = thorough and problem.solver.allows(newton.MAX_ROUNDS)
    outcome = newton.refine(
        objective,
        start,
        fallback=fallback,
        earlier=before,
        tolerance=EXACT if options.method == "mle" else CLOSE,
        rounds=options.rounds and options.rounds - 1,
        limit=boundary.PATIENCE if thorough else problem.solver.maxiter or newton.MAX_ROUNDS,
    )
    if thorough and not boundary.is_trusted(outcome, objective, spec.loss):
        totals, taken = outcome.last.expansion.totals, outcome.rounds
        outcome = boundary.minimise(objective, spec.loss, totals, spec.null_model(totals))
        require_feasible(outcome.last.deviance)
        outcome = replace(outcome, rounds=taken + outcome.rounds)
    glimpsed = first.convergence.separated if first and not outcome.converged else ()
    taken, separated = 1 + outcome.rounds, spec.pick(outcome.separated) or glimpsed
    moving = spec.pick(outcome.moving & (not outcome.converged and taken != options.rounds))
    convergence = Convergence(taken, outcome.converged, outcome.step, separated, moving)
    convergence = replace(convergence, boundary=spec.pick(outcome.on_edge))
    last, basis = outcome.last.expansion, outcome.last.basis
    if basis is not None:
        last = in_basis(last, np.linalg.inv(basis))
    if first is not None:  # only that round knows each partition's pilot
        last = last.with_infos(
            replace(was, nuisance=now.nuisance, varying=now.varying)
            for was, now in zip(first.combined.infos, last.infos, strict=True)
        )
    return Fit(last, outcome.solution, convergence, basis, path=outcome.path)
