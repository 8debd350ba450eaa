"""Sums over a partition's rows."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from modac.core import kernels
from modac.core.loss import Loss
from modac.core.quadratic import RESOLUTION, Quadratic
from modac.core.rows import Array, Rows, slabs


@dataclass(frozen=True)
class Additive:
    """A record whose fields all add up over partitions."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Tally(Additive):
    """Sums that do not depend on the coefficients.

    `size` counts observations: rows of positive weight, times their frequency.
    """

    rows: int = 0
    size: float = 0.0
    weight: float = 0.0
    response: float = 0.0
    offset: float = 0.0
    log_weights: float = 0.0

    def intercept(self, loss: Loss) -> float:
        return loss.intercept(self.weight, self.response, self.offset)


def tally(blocks: Iterable[Rows], loss: Loss) -> Tally:
    total = Tally()
    for rows in blocks:
        counts, log_weights = rows.counts, 0.0
        if loss.quadratic:
            used = counts > 0
            log_weights = float(counts[used] @ np.log(rows.weights[used] / counts[used]))
        total += Tally(
            rows=len(rows),
            size=float(counts.sum()),
            weight=float(rows.weights.sum()),
            response=float(rows.weights @ rows.y),
            offset=loss.offset_term(rows),
            log_weights=log_weights,
        )
    return total


def column_means(rows: Rows, unit: Array) -> Array:
    """A centre for the columns, where the model's constant allows one."""
    weight = rows.weights.sum()
    if weight <= 0 or not unit.any():
        return np.zeros(len(unit))
    return (unit == 0) * (rows.weights @ rows.x) / weight


def expand(
    blocks: Iterable[Rows], loss: Loss, point: Array, unit: Array, center: Array | None = None
) -> tuple[Quadratic, float]:
    """Expand the deviance at `point` (the paper's eq. 3 and 4); also give Pearson's statistic."""
    p = len(point)
    gram, score = np.zeros((p, p)), np.zeros(p)
    deviance = pearson = weight = 0.0
    for block in blocks:
        if center is None and block.weights.any():
            center = column_means(block, unit)
        for rows in slabs([block] if center is not None else []):
            terms = loss.terms(rows.x @ point + rows.offset, rows.y)
            working = rows.weights * terms.curvature
            root = np.sqrt(working)
            weighed = np.empty(rows.x.shape)
            kernels.center_and_weigh(rows.x, center, root, weighed)
            gram += weighed.T @ weighed
            score += (root * terms.score / terms.curvature) @ weighed
            deviance += rows.weights @ terms.deviance
            pearson += rows.weights @ terms.pearson
            weight += working.sum()
    if center is None:
        center = np.zeros(p)
    floor = RESOLUTION * (np.diag(gram) + weight * center**2)
    return Quadratic(gram, score, float(deviance), point, unit, center, floor), float(pearson)


def deviances(blocks: Iterable[Rows], loss: Loss, points: Array) -> Array:
    """The deviance at each row of `points`."""
    total = np.zeros(len(points))
    for rows in slabs(blocks):
        total += loss.terms(points @ rows.x.T + rows.offset, rows.y).deviance @ rows.weights
    return total
