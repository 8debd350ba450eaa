"""The pilot b that a partition corrects: its lasso, its own MLE, or its null model."""

from dataclasses import replace

import numpy as np

from modac.glm import Array, Loss, Partition, Rows, Totals, sums
from modac.glm.loss import INFEASIBLE
from modac.lasso.tuning import fit_lasso
from modac.method.densities import PartitionInfo
from modac.method.meta_analysis import own_mle
from modac.method.options import Options
from modac.method.partition_model import PartitionModel


def choose_pilot(
    partition: Partition, model: PartitionModel, options: Options
) -> tuple[Array, PartitionInfo]:
    """The pilot, and how it was found. The `nobs` given are the rows that a lasso saw."""
    pilot, info = _fit(partition, model, options)
    return _inside(partition, model, pilot) if model.loss.bounded else pilot, info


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
    if loss.bounded:
        start = _feasible(sample, loss, start)

    if options.method == "meta":
        outcome = own_mle(partition.blocks, loss, constant_coef, start)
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


def _feasible(rows: Rows, loss: Loss, start: Array) -> Array:
    """Replace a start whose means leave the family's range, as zero does for an inverse link."""
    if sums.deviances([rows], loss, start[None])[0] < INFEASIBLE:
        return start
    with np.errstate(all="ignore"):
        eta = np.nan_to_num(loss.link(loss.family.starting_mu(rows.y)), posinf=0.0, neginf=0.0)
    return np.linalg.lstsq(rows.x, eta - rows.offset, rcond=None)[0]


def _inside(partition: Partition, model: PartitionModel, pilot: Array) -> Array:
    """Draw back a pilot that leaves the link's range by rounding, or in rows it did not see."""
    loss = model.loss
    start = model.constant_coef * Totals.of(partition.blocks, loss).intercept(loss)
    points = np.vstack([pilot, start + np.outer([0.99, 0.9, 0.5, 0.0], pilot - start)])
    # Try a little further out: on the very edge, the order of a sum decides what is inside.
    beyond = points + 1e-8 * (points - start)
    return points[np.argmax(sums.deviances(partition.blocks, loss, beyond) < INFEASIBLE)]
