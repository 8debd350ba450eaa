"""Firth's penalty, which is Jeffreys' prior, for binomial and Poisson models.

With the expected information ``J = X'WX``, the estimate minimises ``deviance - log det J``. That
is no sum over rows. But ``log det J`` is convex in the logarithms of the working weights w, and its
slopes by those are the rows' leverages h. So with the leverages of any one point, the sum::

    deviance - sum_i h_i log w_i

lies above the penalised deviance, up to a constant, and has the same gradient at that point.
"""

from dataclasses import dataclass

import numpy as np

from modac.glm import Array, Loss, Partition, Quadratic, Rows, Solution, solve
from modac.glm.kernels import LOGISTIC, MIN_CURVATURE, POISSON
from modac.glm.loss import INFEASIBLE
from modac.glm.newton import rebased_floor
from modac.glm.rows import used_runs
from modac.glm.sums import Additive, column_means, rounding_floor
from modac.method.partition_model import PartitionModel

# The step of central differences. It leaves an error of about 1e-9 in a slope.
_DIFFERENCE_STEP = 1e-4
# A row's observed curvature may be 0 or less, so it is kept above this share of the expected one.
_LEAST_CURVATURE = 1e-2
# A working weight is never below `MIN_CURVATURE`. Once the rows at that floor have so much
# leverage, the floor hides how large the penalty is, and the point counts as infeasible.
_FLOORED_LEVERAGE = 1e-3


@dataclass(frozen=True)
class Leverages:
    """What a row needs to find its leverage: a `point`, and F with ``F F' = J^-1`` there."""

    point: Array
    factor: Array

    def of(self, rows: Rows, loss: Loss) -> Array:
        """``h = w x' J^-1 x``, for all the observations that a row stands for together."""
        weights = rows.weights * loss.terms(rows.predictor(self.point), rows.y).curvature
        return weights * rows.x.squared_lengths(self.factor)


def log_determinant(solution: Solution) -> float:
    """``log det J`` of the columns that are not aliased, from the factor of its inverse."""
    return -2 * float(np.linalg.slogdet(solution.factor[~solution.aliased])[1])


@dataclass(frozen=True)
class PenalisedSums(Additive):
    quadratic: Quadratic


@dataclass(frozen=True)
class FirthLikelihood:
    """The sum that bounds the penalised deviance, for leverages that are held fixed."""

    model: PartitionModel
    leverages: Leverages

    @np.errstate(all="ignore")  # a point that is far off may overflow
    def expand(
        self, partition: Partition, point: Array, center: Array | None, basis: Array | None
    ) -> PenalisedSums:
        """With ``g = log w`` as a function of the predictor, each row adds ``h g' / 2`` to its
        score, and ``-h g'' / 2`` to its observed curvature.
        """
        loss, constant_coef, p = self.model.loss, self.model.constant_coef, len(point)
        coef = point if basis is None else basis @ point
        gram, score, deviance, weight = np.zeros((p, p)), np.zeros(p), 0.0, 0.0
        used_center, subtracted, floored = None, np.zeros(p), 0.0
        for rows in used_runs(partition.blocks):
            x = rows.x if basis is None else rows.x.times(basis)
            if used_center is None:
                means = column_means(Rows(x, rows.y, rows.weights, rows.offset), constant_coef)
                used_center = x.usable_center(means if center is None else center)
            eta, h = rows.predictor(coef), self.leverages.of(rows, loss)
            terms = loss.terms(eta, rows.y)
            slope, bend = _log_weight_derivatives(loss, eta, rows.y, terms.score, terms.curvature)
            observed = loss.observed_curvature(eta, rows.y)
            curvatures = np.maximum(
                rows.weights * observed - h * bend / 2,
                _LEAST_CURVATURE * rows.weights * terms.curvature,
            )
            gram += x.gram(curvatures, used_center)
            score += x.rmatvec(rows.weights * terms.score + h * slope / 2, used_center)
            deviance += float(rows.weights @ terms.deviance - h @ np.log(terms.curvature))
            floored += h[terms.curvature <= MIN_CURVATURE].sum()
            weight += curvatures.sum()
            subtracted += curvatures.sum() * (used_center - x.usable_center(used_center)) ** 2
        used_center = np.zeros(p) if used_center is None else used_center
        deviance = INFEASIBLE if floored > _FLOORED_LEVERAGE else deviance
        floor = rounding_floor(gram, weight, used_center, subtracted)
        quadratic = Quadratic(gram, score, deviance, point, constant_coef, used_center, floor)
        return PenalisedSums(rebased_floor(quadratic, basis))

    def deviances(self, partition: Partition, points: Array) -> Array:
        loss, total = self.model.loss, np.zeros(len(points))
        for rows in used_runs(partition.blocks):
            h = self.leverages.of(rows, loss)
            for k, point in enumerate(points):
                terms = loss.terms(rows.predictor(point), rows.y)
                total[k] += rows.weights @ terms.deviance - h @ np.log(terms.curvature)
        return total

    def solve(self, quadratic: Quadratic) -> Solution:
        """Every row's curvature is positive, so the quadratic has a minimum."""
        return solve(quadratic)


def _log_weight_derivatives(
    loss: Loss, eta: Array, y: Array, score: Array, weight: Array
) -> tuple[Array | float, Array | float]:
    """The first two derivatives of ``log(weight)`` by the predictor."""
    if loss.kind == POISSON:
        return 1.0, 0.0
    if loss.kind == LOGISTIC:
        mu = y - score
        return 1 - 2 * mu, -2 * weight
    step: Array | float = _DIFFERENCE_STEP
    if loss.edges:  # towards which the weight changes ever faster, and which no step may cross
        step = _DIFFERENCE_STEP * np.min([edge.distance(eta) for edge in loss.edges], axis=0)
    below, above = (np.log(loss.terms(eta + s, y).curvature / weight) for s in (-step, step))
    return np.nan_to_num((above - below) / (2 * step)), np.nan_to_num((above + below) / step**2)
