"""Where a multi-site study stands: what a plan tells the sites, and what each answer adds."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.design.spec import Spec
from modac.fitting.estimate import Convergence, Fit
from modac.fitting.feasibility import mark_range_unchecked
from modac.glm import Array, Quadratic, newton
from modac.glm.convergence import CLOSE, ErrorHistory
from modac.glm.newton_step import Expansion, Limits, NewtonState, length_from, newton_step
from modac.likelihoods.firth import Leverages
from modac.method.dispersion import common_phi
from modac.method.options import Options
from modac.mixed.densities import GroupDensities

# The status by which a site says, after the first round, that a fitted mean is at an edge.
AT_AN_EDGE = "not converged"
MAX_MODELS = 50
# A step under Firth's penalty is judged by newer leverages than it was taken with. So near the end
# it may seem to raise the deviance a little. Up to this rise, going back would waste an exchange.
_STALE_RISE = 0.1


@dataclass(frozen=True)
class Member:
    """A site that has taken part. One that has only sent a scan has no `fingerprint` yet."""

    name: str
    fingerprint: str | None = None
    scale: float = np.nan


@dataclass(frozen=True)
class Agenda:
    """What a plan asks beyond one model's sums. With it, sites also describe their variables.

    All the `formulas` are fitted to the same rows, of the `subset` if there is one. The likelihood
    is taken near the dispersion `phi`.
    """

    formulas: tuple[str, ...]
    subset: str | None = None
    phi: float = 1.0


@dataclass(frozen=True)
class MixedRound:
    """`point` and `origin` for a mixed model; and the dispersion of the model without effects."""

    point: Array
    origin: Array
    plain_phi: float


@dataclass(frozen=True)
class MixedAnswer:
    """One site's sums of `MixedLikelihood`, `DensitiesAtModes` and `PlainLikelihood`."""

    likelihood: Quadratic
    densities: GroupDensities
    deviances: Array
    plain_llf: Array


@dataclass(frozen=True)
class StudyRound:
    """A round of a study.

    After the first, sites expand at `point`. They also give the deviance along the way back to
    `origin`, the last good estimate, so that step control costs no exchange of its own.
    `unscaled_se` holds the round before's standard errors at unit dispersion.
    `joint_alpha` asks for `SiteMetadata.with_alpha`, and `leverages` for `SiteMetadata.penalised`.
    """

    round: int = 1
    groups: str | None = None
    members: tuple[Member, ...] = ()
    point: Array | None = None
    origin: Array | None = None
    unscaled_se: Array | None = None
    mixed: MixedRound | None = None
    agenda: Agenda | None = None
    joint_alpha: bool = False
    leverages: Leverages | None = None

    @property
    def subset(self) -> str | None:
        return self.agenda.subset if self.agenda else None

    def retreat(self, metadata: Sequence["SiteMetadata | None"]) -> Array | None:
        """The best point on the way back, if the step to `point` made the fit worse."""
        if self.point is None or self.origin is None:
            return None
        deviances = np.sum([site.deviances for site in metadata if site], axis=0)
        if self.leverages is not None and deviances[0] <= deviances[-1] + _STALE_RISE:
            return None
        return newton.retreat(self.origin, self.point, deviances)

    def _state(self, quadratic: Quadratic, phi: float) -> NewtonState:
        """The state of Newton's method that the plan holds. `retreat` does its step control."""
        assert not (self.point is None or self.origin is None or self.unscaled_se is None)
        errors = ErrorHistory.of_errors(self.unscaled_se, self.unscaled_se > 0)
        state = NewtonState(self.point, self.origin, np.inf, errors=errors, rounds=self.round - 1)
        if self.round == 2:  # whose origin is the null model, from which no Newton step was taken
            return state
        return replace(state, step=length_from(self.origin, quadratic, phi))

    def judge(self, spec: Spec, options: Options, fit: Fit, retreat: Array | None) -> Fit:
        """Judge a round after the first, as `newton_step` judges any.

        `fit` is what the round would say as a first one, and `retreat` is None unless it failed.
        """
        assert self.point is not None
        solution, quadratic = fit.solution, fit.combined.quadratic
        phi = common_phi(spec.loss, options, fit.combined, solution)
        has_edges, has_failed = bool(spec.loss.edges), retreat is not None
        # Under a link with edges only `point` is known to be valid, and it is a step further off.
        limits = Limits(tolerance=CLOSE / 2 if has_edges else CLOSE)
        expansion = Expansion(quadratic, solution, phi)
        state = newton_step(self._state(quadratic, phi), expansion, limits)
        assert state.runaway is not None

        separated = tuple(dict.fromkeys(fit.convergence.separated + spec.pick(state.runaway)))
        is_at_edge = has_edges and any(info.status == AT_AN_EDGE for info in fit.combined.infos)
        converged = state.converged and not (separated or has_failed or is_at_edge)
        estimated = spec.pick(~solution.aliased)
        convergence = Convergence(
            self.round,
            converged,
            state.step,
            separated,
            moving=estimated if has_failed else (),
            boundary=estimated if is_at_edge and not has_failed else (),
        )
        fit = replace(fit, convergence=convergence)
        if has_edges and (converged or has_failed or is_at_edge):
            return fit.at(self.point if retreat is None else retreat)
        return mark_range_unchecked(spec, fit)


@dataclass(frozen=True)
class SiteMetadata:
    """What a site's summary holds beside its density.

    `plan` is the checksum of the plan that it answers. `fingerprint` is a hash of sums that the
    summary shows anyway, and `place` one of the data's path if the site's name came from there.
    `measures` are those of `site_measures`. An estimated alpha adds the quadratic `with_alpha`
    as a further parameter, or under an older plan the `alpha_sums`. Firth's penalty adds the
    quadratic `penalised`.
    """

    plan: str
    study_round: StudyRound
    fingerprint: str
    place: str | None
    min_count: int
    max_ratio: float | None
    strict: bool
    deviances: Array
    mixed: MixedAnswer | None = None
    measures: Array | None = None
    alpha_sums: Array | None = None
    with_alpha: Quadratic | None = None
    penalised: Quadratic | None = None
