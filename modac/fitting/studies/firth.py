"""A study with Firth's penalty, whose leverages come from the round before.

The first round is the paper's, and has no penalty. Each later plan holds the pooled information of
the round before. Beside its density, a site then sends the quadratic of `FirthLikelihood`, from
which the step is taken. The densities give the covariance.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modac.design.spec import Spec
from modac.fitting.estimate import Convergence, Estimate, Fit
from modac.fitting.one_round import one_round
from modac.fitting.studies.rounds import SiteMetadata, StudyRound
from modac.glm import Quadratic, Solution, solve
from modac.glm.convergence import CLOSE, is_precise
from modac.glm.newton_step import length_from
from modac.likelihoods.firth import Leverages
from modac.sources.execution import add_up

# The penalty gives a level without events about half of one, and so its coefficient this variance.
_HALF_AN_EVENT = 2.0


def with_leverages(following: StudyRound, before: StudyRound, estimate: Estimate) -> StudyRound:
    """Complete the `following` round, after the round `before` has given the `estimate`."""
    if before.point is None:
        start = _start(estimate)
        return replace(following, point=start.coef, leverages=Leverages(start.coef, start.factor))
    assert following.origin is not None
    if not np.array_equal(following.origin, before.point):  # the step has failed
        return following
    return replace(following, leverages=Leverages(before.point, estimate.solution.factor))


def _start(first: Estimate) -> Solution:
    """The first round's estimate, with separated coefficients drawn back to about half an event.

    From far out, Newton's step would be much too long. Out there a variance grows like
    ``exp(|coef|)``, which tells how far to go back. The others follow by their correlations.
    """
    spec, solution = first.spec, first.solution
    separated = one_round(spec, first.options, first.combined, solution).convergence.separated
    variances = solution.unscaled_se**2
    is_far = np.isin(spec.names, separated) & (variances > _HALF_AN_EVENT)
    if not is_far.any():
        return solution
    # The variances are those at the pilots, from which the round has stepped out by about 1.
    back = 1 + np.log(np.maximum(variances / _HALF_AN_EVENT, 1.0))
    target = np.sign(solution.coef) * np.maximum(np.abs(solution.coef) - back, 0.0)
    prior = Quadratic.plain(np.diag(is_far / _HALF_AN_EVENT), target, 0.0)
    start = solve(first.combined.quadratic + prior)
    return start.without(start.aliased)


def judge_firth(spec: Spec, fit: Fit, metadata: Sequence[SiteMetadata]) -> Fit:
    """Put the penalised step in place of the plain one in `fit`, and judge it.

    The step from the plan's point can be short only because the leverages are stale. So the
    distance that counts is from the point of the leverages to the new estimate.
    """
    study_round = metadata[0].study_round
    leverages = study_round.leverages
    if leverages is None:  # separation is no reason to stop here
        return replace(fit, convergence=Convergence())
    assert study_round.point is not None and study_round.origin is not None
    total = add_up([site.penalised for site in metadata if site.penalised])
    step = solve(total)
    solution = replace(fit.solution, coef=step.coef, decrement=0.0).without(fit.solution.aliased)

    at_estimate = total.at(step.coef)
    distance = max(length_from(one, at_estimate, 1.0) for one in (leverages.point, total.point))
    # Only a round at the leverages' own point has given their information exactly.
    are_exact = study_round.round > 2 and np.array_equal(leverages.point, study_round.origin)
    has_failed = study_round.retreat(metadata) is not None
    converged = are_exact and distance <= CLOSE and is_precise(step) and not has_failed
    moving = spec.pick(~solution.aliased) if has_failed else ()
    convergence = Convergence(study_round.round, bool(converged), distance, moving=moving)
    return replace(fit, solution=solution, convergence=convergence)
