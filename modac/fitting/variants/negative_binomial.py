"""Estimate the negative binomial's alpha, in ``Var(y) = mu + alpha mu^2``, by maximum likelihood.

It is a loop around the plain fit: a Newton step for alpha at fixed means, then the coefficients at
fixed alpha. The two are orthogonal, so a few turns are enough, and they share their passes.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
from scipy import special
from statsmodels.genmod import families

from modac.design.spec import Spec
from modac.errors import OptionError
from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.refinement import refine
from modac.fitting.steering import polish, quickest
from modac.glm import Array, Loss, Partition, Rows
from modac.glm.convergence import CLOSE, EXACT
from modac.glm.loss import INFEASIBLE
from modac.glm.rows import MappedPartition
from modac.method.densities import CombinedDensity
from modac.method.partition_model import PartitionModel
from modac.method.steps import NextRound

_TURNS = 50
# A score for alpha at 0 of fewer standard errors than this is rounding error.
_NO_EXCESS = 1e-7
# The null model's steps end once one promises less than this share of the log-likelihood. That gain
# is then added, which leaves a far smaller error.
_LAST_GAIN = 1e-8


def _gap(x: Array) -> tuple[Array, Array]:
    """``r(x) = log(x) - digamma(x)`` and its slope; by series where the terms would cancel."""
    u = 1 / x
    series = u * (1 / 2 + u * (1 / 12 - u * u * (1 / 120 - u * u / 252)))
    slope = -u * u * (1 / 2 + u * (1 / 6 - u * u * (1 / 30 - u * u / 42)))
    small = x < 50
    series[small] = np.log(x[small]) - special.digamma(x[small])
    slope[small] = u[small] - special.polygamma(1, x[small])
    return series, slope


def _alpha_sums(rows: Rows, point: Array, loss: Loss) -> Array:
    """The log-likelihood's first two derivatives by ``theta = 1 / alpha``.

    With ``d = (y - mu) / (mu + theta)``, a row's score is ``log(1 + d) - d + r(theta) - r(y +
    theta)``. Under the Poisson loss they are the sums of ``(y - mu)^2 - y`` and of ``mu^2``: twice
    the score and the information for alpha at 0.
    """
    mu, y = loss.mean(rows.predictor(point)), rows.y
    if loss.is_poisson:
        return np.array([(y - mu) ** 2 - y, mu**2]) @ rows.weights
    theta, (values, places) = 1 / loss.family.alpha, np.unique(y, return_inverse=True)
    gap, slope = (one[-1] - one[places] for one in _gap(np.append(values, 0.0) + theta))
    with np.errstate(all="ignore"):
        d = (y - mu) / (mu + theta)
        log = np.where(d > -0.5, np.log1p(d), np.log((y + theta) / (mu + theta)))
        return np.array([log - d + gap, d * d / (y + theta) + slope]) @ rows.weights


@dataclass(frozen=True)
class AlphaSums:
    model: PartitionModel
    point: Array

    def __call__(self, partition: Partition) -> Any:
        point = self.model.coefficients(partition, self.point)[0]
        return sum(_alpha_sums(rows, point, self.model.loss) for rows in partition.blocks)


@dataclass(frozen=True)
class _WithAlphaSums:
    step: NextRound

    def __call__(self, partition: Partition) -> CombinedDensity:
        step, found = self.step, list[Array]()
        point = step.point if step.basis is None else step.basis @ step.point
        if step.model.varying is not None:
            return replace(step(partition), aside=AlphaSums(step.model, point)(partition))

        def see(rows: Rows) -> Rows:
            found.append(_alpha_sums(rows, point, step.model.loss))
            return rows

        return replace(step(MappedPartition(partition, see)), aside=np.sum(found, axis=0))


@dataclass(frozen=True)
class _AtFixedAlpha(FitProblem):
    passes: Any = None

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        is_round = isinstance(task, NextRound) and type(task.model.loss) is Loss
        return self.passes(_WithAlphaSums(task) if is_round else task, title)  # type: ignore[arg-type]


def next_alpha(alpha: float, score: float, bend: float) -> float:
    """Newton's step for log(theta), kept short where the likelihood is not yet concave."""
    curvature = -(bend / alpha + score)
    return alpha / np.exp(np.clip(score / curvature, -2, 2) if curvature > 0 else np.sign(score))


