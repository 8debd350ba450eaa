"""Robust covariance: the sums over rows, and the covariance factor that they give."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from modac.glm.clusters import Clusters, VarianceShares, add_ways
from modac.glm.covariance import positive_part
from modac.glm.loss import Loss
from modac.glm.nuisance import VaryingFit, eliminate
from modac.glm.quadratic import Quadratic
from modac.glm.rows import Array, Rows, slabs
from modac.glm.solution import solve

# An eigenvalue of the meat below this share of the largest is rounding error, and a negative one
# beyond the second share is not.
_ZERO, _NEGATIVE = 1e-13, 1e-9
# A row whose leverage is this near to 1 is fitted exactly, and has no residual to inflate.
_EXACT_FIT = 1e-9


@dataclass(frozen=True)
class Sandwich:
    """The Hessian, and the meat as a matrix or as clusters that may still grow.

    A cluster's sums are its score, and last its weight. With a `basis`, all is for the columns
    ``X @ basis``. With two ways of clustering, `crossed` holds the clusters of the second way, and
    those of both together. `shares` need the pooled estimate, so a site sends none.
    """

    bread: Quadratic
    meat: Quadratic | Clusters
    basis: Array | None = None
    clusters: int = 0
    concentration: float = 0.0
    crossed: tuple[Clusters, ...] = ()
    shares: VarianceShares | None = None

    def __add__(self, other: "Sandwich") -> "Sandwich":
        a, b = self.for_x(), other.for_x()
        meat = a.meat + b.meat  # type: ignore[operator]
        return Sandwich(
            a.bread + b.bread,
            meat,
            clusters=a.clusters + b.clusters,
            crossed=add_ways(a.crossed, b.crossed),
            shares=a.shares and b.shares and a.shares + b.shares,
        )

    def moved(self, own: Quadratic, coef: Array) -> "Sandwich":
        """Carry a site's closed clusters from its pilot to `coef`.

        Each cluster's score changes by its share of the change in the site's, whose expansion is
        `own`. That is exact to first order for a site that is one cluster.
        """
        meat = self.meat
        assert isinstance(meat, Quadratic)
        own = own.centered(meat.center)
        change = own.at(coef).score - own.score
        cross = np.outer(meat.score + self.concentration / 2 * change, change)
        return replace(self, meat=replace(meat, gram=meat.gram + cross + cross.T))

    def for_x(self) -> "Sandwich":
        if self.basis is None or isinstance(self.meat, Clusters):
            return self
        inverse = np.linalg.inv(self.basis)
        return Sandwich(self.bread.in_basis(inverse), self.meat.in_basis(inverse))

    def factor(
        self, plain: Array, correction: Callable[[int], float]
    ) -> tuple[Array, list[int], Array]:
        """F with covariance ``F F'``, from the model-based factor; and the numbers of clusters.

        Two ways give ``V1 + V2 - V12``, each part with the `correction` for its own number. That
        need not be a covariance, so negative eigenvalues are set to 0 (Cameron, Gelbach and Miller,
        2011). The last result is the share of each variance that this has added.
        """
        parts = self._whitened_meats(plain)
        counts, added = [count for _, count in parts], np.zeros(len(plain))
        factors = np.array([correction(count) for count in counts]) * [1, 1, -1][: len(parts)]
        if np.isnan(factors).any():
            return plain * np.nan, counts[:2], added
        meat = sum(factor * part for factor, (part, _) in zip(factors, parts, strict=True))
        values, vectors = np.linalg.eigh(meat)
        bread, largest = _whitened(self.bread, self.in_own_basis(plain)), values.max(initial=0.0)
        is_positive = values > _ZERO * largest
        if self.crossed and values.min(initial=0.0) < -_NEGATIVE * largest:
            outer = plain @ np.linalg.inv(bread)
            cov = outer @ meat @ outer.T
            factor = positive_part(cov, is_positive.sum()) * plain.any(axis=1, keepdims=True)
            variances = np.square(factor).sum(axis=1)
            return factor, counts[:2], (variances - np.diag(cov)) / np.maximum(variances, 1e-300)
        root = vectors[:, is_positive] * np.sqrt(values[is_positive])
        return plain @ np.linalg.solve(bread, root), counts[:2], added

    def _whitened_meats(self, plain: Array) -> list[tuple[Array, int]]:
        """Each way's meat, in coordinates where the information is the identity; and its size."""
        inner = self.in_own_basis(plain)
        if not isinstance(self.meat, Clusters):
            return [(_whitened(self.meat, inner), self.clusters)]
        scores = (one.sums[:, :-1] @ inner for one in (self.meat, *self.crossed))
        return [(whitened.T @ whitened, len(whitened)) for whitened in scores]

    def variance_ratios(self, plain: Array) -> Array:
        """The eigenvalues of the first way's meat relative to the information, smallest first."""
        return np.linalg.eigvalsh(self._whitened_meats(plain)[0][0])

    def in_own_basis(self, factor: Array) -> Array:
        return factor if self.basis is None else np.linalg.solve(self.basis, factor)

    def bread_factor(self, plain: Array) -> Array | None:
        """F such that ``F F'`` is the inverse of the bread; None unless that is definite."""
        values, vectors = np.linalg.eigh(_whitened(self.bread, self.in_own_basis(plain)))
        return plain @ (vectors / np.sqrt(values)) if (values > 0).all() else None


