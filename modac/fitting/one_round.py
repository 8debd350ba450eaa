"""The estimate of a single round, and what that round can tell of its accuracy."""

from dataclasses import replace

import numpy as np

from modac.curvature.correction import Corrector
from modac.design.spec import Spec
from modac.fitting.estimate import Convergence, Fit
from modac.glm import Solution
from modac.method.densities import CombinedDensity
from modac.method.options import Options
from modac.method.voting import vote, vote_threshold


def is_exact(
    spec: Spec, options: Options, combined: CombinedDensity, solution: Solution, tolerance: float
) -> bool:
    """Whether one round gave a Gaussian fit with no more than this share of rounding error."""
    if not spec.loss.quadratic or options.ridge:
        return False
    # The residual sum of squares is a difference, which cancels where the fit is near perfect.
    start = max(combined.quadratic.deviance, 0.0)
    return (
        solution.worst_rounding <= tolerance
        and start - solution.decrement >= 1e-13 / tolerance * start
    )


def after_one_round(
    spec: Spec, options: Options, combined: CombinedDensity, solution: Solution
) -> Convergence:
    """What one round can tell of convergence and of separation."""
    found = np.zeros(len(spec.columns), dtype=bool)
    if combined.cells is not None:
        sets = (
            [*np.arange(len(found))[:, None], *spec.indicator_sets]
            if spec.constant_coef.any()
            else []
        )
        found |= combined.cells.separated(combined.totals, spec.loss, sets)
    if combined.ranges is not None and spec.constant_coef.any():
        found |= combined.ranges.separated(spec.loss)
    mean = combined.totals.response / combined.totals.weight
    if spec.loss.on_boundary(mean) and spec.loss.separates[mean > 0]:
        found |= spec.constant_coef != 0
    separated = spec.pick(found[spec.shared] & ~solution.aliased)
    exact = options.method != "vote" and combined.sandwich is None
    exact = exact and is_exact(spec, options, combined, solution, 1e-2)
    return Convergence(
        converged=exact, separated=separated, provisional=combined.sandwich is not None
    )


def one_round(spec: Spec, options: Options, combined: CombinedDensity, paper: Solution) -> Fit:
    """The paper's estimate; or the vote, or the curvature correction, if their sums are there."""
    convergence, infos = after_one_round(spec, options, combined, paper), combined.infos
    if combined.votes is not None:
        omega = vote_threshold(options.votes, (info.status for info in infos))
        voted = vote(combined.quadratic, combined.votes, omega, options.unshrink)
        return Fit(combined, paper, convergence, voted=voted)
    corrector = Corrector(
        spec.indicator_sets, spec.loss.binomial, spec.partition_model.varying, paper
    )
    found = corrector.solve(combined.sketch) if combined.sketch else None
    if found is None:
        return Fit(combined, paper, convergence)
    if spec.varying:
        # A partition with a single outcome has no finite intercept, whatever the sketch says.
        combined = combined.with_infos(
            replace(i, varying=replace(own, identified=own.identified & (not i.has_one_outcome)))
            for i, own in zip(infos, found.own, strict=True)
        )
    # Partitions too small for two groups can be neither corrected well nor checked.
    tiny = sum(info.nobs for info in infos if info.nobs < 2 * options.min_group)
    doubtful = ~paper.aliased if tiny > 0.1 * combined.totals.rows else np.asarray(found.doubtful)
    convergence = replace(convergence, corrected=True, doubtful=spec.pick(doubtful))
    return Fit(combined, found.solution, convergence)
