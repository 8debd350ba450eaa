"""How far each partition's density lies from the combined estimate."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from modac.errors import UnavailableError
from modac.fitting.compatibility import features, refuse_use
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array, Partition, Quadratic, Solution, solve
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity, PartitionDensity
from modac.method.dispersion import is_phi_estimated
from modac.method.marginal import marginal
from modac.method.steps import FirstRound, NextRound


@dataclass(frozen=True)
class Comparison:
    """One partition's own estimates, and its part in the test of heterogeneity.

    `distance` is its term of Cochran's Q, on `rank` degrees of freedom. `against_rest` tests it
    against all the others together. `marginals` are its densities of the terms with many columns.
    `weight` is the sum of its rows' working weights, and `share` its part of each combined
    estimate's variance, ``diag(V J_k V) / diag(V)`` (Riley and others, 2018).
    """

    mean: Array
    error: Array
    distance: float
    rank: int
    against_rest: float
    rank_against_rest: int
    marginals: tuple[tuple[Quadratic, int], ...]
    status: str
    weight: float
    share: Array


@dataclass(frozen=True)
class Compare:
    """Reduces a density to its `Comparison`, which is small enough to keep for every partition."""

    pooled: Solution
    scale: float
    wide_terms: Sequence[Array]

    def __call__(self, density: PartitionDensity) -> Comparison:
        pooled = self.pooled
        own = density.quadratic.at(pooled.coef).scaled(1 / (density.phi * self.scale))
        if pooled.aliased.any():
            # Columns that the pooled fit leaves out must not count against a partition's others.
            keep = ~pooled.aliased * 1.0
            gram = own.gram * np.outer(keep, keep)
            own = replace(own, gram=gram, score=own.score * keep, center=own.center * keep)
        fit = solve(own)
        factor = own.to_centered(fit.factor)
        score = factor.T @ own.score
        # The pooled estimate has already moved towards this partition, by these shares.
        overlap = factor.T @ own.gram @ own.to_centered(pooled.factor) * np.sqrt(self.scale)
        left, directions = np.linalg.eigh(np.eye(fit.rank) - overlap @ overlap.T)
        free = left > 1e-7
        variances = pooled.unscaled_se**2
        own_part = np.square(pooled.factor @ overlap.T).sum(axis=1)
        return Comparison(
            mean=np.where(fit.identified, fit.coef, np.nan),
            error=np.where(fit.identified, fit.unscaled_se, np.nan),
            distance=fit.decrement,
            rank=fit.rank,
            against_rest=float(((score @ directions[:, free]) ** 2 / left[free]).sum()),
            rank_against_rest=int(free.sum()),
            marginals=tuple(
                marginal(own, fit, _unit_rows(span, len(fit.coef))) for span in self.wide_terms
            ),
            status=density.info.status,
            weight=own.weight,
            share=own_part / np.where(variances > 0, variances, np.inf),
        )


def _unit_rows(columns: Array, width: int) -> Array:
    return 1.0 * (np.arange(width) == columns[:, None])


@dataclass(frozen=True)
class CompareAgain:
    """Repeats a round for densities that were too large to keep."""

    step: Callable[[Partition], CombinedDensity]
    compare: Compare

    def __call__(self, partition: Partition) -> tuple[tuple[Hashable, Comparison], ...]:
        return tuple(
            (partition.label, self.compare(s)) for s in self.step(partition).densities or ()
        )


def wide_terms(estimate: Estimate) -> dict[str, Array]:
    kept = ~estimate.solution.aliased
    spans = {term: span[kept[span]] for term, span in estimate.spec.terms.items()}
    return {term: span for term, span in spans.items() if len(span) > 1}


def last_round(estimate: Estimate, problem: FitProblem) -> FirstRound | NextRound:
    if problem.options.rounds == 1:
        return problem.first_round()
    combined = estimate.combined
    return NextRound(problem.model_after(combined.infos), combined.quadratic.point)


def compare_partitions(
    estimate: Estimate, problem: FitProblem | None, wanted: str
) -> list[Comparison]:
    """Each partition's comparison, from its density if that was kept and otherwise from a pass."""
    estimate.require_inference()
    refuse_use(features.COMPARISON, estimate, wanted)
    combined, solution = estimate.combined, estimate.solution
    if estimate.convergence.corrected or estimate.options.is_firth:
        # Q measures from the densities' own product, which a correction or a penalty leaves.
        _, solution = combine_densities([combined])
    elif estimate.convergence.distance and combined.densities:
        _, solution = combine_densities([CombinedDensity.of(one) for one in combined.densities])
    compare = Compare(solution, estimate.scale, list(wide_terms(estimate).values()))
    if combined.densities is not None:
        return list(map(compare, combined.densities))
    if problem is None:
        raise UnavailableError(
            f"{wanted} needs the partitions' densities, which were so large that they were not "
            "kept. Use the results of a fit before saving them, or give combine a list."
        )
    found = dict(problem.reduce(CompareAgain(last_round(estimate, problem), compare), "comparing"))
    return [found[info.label] for info in combined.infos]


