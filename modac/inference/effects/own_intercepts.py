"""What the partitions' own intercepts add to the variance of an average prediction.

Partition g has the information W_g for its intercept, and the column means m_g under the same
weights. To first order, the intercept's error is ``S_g / W_g - m_g'd``. Here S_g is the sum of its
rows' scores, and d is the error of the shared coefficients.

Let an average have the gradient u by the shared coefficients, and c by the intercepts. Its error is
then ``h'd + sum_g c_g S_g / W_g``, with ``h = u - sum_g c_g m_g``. Under the model, the two parts
are independent and S_g has the variance W_g. A sandwich takes their covariances from the rows'
scores. Either way the result is that of the model with a dummy for each partition.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from modac.fitting.conclusion import small_sample_factor
from modac.fitting.estimate import Estimate
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Partition, Rows
from modac.glm.rows import used_runs
from modac.glm.sandwich import Robust
from modac.glm.sums import Several
from modac.inference.effects.nuisance import Nuisance
from modac.inference.effects.population import PartitionPlaces
from modac.inference.effects.variable_sums import Intercepts
from modac.method.dispersion import kept_phis
from modac.numerics.codes import Codes, distinct_keys, is_time_to_merge, scrambled, sums_by_code
from modac.numerics.matrix import RowMatrix
from modac.numerics.within import WithinSums
from modac.sources.execution import T, add_up


def own_intercepts(estimate: Estimate) -> Intercepts:
    """The intercepts at the estimate. A partition with one outcome alone has an infinite one."""
    infos, separates = estimate.combined.infos, estimate.spec.loss.separates
    bases = np.array([info.varying.base[0] if info.varying else 0.0 for info in infos])
    edges = {"no events": 0.0 if separates[0] else np.nan}
    edges["only events"] = 1.0 if separates[1] else np.nan
    limits = np.array([edges.get(info.status, np.nan) for info in infos])
    return Intercepts(bases - _stored_means(estimate) @ estimate.solution.coef, limits)


def _stored_means(estimate: Estimate) -> Array:
    """Each partition's m, under the weights of the expected information."""
    none = np.zeros(len(estimate.solution.coef))
    return np.array([i.varying.slope[0] if i.varying else none for i in estimate.combined.infos])


def intercept_uncertainty(estimate: Estimate, problem: FitProblem | None) -> Nuisance:
    """It takes a pass over the fit's rows, and a second one for a sandwich."""
    means, intercepts = _stored_means(estimate), own_intercepts(estimate)
    if problem is None or estimate.given is not None:
        return Nuisance(slopes=-means, is_known=False)
    robust, infos = estimate.options.robust, estimate.combined.infos
    phis = kept_phis(estimate.options, infos)
    dispersions = np.array([phis[info.label] if phis else estimate.scale for info in infos])
    model = _Model(
        estimate.spec.loss,
        estimate.spec.shared,
        estimate.solution.coef,
        intercepts.values,
        np.isnan(intercepts.limits) / dispersions,
        PartitionPlaces.of(estimate, problem.source, problem.execution),
    )
    expected, *bread = problem.reduce_with_codes(_SumInformation(model, robust), "covariance")
    variances = _inverse(expected)
    if robust is None:
        return Nuisance(
            slopes=-means, variances=variances, roots=[(1.0, _diagonal(variances**0.5))]
        )

    within = bread[0].merged()
    (groups,) = within.parts
    places, information, own_means = groups.keys.astype(int), np.zeros(len(infos)), means.copy()
    information[places], own_means[places] = groups.weight, groups.means
    plain = estimate.solution.factor * np.sqrt(estimate.scale)
    leverage = _Leverage(plain, means, variances) if robust.power else None
    scores = problem.reduce_with_codes(_SumScores(model, robust, own_means, leverage), "covariance")

    per_information = _diagonal(_inverse(information))
    cross, roots = np.zeros_like(means), []
    # Two ways of clustering give V1 + V2 - V12.
    for sign, way in zip((1, 1, -1), scores, strict=False):
        by_partition, products, count = way.totals(len(infos), robust.clustered)
        weight = sign * small_sample_factor(estimate, count)
        cross += weight * products
        roots.append((weight, by_partition @ per_information))
    inverse_bread = plain @ np.linalg.solve(plain.T @ within.gram @ plain, plain.T)
    return Nuisance(-own_means, variances, roots, per_information @ cross @ inverse_bread)


def _inverse(information: Array) -> Array:
    """An intercept that is infinite, or has no rows, has no information and adds no variance."""
    return 1 / np.where(information != 0, information, np.inf)


def _diagonal(values: Array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags(values))


@dataclass(frozen=True)
class _Model:
    """`precisions` are by partition: one over its dispersion, or 0 if its intercept is infinite."""

    loss: Loss
    shared: Array
    coef: Array
    intercepts: Array
    precisions: Array
    partitions: PartitionPlaces

    def over(self, partition: Partition, work: Callable[[Rows, Codes], T]) -> T:
        """Sum over runs that have the shared columns, the intercepts in their offsets, and the
        precisions in their weights. The keys of their groups are positions in the estimate.
        """

        def run(rows: Rows) -> T:
            groups = self.partitions.placed(rows).partition
            assert groups is not None
            places = groups.keys.astype(int).take(groups.codes)
            x, offset = rows.x.select(self.shared), rows.offset + self.intercepts[places]
            weights = rows.weights * self.precisions[places]
            return work(replace(rows, x=x, offset=offset, weights=weights), groups)

        return add_up(map(run, used_runs(partition.blocks)))


