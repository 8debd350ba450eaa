"""Sums over a partition's rows."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from modac.glm import columnwise, kernels
from modac.glm.loss import Loss
from modac.glm.quadratic import RESOLUTION, Quadratic
from modac.glm.rows import Array, Rows, slab_rows, slabs
from modac.glm.sparse import SparseRows, column_sums


@dataclass(frozen=True)
class Additive:
    """A record whose fields all add up over partitions."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Totals(Additive):
    """Sums that do not depend on the coefficients.

    `size` counts observations: rows of positive weight, times their frequency.
    """

    rows: int = 0
    size: float = 0.0
    weight: float = 0.0
    response: float = 0.0
    offset: float = 0.0
    log_weights: float = 0.0

    @classmethod
    def of(cls, blocks: Iterable[Rows], loss: Loss) -> "Totals":
        total = cls()
        for rows in blocks:
            counts, log_weights = rows.counts, 0.0
            if loss.quadratic and (rows.weights != counts).any():
                used = counts > 0
                log_weights = float(counts[used] @ np.log(rows.weights[used] / counts[used]))
            total += cls(
                rows=rows.represented,
                size=float(counts.sum()),
                weight=float(rows.weights.sum()),
                response=float(rows.weights @ rows.y),
                offset=loss.offset_term(rows),
                log_weights=log_weights,
            )
        return total

    def intercept(self, loss: Loss) -> float:
        return loss.intercept(self.weight, self.response, self.offset)


def column_means(rows: Rows, constant_coef: Array) -> Array:
    """A centre for the columns, where the model's constant allows one."""
    weight = rows.weights.sum()
    if weight <= 0 or not constant_coef.any():
        return np.zeros(len(constant_coef))
    return (constant_coef == 0) * column_sums(rows.x, rows.weights) / weight


def expand(
    blocks: Iterable[Rows],
    loss: Loss,
    point: Array,
    constant_coef: Array,
    center: Array | None = None,
) -> tuple[Quadratic, float]:
    """Sum ``J = X'WX``, ``s = X'r`` and the deviance at `point`; also give Pearson's statistic."""
    p = len(point)
    gram, score, totals = np.zeros((p, p)), np.zeros(p), np.zeros(3)
    for block in blocks:
        if not block.weights.any():
            continue
        if center is None:
            center = column_means(block, constant_coef)
        is_sparse = isinstance(block.x, SparseRows)
        if is_sparse or not block.x.flags.c_contiguous:
            center = center * block.x.full if is_sparse else center
            terms = loss.terms(block.x @ point + block.offset, block.y)
            weighed = block.weights * terms.curvature, block.weights * terms.score
            cross = (
                block.x.cross(center, *weighed)
                if is_sparse
                else columnwise.cross(block.x, center, *weighed)
            )
            gram, score = gram + cross[0], score + cross[1]
            totals += [t @ block.weights for t in (terms.deviance, terms.pearson, terms.curvature)]
            continue
        saturated, height = loss.saturated(block.y), slab_rows(p)
        buffer = np.empty((min(height, len(block)), p))
        for top in range(0, len(block), height):
            span = slice(top, top + height)
            x = block.x[span]
            terms = loss.terms(x @ point + block.offset[span], block.y[span], saturated[span])
            z = buffer[: len(x)]
            kernels.weigh_rows(x, center, block.weights[span], *terms, z, score, totals)
            gram += z.T @ z
    center = np.zeros(p) if center is None else center
    deviance, pearson, weight = totals.tolist()
    floor = RESOLUTION * (np.diag(gram) + weight * center**2)
    return Quadratic(gram, score, deviance, point, constant_coef, center, floor), pearson


def deviances(blocks: Iterable[Rows], loss: Loss, points: Array) -> Array:
    """The deviance at each row of `points`."""
    total = np.zeros(len(points))
    for rows in slabs(blocks):
        eta = np.add((rows.x @ points.T).T, rows.offset, order="C")
        total += loss.deviance(eta, rows.y) @ rows.weights
    return total
