"""Take further Newton steps after a fit has converged, for more digits.

A converged fit is within 0.001 standard errors of the MLE. The steps go on if the user has given
a tolerance, and also if the data are so small that matching other software's digits costs little.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.feasibility import with_own_coefficients
from modac.fitting.objective import PooledDeviance, in_basis
from modac.fitting.problem import FitProblem
from modac.fitting.starts.pooled import LEAST_CELLS
from modac.glm import Array, newton
from modac.glm.convergence import CLOSE, EXACT, step_length
from modac.method.densities import CombinedDensity

# A design matrix with fewer cells than this is fitted until the step is rounding error, which in
# standard errors is the second number.
TINY_CELLS, _ROUNDING_STEP = LEAST_CELLS // 16, 1e-14
# After convergence no step should be this long, in standard errors, so such a one is not taken.
_LONGEST_STEP = 10 * CLOSE
# Fisher scoring converges only linearly, so all digits can take more steps than the fit itself.
_MAX_STEPS = 3 * newton.MAX_ROUNDS


def take_extra_steps(problem: FitProblem, fit: Fit) -> Fit:
    """The fit after any further steps. They are added to its `path`, but not to its rounds."""
    if not fit.convergence.converged or problem.options.rounds is not None:
        return fit
    solver, last_step = problem.solver, _affordable_step(problem, fit)
    if solver.tolerance is None and last_step == np.inf:
        return fit

    objective = _objective(problem, fit)
    combined = fit.combined if fit.basis is None else in_basis(fit.combined, fit.basis)
    first = current = newton.Iterate(combined, fit.basis, fit.solution.coef, fit.solution)
    phi = objective.dispersion(current.expansion, current.solution)
    path, step = list(fit.path), np.inf
    while solver.allows(len(path) + 1) and len(path) < _MAX_STEPS:
        if solver.tolerance is None:
            is_done = step <= last_step
        else:
            is_done = solver.tolerance.is_met([*path, _end_of_step(current, phi)])
        if is_done:
            break
        trial = newton.evaluate(objective, current.solution.coef, current)
        length = step_length(trial.expansion.quadratic, trial.solution.decrement, phi)
        # Steps that no longer shrink are rounding error.
        is_shrinking = length < min(step, _LONGEST_STEP)
        if not is_shrinking or trial.solution.rank != fit.solution.rank:
            break
        current, step = trial, length
        phi = objective.dispersion(current.expansion, current.solution)
        path.append((current.deviance / (phi or 1.0), current.point))
    return fit if current is first else _moved(problem, fit, current, path)


def _affordable_step(problem: FitProblem, fit: Fit) -> float:
    """The length of step to go on to without being asked; infinite where passes are costly."""
    needs_partitions = problem.spec.varying or problem.options.own_scale
    cells = fit.combined.totals.rows * len(problem.spec.columns)
    if needs_partitions or not problem.source.has_cheap_passes or cells >= LEAST_CELLS:
        return np.inf
    return _ROUNDING_STEP if cells < TINY_CELLS else EXACT


def _objective(problem: FitProblem, fit: Fit) -> PooledDeviance:
    """The problem's objective. Its rounds list the partitions only if those have own terms."""
    objective = PooledDeviance.of(problem, fit.combined.infos)
    take_round = problem.take_round if problem.spec.varying else None
    return replace(objective, rows=fit.combined.totals.rows, take_round=take_round)


def _end_of_step(current: newton.Iterate[CombinedDensity], phi: float) -> tuple[float, Array]:
    """The path's next entry, as the quadratic predicts it: the scaled deviance and the point."""
    deviance = current.solution.least(current.deviance)
    return deviance / (phi or 1.0), current.solution.coef


def _moved(
    problem: FitProblem,
    fit: Fit,
    last: newton.Iterate[CombinedDensity],
    path: Sequence[tuple[float, Array]],
) -> Fit:
    """The fit with the sums and the solution of the `last` step. Its table of partitions stays."""
    expansion = last.expansion
    if last.basis is not None:
        expansion = in_basis(expansion, np.linalg.inv(last.basis))
    combined = replace(fit.combined, quadratic=expansion.quadratic, pearson=expansion.pearson)
    if problem.spec.varying:
        combined = with_own_coefficients(combined, expansion)
    solution = last.solution.without(last.solution.aliased)
    moved = replace(fit, combined=combined, solution=solution, basis=last.basis, path=tuple(path))
    return replace(moved, robust_round=None)
