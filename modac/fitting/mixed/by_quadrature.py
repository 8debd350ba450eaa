"""Maximise the marginal likelihood of a model that is not linear, on rows within reach."""

import functools
from dataclasses import replace

import numpy as np

from modac.errors import DataError
from modac.fitting.estimate import Convergence, Estimate, Fit
from modac.fitting.fit import fit_coefficients
from modac.fitting.mixed.from_likelihood import from_likelihood, with_exact_zeros
from modac.fitting.mixed.model import mixed_model
from modac.fitting.mixed.passes import densities_at, plain_likelihood, plain_problem, reduce_groups
from modac.fitting.mixed.start import Start, start_from_densities
from modac.fitting.objective import PooledLikelihood
from modac.fitting.problem import FitProblem
from modac.glm import Array, newton
from modac.glm.loss import INFEASIBLE
from modac.glm.newton_step import MAX_ROUNDS
from modac.likelihoods.mixed import MarginalSums, MixedLikelihood
from modac.likelihoods.negative_binomial import family_at
from modac.mixed.model import MixedModel, whitening

# Overdispersion of less than this share of the variance counts as none.
_NO_ALPHA = 1e-4
# A dispersion that falls to this share of its start is on its way to 0, where no maximum lies.
_NO_PHI = 1e-6
# Effects of so many standard errors of a group's own estimate shrink that estimate by only a tenth.
_WIDE_ERRORS = 3
# The rounding error of -2 log L: that of the search for the modes, and a share of the sum's size.
_ERROR_OF_MODES, _ERROR_OF_SUM = 1e-7, 1e-11


def fit_by_quadrature(problem: FitProblem, plain: Fit) -> Estimate:
    """Fit the mixed model by Newton's method, given the `plain` fit without effects."""
    spec, options = problem.spec, problem.options
    model = mixed_model(spec, options)
    plain_llf, plain_phi = plain_likelihood(problem, plain, model)
    start = _start(problem, plain, model, plain_phi)
    outcome = _maximise(problem, plain, model, start, plain_llf)
    if _has_no_alpha(model, outcome.solution.coef, plain):
        poisson = replace(spec, family=family_at(spec.family.link, 0.0))
        problem = replace(problem, spec=poisson)
        return fit_by_quadrature(problem, fit_coefficients(plain_problem(problem)))

    # The groups' densities count as the first round.
    convergence = Convergence(1 + outcome.rounds, outcome.converged, outcome.step)
    # A fit is not expected to settle in a given number of rounds, or without a finite maximum.
    if not (outcome.converged or options.rounds or plain.convergence.separated):
        convergence = replace(convergence, moving=tuple(spec.random_terms.names))
    quadratic = outcome.last.expansion.quadratic
    joint = with_exact_zeros(model, outcome.last.solution, start.units)
    densities = densities_at(problem, plain, model, joint.coef)
    return from_likelihood(
        spec, options, plain, densities, quadratic, joint, convergence, plain_llf
    )


def _start(problem: FitProblem, plain: Fit, model: MixedModel, phi: float) -> Start:
    """Start from the groups' densities at their modes, under effects that are surely too wide.

    Those modes are near the groups' own estimates, and yet finite.
    """
    coef, totals, pooled = plain.solution.coef, plain.combined.totals, plain.combined.quadratic
    if model.loss.bounded:
        no_effects = np.zeros(model.free.shape)
        at_zero = densities_at(problem, plain, model, model.pack(coef, no_effects, phi))
        wide = _WIDE_ERRORS * whitening(at_zero.typical / phi, model.free)
    else:  # each effect moves a typical row's linear predictor by 1
        directions = pooled.to_centered(model.directions)
        zz = directions.T @ pooled.gram @ directions
        wide = whitening(zz / (pooled.weight or totals.weight), model.free)
    densities = densities_at(problem, plain, model, model.pack(coef, wide, phi))
    return start_from_densities(problem.spec, model, totals.size, plain.solution, densities)


def _maximise(
    problem: FitProblem, plain: Fit, model: MixedModel, start: Start, plain_llf: float
) -> newton.Outcome[MarginalSums]:
    """Take the rounds. They end early if alpha or the dispersion is on its way to 0."""
    least_phi = _NO_PHI * model.unpack(start.point).phi

    def has_collapsed(point: Array) -> bool:
        return _has_no_alpha(model, point, plain) or model.unpack(point).phi < least_phi

    likelihood = MixedLikelihood(model, plain.combined.quadratic.center, start.units)
    rounds = problem.options.rounds
    outcome = newton.refine(
        PooledLikelihood(functools.partial(reduce_groups, problem), likelihood),
        start.point,
        fallback=start.fallback,
        limit=rounds - 1 if rounds else problem.solver.maxiter or MAX_ROUNDS,
        watched=model.beta,  # a variance of zero is an ordinary result
        # Where a group's mode lies on an edge of the link's range, the likelihood is not smooth.
        resolution=_ERROR_OF_MODES + _ERROR_OF_SUM * abs(2 * plain_llf),
        stops_at=has_collapsed,
    )
    if not outcome.last.deviance < INFEASIBLE:
        raise DataError(
            f"Under the {type(model.loss.link).__name__} link, no random effects were found that "
            "keep every mean within the family's range. Use the log or logit link."
        )
    return outcome


def _has_no_alpha(model: MixedModel, point: Array, plain: Fit) -> bool:
    """Whether a negative binomial's variance, ``mu (1 + alpha mu)``, is all but Poisson's."""
    if model.family_parameter != "alpha":
        return False
    totals = plain.combined.totals
    mean = totals.response / totals.weight
    return bool(np.exp(point[-1]) * max(mean, 1.0) < _NO_ALPHA)
