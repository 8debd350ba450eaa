"""The pass over the rows that gives a sandwich covariance."""

from dataclasses import replace

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.variants.own_intercepts import reduce_within, without_intercepts
from modac.fitting.warnings.testability import NEGLIGIBLE_VARIANCE
from modac.glm import solve
from modac.glm.sandwich import Robust, Sandwich
from modac.method.densities import CombinedDensity
from modac.method.steps import NextRound


def sum_sandwich(problem: FitProblem, found: Fit, robust: Robust) -> Sandwich:
    """The sums at the fit's estimate."""
    return _sandwich_of(_take_pass(problem, found, robust), found)


def robust_sandwich(problem: FitProblem, found: Fit, robust: Robust) -> Sandwich:
    """The sums for a robust covariance, in which a variance that is zero by construction is zero.

    At the MLE the scores sum to zero, and that leaves some combinations no variance: the dummies
    of clusters, for one. An estimate short of the MLE lends them some, up to the squared length
    of the step that is left. Where a variance is that small, a second pass carries the scores
    along the step, and its sums are taken if they show a variance of zero.
    """
    plain = found.solution.factor
    inner = plain if found.basis is None else np.linalg.solve(found.basis, plain)
    robust = replace(robust, factor=inner, influence=inner @ plain.T)
    total = _take_pass(problem, found, robust)
    sandwich, rest = _sandwich_of(total, found), solve(total.quadratic)
    dispersion = 1.0 if problem.options.own_scale else total.pearson / total.totals.size
    zero = NEGLIGIBLE_VARIANCE * dispersion
    if not (rest.decrement > zero / 100 and _smallest(sandwich, found) <= 4 * rest.decrement):
        return sandwich
    carried = sum_sandwich(problem, found, replace(robust, step=rest.coef - total.quadratic.point))
    return carried if _smallest(carried, found) <= zero else sandwich


def _smallest(sandwich: Sandwich, found: Fit) -> float:
    return float(sandwich.variance_ratios(found.solution.factor).min(initial=np.inf))


def _take_pass(problem: FitProblem, found: Fit, robust: Robust) -> CombinedDensity:
    basis, point = found.basis, found.solution.coef
    if basis is not None:
        point = np.linalg.solve(basis, point)
    own, title = found.own_intercepts, "covariance"
    # The intercepts' own leverages, and an observed bread, need each partition's rows together.
    if own and not robust.power and not (robust.observed and problem.spec.loss.kind is None):
        step = NextRound(without_intercepts(problem), point, None, basis, robust)
        return reduce_within(problem, own, step, title)
    step = NextRound(problem.model_after(found.combined.infos), point, None, basis, robust)
    return problem.reduce_rows(step, title, with_codes=True)


def _sandwich_of(total: CombinedDensity, found: Fit) -> Sandwich:
    assert total.sandwich is not None
    return replace(total.sandwich, basis=found.basis)
