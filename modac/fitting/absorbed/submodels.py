"""The least deviances of models that keep the absorbed effects, but leave out some columns."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from modac.fitting.absorbed.deviance import ProfileDeviance
from modac.fitting.absorbed.levels import find_levels
from modac.fitting.absorbed.newton import fit_with_effects
from modac.fitting.estimate import Estimate, Fit
from modac.fitting.problem import FitProblem
from modac.glm import Array, Rows
from modac.method.solver import Solver
from modac.sources.changed import ChangedSource


def fit_without(estimate: Estimate, problem: FitProblem, masks: Sequence[Array]) -> Iterator[Fit]:
    """Fit the model with each mask's columns. Each has other effects, so they share no pass.

    The other columns are set to zero, which leaves them aliased.
    """
    problem = replace(problem, effects=None, solver=Solver())
    levels = find_levels(problem.reduce_rows, estimate.spec.loss)
    for kept in masks:
        source = ChangedSource(problem.source, functools.partial(_with_zeros, kept))
        smaller, own = replace(problem, source=source), replace(levels, center=levels.center * kept)
        yield fit_with_effects(
            smaller, ProfileDeviance(smaller, smaller.reduce_rows, own, own.of_used)
        )


def _with_zeros(kept: Array, rows: Rows) -> Rows:
    return replace(rows, x=rows.x.times(np.diag(1.0 * kept)))
