"""Estimate the negative binomial's alpha, in ``Var(y) = mu + alpha mu^2``, by maximum likelihood.

Newton's steps on the coefficients and alpha together lead to the nearest maximum. The fit is then
the GLM at that alpha, so its standard errors rest on the expected information, as in R's glm.nb.

The likelihood can have several maxima. Under a small alpha, a few large counts carry so much weight
that the means pass through them, and they then seem to vary no more than Poisson counts do. So the
slope of the profile likelihood is also taken on a grid, and the highest of all maxima is the fit.

With much data, a subsample shows first whether alpha is too large for that to happen. If so, the
steps begin at the subsample's estimate, and no Poisson model is fitted.
"""

import functools
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod.families.links import Link

from modac.design.spec import Spec
from modac.fitting.estimate import Fit
from modac.fitting.extra_steps import take_extra_steps
from modac.fitting.measures import Measure
from modac.fitting.objective import PooledLikelihood, Reduce
from modac.fitting.problem import FitProblem
from modac.fitting.refinement import refine
from modac.fitting.starts.pooled import LEAST_CELLS, CountRows, is_small_table, quickest
from modac.fitting.starts.subsample import DrawSubsample, fit_subsample, subsample_size
from modac.glm import Array, Loss, Partition, Rows, Totals, boundary, newton
from modac.glm.convergence import CLOSE, EXACT
from modac.glm.counting import DistinctRows
from modac.glm.rows import HeldPartition, used_runs
from modac.likelihoods.extended import ExtendedSums
from modac.likelihoods.glm import GLMLikelihood
from modac.likelihoods.negative_binomial import (
    AlphaStep,
    AlphaSums,
    NegativeBinomialLikelihood,
    alpha_derivatives,
    alpha_of,
    family_at,
    mean_count,
)
from modac.method.partition_model import PartitionModel

_log = logging.getLogger(__name__)

# The grid runs down from this alpha, by this factor. A count's own likelihood changes little over
# one such step, so maxima do not lie closer together.
_GRID_TOP, _GRID_RATIO = 16.0, 3.0
# It ends where the largest mean's variance exceeds Poisson's by only this share.
_GRID_END = 0.05
# A point of the grid is fitted to so many standard errors, in at most so many rounds.
_GRID_TOLERANCE, _GRID_ROUNDS = 0.1, 12
# A row's working weight is below 1 / alpha, so from this alpha on no count can dominate the fit.
_EVEN_WEIGHTS = 0.1
# On an edge of the link's range, alpha and the coefficients are fitted in turn, at most so often.
_MOST_TURNS = 50
# A subsample's estimate is three or four rounds from the maximum, unless it has misled.
_ROUNDS_FROM_SUBSAMPLE = 8


class _Before(NamedTuple):
    """What is known before alpha is fitted: the rounds so far, and any separation they showed."""

    totals: Totals
    rounds: int
    separated: tuple[str, ...]


class _Maximum(NamedTuple):
    """A maximum of the likelihood: the fit, its model with alpha filled in, and alpha's error."""

    fit: Fit
    spec: Spec
    alpha_se: float | None

    @property
    def alpha(self) -> float:
        return alpha_of(self.spec.family)


def fit_negative_binomial(
    problem: FitProblem, fit_glm: Callable[[FitProblem], Fit]
) -> tuple[Fit, Spec, float | None]:
    """The fit, its model with alpha filled in, and alpha's standard error.

    Without overdispersion the maximum lies at an alpha of 0, and the model is Poisson's.
    """
    best = _from_subsample(problem) or _highest_maximum(problem, fit_glm)
    found = take_extra_steps(replace(problem, spec=best.spec), best.fit) if best.alpha else best.fit
    return found, best.spec, best.alpha_se


def _from_subsample(problem: FitProblem) -> _Maximum | None:
    """The maximum near a subsample's, if it is soon found and the weights there are even."""
    if not (problem.wants_only_the_mle and problem.source.repeatable) or is_small_table(problem):
        return None
    if not problem.solver.allows(newton.MAX_ROUNDS):
        return None
    fixed = _with_alpha(problem, 1.0)  # under which no count can dominate
    spec, source = fixed.spec, problem.source
    totals = fixed.reduce_rows(CountRows(spec.loss), "counting")
    n, p = totals.rows, len(spec.columns)
    allowed = n if source.in_memory else problem.sample_rows
    size = subsample_size(n, p, allowed, source.has_cheap_passes)
    if n * p < LEAST_CELLS or not size:
        return None
    rows = Rows.stack(fixed.reduce_rows(DrawSubsample(size, n), "sampling")).with_weight()
    if not rows.y.any():
        return None
    with np.errstate(all="ignore"):
        coef = fit_subsample(rows, spec.loss, spec.constant_coef)[0]
        alpha = _alpha_at_means(rows, spec.loss.mean(rows.predictor(coef)), mean_count(totals))
    if not alpha >= _EVEN_WEIGHTS:
        return None
    before = _Before(totals, rounds=0, separated=())
    joint = _joint_steps(problem, alpha, coef, before, _ROUNDS_FROM_SUBSAMPLE)
    if not joint.converged:
        return None
    best = _confirmed(problem, joint, before)
    if not (best.fit.convergence.converged and best.alpha >= _EVEN_WEIGHTS):
        return None
    _log.info("Took Newton's steps from a subsample: alpha is far from Poisson's.")
    return best


