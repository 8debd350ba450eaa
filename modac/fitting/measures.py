"""The pass that measures how well an estimate fits."""

from dataclasses import dataclass, replace

import numpy as np

from modac.glm import Array, Partition, Rows
from modac.glm.kernels import LOGISTIC, POISSON
from modac.glm.loss import INFEASIBLE
from modac.glm.rows import in_runs
from modac.glm.sums import Additive
from modac.method.partition_model import PartitionModel
from modac.numerics.matrix import RowMatrix


def on_constant(rows: Rows) -> Rows:
    """The rows of the null model, whose only column is a constant."""
    return replace(rows, x=RowMatrix.of(np.ones((len(rows), 1))))


@dataclass(frozen=True)
class FitMeasures(Additive):
    """Exact measures of fit. `llf` is at the dispersion that was asked for."""

    rows: int
    deviance: float
    pearson: float
    llf: float


@dataclass(frozen=True)
class Measure:
    model: PartitionModel
    point: Array
    scale: float

    def __call__(self, partition: Partition) -> FitMeasures:
        loss, point = self.model.loss, self.model.coefficients(partition, self.point)[0]
        total = FitMeasures(0, 0.0, 0.0, 0.0)
        scale = self.scale * self.model.phi(partition)
        for rows in in_runs(partition.blocks):
            eta = rows.predictor(point)
            terms = loss.terms(eta, rows.y)
            deviance = float(np.dot(rows.weights, terms.deviance))
            pearson = float(np.dot(rows.weights, terms.pearson))
            if loss.kind in (LOGISTIC, POISSON):
                llf = loss.loglike_of_deviance(rows, deviance, scale)
            else:
                llf = loss.loglike(rows, eta, scale)
            if deviance >= INFEASIBLE:  # only in a null model that no intercept makes valid
                deviance = pearson = llf = np.nan
            total += FitMeasures(rows.represented, deviance, pearson, llf)
        return total
