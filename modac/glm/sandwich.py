"""Robust covariance: the sums over rows, and the covariance factor that they give."""

from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from modac.glm.loss import Loss
from modac.glm.nuisance import eliminate
from modac.glm.quadratic import Quadratic
from modac.glm.rows import Array, Rows, slabs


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

    With a `basis`, both are for the columns ``X @ basis``.
    """

    bread: Quadratic
    meat: Quadratic | Clusters
    basis: Array | None = None
    clusters: int = 0
    concentration: float = 0.0

    def __add__(self, other: "Sandwich") -> "Sandwich":
        a, b = self.for_x(), other.for_x()
        return Sandwich(a.bread + b.bread, a.meat + b.meat, None, a.clusters + b.clusters)  # type: ignore[operator]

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

    def factor(self, plain: Array) -> tuple[Array, int]:
        """F with covariance ``F F'``, from the model-based factor; and the number of clusters."""
        groups = self.clusters
        inner = plain if self.basis is None else np.linalg.solve(self.basis, plain)
        if isinstance(self.meat, Clusters):
            whitened = self.meat.merged()[1][:, :-1] @ inner
            meat, groups = whitened.T @ whitened, len(whitened)
        else:
            meat = _whitened(self.meat, inner)
        values, vectors = np.linalg.eigh(meat)
        root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-13 * values.max(initial=0.0)]
        return plain @ np.linalg.solve(_whitened(self.bread, inner), root), groups


def _whitened(matrix: Quadratic, plain: Array) -> Array:
    centered = matrix.to_centered(plain)
    return centered.T @ matrix.gram @ centered


@dataclass(frozen=True)
class Robust:
    """Which sandwich to sum. `closed` clusters end with the partition, so no id need leave it."""

    clustered: bool
    observed: bool
    closed: bool = False

    def sums(
        self,
        blocks: Iterable[Rows],
        loss: Loss,
        full: Quadratic,
        varying: Array | None,
        phi: float,
    ) -> Sandwich:
        """One partition's sums at ``full.point``, where `full` is its expansion there."""
        point = full.point
        if self.observed and loss.kind is None:
            gram = np.zeros_like(full.gram)
            for rows in slabs(blocks):
                curvature = loss.observed_curvature(rows.x @ point + rows.offset, rows.y)
                gram += _cross(rows.x - full.center, rows.weights * curvature)
            full = replace(full, gram=gram)
        bread, fit = (full, None) if varying is None else eliminate(full, varying)

        gram = np.zeros_like(bread.gram)
        clusters = Clusters(((np.zeros(0, np.uint64), np.zeros((0, len(gram) + 1))),))
        for rows in slabs(blocks):
            rows = rows.take(rows.weights > 0)
            score = rows.weights * loss.terms(rows.x @ point + rows.offset, rows.y).score / phi
            x = rows.x
            if varying is not None and fit is not None:
                # The part of each shared column that the partition's own terms do not explain.
                x = x[:, ~varying] - x[:, varying] @ fit.slope
            if self.clustered:
                ids = np.zeros(len(rows), np.uint64) if rows.groups is None else rows.groups
                clusters += Clusters(
                    (_by_cluster(ids, np.column_stack([x * score[:, None], rows.weights])),)
                )
            else:
                gram += _cross(x - bread.center, score**2 / rows.counts)
        bread = bread.scaled(1 / phi)
        if not self.closed or not self.clustered:
            return Sandwich(bread, clusters if self.clustered else replace(bread, gram=gram))
        sums = clusters.merged()[1]
        scores, shares = sums[:, :-1], sums[:, -1] / sums[:, -1].sum()
        scores = scores - np.outer(scores @ bread.constant_coef, bread.center)
        meat = replace(bread, gram=scores.T @ scores, score=shares @ scores)
        return Sandwich(bread, meat, None, len(sums), float(shares @ shares))


def _cross(x: Array, weights: Array) -> Array:
    if (weights < 0).any():
        return x.T @ (x * weights[:, None])
    weighed = x * np.sqrt(weights)[:, None]
    return weighed.T @ weighed