def _alpha_at_means(rows: Rows, mu: Array, mean: float) -> float:
    """The alpha that suits these rows with their means held, to within its standard error."""
    alpha = 1.0
    for _ in range(_GRID_ROUNDS):
        score, information = np.dot(alpha_derivatives(alpha, mu, rows.y), rows.weights)
        step = AlphaStep(alpha, score, information, mean)
        alpha = step.next_alpha
        if not step.length > 1:
            break
    return alpha


def _highest_maximum(problem: FitProblem, fit_glm: Callable[[FitProblem], Fit]) -> _Maximum:
    """Begin at Poisson's fit, and then look for other maxima."""
    at_zero = _with_alpha(problem, 0.0)
    poisson = fit_glm(at_zero)
    coef, state = poisson.solution.coef, poisson.convergence
    before = _Before(poisson.combined.totals, state.rounds, state.separated)
    task = PoissonExcess(at_zero.spec.partition_model, coef)
    excess, squared_means = problem.reduce_rows(task, "dispersion")
    # The score for alpha at 0 is half the excess, and its expected information half the squares.
    if AlphaStep(0.0, excess / 2, squared_means / 2, 1.0).stays_at_zero:
        best = _Maximum(poisson, at_zero.spec, None)
    else:
        best = _nearest_maximum(problem, excess / squared_means, coef, before)

    largest_mean = np.sqrt(squared_means)  # at most
    if starts := _other_starts(problem, best, _GRID_END / largest_mean):
        maxima = [best, *(_nearest_maximum(problem, *start, before) for start in starts)]
        best = max(maxima, key=lambda one: _log_likelihood(problem, one))
        _log.info("Of the maxima at alpha = %s, took %g.", [m.alpha for m in maxima], best.alpha)
    return best


@dataclass(frozen=True)
class PoissonExcess:
    """A task that sums ``(y - mu)^2 - y`` and ``mu^2``, whose ratio estimates alpha by moments."""

    model: PartitionModel
    point: Array

    def __call__(self, partition: Partition) -> Array:
        point, total = self.model.coefficients(partition, self.point)[0], np.zeros(2)
        for rows in used_runs(partition.blocks):
            mu = self.model.loss.mean(rows.predictor(point))
            total += np.dot([(rows.y - mu) ** 2 - rows.y, mu**2], rows.weights)
        return total


def _with_alpha(problem: FitProblem, alpha: float) -> FitProblem:
    family = family_at(problem.spec.family.link, alpha)
    return replace(problem, spec=replace(problem.spec, family=family))


def _alpha_step(fixed: FitProblem, coef: Array, totals: Totals) -> AlphaStep:
    """The step from the problem's alpha, with the means held at those of `coef`."""
    score, information = fixed.reduce_rows(AlphaSums(fixed.spec.partition_model, coef), "alpha")
    return AlphaStep(alpha_of(fixed.spec.family), score, information, mean_count(totals))


def _nearest_maximum(problem: FitProblem, alpha: float, coef: Array, before: _Before) -> _Maximum:
    """The maximum that this start leads to."""
    limit = problem.solver.maxiter or newton.MAX_ROUNDS
    if _with_alpha(problem, alpha).spec.loss.edges:
        limit = min(limit, boundary.SCORING_ROUNDS)
    return _confirmed(problem, _joint_steps(problem, alpha, coef, before, limit), before)


def _tolerance(problem: FitProblem, totals: Totals) -> float:
    is_exact = _has_cheap_fits(problem, totals) or problem.options.method == "mle"
    return EXACT if is_exact else CLOSE / 2


def _joint_steps(
    problem: FitProblem, alpha: float, coef: Array, before: _Before, limit: int
) -> newton.Outcome[ExtendedSums]:
    """At most `limit` of Newton's steps on the coefficients and alpha together."""
    spec, totals = _with_alpha(problem, alpha).spec, before.totals
    likelihood = NegativeBinomialLikelihood(spec.partition_model, mean_count(totals))
    return newton.refine(
        PooledLikelihood(problem.reduce_rows, likelihood, rounds=before.rounds),
        np.append(coef, alpha),
        fallback=np.append(spec.null_model(totals), alpha),
        tolerance=_tolerance(problem, totals),
        limit=limit,
    )


