"""The log-likelihood's derivatives at any coefficients, as sums over rows."""

from dataclasses import dataclass

import numpy as np

from modac.glm import Array, Loss, Partition
from modac.glm.loss import INFEASIBLE
from modac.glm.rows import dense_slabs, in_runs
from modac.glm.sums import Additive


@dataclass(frozen=True)
class LikelihoodSums(Additive):
    """At unit dispersion. `outer` is the sum of the cross-products of the observations' scores."""

    size: float
    pearson: float
    score: Array
    information: Array
    outer: Array


@dataclass(frozen=True)
class Differentiate:
    """`information` is "observed" or "expected". A matrix that is not asked for stays empty.

    With a `basis`, the derivatives are by the coefficients of ``X @ basis``.
    """

    loss: Loss
    point: Array
    information: str | None = None
    outer: bool = False
    basis: Array | None = None

    def __call__(self, partition: Partition) -> LikelihoodSums:
        p = len(self.point) if self.basis is None else self.basis.shape[1]
        squares = (np.zeros((p * wanted,) * 2) for wanted in (bool(self.information), self.outer))
        size, pearson, score, (information, outer) = 0.0, 0.0, np.zeros(p), squares
        blocks = (block.with_weight() for block in partition.blocks)
        # A basis fills the zeros of the columns, so it is applied to few rows at a time.
        for rows in in_runs(blocks) if self.basis is None else (r for r, _ in dense_slabs(blocks)):
            eta = rows.predictor(self.point)
            x = rows.x if self.basis is None else rows.x.times(self.basis)
            terms = self.loss.terms(eta, rows.y)
            # Outside the link's range there is no likelihood.
            pulls = np.where(terms.deviance < INFEASIBLE, rows.weights * terms.score, np.nan)
            size, pearson = (
                size + rows.counts.sum(),
                pearson + float(pulls @ (terms.score / terms.curvature)),
            )
            score += x.rmatvec(pulls)
            if self.information:
                is_observed = self.information == "observed"
                curvature = (
                    self.loss.observed_curvature(eta, rows.y) if is_observed else terms.curvature
                )
                information += x.gram(rows.weights * curvature + 0 * pulls)
            if self.outer:
                outer += x.gram(pulls**2 / rows.counts)
        return LikelihoodSums(size, pearson, score, information, outer)
