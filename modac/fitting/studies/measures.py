"""What sites add to a round for the measures of fit, and for a negative binomial's alpha."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from statsmodels.genmod import families

from modac.design.spec import Spec
from modac.fitting.estimate import Fit
from modac.fitting.measures import FitMeasures, Measure
from modac.fitting.studies.rounds import SiteMetadata
from modac.fitting.variants.alpha_sums import AlphaSums, is_overdispersed, next_alpha
from modac.glm import Array, Loss, Partition
from modac.glm.convergence import CLOSE
from modac.method.partition_model import PartitionModel

# The likelihood is taken at these logarithms of the ratio to the plan's dispersion.
_AROUND = np.array([-0.01, 0.0, 0.01])


def site_measures(model: PartitionModel, point: Array, phi: float, partition: Partition) -> Array:
    """The deviance, Pearson's statistic, and the log-likelihood at three dispersions."""
    found = [Measure(model, point, phi * np.exp(step))(partition) for step in _AROUND]
    return np.array([found[1].deviance, found[1].pearson, *(one.llf for one in found)])


def with_measures(fit: Fit, metadata: Sequence[SiteMetadata]) -> Fit:
    """A converged round's sums are taken within 0.001 standard errors of the estimate.

    The quadratic carries the deviance and the likelihood over that step. Pearson's statistic stays.
    """
    agenda, sent = metadata[0].study_round.agenda, [site.measures for site in metadata]
    if not (agenda and fit.convergence.converged) or any(sums is None for sums in sent):
        return fit
    deviance, pearson, *llfs = np.sum(np.array(sent), axis=0)

    def measure(combined: Any, solution: Any, scale: float) -> Mapping[str, FitMeasures]:
        quadratic = combined.quadratic
        gain = (quadratic.deviance - quadratic.at(solution.coef).deviance) / quadratic.deviance
        llf: Any = np.polyval(
            np.polyfit(_AROUND, np.nan_to_num(llfs), 2), np.log(scale / agenda.phi)
        )
        llf = llf + gain * deviance / (2 * scale) if np.isfinite(llfs).all() else np.nan
        rows = combined.totals.rows
        return {
            "fitted": FitMeasures(rows, float(deviance * (1 - gain)), float(pearson), float(llf))
        }

    return replace(fit, measure=measure) if deviance > 0 else fit


def poisson_for(spec: Spec) -> Any:
    return families.Poisson(spec.family.link, check_link=False)


def site_alpha_sums(spec: Spec, point: Array, partition: Partition) -> Array:
    """`AlphaSums` under the Poisson loss, and under the plan's own."""
    losses = Loss(poisson_for(spec)), spec.loss
    models = (replace(spec.partition_model, loss=loss) for loss in losses)
    return np.concatenate([AlphaSums(model, point)(partition) for model in models])


class AlphaStep(NamedTuple):
    """The next round's family; how many standard errors it is from this one's; and alpha's."""

    family: Any
    length: float
    se: float | None = None


def alpha_step(spec: Spec, metadata: Sequence[SiteMetadata]) -> AlphaStep:
    """The steps of `fit_negative_binomial`, one in each round."""
    excess, squares, score, bend = np.sum(np.array([site.alpha_sums for site in metadata]), axis=0)
    link, is_poisson = spec.family.link, spec.loss.is_poisson
    if not is_overdispersed(excess, squares) and (is_poisson or score > 0):
        return AlphaStep(poisson_for(spec), 0.0 if is_poisson else np.inf)
    if is_poisson:
        return AlphaStep(families.NegativeBinomial(link, excess / squares), np.inf)
    alpha = spec.family.alpha
    family = families.NegativeBinomial(link, next_alpha(alpha, score, bend))
    if not bend < 0:
        return AlphaStep(family, np.inf)
    return AlphaStep(family, abs(score) / np.sqrt(-bend), alpha**2 / np.sqrt(-bend))


def with_alpha(fit: Fit, step: AlphaStep) -> Fit:
    state = fit.convergence
    moving = (*state.moving, *["alpha"] * bool(step.length > 1))
    converged = bool(state.converged and step.length <= CLOSE)
    length = state.step if state.rounds == 1 else max(state.step, step.length)
    return replace(fit, convergence=replace(state, converged=converged, step=length, moving=moving))
