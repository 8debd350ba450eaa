"""A round that is expected to be the last, and so brings what is wanted at the estimate itself.

That is the sandwich and the measures of fit, each of which would otherwise take a pass. If the
round's step turns out not to be negligible, they are discarded, and the rounds go on as usual.
"""

from dataclasses import replace

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.measures import FitMeasures, Measure, on_constant
from modac.fitting.problem import FitProblem, check_unchanged
from modac.fitting.refinement import refine
from modac.fitting.robust import with_influence
from modac.glm.kernels import POISSON
from modac.glm.sandwich import Robust
from modac.glm.sums import AllOf
from modac.method.dispersion import common_phi, is_phi_estimated
from modac.method.partition_model import PartitionModel
from modac.method.steps import NextRound
from modac.sources.changed import OnChangedRows

# A step of so many standard errors changes a robust standard error by at most about that share,
# the deviance by its square, and Pearson's statistic by that share over the root of n.
_NEGLIGIBLE_STEP = 1e-4


def end_in_one_round(problem: FitProblem, near: Fit) -> Fit:
    """Go on from a fit whose next round should converge, for a problem that runs `over_blocks`."""
    point, robust = near.solution.coef, _sandwich_to_sum(problem, near)
    center = near.combined.quadratic.means
    step = NextRound(problem.spec.partition_model, point, center, robust=robust)
    tasks = AllOf([step, *_null_measure(problem, near)])
    title = f"round {near.convergence.rounds + 1}"
    total, *null = problem.reduce_rows(tasks, title, with_codes=robust is not None)
    check_unchanged(total.totals.rows, near.combined.totals.rows)

    alone = replace(total, sandwich=None, infos=near.combined.infos, densities=None)
    fit = refine(problem, point, near, at_start=alone)
    has_ended = fit.convergence.converged and fit.combined is alone
    if not (has_ended and fit.convergence.step <= _NEGLIGIBLE_STEP):
        return fit
    if null:
        measures = {"fitted": _fitted(problem, fit, null[0]), "null": null[0]}
        fit = replace(fit, measure=lambda *_: measures)
    return replace(fit, robust_round=total if robust else None)


def _sandwich_to_sum(problem: FitProblem, near: Fit) -> Robust | None:
    """None if the sandwich must wait for this round's information.

    The leverages of HC2 and HC3 need all its digits. And each row's influence needs the expected
    information, which `near` has only under a canonical link.
    """
    robust = problem.options.robust
    if robust is None or robust.power or problem.spec.loss.kind is None:
        return None
    return with_influence(robust, near)


def _null_measure(problem: FitProblem, near: Fit) -> list[OnChangedRows]:
    """The task that measures the null model, if its intercept and the dispersion are known."""
    spec, loss, options = problem.spec, problem.spec.loss, problem.options
    knows_intercept = not spec.has_offset or loss.kind == POISSON
    if not (loss.is_builtin and knows_intercept) or is_phi_estimated(loss, options):
        return []
    intercept = np.array([near.combined.totals.intercept(loss)])
    phi = common_phi(loss, options, near.combined, near.solution)
    return [OnChangedRows(Measure(PartitionModel(loss, np.ones(1)), intercept, phi), on_constant)]


def _fitted(problem: FitProblem, fit: Fit, null: FitMeasures) -> FitMeasures:
    """The log-likelihood exceeds the null model's by half the fall in the scaled deviance.

    As in statsmodels, the binomial's does not depend on the dispersion.
    """
    loss, last = problem.spec.loss, fit.combined
    phi = 1.0 if loss.binomial else common_phi(loss, problem.options, last, fit.solution)
    deviance = fit.solution.least(last.quadratic.deviance)
    llf = null.llf + (null.deviance - deviance) / (2 * phi)
    return FitMeasures(null.rows, deviance, last.pearson, llf)