def _confirmed(
    problem: FitProblem, joint: newton.Outcome[ExtendedSums], before: _Before
) -> _Maximum:
    """From the end of the joint steps, fit the GLM and alpha in turn until neither moves."""
    totals, maxiter = before.totals, problem.solver.maxiter or newton.MAX_ROUNDS
    end = joint.solution.coef if joint.converged else joint.last.point
    coef, alpha, rounds = end[:-1], float(end[-1]), before.rounds + joint.rounds
    spec, tolerance = problem.spec, _tolerance(problem, totals)

    # Only the GLM's own method can follow an edge. Anywhere else, the first turn just confirms.
    # A row that starts on an edge blocks every step, so such turns begin at the null model.
    may_be_on_edge = bool(spec.loss.edges) and not joint.converged
    for _ in range(min(max(maxiter - joint.rounds, 1), _MOST_TURNS)):
        fixed = _with_alpha(problem, alpha)
        found = refine(quickest(fixed), spec.null_model(totals) if may_be_on_edge else coef)
        rounds += found.convergence.rounds - 1
        coef = found.solution.coef
        step = _alpha_step(fixed, coef, totals)
        if is_settled := step.length <= tolerance:
            break
        alpha = step.next_alpha

    state = found.convergence
    separated = state.separated or before.separated
    converged = bool(state.converged and is_settled and not separated)
    moving = state.moving if is_settled else (*state.moving, "alpha")
    state = replace(state, rounds=rounds, converged=converged, separated=separated, moving=moving)
    return _Maximum(replace(found, convergence=state, path=()), fixed.spec, step.standard_error)


def _has_cheap_fits(problem: FitProblem, totals: Totals) -> bool:
    is_small = totals.rows * len(problem.spec.columns) < LEAST_CELLS
    return problem.source.has_cheap_passes and is_small and not problem.spec.varying


def _other_starts(problem: FitProblem, known: _Maximum, lowest: float) -> list[tuple[float, Array]]:
    """An alpha and its coefficients below each maximum on the grid, but for the `known` one.

    Where fits are dear, only the maxima that a few large counts could hide are looked for.
    """
    if not _has_cheap_fits(problem, known.fit.combined.totals):
        lowest = np.inf if known.alpha >= _EVEN_WEIGHTS else max(lowest, known.alpha)
    totals, coef = known.fit.combined.totals, known.fit.solution.coef
    starts, null = [], problem.spec.null_model(totals)
    alpha, above, falls_above = _GRID_TOP, np.inf, True
    while alpha >= lowest and problem.solver.allows(_GRID_ROUNDS):
        fixed = _with_alpha(problem, alpha)
        objective = PooledLikelihood(fixed.reduce_rows, GLMLikelihood(fixed.spec.partition_model))
        outcome = newton.refine(
            objective, coef, fallback=null, tolerance=_GRID_TOLERANCE, limit=_GRID_ROUNDS
        )
        coef = outcome.solution.coef if outcome.converged else outcome.last.point
        rises = _alpha_step(fixed, coef, totals).score > 0
        if rises and falls_above and not alpha <= known.alpha <= above:
            starts.append((alpha, coef))
        above, falls_above = alpha, not rises
        alpha /= _GRID_RATIO
    return starts


def _log_likelihood(problem: FitProblem, maximum: _Maximum) -> float:
    task = Measure(maximum.spec.partition_model, maximum.fit.solution.coef, 1.0)
    return float(np.nan_to_num(problem.reduce_rows(task, "likelihood").llf, nan=-np.inf))


def _on_rows(rows: Rows, task: Callable[[Partition], Any], title: str) -> Any:
    return task(HeldPartition(None, rows))


def null_log_likelihood(reduce: Reduce, link: Link, intercept: float, totals: Totals) -> float:
    """The greatest log-likelihood of an intercept and an alpha; NaN if no maximum is found.

    `reduce` sums a task over rows whose only column is 1, and `intercept` is near the best one.
    """
    model = PartitionModel(Loss(family_at(link, 0.0)), np.ones(1))
    if (few := reduce(DistinctRows.of, "null model").rows) is not None:
        reduce = functools.partial(_on_rows, few)
    objective = PooledLikelihood(reduce, NegativeBinomialLikelihood(model, mean_count(totals)))
    start = np.array([intercept, 0.0])
    outcome = newton.refine(objective, start, fallback=start)
    least = outcome.last.deviance - outcome.solution.decrement
    return -least / 2 if outcome.converged else np.nan