def fit_negative_binomial(
    problem: FitProblem, reach: Callable[[FitProblem], Fit]
) -> tuple[Fit, Spec, float | None]:
    """The fit, its model with alpha filled in, and alpha's standard error. `reach` is a plain fit.

    Without overdispersion the maximum lies at an alpha of 0, and the model is Poisson's.
    """
    options, link = problem.options, problem.spec.family.link
    if options.rounds is not None or options.own_scale or problem.solver.maxiter == 0:
        raise OptionError(
            "Estimating alpha takes several passes, so it needs rounds='auto', method 'modac' or "
            "'mle', one scale, and data that can be read more than once. Otherwise fix alpha, as "
            "in NegativeBinomial(alpha=0.5)."
        )
    spec = replace(problem.spec, family=families.Poisson(link, check_link=False))
    found = poisson = reach(replace(problem, spec=spec))
    task = AlphaSums(spec.partition_model, found.solution.coef)
    excess, squares = problem.reduce_rows(task, "dispersion")
    if excess <= _NO_EXCESS * np.sqrt(squares):
        return found, spec, None

    is_cheap = problem.source.in_memory and not spec.varying
    tolerance = EXACT if is_cheap or options.method == "mle" else CLOSE / 2
    alpha, rounds = excess / squares, found.convergence.rounds
    for _ in range(min(_TURNS, problem.solver.maxiter or _TURNS)):
        spec = replace(spec, family=families.NegativeBinomial(link, alpha))
        plain = replace(problem, spec=spec)
        given = {field.name: getattr(plain, field.name) for field in fields(FitProblem)}
        found = refine(_AtFixedAlpha(**given, passes=quickest(plain).reduce), found.solution.coef)
        rounds += found.convergence.rounds - 1
        (score, bend), theta = found.combined.aside, 1 / alpha
        if settled := bend < 0 and abs(score) <= tolerance * np.sqrt(-bend):
            break
        alpha = next_alpha(alpha, score, bend)

    state = found.convergence
    separated = state.separated or poisson.convergence.separated
    converged = bool(state.converged and settled and not separated)
    moving = (*state.moving, *["alpha"] * (not settled))
    state = replace(state, rounds=rounds, converged=converged, separated=separated, moving=moving)
    found = replace(found, combined=replace(found.combined, aside=None), convergence=state, path=())
    se = 1 / (np.sqrt(-bend) * theta**2) if bend < 0 else None
    return polish(plain, found), spec, se


@dataclass(frozen=True)
class _NullSums:
    """The log-likelihood, the intercept's score and information, and then `_alpha_sums`."""

    loss: Loss
    intercept: float

    def __call__(self, partition: Partition) -> Array:
        total = np.zeros(5)
        for rows in partition.blocks:
            eta = rows.offset + self.intercept
            terms = self.loss.terms(eta, rows.y)
            is_valid = rows.weights @ terms.deviance < INFEASIBLE
            total[0] += self.loss.loglike(rows, eta, 1.0) if is_valid else np.nan
            total[1:3] += rows.weights @ terms.score, rows.weights @ terms.curvature
            total[3:] += _alpha_sums(rows, np.array([self.intercept]), self.loss)
        return total


def null_log_likelihood(reduce: Callable[[Any], Array], link: Any, intercept: float) -> float:
    """Maximise the likelihood of an intercept and an alpha together, with one pass for each step.

    `reduce` sums a task over rows whose only column is 1, and `intercept` is near the best one.
    The result is NaN if no maximum is found.
    """
    alpha, last_valid = 0.0, intercept
    for _ in range(_TURNS):
        family = (
            families.NegativeBinomial(link, alpha)
            if alpha
            else families.Poisson(link, check_link=False)
        )
        llf, score, information, first, second = reduce(_NullSums(Loss(family), intercept))
        if np.isnan(llf):  # some mean has left its range
            intercept = (intercept + last_valid) / 2
            continue
        last_valid, intercept = intercept, intercept + score / information
        gain = score**2 / (2 * information)
        if alpha:
            gain += first**2 / (-2 * second) if second < 0 else np.inf
            alpha = next_alpha(alpha, first, second)
        elif first > _NO_EXCESS * np.sqrt(second):
            gain, alpha = np.inf, first / second
        if gain <= _LAST_GAIN * abs(llf):
            return float(llf + gain)
    return np.nan
