"""How far each partition's density lies from the combined estimate."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.core.nuisance import marginal
from modac.core.quadratic import Quadratic
from modac.core.rows import Array, Partition
from modac.core.shares import Pool, Share
from modac.core.solution import Solution, solve


@dataclass(frozen=True)
class Standing:
    """One partition's own estimates, and its part in the test of heterogeneity.

    `distance` is its term of Cochran's Q, on `rank` degrees of freedom. `against_rest` tests it
    against all the others together. `marginals` are its densities of the terms with many columns.
    """

    mean: Array
    error: Array
    distance: float
    rank: int
    against_rest: float
    rank_against_rest: int
    marginals: tuple[tuple[Quadratic, int], ...]


@dataclass(frozen=True)
class Compare:
    """Reduces a density to its `Standing`, which is small enough to keep for every partition."""

    pooled: Solution
    scale: float
    wide_terms: Sequence[Array]

    def __call__(self, share: Share) -> Standing:
        pooled = self.pooled
        own = share.quadratic.at(pooled.coef).scaled(1 / (share.divisor * self.scale))
        if pooled.aliased.any():
            # Columns that the pooled fit leaves out must not count against a partition's others.
            keep = ~pooled.aliased * 1.0
            own = replace(
                own,
                gram=own.gram * np.outer(keep, keep),
                score=own.score * keep,
                center=own.center * keep,
            )
        fit = solve(own)
        factor = own.to_centered(fit.factor)
        score = factor.T @ own.score
        # The pooled estimate has already moved towards this partition, by these shares.
        overlap = factor.T @ own.gram @ own.to_centered(pooled.factor) * np.sqrt(self.scale)
        left, directions = np.linalg.eigh(np.eye(fit.rank) - overlap @ overlap.T)
        free = left > 1e-7
        identity = np.eye(len(fit.coef))
        return Standing(
            mean=np.where(fit.identified, fit.coef, np.nan),
            error=np.where(fit.identified, fit.spread, np.nan),
            distance=fit.decrement,
            rank=fit.rank,
            against_rest=float(((score @ directions[:, free]) ** 2 / left[free]).sum()),
            rank_against_rest=int(free.sum()),
            marginals=tuple(marginal(own, fit, identity[span]) for span in self.wide_terms),
        )


@dataclass(frozen=True)
class CompareAgain:
    """Repeats a round for densities that were too large to keep."""

    step: Callable[[Partition], Pool]
    compare: Compare

    def __call__(self, partition: Partition) -> tuple[tuple[Hashable, Standing], ...]:
        return tuple((partition.label, self.compare(s)) for s in self.step(partition).shares or ())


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
