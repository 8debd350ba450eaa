"""A whole fit: the paper's round, then further ones up to the pooled MLE."""

from dataclasses import replace

from modac.fitting.conclusion import conclude
from modac.fitting.estimate import Estimate, Fit
from modac.fitting.feasibility import confirm
from modac.fitting.one_round import is_exact, one_round
from modac.fitting.problem import FitProblem
from modac.fitting.refinement import refine
from modac.fitting.robust import robust_sandwich, sum_sandwich
from modac.fitting.starts.one_pass import one_reading
from modac.fitting.starts.pooled import PooledFit
from modac.fitting.steering import from_start, polish
from modac.fitting.variants.negative_binomial import fit_negative_binomial
from modac.fitting.variants.own_intercepts import OwnInterceptsFit
from modac.glm.sandwich import Robust
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity
from modac.numerics.solution import ROUNDING_LIMIT
from modac.sources.execution import one_blas_thread


@one_blas_thread()
def fit(problem: FitProblem, earlier: Estimate | None = None) -> Estimate:
    """Fit the problem's rows, together with those that `earlier` has summed up."""
    if problem.spec.free_alpha:
        found, spec, alpha_se = fit_negative_binomial(problem, reach)
        return replace(finish(replace(problem, spec=spec), found), alpha_se=alpha_se)
    if earlier is not None:
        own = problem.reduce(problem.first_round(), "round 1")
        return finish(problem, _from_first_round(problem, own, earlier), earlier)
    return finish(problem, reach(problem))


def reach(problem: FitProblem) -> Fit:
    """Take all the rounds that the options ask for."""
    found = from_start(problem) or _by_a_shortcut(problem)
    if found is None:
        found = _from_first_round(problem, problem.reduce(problem.first_round(), "round 1"))
    return polish(problem, found)


def _by_a_shortcut(problem: FitProblem) -> Fit | None:
    """The default fit does not depend on the pilots, so some data have a quicker way to it."""
    if not problem.solver.allows(10):  # a shortcut's steps are not counted one by one
        return None
    if pooled := PooledFit.of(problem):
        return _pooled(pooled)
    if many := OwnInterceptsFit.of(problem):
        return many.completed(_from_first_round(many, many.null_round()))
    return one_reading(problem)


def _pooled(problem: PooledFit) -> Fit:
    """From a subsample's estimate; or else from the null model, which suits hard data too."""
    if found := problem.quasi_newton():
        return found
    if first := problem.subsample_round():
        found = _from_first_round(problem, first)
        if found.convergence.converged:
            return found
    return _from_first_round(problem, problem.null_round())


def _from_first_round(
    problem: FitProblem, own: CombinedDensity, earlier: Estimate | None = None
) -> Fit:
    spec, options = problem.spec, problem.options
    densities = [earlier.combined, own] if earlier else [own]
    found = one_round(spec, options, *combine_densities(densities))
    exact = is_exact(spec, options, found.combined, found.solution, ROUNDING_LIMIT)
    if problem.source.repeatable and options.rounds != 1 and not (exact and options.rounds is None):
        return refine(problem, found.solution.coef, found, earlier)
    return found


def finish(problem: FitProblem, found: Fit, earlier: Estimate | None = None) -> Estimate:
    """Conclude, after one more pass at the estimate itself if a sandwich is wanted."""
    found = confirm(problem, found, old_rows=earlier is not None)
    robust = problem.options.robust
    if problem.solver.observed and problem.spec.loss.kind is None:
        observed = sum_sandwich(problem, found, Robust(clustered=False, observed=True))
        factor = observed.bread_factor(found.solution.factor)
        if factor is not None:  # else the fit is at no maximum, and says so
            found = replace(found, solution=replace(found.solution, factor=factor))
    if robust is not None and problem.source.repeatable:
        if earlier is not None and earlier.combined.sandwich is not None:
            sandwich = earlier.combined.sandwich + sum_sandwich(problem, found, robust)
        else:
            sandwich = robust_sandwich(problem, found, robust)
        found = replace(found, combined=replace(found.combined, sandwich=sandwich))
    if earlier is not None:
        # Old rows count only through their density, which is exact for Gaussian models alone.
        was, now = earlier.convergence, found.convergence
        exact = now.converged and was.converged and problem.spec.loss.quadratic and not robust
        now = replace(now, converged=exact, provisional=bool(robust), batches=was.batches + 1)
        found = replace(found, convergence=now)
    return conclude(problem.spec, problem.options, found)