def own_errors(estimate: Estimate, comparisons: Sequence[Comparison]) -> Array:
    """The partitions' errors, with a linear model's dispersion taken within them.

    The pooled one also holds their differences, which would hide a part of those.
    """
    errors, spec = np.array([one.error for one in comparisons]), estimate.spec
    df = estimate.df_resid - sum(one.rank for one in comparisons) + estimate.solution.rank
    within = estimate.df_resid - sum(one.distance for one in comparisons)
    is_known = spec.loss.quadratic and is_phi_estimated(spec.loss, estimate.options)
    return errors * np.sqrt(within / df if is_known and df > 0 and within > 0 else 1.0)


class OwnEstimates(NamedTuple):
    """Each partition's estimates, by itself, and `what` those are in words.

    `are_own` is False where they are only a step from the pooled estimate.
    """

    means: Array
    errors: Array
    what: str
    are_own: bool = True


def own_estimates(
    estimate: Estimate, problem: FitProblem | None, last: Callable[[], list[Comparison]]
) -> OwnEstimates:
    """The partitions' MLEs if the rows can be read; otherwise what the `last` round has of them."""
    options, what = estimate.options, "the partition's own estimate"
    are_own = True
    if estimate.spec.loss.quadratic or options.method == "meta":
        comparisons = last()
    elif estimate.convergence.rests_on_own_pilots:
        comparisons, what = last(), "the partition's own lasso estimate, corrected for its bias"
    elif problem is None or estimate.constraints:
        comparisons, are_own = last(), False
        what = (
            "one Newton step from the pooled estimate on the partition's rows, which can be far "
            "from its own estimate"
        )
    else:
        compare = Compare(estimate.solution, estimate.scale, [])
        own = replace(options, method="meta", rounds=1, curvature=False, ridge=0.0)
        step = CompareAgain(FirstRound(estimate.spec.partition_model, own), compare)
        found = dict(problem.reduce(step, "own estimates"))
        comparisons = [found[info.label] for info in estimate.combined.infos]
    means, errors = np.array([one.mean for one in comparisons]), own_errors(estimate, comparisons)
    # An infinite estimate has stopped where it holds far less information than a single row.
    by_row = estimate.solution.unscaled_se * np.sqrt(estimate.scale * estimate.combined.totals.size)
    is_lost = (errors > 50 * by_row) & np.array([[one.status != "ok"] for one in comparisons])
    means, errors = np.where(is_lost, np.nan, means), np.where(is_lost, np.nan, errors)
    return OwnEstimates(means, errors, what, are_own)


def cochran_single(means: Array, errors: Array) -> tuple[Array, Array]:
    """For each coefficient, each partition's term of Q; and Q's degrees of freedom."""
    weights = np.nan_to_num(errors**-2.0)
    with np.errstate(invalid="ignore"):
        common = np.nansum(weights * means, axis=0) / weights.sum(axis=0)
    return weights * (means - common) ** 2, np.maximum((weights > 0).sum(axis=0) - 1, 0)


def cochran_joint(marginals: Sequence[tuple[Quadratic, int]]) -> tuple[Array, int]:
    """The same for one term with several columns."""
    first, *rest = (replace(quadratic, deviance=0.0) for quadratic, _ in marginals)
    common = solve(sum(rest, first))
    parts = [max(quadratic.at(common.coef).deviance, 0.0) for quadratic in (first, *rest)]
    ranks = np.array([rank for _, rank in marginals])
    return np.where(ranks > 0, parts, np.nan), int(ranks.sum()) - common.rank
