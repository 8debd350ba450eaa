"""Sums over a partition's rows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, fields
from typing import Any, Self

import numpy as np

from modac.glm import kernels
from modac.glm.loss import Loss
from modac.glm.rows import Partition, Rows, in_runs
from modac.numerics.arrays import Array
from modac.numerics.number_columns import as_vector
from modac.numerics.quadratic import RESOLUTION, ROUNDING, Quadratic


@dataclass(frozen=True)
class Additive:
    """A record whose fields all add up over partitions."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


class Several(tuple[Any, ...]):
    """The results of several tasks, which add up one by one."""

    def __add__(self, other: Any) -> "Several":
        return Several(mine + theirs for mine, theirs in zip(self, other, strict=True))


@dataclass(frozen=True)
class AllOf:
    """Several tasks in one pass."""

    tasks: Sequence[Callable[[Partition], Any]]

    def __call__(self, partition: Partition) -> Several:
        return Several(task(partition) for task in self.tasks)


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
    def of(cls, blocks: Iterable[Rows], loss: Loss | None = None) -> "Totals":
        """A GLM's `loss` decides how the offsets are summed, and whether `log_weights` is."""
        total = cls()
        for rows in blocks:
            used, log_weights = rows.weights > 0, 0.0
            if loss and loss.quadratic and (rows.weights != (counts := rows.counts)).any():
                log_weights = float(counts[used] @ np.log(rows.weights[used] / counts[used]))
            total += cls(
                rows=rows.represented,
                size=float(np.count_nonzero(used) if rows.freq is None else rows.counts.sum()),
                weight=float(rows.weights.sum()),
                response=float(np.dot(rows.weights, rows.y)),
                offset=loss.offset_term(rows) if loss else float(rows.weights @ rows.offset),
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
    return (constant_coef == 0) * rows.x.rmatvec(rows.weights) / weight


def expand(
    blocks: Iterable[Rows],
    loss: Loss,
    point: Array,
    constant_coef: Array,
    center: Array | None = None,
) -> tuple[Quadratic, float]:
    """Sum ``J = X'WX``, ``s = X'r`` and the deviance at `point`; also give Pearson's statistic."""
    p = len(point)
    gram, score, subtracted = np.zeros((p, p)), np.zeros(p), np.zeros(p)
    deviance = pearson = weight = 0.0
    is_first, given = True, center
    center = np.zeros(p) if given is None else given
    for rows in in_runs(blocks):
        if (rows.weights == 0).all():
            continue
        if is_first:
            wanted = column_means(rows, constant_coef) if given is None else given
            center, is_first = rows.x.usable_center(wanted), False
        terms = loss.terms(rows.predictor(point), rows.y)
        with np.errstate(all="ignore"):  # a point that is far off may overflow
            weights, residuals = np.empty((2, len(rows)))
            own_deviance, own_pearson, own_weight = kernels.weigh_terms(
                *map(as_vector, (*terms, rows.weights)), weights, residuals
            )
            own_gram, own_score = rows.x.normal_equations(weights, residuals, center)
            gram += own_gram
            score += own_score
            deviance += own_deviance
            pearson += own_pearson
            weight += own_weight
            subtracted += own_weight * (center - rows.x.usable_center(center)) ** 2
    floor = rounding_floor(gram, weight, center, subtracted)
    return Quadratic(gram, score, deviance, point, constant_coef, center, floor), pearson


def rounding_floor(gram: Array, weight: float, center: Array, subtracted: Array) -> Array:
    """For each column, a sum of squares too small to be told from nothing.

    It grows with the raw column's own sum of squares, and more with any part of that which was
    `subtracted` after the columns were multiplied.
    """
    return RESOLUTION * (np.abs(np.diag(gram)) + weight * center**2) + ROUNDING * subtracted


def deviances(blocks: Iterable[Rows], loss: Loss, points: Array) -> Array:
    """The deviance at each row of `points`."""
    total = np.zeros(len(points))
    for rows in blocks:
        for span, products in rows.x.products_by_slab(points.T):
            eta = np.add(products.T, rows.offset[span], order="C")
            total += loss.deviance(eta, rows.y[span]) @ rows.weights[span]
    return total
