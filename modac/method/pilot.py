"""The pilot b that a partition corrects: its lasso, its own MLE, or its null model."""

from dataclasses import replace

import numpy as np

from modac.glm import Array, Partition, Totals, boundary
from modac.glm.loss import INFEASIBLE
from modac.lasso.tuning import fit_lasso
from modac.method.densities import PartitionInfo
from modac.method.meta_analysis import PartitionObjective, own_mle
from modac.method.options import Options
from modac.method.partition_model import PartitionModel


def choose_pilot(
    partition: Partition, model: PartitionModel, options: Options
) -> tuple[Array, PartitionInfo]:
    """The pilot, and how it was found. The `nobs` given are the rows that a lasso saw."""
    pilot, info = _fit(partition, model, options)
    return _inside(partition, model, pilot, info) if model.loss.bounded else pilot, info


def _fit(
    partition: Partition, model: PartitionModel, options: Options
) -> tuple[Array, PartitionInfo]:
    loss, constant_coef, sample = model.loss, model.constant_coef, partition.sample()
    totals, constant = Totals.of([sample], loss), int(constant_coef.any())
    info = PartitionInfo(partition.label, totals.rows, 0, fitted=constant * (totals.size > 0))
    # Where no finite intercept fits, this is the one that half an event more would give.
    start = constant_coef * totals.intercept(loss)
    if not totals.size:
        return start, info
    null, objective = start, PartitionObjective([sample], loss, constant_coef, totals)
    if loss.bounded:
        start = boundary.feasible_start(objective, loss, totals, null)
        if not boundary.is_feasible(objective, start):
            return start, info
    # A penalty is tuned on a path from the null model, which without an intercept may be invalid.
    pathless = start is not null and not constant and isinstance(options.alpha, str)

    if options.method == "meta" or pathless:
        outcome = own_mle(partition.blocks, loss, constant_coef)
        if not outcome.converged:
            info = replace(info, status="separated" if outcome.separated.any() else "not converged")
        rank = outcome.solution.rank
        # Where the estimate is infinite, one more step could overflow; the last point cannot.
        pilot = outcome.solution.coef if outcome.converged else outcome.last.point
        return pilot, replace(info, alpha=0.0, nonzeros=rank - constant, fitted=rank)
    if not options.fits_lasso(loss):
        return start, info
    if constant and loss.on_boundary(totals.response / totals.weight):
        return start, replace(info, nonzeros=0)
    fit = fit_lasso(sample, loss, constant_coef, start, options.penalty)
    info = replace(info, alpha=fit.alpha, nonzeros=fit.nonzeros, fitted=fit.nonzeros + constant)
    return fit.coef, replace(
        info, curve=fit.curve, status="ok" if fit.converged else "not converged"
    )


def _inside(
    partition: Partition, model: PartitionModel, pilot: Array, info: PartitionInfo
) -> Array:
    """Draw back a pilot that lies on an edge of the link's range, or beyond in rows it did not see.

    On an edge a row's working weight is infinite, and would outweigh all other partitions.
    """
    loss, totals = model.loss, Totals.of(partition.blocks, model.loss)
    if not totals.weight:
        return pilot
    objective = PartitionObjective(partition.blocks, loss, model.constant_coef, totals)
    start = boundary.feasible_start(
        objective, loss, totals, model.constant_coef * totals.intercept(loss)
    )
    points = np.vstack([pilot, start + np.outer([0.9, 0.5, 0.0], pilot - start)])
    beyond = points + (1e-4 if info.status == "ok" else 0.05) * (points - start)
    return points[np.argmax(objective.deviances(beyond) < INFEASIBLE)]
