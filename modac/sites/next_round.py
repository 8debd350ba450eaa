"""Whether a study needs another round, and the plan for it."""

from dataclasses import replace

import numpy as np

from modac.errors import listing
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.mixed.model import without_effects
from modac.fitting.studies.alpha import joint_step
from modac.fitting.studies.firth import with_leverages
from modac.fitting.studies.mixed import next_mixed_round
from modac.fitting.studies.rounds import Member
from modac.likelihoods.negative_binomial import family_at
from modac.sites.membership import Received, absent_members
from modac.sites.planning import Plan

# Newton's method leaves about the square of its last step, so after one this small it is done.
_NEGLIGIBLE = 0.02
# A step of alpha by fewer standard errors than this hardly changes those of the coefficients.
_SAME_ALPHA = 0.1


def following_plan(received: list[Received], estimate: Estimate) -> Plan:
    """One model's plan at the new estimate, or part of the way there if the last step failed."""
    first, metadata = received[0].density, [r.metadata for r in received]
    spec, study_round = first._spec, metadata[0].study_round
    refuse_use(features.NEXT_PLAN, estimate)
    retreat, mixed = study_round.retreat(metadata), next_mixed_round(estimate, metadata)
    estimate = without_effects(estimate) if estimate.random else estimate
    point, origin = retreat, study_round.origin
    if retreat is None:
        null = spec.null_model(estimate.combined.totals)
        point, origin = (
            estimate.solution.coef,
            null if study_round.point is None else study_round.point,
        )
    members = [Member(r.name, r.metadata.fingerprint, r.density._sums.info.scale) for r in received]
    members += absent_members(study_round, received)
    se, agenda = estimate.solution.unscaled_se, study_round.agenda
    if spec.family_parameters and retreat is None:
        step = joint_step(spec, estimate.combined, metadata)
        point, spec = step.coef, replace(spec, family=family_at(spec.family.link, step.alpha))
        # A new alpha moves the standard errors, which is then no sign of separation.
        se = se * (step.length < _SAME_ALPHA)
    if agenda and 0 < estimate.scale < np.inf:
        agenda = replace(agenda, phi=float(estimate.scale))
    following = replace(study_round, round=study_round.round + 1, members=tuple(members))
    following = replace(following, point=point, origin=origin, unscaled_se=se)
    if first._options.is_firth:
        following = with_leverages(following, study_round, estimate)
    return Plan(spec, first._options, replace(following, mixed=mixed, agenda=agenda))


def round_advice(estimate: Estimate) -> tuple[bool, str]:
    """Whether another round is worth it, and why."""
    convergence = estimate.convergence
    reason = None
    if convergence.converged:
        reason = f"is not needed: the estimates are within 0.001 standard errors of {estimate.goal}"
    elif convergence.separated:
        reason = "will not help: some estimates are infinite. Change the model"
    elif convergence.boundary:
        reason = "will not help: the estimate is on the edge of the link's range. Change the link"
    elif estimate.at_rounding_limit:
        reason = "will not help: rounding error limits the result. Centre the variables"
    elif convergence.corrected and not convergence.doubtful:
        reason = (
            "is optional: the curvature check doubts no coefficient, though only another round "
            "can confirm that"
        )
    if reason:
        return False, f"Another round {reason}."
    if np.isinf(convergence.step) or "alpha" in convergence.moving:
        return True, "Another round is needed: the likelihood is not yet near its maximum."
    if convergence.rounds == 1 and estimate.options.is_firth:
        return True, "Another round is needed: Firth's penalty begins with the second."
    if convergence.doubtful:
        return True, f"Another round is worth it for {listing(convergence.doubtful)}."
    if convergence.rounds == 1:
        what = (
            "robust standard errors rest on the sites' own fits"
            if estimate.spec.loss.quadratic
            else "estimates can be a standard error or more from the pooled MLE"
        )
        return True, f"Another round is worth it: after one, the {what}."
    moved = f"this one moved the estimates by up to {convergence.step:.2g} standard errors"
    is_newton = estimate.spec.loss.kind is not None and not estimate.options.is_firth
    if convergence.step < _NEGLIGIBLE and is_newton and not convergence.moving:
        text = "Another round would only confirm the result, and bring its measures of fit"
        return False, f"{text}: {moved}."
    return True, f"Another round is worth it: {moved}."
