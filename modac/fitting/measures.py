"""The pass that measures how well an estimate fits."""

from dataclasses import dataclass

import numpy as np

from modac.glm import Array, Partition
from modac.glm.loss import INFEASIBLE
from modac.glm.sums import Additive
from modac.method.partition_model import PartitionModel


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
        for rows in partition.blocks:
            eta = rows.x @ point + rows.offset
            terms = loss.terms(eta, rows.y)
            llf = loss.loglike(rows, eta, self.scale * self.model.phi(partition))
            deviance, pearson = (float(rows.weights @ t) for t in (terms.deviance, terms.pearson))
            if deviance >= INFEASIBLE:  # only in a null model that no intercept makes valid
                deviance = pearson = llf = np.nan
            total += FitMeasures(rows.represented, deviance, pearson, llf)
        return total
