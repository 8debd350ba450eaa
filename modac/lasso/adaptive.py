"""Remark 1: the adaptive lasso."""

from dataclasses import replace

import numpy as np

from modac.glm import Array
from modac.lasso.path import LassoProblem


def adaptive_problem(problem: LassoProblem, initial: Array) -> tuple[LassoProblem, Array]:
    """Keep the columns that a first lasso chose, with penalty factors ``f_j = 1 / |initial_j|``.

    The factors are scaled to a mean of 1. Also gives the positions kept, the intercept's first.
    """
    kept = np.concatenate([[0], 1 + np.flatnonzero(initial[1:])])
    inverse = 1 / np.abs(initial[kept[1:]])
    factors = np.concatenate([problem.factors[:1], inverse / inverse.mean()])
    return replace(problem, columns=problem.columns[kept], factors=factors), kept
