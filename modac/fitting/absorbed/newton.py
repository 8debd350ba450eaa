"""Newton's method for the coefficients of a model whose effects are profiled out."""

import functools
from dataclasses import replace

import numpy as np

from modac.fitting.absorbed.deviance import ProfileDeviance
from modac.fitting.absorbed.passes import ReduceWithin, measure_within
from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.refinement import after_first_round
from modac.glm import Array, Loss
from modac.glm.absorbed import LevelEffects


def fit_with_effects(
    problem: FitProblem, objective: ProfileDeviance, start: Array | None = None
) -> Fit:
    """Fit the coefficients, beginning at `start` or else with the effects alone.

    Under a link that is not the canonical one, a small level's expected information can be far from
    its observed one, and Fisher scoring would then hardly converge. So the steps take the observed
    information, and only the last rounds the expected one, which the standard errors need.
    """
    start = np.zeros(len(problem.spec.names)) if start is None else start
    objective.is_observed = problem.spec.loss.kind is None
    fit = after_first_round(problem, objective.expand(start, None, None), objective=objective)
    if objective.is_observed and fit.convergence.converged:
        objective.is_observed, before = False, fit.convergence.rounds
        first = objective.expand(fit.solution.coef, None, None)
        fit = after_first_round(problem, first, objective=objective)
        convergence = replace(fit.convergence, rounds=before + fit.convergence.rounds)
        fit = replace(fit, convergence=convergence)
    (whole,) = fit.combined.infos
    if whole.varying is None:  # the steps have ended outside the range
        raise objective.no_solution()
    levels = objective.levels
    effects = LevelEffects(levels.index, levels.is_finite, whole.varying.base, whole.varying.slope)
    return with_effects(fit, ReduceWithin(objective.reduce, effects), problem.spec.loss)


def with_effects(fit: Fit, within: ReduceWithin, loss: Loss) -> Fit:
    """Give the fit with this way to its further passes."""
    return replace(fit, within=within, measure=functools.partial(measure_within, within, loss))
