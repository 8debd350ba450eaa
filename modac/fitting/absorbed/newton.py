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
    """Fit the coefficients, beginning at `start` or else with the effects alone."""
    start = np.zeros(len(problem.spec.names)) if start is None else start
    first = objective.expand(start, None, None)
    fit = after_first_round(problem, first, objective=objective)
    (whole,) = fit.combined.infos
    assert whole.varying is not None
    levels = objective.levels
    effects = LevelEffects(levels.index, levels.is_finite, whole.varying.base, whole.varying.slope)
    return with_effects(fit, ReduceWithin(objective.reduce, effects), problem.spec.loss)


def with_effects(fit: Fit, within: ReduceWithin, loss: Loss) -> Fit:
    """Give the fit with this way to its further passes."""
    return replace(fit, within=within, measure=functools.partial(measure_within, within, loss))