def _whitened(matrix: Quadratic, plain: Array) -> Array:
    centered = matrix.to_centered(plain)
    return centered.T @ matrix.gram @ centered


@dataclass(frozen=True)
class Robust:
    """Which sandwich to sum. `closed` clusters end with the partition, so no id need leave it.

    Each squared score is divided by ``(1 - h) ** power``, where h is the row's leverage under the
    pooled fit's model-based `factor`. `influence` turns a row into its effect on the coefficients,
    and asks for the `VarianceShares`. With a `step`, each row's score is carried that far from the
    point of the sums, to first order.
    """

    clustered: bool
    observed: bool
    closed: bool = False
    power: int = 0
    factor: Array | None = None
    influence: Array | None = None
    step: Array | None = None

    def sums(
        self,
        blocks: Iterable[Rows],
        loss: Loss,
        full: Quadratic,
        varying: Array | None,
        phi: float,
    ) -> Sandwich:
        """One partition's sums at ``full.point``, where `full` is its expansion there."""
        point, leverage = full.point, self._leverage(full, varying, phi) if self.power else None
        if self.observed and loss.kind is None:
            gram = np.zeros_like(full.gram)
            for rows in slabs(blocks):
                curvature = loss.observed_curvature(rows.x @ point + rows.offset, rows.y)
                gram += _cross(rows.x - full.center, rows.weights * curvature)
            full = replace(full, gram=gram)
        bread, fit = (full, None) if varying is None else eliminate(full, varying)

        gram = np.zeros_like(bread.gram)
        ways: tuple[Clusters, ...] = ()
        shares = None if self.influence is None else VarianceShares()
        for rows in slabs(blocks):
            rows = rows.take(rows.weights > 0)
            terms = loss.terms(rows.x @ point + rows.offset, rows.y)
            x, ids = _unexplained(rows.x, varying, fit), self._cluster_ids(rows)
            score, weights = rows.weights * terms.score / phi, rows.weights * terms.curvature
            if self.step is not None:
                score -= weights / phi * (x @ self.step)
            if shares is not None:
                influence = (x @ self.influence) * np.sqrt(weights / phi)[:, None]
                shares += VarianceShares.of(influence, rows.counts, ids)
            if ids is not None:
                scores = np.column_stack([x * score[:, None], rows.weights])
                ways = add_ways(ways, tuple(Clusters.of(way, scores) for way in ids.T))
                continue
            squares = score**2 / rows.counts
            if leverage is not None:
                # The leverage is that of one observation, and at most that of the whole row.
                left = 1 - leverage(rows.x) * weights / np.maximum(rows.counts, 1.0)
                squares *= (left > _EXACT_FIT) / np.maximum(left, _EXACT_FIT) ** self.power
            gram += _cross(x - bread.center, squares)
        bread = bread.scaled(1 / phi)
        if not self.clustered:
            return Sandwich(bread, replace(bread, gram=gram), shares=shares)
        clusters, *crossed = ways or (Clusters.empty(len(gram) + 1),)
        if not self.closed:
            return Sandwich(bread, clusters, crossed=tuple(crossed), shares=shares)
        sums = clusters.sums
        scores, portions = sums[:, :-1], sums[:, -1] / sums[:, -1].sum()
        scores = scores - np.outer(scores @ bread.constant_coef, bread.center)
        meat = replace(bread, gram=scores.T @ scores, score=portions @ scores)
        return Sandwich(bread, meat, None, len(sums), float(portions @ portions))

    def _cluster_ids(self, rows: Rows) -> Array | None:
        """A column for each way of clustering. Without groups, the partition is one cluster."""
        if not self.clustered:
            return None
        return np.zeros((len(rows), 1), np.uint64) if rows.groups is None else rows.groups

    def _leverage(
        self, full: Quadratic, varying: Array | None, phi: float
    ) -> Callable[[Array], Array]:
        """``x' J^-1 x`` for rows x: through the shared columns, and the partition's own."""
        fit = None if varying is None else eliminate(full, varying)[1]
        own = np.flatnonzero([] if varying is None else varying)
        inverse = solve(full.uncentered().select(own)).factor if len(own) else np.zeros((0, 0))

        def leverage(x: Array) -> Array:
            shared = np.square(_unexplained(x, varying, fit) @ self.factor).sum(axis=1)
            return shared / phi + np.square(x[:, own] @ inverse).sum(axis=1)

        return leverage


def _unexplained(x: Array, varying: Array | None, fit: VaryingFit | None) -> Array:
    """The part of each shared column that the partition's own terms do not explain."""
    return x if varying is None or fit is None else x[:, ~varying] - x[:, varying] @ fit.slope


def _cross(x: Array, weights: Array) -> Array:
    if (weights < 0).any():
        return x.T @ (x * weights[:, None])
    weighed = x * np.sqrt(weights)[:, None]
    return weighed.T @ weighed
