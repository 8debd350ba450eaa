"""A whole fit: the paper's round, then further ones up to the pooled MLE."""

from dataclasses import replace

from modac.fitting.absorbed.fit import fit_absorbed
from modac.fitting.conclusion import conclude
from modac.fitting.estimate import Estimate, Fit
from modac.fitting.extended import fit_extended
from modac.fitting.extra_steps import take_extra_steps
from modac.fitting.feasibility import check_range
from modac.fitting.problem import FitProblem
from modac.fitting.refinement import after_first_round
from modac.fitting.robust import robust_sandwich, sum_sandwich
from modac.fitting.route import by_quickest_route
from modac.fitting.variants.firth import fit_firth
from modac.fitting.variants.negative_binomial import fit_negative_binomial
from modac.glm.sandwich import Robust
from modac.sources.execution import one_blas_thread


@one_blas_thread()
def fit(problem: FitProblem, earlier: Estimate | None = None) -> Estimate:
    """Fit the problem's rows. In an update, the `earlier` estimate stands for the old rows."""
    if not problem.spec.is_glm:
        return fit_extended(problem)
    if problem.options.is_firth:
        return conclude(problem.spec, problem.options, fit_firth(problem))
    if problem.spec.absorbed:
        found, spec, alpha_se = fit_absorbed(problem)
        return replace(_conclude_absorbed(replace(problem, spec=spec), found), alpha_se=alpha_se)
    if problem.spec.family_parameters:
        found, spec, alpha_se = fit_negative_binomial(problem, fit_coefficients)
        return replace(finish(replace(problem, spec=spec), found), alpha_se=alpha_se)
    if earlier is not None:
        of_new_rows = problem.take_round(problem.first_round(), "round 1")
        return finish(problem, after_first_round(problem, of_new_rows, earlier), earlier)
    return finish(problem, fit_coefficients(problem, is_final=True))


def fit_coefficients(problem: FitProblem, is_final: bool = False) -> Fit:
    """Take all the rounds that the options ask for, in a GLM whose family is fixed.

    `is_final` says that this fit will be reported, and is not just the start of another.
    """
    return take_extra_steps(problem, by_quickest_route(problem, is_final))


def finish(problem: FitProblem, found: Fit, earlier: Estimate | None = None) -> Estimate:
    """Take the passes that are needed at the estimate itself, and conclude."""
    found = check_range(problem, found, old_rows=earlier is not None)
    if problem.solver.observed and problem.spec.loss.kind is None:
        found = _with_observed_information(problem, found)
    if problem.options.robust and problem.source.repeatable:
        found = _with_sandwich(problem, found, problem.options.robust, earlier)
    if earlier is not None:
        found = _as_update(problem, found, earlier)
    return conclude(problem.spec, problem.options, found)


def _conclude_absorbed(problem: FitProblem, found: Fit) -> Estimate:
    """The effects were profiled out under the expected information, so that is the bread too."""
    if robust := problem.options.robust:
        found = _with_sandwich(problem, found, replace(robust, observed=False), None)
    return conclude(problem.spec, problem.options, found)


def _with_observed_information(problem: FitProblem, found: Fit) -> Fit:
    """Take the covariance from the observed information, as statsmodels' optimisers do."""
    observed = sum_sandwich(problem, found, Robust(clustered=False, observed=True))
    factor = observed.bread_factor(found.solution.factor)
    if factor is None:  # the fit is at no maximum, and says so already
        return found
    return replace(found, solution=replace(found.solution, factor=factor))


def _with_sandwich(
    problem: FitProblem, found: Fit, robust: Robust, earlier: Estimate | None
) -> Fit:
    """Add the sums for a robust covariance, with those of any old rows."""
    if earlier is not None and earlier.combined.sandwich is not None:
        sandwich = earlier.combined.sandwich + sum_sandwich(problem, found, robust)
    else:
        sandwich = robust_sandwich(problem, found, robust)
    return replace(found, combined=replace(found.combined, sandwich=sandwich))


def _as_update(problem: FitProblem, found: Fit, earlier: Estimate) -> Fit:
    """Old rows count only through their density, which is exact for a linear model alone."""
    old, new = earlier.convergence, found.convergence
    is_robust = problem.options.robust is not None
    is_exact = new.converged and old.converged and problem.spec.loss.quadratic and not is_robust
    convergence = replace(new, converged=is_exact, provisional=is_robust, batches=old.batches + 1)
    return replace(found, convergence=convergence)