@dataclass(frozen=True)
class _SumInformation:
    """Sums the expected W; and for a sandwich, W, m and the bread under its own weights."""

    model: _Model
    robust: Robust | None

    def __call__(self, partition: Partition) -> Several:
        return self.model.over(partition, self._of)

    def _of(self, rows: Rows, groups: Codes) -> Several:
        loss, eta = self.model.loss, rows.predictor(self.model.coef)
        weights = rows.weights * loss.terms(eta, rows.y).curvature
        count = len(self.model.intercepts)
        expected = np.bincount(groups.keys.astype(int), groups.sums(weights), count)
        if self.robust is None:
            return Several([expected])
        if self.robust.observed:
            weights = rows.weights * loss.observed_curvature(eta, rows.y)
        return Several([expected, WithinSums.of(rows.x, groups, weights, np.zeros(len(rows)))])


@dataclass(frozen=True)
class _Leverage:
    """``x'J^-1 x`` in the model with dummies, from the factor of the shared columns' covariance."""

    factor: Array
    means: Array
    variances: Array

    def __call__(self, x: RowMatrix, groups: Codes) -> Array:
        places = groups.keys.astype(int)
        of_shared = x.minus(groups, self.means[places]).squared_lengths(self.factor)
        return of_shared + self.variances[places].take(groups.codes)


@dataclass(frozen=True)
class _ScoreSums:
    """For each pair of a cluster and a partition: the sums of the scores s and of ``s (x - m)``.

    Without clusters, each partition has the sums of ``s^2`` and of ``s^2 (x - m)`` instead.
    Each of the `parts` has the pairs' clusters, their partitions and those sums.
    """

    parts: tuple[tuple[Array, Array, Array], ...]

    def __add__(self, other: "_ScoreSums") -> "_ScoreSums":
        joined = _ScoreSums(self.parts + other.parts)
        is_due = is_time_to_merge([len(sums) for *_, sums in joined.parts])
        return _ScoreSums((joined._merged(),)) if is_due else joined

    def _merged(self) -> tuple[Array, Array, Array]:
        clusters, partitions, sums = map(np.concatenate, zip(*self.parts, strict=True))
        first, places = distinct_keys(scrambled(clusters) ^ partitions)
        return clusters[first], partitions[first], sums_by_code(places, len(first), sums)

    def totals(self, count: int, clustered: bool) -> tuple[sparse.csr_array, Array, int]:
        """For `count` partitions: R with ``cov(S) = R'R``; the covariance of S with the shared
        coefficients' score; and the number of clusters.
        """
        keys, partitions, sums = self._merged()
        partitions, own, shared = partitions.astype(int), sums[:, 0], sums[:, 1:]
        if not clustered:
            root = _diagonal(np.sqrt(np.bincount(partitions, own, count)))
            return root, sums_by_code(partitions.astype(np.int32), count, shared), 0
        clusters = Codes.of_keys(keys)
        root = sparse.csr_array((own, (clusters.codes, partitions)), (len(clusters.keys), count))
        return root, root.T @ clusters.sums(shared), len(clusters.keys)


@dataclass(frozen=True)
class _SumScores:
    """The task that gives the `_ScoreSums` of each way of clustering."""

    model: _Model
    robust: Robust
    means: Array
    leverage: _Leverage | None

    def __call__(self, partition: Partition) -> Several:
        return self.model.over(partition, self._of)

    def _of(self, rows: Rows, groups: Codes) -> Several:
        terms = self.model.loss.terms(rows.predictor(self.model.coef), rows.y)
        values = rows.weights * terms.score
        if not self.robust.clustered:
            # A row stands for so many observations, each with its share of the score.
            counts = np.where(rows.weights > 0, rows.counts, 1.0)
            values = values**2 / counts
            if self.leverage is not None:
                weights = rows.weights * terms.curvature / np.maximum(counts, 1.0)
                values *= self.robust.inflation(self.leverage(rows.x, groups) * weights)
        x = rows.x.minus(groups, self.means[groups.keys.astype(int)])
        ways = self.robust.ways(rows) or [Codes.one_group(len(rows))]
        return Several(_by_pair(x, values, way, groups) for way in ways)


def _by_pair(x: RowMatrix, values: Array, clusters: Codes, partitions: Codes) -> _ScoreSums:
    first, places = distinct_keys(
        clusters.codes * np.int64(len(partitions.keys)) + partitions.codes
    )
    pairs = Codes(places, first)
    sums = np.column_stack([pairs.sums(values), x.sums_by(pairs, values)])
    of_clusters, of_partitions = (one.keys[one.codes[first]] for one in (clusters, partitions))
    return _ScoreSums(((of_clusters, of_partitions, sums),))
