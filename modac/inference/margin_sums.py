"""Marginal effects of the design's columns and their derivatives, as sums over rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from modac.glm import Array, Loss, Partition, Rows
from modac.glm.rows import slabs
from modac.glm.sums import Additive


@dataclass(frozen=True)
class Averages(Additive):
    """Weighted sums of the columns and the offset, and which columns are not only 0 and 1."""

    weight: float
    x: Array
    offset: float
    graded: Array


def averages(partition: Partition) -> Averages:
    parts = []
    for rows in partition.blocks:
        weights = people(rows)
        graded = (rows.x * rows.x != rows.x).any(axis=0)
        parts.append(
            Averages(weights.sum(), weights @ rows.x, float(weights @ rows.offset), graded)
        )
    return sum(parts[1:], parts[0])


def people(rows: Rows) -> Array:
    """How many units each row stands for in an average."""
    return rows.counts * (1.0 if rows.trials is None else rows.trials)


@dataclass(frozen=True)
class EffectSums(Additive):
    weight: float
    effects: Array
    jacobian: Array


@dataclass(frozen=True)
class Effects:
    """Sums the effects. Each entry of `discrete` is a column, and the columns to zero beside it."""

    loss: Loss
    coef: Array
    log_y: bool
    log_x: bool
    discrete: Sequence[tuple[int, Array]]

    def __call__(self, partition: Partition) -> EffectSums:
        p = len(self.coef)
        total = EffectSums(0.0, np.zeros(p), np.zeros((p, p)))
        for rows in slabs(partition.blocks):
            total += self.of(rows.x, rows.offset, people(rows))
        return total

    def of(self, x: Array, offset: Array, weights: Array) -> EffectSums:
        eta = x @ self.coef + offset
        _, slope, bend = self._response(eta)
        if self.log_x:
            reach = (weights * slope) @ x
            mixed = x.T @ (x * (weights * bend)[:, None])
        else:
            reach = np.full(len(self.coef), weights @ slope)
            mixed = ((weights * bend) @ x)[None]
        effects, jacobian = self.coef * reach, np.diag(reach) + self.coef[:, None] * mixed
        for column, group in self.discrete:
            baseline = eta - x[:, group] @ self.coef[group]
            (low, low_slope, _), (high, high_slope, _) = (
                self._response(baseline + step) for step in (0.0, self.coef[column])
            )
            effects[column] = weights @ (high - low)
            jacobian[column] = (weights * (high_slope - low_slope)) @ x
            jacobian[column, group] = 0.0
            jacobian[column, column] = weights @ high_slope
        return EffectSums(weights.sum(), effects, jacobian)

    def _response(self, eta: Array) -> tuple[Array, Array, Array]:
        """The mean, or its logarithm, with its first two derivatives."""
        link = self.loss.link
        with np.errstate(all="ignore"):
            mu, slope, bend = link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta)
            if self.log_y:
                return np.log(mu), slope / mu, bend / mu - (slope / mu) ** 2
        return mu, slope, bend
