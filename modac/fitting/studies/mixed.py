"""A mixed model across sites. Its rounds travel with those of the plain model."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from modac.design.spec import Spec
from modac.fitting.estimate import Convergence, Estimate, Fit
from modac.fitting.mixed.random_effects import (
    check_groups,
    first_point,
    from_densities,
    from_likelihood,
    group_densities,
    has_free_phi,
    mixed_model,
    safe_point,
    without_effects,
)
from modac.fitting.studies.rounds import MixedAnswer, MixedRound, SiteMetadata, StudyRound
from modac.glm import Array, Partition, Quadratic, newton
from modac.glm.convergence import CLOSE
from modac.method.options import Options
from modac.mixed.ascent import Ascent, ascend, on_the_boundary
from modac.mixed.densities import GroupCrossProducts, GroupDensities, GroupSums
from modac.mixed.model import MixedModel
from modac.mixed.steps import DensitiesAtModes, MarginalDeviances, MarginalRound, PlainLikelihood

# The plain model's likelihood is taken from its quadratic once its steps are this short.
_NEAR = 0.3


def _plain_task(model: MixedModel, study_round: StudyRound) -> PlainLikelihood:
    assert study_round.point is not None
    assert study_round.mixed is not None
    phi = study_round.mixed.plain_phi
    return PlainLikelihood(model.loss, study_round.point, phi, model.extra == "phi")


def mixed_answer(
    spec: Spec, options: Options, study_round: StudyRound, partition: Partition, center: Array
) -> MixedAnswer | None:
    """What a site adds to its summary after the first round."""
    if (asked := study_round.mixed) is None:
        return None
    model = mixed_model(spec, options)
    return MixedAnswer(
        MarginalRound(model, asked.point, center)(partition),
        DensitiesAtModes(model, asked.point, center)(partition).stacked(),
        MarginalDeviances(model, newton.along(asked.origin, asked.point))(partition),
        _plain_task(model, study_round)(partition),
    )


class _Answers:
    """The sites' answers to a round after the first, added up."""

    def __init__(self, model: MixedModel, metadata: Sequence[SiteMetadata | None]) -> None:
        sites = [site for site in metadata if site]
        answers = [site.mixed for site in sites if site.mixed]
        self.model, self.study_round = model, sites[0].study_round
        assert self.study_round.mixed is not None
        self.asked = self.study_round.mixed
        own = (one.densities for one in answers)
        sums = [
            GroupSums(
                d.total, (GroupCrossProducts([k], d.zz, d.zx, d.zr, d.total.point, d.total.center),)
            )
            for k, d in enumerate(own)
        ]
        self.densities: GroupDensities = sum(sums[1:], sums[0]).stacked()
        center = np.pad(self.densities.total.center, (0, model.size - model.theta.start))
        parts = [one.likelihood.centered(center) for one in answers]
        self.likelihood: Quadratic = sum(parts[1:], parts[0])
        self.deviances = np.sum([one.deviances for one in answers], axis=0)
        self.plain_llf, self.plain_phi = _plain_task(model, self.study_round).peak(
            np.sum([one.plain_llf for one in answers], axis=0)
        )
        self.typical = self.densities.typical / model.unpack(self.asked.point).phi

    @property
    def retreat(self) -> Array | None:
        """The best point on the way back, if the step made the fit worse."""
        return newton.retreat(self.asked.origin, self.asked.point, self.deviances)

    def ascent(self, basis: Array) -> Ascent:
        return ascend(self.model, self.likelihood, basis, self.typical)


def study_estimate(
    spec: Spec, options: Options, plain: Fit, metadata: Sequence[SiteMetadata | None]
) -> Estimate:
    """The estimate from densities that were sent, with what their sites added under a plan."""
    check_groups(spec, options, plain)
    if not any(site and site.mixed for site in metadata):
        knapp = options.use_t and not (metadata and has_free_phi(spec, options))
        return from_densities(spec, options, plain, group_densities(spec, plain.combined), knapp)
    answers = _Answers(mixed_model(spec, options), metadata)
    number = answers.study_round.round
    if answers.retreat is not None:
        estimate = from_densities(spec, options, plain, group_densities(spec, plain.combined))
        state = Convergence(number, step=np.inf, moving=tuple(spec.random_terms.names))
        return replace(estimate, convergence=state)
    ascent = answers.ascent(plain.solution.factor)
    state = Convergence(number, ascent.length <= CLOSE, ascent.length)
    if state.converged:
        ascent = ascent._replace(
            point=on_the_boundary(answers.model, ascent.point, answers.typical)
        )
    llf = answers.plain_llf + plain.solution.decrement / answers.plain_phi / 2
    # Both steps leave errors of about their cubes.
    moved = abs(np.log(answers.plain_phi / answers.asked.plain_phi))
    is_near = plain.convergence.step <= _NEAR and moved**3 * plain.combined.totals.size <= _NEAR
    llf = llf if is_near else np.nan
    return from_likelihood(
        spec, options, plain, answers.densities, answers.likelihood, ascent, state, llf
    )


def next_mixed_round(
    estimate: Estimate, metadata: Sequence[SiteMetadata | None]
) -> MixedRound | None:
    spec, options = estimate.spec, estimate.options
    if estimate.random is None or spec.loss.quadratic:
        return None
    model, plain = mixed_model(spec, options), without_effects(estimate)
    if not any(site and site.mixed for site in metadata):
        combined, densities = plain.combined, estimate.random.densities
        point, typical = first_point(spec, options, combined, plain.solution, densities)
        phi = plain.solution.least(combined.quadratic.deviance) / combined.totals.size
        phi = phi if model.extra and phi > 0 else model.unpack(point).phi
        return MixedRound(point, safe_point(model, point, plain.solution, typical), phi)
    answers = _Answers(model, metadata)
    if (retreat := answers.retreat) is not None:
        return MixedRound(retreat, answers.asked.origin, answers.plain_phi)
    point = answers.ascent(plain.solution.factor).point
    return MixedRound(point, answers.asked.point, answers.plain_phi)
