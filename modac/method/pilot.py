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

# The shares of the way from a valid start to the pilot that are tried after the pilot itself.
_RETREATS = (0.9, 0.5, 0.0)
# A point is clear of the edges if it stays valid when that way is longer by this share. A fit that
# has not converged may be creeping towards an edge, and so needs more room.
_MARGIN_CONVERGED, _MARGIN_OTHERWISE = 1e-4, 0.05


def choose_pilot(
    partition: Partition, model: PartitionModel, options: Options
) -> tuple[Array, PartitionInfo]:
    """The pilot, and how it was found. The `nobs` given are the rows that a lasso saw."""
    pilot, info = _fit_pilot(partition, model, options)
    if model.loss.bounded:
        pilot = _clear_of_edges(partition, model, pilot, info)
    return pilot, info


def _fit_pilot(
    partition: Partition, model: PartitionModel, options: Options
) -> tuple[Array, PartitionInfo]:
    loss, constant_coef, sample = model.loss, model.constant_coef, partition.sample()
    totals = Totals.of([sample], loss)
    intercepts = int(constant_coef.any())
    info = PartitionInfo(partition.label, totals.rows, 0, fitted=intercepts if totals.size else 0)
    # Where no finite intercept fits, this is the one that half an event more would give.
    start = null = constant_coef * totals.intercept(loss)
    if not totals.size:
        return start, info
    if loss.bounded:
        objective = PartitionObjective([sample], loss, constant_coef, totals)
        start = boundary.feasible_start(objective, loss, totals, null)
        if not boundary.is_feasible(objective, start):
            return start, info
    # A penalty is tuned on a path from the null model, which without an intercept may be invalid.
    cannot_tune = start is not null and not intercepts and isinstance(options.alpha, str)

    if options.method == "meta" or cannot_tune:
        return _unpenalised_pilot(partition, model, info)
    if not options.fits_lasso(loss):
        return start, info
    if intercepts and loss.on_boundary(totals.response / totals.weight):
        return start, replace(info, nonzeros=0)
    fit = fit_lasso(sample, loss, constant_coef, start, options.penalty)
    return fit.coef, replace(
        info,
        alpha=fit.alpha,
        nonzeros=fit.nonzeros,
        fitted=fit.nonzeros + intercepts,
        curve=fit.curve,
        status="ok" if fit.converged else "not converged",
    )


def _unpenalised_pilot(
    partition: Partition, model: PartitionModel, info: PartitionInfo
) -> tuple[Array, PartitionInfo]:
    """The partition's own MLE, from all its rows."""
    outcome = own_mle(partition.blocks, model.loss, model.constant_coef)
    rank, intercepts = outcome.solution.rank, int(model.constant_coef.any())
    info = replace(info, alpha=0.0, nonzeros=rank - intercepts, fitted=rank)
    if outcome.converged:
        return outcome.solution.coef, info
    # Where the estimate is infinite, one more step could overflow; the last point cannot.
    status = "separated" if outcome.separated.any() else "not converged"
    return outcome.last.point, replace(info, status=status)


def _clear_of_edges(
    partition: Partition, model: PartitionModel, pilot: Array, info: PartitionInfo
) -> Array:
    """Draw back a pilot that lies on an edge of the link's range, or beyond in rows it did not see.

    On an edge a row's working weight is infinite, and would outweigh all other partitions.
    """
    loss, totals = model.loss, Totals.of(partition.blocks, model.loss)
    if not totals.weight:
        return pilot
    objective = PartitionObjective(partition.blocks, loss, model.constant_coef, totals)
    null = model.constant_coef * totals.intercept(loss)
    start = boundary.feasible_start(objective, loss, totals, null)
    candidates = np.vstack([pilot, start + np.outer(_RETREATS, pilot - start)])
    margin = _MARGIN_CONVERGED if info.status == "ok" else _MARGIN_OTHERWISE
    is_clear = objective.deviances(candidates + margin * (candidates - start)) < INFEASIBLE
    return candidates[np.argmax(is_clear)]
