"""The pass over the rows that gives a sandwich covariance. `modac.glm.sandwich` has its sums."""

from dataclasses import replace

import numpy as np

from modac.fitting.absorbed.passes import model_within
from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.warnings.testability import NEGLIGIBLE_VARIANCE, typical_dispersion
from modac.glm import Array, solve
from modac.glm.sandwich import Robust, Sandwich
from modac.method.densities import CombinedDensity
from modac.method.steps import NextRound

# A step whose square is below this share of a negligible variance cannot have hidden a zero.
_HARMLESS_STEP = 0.01
# A variance may be due to the step that is left if it is within this multiple of that step's
# square. The multiple is a margin, since the bound holds only to first order.
_MARGIN = 4
# The share of error that is allowed in ``1 - h``, which keeps standard errors well within 0.1%.
_LEVERAGE_TOLERANCE = 1e-4
# ``1 - h`` is taken to be at least this, so that rounding error alone never costs a pass.
_LEAST_LEFT = 1e-6


def sum_sandwich(problem: FitProblem, fit: Fit, robust: Robust) -> Sandwich:
    """The bread and the meat at the fit's estimate, which take one pass."""
    return _sandwich_of(_take_pass(problem, fit, robust), fit)


def robust_sandwich(problem: FitProblem, fit: Fit, robust: Robust) -> Sandwich:
    """The same sums, with a variance of zero wherever the MLE's is zero by construction.

    At the MLE the scores sum to zero, and that leaves some combinations no variance: the dummies
    of clusters, for one. An estimate short of the MLE lends them some, up to the squared length
    of the step that is left. Where a variance is that small, a second pass carries the scores
    along the step, and its sums are taken if they show a variance of zero.
    """
    factor, robust = _in_basis_of(fit, fit.solution.factor), with_influence(robust, fit)
    total = fit.robust_round or _take_pass(problem, fit, robust)
    if robust.power and fit.convergence.converged and _has_stale_leverages(total, factor):
        robust = replace(robust, factor=solve(total.quadratic).factor)
        total = _take_pass(problem, fit, robust)
    sandwich = _sandwich_of(total, fit)

    dispersion = typical_dispersion(total.pearson / total.totals.size, total)
    dispersion = 1.0 if problem.options.own_scale else dispersion
    negligible = NEGLIGIBLE_VARIANCE * dispersion
    mle = solve(total.quadratic)
    squared_step = mle.decrement
    may_hide_zero = (
        squared_step > _HARMLESS_STEP * negligible
        and _least_variance(sandwich, fit) <= _MARGIN * squared_step
    )
    if not may_hide_zero:
        return sandwich
    step = mle.coef - total.quadratic.point
    at_mle = sum_sandwich(problem, fit, replace(robust, step=step))
    return at_mle if _least_variance(at_mle, fit) <= negligible else sandwich


def with_influence(robust: Robust, fit: Fit) -> Robust:
    """With the fit's model-based covariance, from which each row's influence is found."""
    factor = _in_basis_of(fit, fit.solution.factor)
    return replace(robust, factor=factor, influence=factor @ fit.solution.factor.T)


def _has_stale_leverages(total: CombinedDensity, factor: Array) -> bool:
    """Whether the leverages need the information of this pass, in place of the fit's `factor`.

    That factor is from before the last step. If the information has changed by a share d since,
    a leverage h may be off by d, and ``1 - h`` by a share of ``d / (1 - h)``.
    """
    assert total.sandwich is not None
    centered = total.quadratic.to_centered(factor)
    ratios = np.linalg.eigvalsh(centered.T @ total.quadratic.gram @ centered)
    change = np.abs(ratios - 1).max(initial=0.0)
    least_left = max(1 - total.sandwich.largest_leverage, _LEAST_LEFT)
    return bool(change > _LEVERAGE_TOLERANCE * least_left)


def _least_variance(sandwich: Sandwich, fit: Fit) -> float:
    """The least ratio of the robust to the model-based variance, over all combinations."""
    return float(sandwich.variance_ratios(fit.solution.factor).min(initial=np.inf))


def _in_basis_of(fit: Fit, coef: Array) -> Array:
    """Turn coefficients of X into those of ``X @ basis``, if the fit needed a basis."""
    return coef if fit.basis is None else np.linalg.solve(fit.basis, coef)


def _take_pass(problem: FitProblem, fit: Fit, robust: Robust) -> CombinedDensity:
    """A round at the fit's estimate that sums the sandwich too."""
    point = _in_basis_of(fit, fit.solution.coef)
    if fit.within and not _needs_whole_partitions(problem, robust):
        task = NextRound(
            model_within(problem.spec.loss, len(point)), point, None, fit.basis, robust
        )
        return fit.within(task, "covariance")
    task = NextRound(problem.model_after(fit.combined.infos), point, None, fit.basis, robust)
    return problem.reduce_rows(task, "covariance", with_codes=True)


def _needs_whole_partitions(problem: FitProblem, robust: Robust) -> bool:
    """Whether taking the partitions' means off the columns is not enough to allow for intercepts.

    HC2 and HC3 need the intercepts' own part of each leverage. And the means are weighted by the
    expected information, which only under a canonical link is also the observed one.
    """
    uses_leverages = robust.power > 0
    is_canonical = problem.spec.loss.kind is not None
    return uses_leverages or (robust.observed and not is_canonical)


def _sandwich_of(total: CombinedDensity, fit: Fit) -> Sandwich:
    assert total.sandwich is not None
    return replace(total.sandwich, basis=fit.basis)
