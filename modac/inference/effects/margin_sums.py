"""Marginal effects of the design's columns and their derivatives, as sums over rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from modac.glm import Array, Loss, Partition, Rows
from modac.glm.rows import dense_slabs
from modac.glm.sums import Additive
from modac.numerics.matrix import RowMatrix


@dataclass(frozen=True)
class Averages(Additive):
    """Weighted sums of the columns and the offset; which columns are not only 0 and 1, and which
    are not only whole numbers from 0 up.
    """

    weight: float
    x: Array
    offset: float
    graded: Array
    uncounted: Array


@dataclass(frozen=True)
class Average:
    loss: Loss

    def __call__(self, partition: Partition) -> Averages:
        parts = []
        for rows in partition.blocks:
            graded, uncounted = np.zeros((2, rows.x.width), dtype=bool)
            for _, x in rows.x.dense_slabs():
                graded |= (x * x != x).any(axis=0)
                uncounted |= (x != np.abs(np.round(x))).any(axis=0)
            weights = people(rows, self.loss)
            sums = weights.sum(), rows.x.rmatvec(weights), float(weights @ rows.offset)
            parts.append(Averages(*sums, graded, uncounted))
        return sum(parts[1:], parts[0])


def people(rows: Rows, loss: Loss) -> Array:
    """How many units each row stands for in an average.

    A binomial row stands for its trials, which may have come as variance weights. In the other
    families those weights only say how precise a row is.
    """
    return rows.weights if loss.binomial else rows.counts


@dataclass(frozen=True)
class EffectSums(Additive):
    weight: float
    effects: Array
    jacobian: Array


@dataclass(frozen=True)
class Effects:
    """Sums the effects. Each entry of `discrete` is a column, and the columns to zero beside it.

    The columns in `counts` go from one less to one more, and those in `fixed` are set to a value.
    """

    loss: Loss
    coef: Array
    log_y: bool
    log_x: bool
    discrete: Sequence[tuple[int, Array]]
    counts: Sequence[int] = ()
    fixed: Mapping[int, float] = field(default_factory=dict)

    def __call__(self, partition: Partition) -> EffectSums:
        p = len(self.coef)
        total = EffectSums(0.0, np.zeros(p), np.zeros((p, p)))
        for rows, x in dense_slabs(partition.blocks):
            total += self.of(x, rows.offset, people(rows, self.loss))
        return total

    def of(self, x: Array, offset: Array, weights: Array) -> EffectSums:
        x = self._set(x)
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
        for column in self.counts:
            (low, low_slope, _), (high, high_slope, _) = (
                self._response(eta + side * self.coef[column]) for side in (-1, 1)
            )
            effects[column] = weights @ (high - low) / 2
            jacobian[column] = (weights * (high_slope - low_slope)) @ x / 2
            jacobian[column, column] += weights @ (high_slope + low_slope) / 2
        return EffectSums(weights.sum(), effects, jacobian)

    def by_row(self, x: Array, offset: Array) -> Array:
        x = self._set(x)
        eta = x @ self.coef + offset
        effects = np.outer(self._response(eta)[1], self.coef) * (x if self.log_x else 1.0)
        for column, group in self.discrete:
            baseline = eta - x[:, group] @ self.coef[group]
            effects[:, column] = (
                self._response(baseline + self.coef[column])[0] - self._response(baseline)[0]
            )
        for column in self.counts:
            low, high = (self._response(eta + side * self.coef[column])[0] for side in (-1, 1))
            effects[:, column] = (high - low) / 2
        return effects

    def _set(self, x: Array) -> Array:
        if self.fixed:
            x = x.copy()
            x[:, list(self.fixed)] = list(self.fixed.values())
        return x

    def _response(self, eta: Array) -> tuple[Array, Array, Array]:
        """The mean, or its logarithm, with its first two derivatives."""
        link = self.loss.link
        with np.errstate(all="ignore"):
            mu, slope, bend = link.inverse(eta), link.inverse_deriv(eta), link.inverse_deriv2(eta)
            if self.log_y:
                return np.log(mu), slope / mu, bend / mu - (slope / mu) ** 2
        return mu, slope, bend


@dataclass(frozen=True)
class MeanPrediction:
    """Sums the weight, the prediction, and then its gradient by the coefficients."""

    loss: Loss
    coef: Array
    linear: bool

    def __call__(self, partition: Partition) -> Array:
        parts = [
            self.of(rows.x, rows.predictor(self.coef), people(rows, self.loss))
            for rows in partition.blocks
        ]
        return np.sum(parts, axis=0)

    def of(self, x: RowMatrix, eta: Array, weights: Array) -> Array:
        with np.errstate(all="ignore"):
            value, slope = (
                (eta, 1.0)
                if self.linear
                else (self.loss.mean(eta), self.loss.link.inverse_deriv(eta))
            )
        return np.array([weights.sum(), weights @ value, *x.rmatvec(weights * slope)])
