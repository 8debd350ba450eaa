"""A partition's sketch of its columns: a bounded number of groups, none of them small."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from modac.curvature import kernels
from modac.glm import Array, Loss, Partition, Quadratic, Rows, Totals, sums

# Up to this many columns, a ridge fit is a better point to expand at than the lasso, which
# shrinks rare levels away and can run wild in a tiny site. Beyond, the ridge overfits.
RIDGE_COLUMNS = 40
_PRIOR_SD = 1.0


def most_groups(p: int) -> int:
    return int(np.clip(4096 // p, 8, 64))


@dataclass(frozen=True)
class Groups:
    """One partition's groups. `mean`, `sd` and `correlation` have a last column for the offset.

    `correlation` is that of the columns within groups, and zero for a factor's dummies. Under the
    Poisson's log link, rows are weighted by their fitted means at `anchor`, which makes the
    sketch exact there and takes in the offset.
    """

    anchor: Array
    rows: Array
    weight: Array
    mean: Array
    sd: Array
    correlation: Array

    def select(self, order: Array) -> "Groups":
        wide = np.append(order, len(order))
        columns = self.mean[:, wide], self.sd[:, wide], self.correlation[np.ix_(wide, wide)]
        return Groups(self.anchor[order], self.rows, self.weight, *columns)


@dataclass(frozen=True)
class Sketch:
    """The groups of one partition or of many, and the expansions at their anchors.

    The expansions are added up, unless they must stay `apart` because the partitions have
    coefficients of their own.
    """

    expansions: tuple[Quadratic, ...]
    groups: tuple[Groups, ...]
    apart: bool

    def __add__(self, other: "Sketch") -> "Sketch":
        both = self.expansions + other.expansions
        return Sketch(
            both if self.apart else (both[0] + both[1],), self.groups + other.groups, self.apart
        )

    def scaled(self, factor: float) -> "Sketch":
        groups = tuple(replace(part, weight=part.weight * factor) for part in self.groups)
        return Sketch(tuple(e.scaled(factor) for e in self.expansions), groups, self.apart)

    def select(self, order: Array) -> "Sketch":
        """Reorder the columns."""
        groups = tuple(part.select(order) for part in self.groups)
        return Sketch(tuple(e.select(order) for e in self.expansions), groups, self.apart)


@dataclass(frozen=True)
class Sketcher:
    """`factors` are the column sets of the factors' dummies."""

    factors: Sequence[Array]
    least: int

    def __call__(
        self, partition: Partition, loss: Loss, full: Quadratic, totals: Totals, apart: bool
    ) -> Sketch:
        """Sketch a partition whose expansion at its lasso is `full`."""
        rows, p = partition.sample().with_weight(), len(full.point)
        flat = not len(rows) or loss.on_boundary(totals.response / totals.weight)
        if len(rows) and not flat and p <= RIDGE_COLUMNS:
            anchor = _ridge(
                rows, loss, full.constant_coef * totals.intercept(loss), full.constant_coef
            )
            full = sums.expand(partition.blocks, loss, anchor, full.constant_coef)[0]
        # With an intercept of its own, a flat site's would run to infinity, and carry no weight.
        if len(rows) < self.least or (flat and apart):
            none, count = np.zeros((0, p + 1)), np.zeros(0, dtype=int)
            groups = Groups(full.point, count, np.zeros(0), none, none, np.zeros((p + 1, p + 1)))
        else:
            weights = rows.weights * (totals.weight / rows.weights.sum())
            if not loss.binomial:
                weights *= loss.terms(rows.predictor(full.point), rows.y).curvature
            groups = self._groups(
                np.column_stack([rows.x.dense(), rows.offset * loss.binomial]), weights, full.point
            )
        return Sketch((full,), (groups,), apart)

    def _groups(self, x: Array, weights: Array, anchor: Array) -> Groups:
        labels = self._labels(x, weights / weights.sum())
        member = sparse.csr_array((weights, (labels, np.arange(len(labels)))))
        weight = np.bincount(labels, weights)
        mean = member @ x / weight[:, None]
        x -= mean[labels]
        sd = np.sqrt(member @ x**2 / weight[:, None])
        sd[sd <= 1e-12 * np.abs(mean)] = 0.0
        scale = _inverse(sd)
        for columns in self.factors:
            scale[:, columns] = 0.0
        x *= scale[labels]
        x *= np.sqrt(weights)[:, None]
        products = x.T @ x
        scale = _inverse(np.sqrt(np.diag(products)))
        products *= np.outer(scale, scale)
        return Groups(anchor, np.bincount(labels), weight, mean, sd, products)

    def _labels(self, x: Array, weights: Array) -> Array:
        # A baseline has no column, but a rare one needs groups of its own as much as any level.
        z = np.column_stack([x, *(x[:, columns].sum(axis=1) for columns in self.factors)])
        mean = weights @ z
        z -= mean
        sd = np.sqrt(np.einsum("i,ij,ij->j", weights, z, z))
        scale = _inverse(np.where(sd > 1e-12 * np.abs(mean), sd, 0.0))
        # Rare levels go first: one cut near the root then does what would take many further down.
        binary = np.abs(sd**2 - mean * (1 - mean)) < 1e-9
        scale[binary] *= np.maximum(2 * np.minimum(mean, 1 - mean)[binary], 1e-9) ** -0.1
        z *= scale
        labels = np.zeros(len(z))
        kernels.group_rows(z, weights, self.least, most_groups(x.shape[1] - 1), labels)
        return labels.astype(int)


def _inverse(values: Array) -> Array:
    return np.divide(1.0, values, out=np.zeros_like(values), where=values > 0)


def _ridge(rows: Rows, loss: Loss, start: Array, constant_coef: Array) -> Array:
    """Roughly, the mode under a normal prior on the effect of a level, or of two SDs."""
    center = sums.column_means(rows, constant_coef)
    x = rows.x.dense()
    z = x - center
    spread = 2 * np.sqrt(rows.weights @ z**2 / rows.weights.sum())
    spread[(x * x == x).all(axis=0) | (spread <= 1e-12 * np.abs(center))] = 1.0
    z /= spread
    flat = 1e-6 if np.count_nonzero(constant_coef) == 1 else 1e-2
    precision = np.diag(np.where(constant_coef == 0, _PRIOR_SD**-2, flat))
    base, change = rows.predictor(start), np.zeros(len(constant_coef))
    saturated = loss.saturated(rows.y)
    for _ in range(30):
        terms = loss.terms(base + z @ change, rows.y, saturated)
        hessian = z.T @ (z * (rows.weights * terms.curvature)[:, None]) + precision
        step = np.linalg.solve(hessian, (rows.weights * terms.score) @ z - precision @ change)
        reach = np.abs(z @ step).max()
        change += step / max(1.0, reach / 2)
        if reach < 0.1:
            break
    change /= spread
    return start + change - constant_coef * (center @ change)
