"""From the groups' densities, or their marginal likelihood, to an estimate with random effects."""

from dataclasses import replace

import numpy as np

from modac.design.spec import Spec
from modac.errors import DataError, listing
from modac.fitting.estimate import Convergence, Estimate, Fit, RandomFit
from modac.fitting.one_round import is_exact
from modac.glm import Array, Quadratic, Solution, solve
from modac.glm.solution import triangular_root
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity
from modac.method.dispersion import common_phi, is_phi_estimated
from modac.method.options import Options
from modac.mixed.ascent import Ascent, profiled, starting_point
from modac.mixed.densities import GroupDensities, GroupSums
from modac.mixed.model import MixedModel, whitening
from modac.mixed.normal import NormalModel


def mixed_model(spec: Spec, options: Options) -> MixedModel:
    random, loss = spec.random_terms, spec.loss
    extra = "phi" if is_phi_estimated(loss, options) else None
    extra = "alpha" if spec.free_alpha and not loss.is_poisson else extra
    phi = options.scale if isinstance(options.scale, float) else 1.0
    directions = spec.random_directions
    return MixedModel(loss, spec.constant_coef, directions, random.free, random.nodes, extra, phi)


def has_free_phi(spec: Spec, options: Options) -> bool:
    """Whether the densities are exact, so that they tell the dispersion beside the effects."""
    return spec.loss.quadratic and is_phi_estimated(spec.loss, options)


def check_groups(spec: Spec, options: Options, plain: Fit) -> None:
    combined, random = plain.combined, spec.random_terms
    count = sum(info.status != "empty" for info in combined.infos)
    if count < 2:
        raise DataError(
            "Random effects need at least two partitions with rows, and the data have one. Name "
            "the groups' column in partitions=."
        )
    aliased = plain.solution.aliased & spec.random_directions.any(axis=1)
    if lost := [name for name in spec.pick(aliased) if name in random.names]:
        raise DataError(
            f"The random term {listing(lost)} is constant, or a combination of other columns. "
            "Leave it out."
        )
    totals = combined.totals
    is_single = spec.loss.binomial and totals.weight <= count and not spec.external
    has_scale = is_phi_estimated(spec.loss, options)
    if is_single or (has_scale and totals.size - combined.nuisance <= count * len(random.names)):
        raise DataError(
            f"{totals.size:,.0f} observations in {count:,} partitions are too few to tell the "
            "variation between partitions from that within them. Check the groups' column, or use "
            "fewer random terms."
        )


def no_likelihood(spec: Spec) -> DataError:
    return DataError(
        f"Under the {type(spec.family.link).__name__} link, no random effects were found that keep "
        "every mean within the family's range. Use the log or logit link."
    )


def normal_model(
    spec: Spec,
    size: float,
    densities: GroupDensities,
    solution: Solution,
    phi: float | None,
    reml: bool,
) -> NormalModel:
    """`solution` is any estimate that is near, and leaves out the aliased columns."""
    random = spec.random_terms
    if np.linalg.matrix_rank(_correlation(densities.typical), tol=1e-13) < len(random.names):
        raise DataError(
            f"The random terms {listing(random.names)} are all but collinear. Centre them."
        )
    at = densities.at(solution.coef)
    return NormalModel(at, solution.factor, random.free, size, reml, phi)


def _correlation(cross: Array) -> Array:
    size = np.sqrt(np.maximum(np.diag(cross), 1e-300))
    return cross / np.outer(size, size)


def group_densities(spec: Spec, combined: CombinedDensity) -> GroupDensities:
    """From densities that were all kept."""
    parts = []
    for one in combined.densities or ():
        own = one.quadratic.scaled(1 / one.phi)
        is_alike = np.array_equal(own.constant_coef, combined.quadratic.constant_coef)
        parts.append(
            GroupSums.of(None, own if is_alike else own.uncentered(), spec.random_directions)
        )
    return GroupSums(combined.quadratic, tuple(part.strips[0] for part in parts)).stacked()


def first_point(
    spec: Spec,
    options: Options,
    combined: CombinedDensity,
    solution: Solution,
    densities: GroupDensities,
) -> tuple[Array, Array]:
    """Where Newton's method starts, and a typical group's information for its effects."""
    model = mixed_model(spec, options)
    phi = None if model.extra == "phi" else model.phi
    first = normal_model(spec, combined.totals.size, densities, solution, phi, reml=False).fit()
    return starting_point(model, first, densities), densities.typical / first.phi


def safe_point(model: MixedModel, start: Array, plain: Solution, typical: Array) -> Array:
    """What to fall back on if the start is poor. Where a link has edges, small effects are safe."""
    safe = np.r_[plain.coef, start[model.theta.start :]]
    if model.loss.bounded:
        safe[model.theta] = 0.3 * whitening(typical, model.free)[model.free]
    return safe


