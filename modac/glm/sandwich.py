"""Robust covariance: the sums over rows, and the covariance factor that they give."""

import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from modac.glm.loss import Loss
from modac.glm.nuisance import VaryingFit, eliminate
from modac.glm.quadratic import Quadratic
from modac.glm.rows import Array, Rows, slabs
from modac.glm.solution import solve


@dataclass(frozen=True)
class Clusters:
    """Each cluster's score, and last its weight. One that spans partitions adds up by its id."""

    parts: tuple[tuple[Array, Array], ...]

    def __add__(self, other: "Clusters") -> "Clusters":
        joined = Clusters(self.parts + other.parts)
        # Merging only when the rest outgrows the first part keeps the total cost near linear.
        sizes = [len(ids) for ids, _ in joined.parts]
        return Clusters((joined.merged(),)) if sum(sizes[1:]) > sizes[0] else joined

    def merged(self) -> tuple[Array, Array]:
        ids, scores = (np.concatenate(part) for part in zip(*self.parts, strict=True))
        return _by_cluster(ids, scores)


def _by_cluster(ids: Array, x: Array) -> tuple[Array, Array]:
    distinct, where = np.unique(ids, return_inverse=True)
    member = sparse.csr_array(
        (np.ones(len(ids)), (where, np.arange(len(ids)))), (len(distinct), len(ids))
    )
    return distinct, member @ x


@dataclass(frozen=True)
class Sandwich:
    """The Hessian, and the meat as a matrix or as clusters that may still grow.

    With a `basis`, both are for the columns ``X @ basis``. With two ways of clustering, `crossed`
    holds the clusters of the second way, and those of both together.
    """

    bread: Quadratic
    meat: Quadratic | Clusters
    basis: Array | None = None
    clusters: int = 0
    concentration: float = 0.0
    crossed: tuple[Clusters, ...] = ()

    def __add__(self, other: "Sandwich") -> "Sandwich":
        a, b = self.for_x(), other.for_x()
        meat = a.meat + b.meat  # type: ignore[operator]
        crossed = tuple(map(operator.add, a.crossed, b.crossed))
        return Sandwich(a.bread + b.bread, meat, None, a.clusters + b.clusters, crossed=crossed)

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
        inner = self.in_own_basis(plain)
        if isinstance(self.meat, Clusters):
            scores = (one.merged()[1][:, :-1] @ inner for one in (self.meat, *self.crossed))
            parts = [(whitened.T @ whitened, len(whitened)) for whitened in scores]
        else:
            parts = [(_whitened(self.meat, inner), self.clusters)]
        counts, added = [count for _, count in parts], np.zeros(len(plain))
        factors = np.array([correction(count) for count in counts]) * [1, 1, -1][: len(parts)]
        if np.isnan(factors).any():
            return plain * np.nan, counts[:2], added
        meat = sum(factor * part for factor, (part, _) in zip(factors, parts, strict=True))
        values, vectors = np.linalg.eigh(meat)
        bread, least = _whitened(self.bread, inner), 1e-13 * values.max(initial=0.0)
        if self.crossed and values.min(initial=0.0) < -1e4 * least:
            outer = plain @ np.linalg.inv(bread)
            cov = outer @ meat @ outer.T
            values, vectors = np.linalg.eigh(cov)
            factor = (vectors * np.sqrt(np.abs(values)))[:, values > 0] * plain.any(
                axis=1, keepdims=True
            )
            variances = np.square(factor).sum(axis=1)
            return factor, counts[:2], (variances - np.diag(cov)) / np.maximum(variances, 1e-300)
        root = (vectors * np.sqrt(np.abs(values)))[:, values > least]
        return plain @ np.linalg.solve(bread, root), counts[:2], added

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
    pooled fit's model-based `factor`.
    """

    clustered: bool
    observed: bool
    closed: bool = False
    power: int = 0
    factor: Array | None = None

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
        ways = [Clusters(((np.zeros(0, np.uint64), np.zeros((0, len(gram) + 1))),))]
        for block in blocks:
            ways *= 1 if block.groups is None else block.groups.shape[1] // len(ways)
            for rows in slabs([block]):
                rows = rows.take(rows.weights > 0)
                terms = loss.terms(rows.x @ point + rows.offset, rows.y)
                score, x = rows.weights * terms.score / phi, _unexplained(rows.x, varying, fit)
                if self.clustered:
                    ids = np.zeros((len(x), 1), np.uint64) if rows.groups is None else rows.groups
                    scores = np.column_stack([x * score[:, None], rows.weights])
                    pairs = zip(ways, ids.T, strict=True)
                    ways = [way + Clusters((_by_cluster(one, scores),)) for way, one in pairs]
                    continue
                squares = score**2 / rows.counts
                if leverage is not None:
                    left = 1 - leverage(rows.x) * terms.curvature * rows.weights / rows.counts
                    # A row that is fitted exactly has no residual to inflate.
                    squares = squares * (left > 1e-9) / np.maximum(left, 1e-9) ** self.power
                gram += _cross(x - bread.center, squares)
        bread, (clusters, *crossed) = bread.scaled(1 / phi), ways
        if not self.closed or not self.clustered:
            meat = clusters if self.clustered else replace(bread, gram=gram)
            return Sandwich(bread, meat, crossed=tuple(crossed))
        sums = clusters.merged()[1]
        scores, shares = sums[:, :-1], sums[:, -1] / sums[:, -1].sum()
        scores = scores - np.outer(scores @ bread.constant_coef, bread.center)
        meat = replace(bread, gram=scores.T @ scores, score=shares @ scores)
        return Sandwich(bread, meat, None, len(sums), float(shares @ shares))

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
