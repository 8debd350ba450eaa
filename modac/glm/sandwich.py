"""Robust covariance: the sums over rows, and the covariance factor that they give.

The covariance is ``B^-1 M B^-1``. The bread B is the information. The meat M is the sum of the
outer products of the scores, of single rows (White, 1980) or of clusters (Liang and Zeger, 1986).
HC2 and HC3 inflate each row's score by its leverage (MacKinnon and White, 1985).
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from modac.glm.clusters import VarianceShares, add_ways
from modac.glm.loss import Loss
from modac.glm.nuisance import VaryingFit, eliminate
from modac.glm.rows import Rows, dense_slabs, in_runs
from modac.numerics.arrays import Array
from modac.numerics.codes import Codes, GroupTotals
from modac.numerics.covariance import positive_part
from modac.numerics.matrix import RowMatrix
from modac.numerics.quadratic import Quadratic
from modac.numerics.solution import solve

# An eigenvalue of the meat below this share of the largest is rounding error, and a negative one
# beyond the second share is not.
_ZERO, _NEGATIVE = 1e-13, 1e-9
# A row whose leverage is this near to 1 is fitted exactly, and has no residual to inflate.
_EXACT_FIT = 1e-9


@dataclass(frozen=True)
class Sandwich:
    """The bread and the meat.

    Attributes
    ----------
    meat
        A matrix; or, while more rows may join the clusters, each one's score and last its weight.
    basis
        If there is one, all sums are for the columns ``X @ basis``.
    clusters, concentration
        Where clusters were summed into a matrix: their number, and the sum of the squares of their
        shares of the weight. The meat's `score` is then their scores' mean under those shares.
    crossed
        With two ways of clustering: the clusters of the second way, and those of both together.
    shares
        How the variances are spread. That needs the pooled estimate, so a site sends none.
    largest_leverage
        That of any row, where HC2 or HC3 asked for leverages.
    """

    bread: Quadratic
    meat: Quadratic | GroupTotals
    basis: Array | None = None
    clusters: int = 0
    concentration: float = 0.0
    crossed: tuple[GroupTotals, ...] = ()
    shares: VarianceShares | None = None
    largest_leverage: float = 0.0

    def __add__(self, other: "Sandwich") -> "Sandwich":
        a, b = self.for_x(), other.for_x()
        meat = a.meat + b.meat  # type: ignore[operator]
        return Sandwich(
            a.bread + b.bread,
            meat,
            clusters=a.clusters + b.clusters,
            crossed=add_ways(a.crossed, b.crossed),
            shares=a.shares and b.shares and a.shares + b.shares,
            largest_leverage=max(a.largest_leverage, b.largest_leverage),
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
        """The same sums for the columns of X itself, and not for those of a basis."""
        if self.basis is None or isinstance(self.meat, GroupTotals):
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
        counts = [count for _, count in parts]
        signs = [1, 1, -1][: len(parts)]
        factors = np.array([correction(count) for count in counts]) * signs
        added = np.zeros(len(plain))
        if np.isnan(factors).any():
            return plain * np.nan, counts[:2], added
        meat = sum(factor * part for factor, (part, _) in zip(factors, parts, strict=True))
        values, vectors = np.linalg.eigh(meat)
        bread = _whitened(self.bread, self.in_own_basis(plain))
        largest = values.max(initial=0.0)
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
        if not isinstance(self.meat, GroupTotals):
            return [(_whitened(self.meat, inner), self.clusters)]
        scores = (_with_rows(one)[:, :-1] @ inner for one in (self.meat, *self.crossed))
        return [(whitened.T @ whitened, len(whitened)) for whitened in scores]

    def variance_ratios(self, plain: Array) -> Array:
        """The eigenvalues of the first way's meat relative to the information, smallest first."""
        return np.linalg.eigvalsh(self._whitened_meats(plain)[0][0])

    def in_own_basis(self, factor: Array) -> Array:
        """Turn a covariance factor for the columns of X into one for those of these sums."""
        return factor if self.basis is None else np.linalg.solve(self.basis, factor)

    def bread_factor(self, plain: Array) -> Array | None:
        """F such that ``F F'`` is the inverse of the bread; None unless that is definite."""
        values, vectors = np.linalg.eigh(_whitened(self.bread, self.in_own_basis(plain)))
        return plain @ (vectors / np.sqrt(values)) if (values > 0).all() else None


def _with_rows(clusters: GroupTotals) -> Array:
    """The sums of the clusters that have weight. A label may have no row that is used."""
    sums = clusters.sums
    return sums[sums[:, -1] > 0]