def from_densities(
    spec: Spec, options: Options, plain: Fit, densities: GroupDensities, knapp: bool = False
) -> Estimate:
    """The linear mixed model; for other families, the meta-analysis of the first round.

    With `knapp`, the covariance is Hartung and Knapp's: it is multiplied by the weighted residual
    sum of squares of the groups' estimates, over its degrees of freedom.
    """
    check_groups(spec, options, plain)
    combined, is_free = plain.combined, has_free_phi(spec, options)
    phi = None if is_free else common_phi(spec.loss, options, combined, plain.solution, first=True)
    size = combined.totals.size - combined.nuisance
    model = normal_model(spec, size, densities, plain.solution, phi, spec.random_terms.reml)
    none = model.without_effects()
    if is_free and not none.rss > 1e-12 * abs(densities.total.deviance):
        raise DataError("The fixed terms fit the response exactly, which leaves nothing to vary.")
    found = model.fit()
    factor, df = found.factor * np.sqrt(found.phi), densities.count - 1
    if knapp:
        own = [(one, solve(one.quadratic)) for one in combined.densities or ()]
        within = sum((one.quadratic.deviance - fit.decrement) / one.phi for one, fit in own)
        spare = max(sum(fit.rank for _, fit in own) - plain.solution.rank, 1)
        factor = factor * np.sqrt(max(found.rss - within, 0.0) / found.phi / spare)
        # Coefficients that all partitions share tell nothing of the variation between them.
        df = spare if len(found.root) == plain.solution.rank else df
    is_linear = spec.loss.quadratic and not (options.own_scale or combined.nuisance)
    llf = (combined.totals.log_weights - found.criterion) / 2 if is_linear else np.nan
    random = RandomFit(found.root, densities, llf, none.criterion - found.criterion, df, knapp)
    solution = _solution(plain.solution, densities, found.coef, found.factor)
    is_settled = is_exact(spec, options, combined, solution, 1e-2)
    state = replace(plain.convergence, converged=is_settled and not spec.external)
    return Estimate(spec, options, _kept(plain), solution, state, found.phi, factor, random=random)


def from_likelihood(
    spec: Spec,
    options: Options,
    plain: Fit,
    densities: GroupDensities,
    likelihood: Quadratic,
    ascent: Ascent,
    convergence: Convergence,
    plain_llf: float,
) -> Estimate:
    """The estimate that a step from `likelihood` reaches.

    Its covariance is beta's part of the inverse of the whole observed information, as in lme4.
    """
    model = mixed_model(spec, options)
    coef, root, loss, phi = model.unpack(ascent.point)
    kept, factor = ~plain.solution.aliased, np.zeros(plain.solution.factor.shape)
    factor[kept] = triangular_root(ascent.factor[: len(coef)][kept])
    solution = _solution(plain.solution, densities, coef, factor / np.sqrt(phi))
    if separated := plain.convergence.separated:
        convergence = replace(convergence, converged=False, separated=separated)
    ratio = -2 * plain_llf - ascent.deviance
    shape = profiled(model, likelihood, plain.solution.factor)
    random = RandomFit(
        root, densities, -ascent.deviance / 2, ratio, densities.count - 1, False, shape
    )
    spec, alpha_se = replace(spec, family=loss.family), None
    if model.extra == "alpha":
        alpha_se = float(loss.family.alpha * np.linalg.norm(ascent.factor[-1]))
    estimate = Estimate(spec, options, _kept(plain), solution, convergence, phi, factor)
    return replace(estimate, random=random, alpha_se=alpha_se)


def _solution(plain: Solution, densities: GroupDensities, coef: Array, factor: Array) -> Solution:
    """The groups' sums have no better basis to turn to, so their own rounding counts."""
    shares = np.maximum(plain.rounding_share, solve(densities.total).rounding_share)
    return replace(plain, coef=coef, factor=factor, rounding_share=shares)


def _kept(plain: Fit) -> CombinedDensity:
    return replace(plain.combined, ranges=None)


def without_effects(estimate: Estimate) -> Estimate:
    """The plain fit that a mixed one began with, whose densities it has kept."""
    spec, options = replace(estimate.spec, random=None), estimate.options
    combined, solution = combine_densities([estimate.combined])
    phi = common_phi(spec.loss, options, combined, solution, estimate.convergence.rounds == 1)
    factor = solution.factor * np.sqrt(phi)
    return replace(estimate, spec=spec, solution=solution, scale=phi, factor=factor, random=None)
