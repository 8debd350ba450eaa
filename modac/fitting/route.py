"""Choose the way to an estimate. All ways to the pooled MLE end in the same Newton steps.

The logger ``modac`` tells at the level INFO which way was taken, and why.
"""

import logging

from modac.fitting.absorbed import own_intercepts
from modac.fitting.estimate import Fit
from modac.fitting.last_round import end_in_one_round
from modac.fitting.problem import FitProblem
from modac.fitting.refinement import after_first_round, refine
from modac.fitting.starts import one_pass
from modac.fitting.starts.approach import NEAR
from modac.fitting.starts.given import from_start
from modac.fitting.starts.pooled import PooledStart, is_small_table
from modac.glm.convergence import CLOSE

_log = logging.getLogger(__name__)

# A shortcut does not count its steps one by one, so the user must allow at least so many.
_SHORTCUT_STEPS = 10


def by_quickest_route(problem: FitProblem, is_final: bool = False) -> Fit:
    """The paper's round and further ones; or a shortcut, where the pilots cannot matter.

    The last round of a fit that `is_final` may bring its sandwich and its measures of fit.
    """
    if found := from_start(problem):
        _log.info("Began at start_params.")
        return found
    if not problem.solver.allows(_SHORTCUT_STEPS):
        return _by_partitions(problem, "maxiter allows too few steps for a shortcut")
    if not problem.source.repeatable:
        if not one_pass.applies_to(problem):
            return _by_partitions(problem, "the rows can be read only once")
        _log.info("Correcting one round by a sample: the rows can be read only once.")
        return one_pass.fit_in_one_pass(problem)
    if own_intercepts.applies_to(problem):
        _log.info("Fitting all intercepts at once: nothing else varies between the partitions.")
        return own_intercepts.fit_own_intercepts(problem)
    if not problem.wants_only_the_mle:
        return _by_partitions(problem, "the options or the model depend on the partitions")
    if is_small_table(problem) and problem.table is None:
        return _by_partitions(problem, "a lasso in each costs little for so few rows")

    problem = problem.over_blocks()
    start = PooledStart(problem)
    if found := start.by_quasi_newton():
        _log.info("Took quasi-Newton steps: X'WX costs much more than the score.")
        return found
    if near := start.rounds_from_subsample():
        if is_final and near.convergence.step <= NEAR:
            found = end_in_one_round(problem, near)
        else:
            found = refine(problem, near.solution.coef, near)
        if found.convergence.converged or _is_plainly_separated(found, near):
            _log.info("Took Newton's steps from a subsample: the result does not depend on pilots.")
            return found
    _log.info("Taking Newton's steps from the null model: no subsample leads to the MLE sooner.")
    return after_first_round(problem, start.round_at_null_model())


def _is_plainly_separated(found: Fit, start: Fit) -> bool:
    """Whether the score has vanished in every column, so that another start would end alike."""
    keeps_columns = found.solution.rank == start.solution.rank
    return bool(found.convergence.separated) and found.convergence.step <= CLOSE and keeps_columns


def _by_partitions(problem: FitProblem, reason: str) -> Fit:
    _log.info("Beginning with each partition's own pilot: %s.", reason)
    return after_first_round(problem, problem.take_round(problem.first_round(), "round 1"))