def _whitened(matrix: Quadratic, plain: Array) -> Array:
    """``F' matrix F``, for the factor F of the model-based covariance."""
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
        point = full.point
        leverage = self._leverage(full, varying, phi) if self.power else None
        if self.observed and loss.kind is None:
            full = replace(full, gram=_observed_information(blocks, loss, full))
        bread, fit = (full, None) if varying is None else eliminate(full, varying)

        gram, largest = np.zeros_like(bread.gram), 0.0
        ways: tuple[GroupTotals, ...] = ()
        shares = None if self.influence is None else VarianceShares()
        # Taking out the own terms fills the zeros of the shared columns.
        parts = in_runs(blocks) if varying is None else (r for r, _ in dense_slabs(blocks))
        for rows in map(Rows.with_weight, parts):
            terms = loss.terms(rows.predictor(point), rows.y)
            x = _unexplained(rows.x, varying, fit)
            clusters, counts = self.ways(rows), rows.counts
            score = rows.weights * terms.score / phi
            weights = rows.weights * terms.curvature
            if self.step is not None:
                score -= weights / phi * (x @ self.step)
            if shares is not None and self.influence is not None:
                shares += VarianceShares.of(x, self.influence, weights / phi, counts, clusters[:2])
            if self.clustered:
                own = (_cluster_sums(x, way, score, rows.weights) for way in clusters)
                ways = add_ways(ways, tuple(own))
                continue
            squares = score**2 / counts
            if leverage is not None:
                # The leverage is that of one observation, and at most that of the whole row.
                h = leverage(rows.x) * weights / np.maximum(counts, 1.0)
                squares *= self.inflation(h)
                largest = h.max(initial=largest)
            gram += x.gram(squares, bread.center)
        bread = bread.scaled(1 / phi)
        if not self.clustered:
            meat = replace(bread, gram=gram)
            return Sandwich(bread, meat, shares=shares, largest_leverage=largest)
        none = GroupTotals.of(np.zeros(0, np.uint64), np.zeros((0, len(gram) + 1)))
        first, *crossed = ways or (none,)
        if self.closed:
            return _closed(bread, _with_rows(first))
        return Sandwich(bread, first, crossed=tuple(crossed), shares=shares)

    def inflation(self, leverage: Array) -> Array:
        """``(1 - h)^-power``, or 0 for a row that is fitted exactly."""
        left = 1 - leverage
        return np.where(left > _EXACT_FIT, 1 / np.maximum(left, _EXACT_FIT) ** self.power, 0.0)

    def ways(self, rows: Rows) -> tuple[Codes, ...]:
        """Each way of clustering, and of two their crossing. Without any, the rows are one."""
        if not self.clustered:
            return ()
        if len(rows.clusters) == 2:
            return (*rows.clusters, rows.clusters[0].crossed(rows.clusters[1]))
        return rows.clusters or (Codes.one_group(len(rows)),)

    def _leverage(
        self, full: Quadratic, varying: Array | None, phi: float
    ) -> Callable[[RowMatrix], Array]:
        """``x' J^-1 x`` for rows x: through the shared columns, and the partition's own."""
        assert self.factor is not None
        factor = self.factor / np.sqrt(phi)
        if varying is not None:
            own = solve(full.uncentered().select(np.flatnonzero(varying))).factor
            unexplained = _unexplained_map(varying, eliminate(full, varying)[1])
            factor = np.hstack([unexplained @ factor, np.eye(len(varying))[:, varying] @ own])
        return lambda x: x.squared_lengths(factor)


def _observed_information(blocks: Iterable[Rows], loss: Loss, full: Quadratic) -> Array:
    gram = np.zeros_like(full.gram)
    for rows in in_runs(blocks):
        curvature = loss.observed_curvature(rows.predictor(full.point), rows.y)
        gram += rows.x.gram(rows.weights * curvature, full.center)
    return gram


def _cluster_sums(x: RowMatrix, clusters: Codes, score: Array, weights: Array) -> GroupTotals:
    sums = np.column_stack([x.sums_by(clusters, score), clusters.sums(weights)])
    return GroupTotals.of(clusters.keys, sums)


def _closed(bread: Quadratic, sums: Array) -> Sandwich:
    """The sandwich of clusters that are complete, as a matrix that shows none of them."""
    scores, weights = sums[:, :-1], sums[:, -1]
    portions = weights / weights.sum()
    scores = scores - np.outer(scores @ bread.constant_coef, bread.center)
    meat = replace(bread, gram=scores.T @ scores, score=portions @ scores)
    return Sandwich(bread, meat, None, len(sums), float(portions @ portions))


def _unexplained_map(varying: Array, fit: VaryingFit) -> Array:
    """T such that ``X T`` is the part of each shared column that the own terms do not explain."""
    matrix = np.eye(len(varying))[:, ~varying]
    matrix[varying] = -fit.slope
    return matrix


def _unexplained(x: RowMatrix, varying: Array | None, fit: VaryingFit | None) -> RowMatrix:
    return x if varying is None or fit is None else x.times(_unexplained_map(varying, fit))
