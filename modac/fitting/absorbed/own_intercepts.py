"""The default fit with ``varying="Intercept"``: the partitions are one absorbed factor."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from modac.fitting.absorbed.deviance import ProfileDeviance
from modac.fitting.absorbed.levels import find_levels
from modac.fitting.absorbed.newton import fit_with_effects, with_effects
from modac.fitting.estimate import Fit
from modac.fitting.problem import FitProblem
from modac.fitting.starts.pooled import LEAST_CELLS
from modac.glm import Array, Loss, Partition, Rows
from modac.glm.absorbed import LevelEffects, LevelIndex
from modac.glm.nuisance import VaryingFit
from modac.method.densities import PartitionInfo
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.changed import OnChangedRows

# With fewer partitions than this, and few rows, a lasso in each costs little enough.
LEAST_PARTITIONS = 32
# An infinite intercept is stood in for by one whose mean is this near to the edge of its range.
_NEAR_THE_EDGE = 1e-15


def applies_to(problem: FitProblem) -> bool:
    """Whether only the intercept varies, no pilot matters, and a lasso in each would be slow."""
    spec, options, loss = problem.spec, problem.options, problem.spec.loss
    only_intercept_varies = len(spec.varying) == 1 and np.array_equal(
        spec.constant_coef, ~spec.shared
    )
    wants_the_mle = options.rounds is None and not options.has_own_pilots
    may_need_barrier = loss.bounded or loss.scoring_may_stall
    if not (only_intercept_varies and wants_the_mle) or may_need_barrier:
        return False
    table = problem.source.partition_table(problem.execution)
    cells = table.sizes.sum() * len(spec.columns)
    return cells >= LEAST_CELLS or len(table) >= LEAST_PARTITIONS


def fit_own_intercepts(problem: FitProblem) -> Fit:
    """Fit the model, and give each partition its intercept.

    Unlike with ``absorb=``, a partition with a single outcome stays among the rows and parameters.
    """
    loss, table = problem.spec.loss, problem.source.partition_table(problem.execution)
    reduce = functools.partial(_reduce_by_partition, problem)
    levels = find_levels(reduce, loss, LevelIndex((table.key_index,)))
    objective = ProfileDeviance(problem, reduce, levels, levels.of_all)
    objective.rank = int(np.count_nonzero(table.weight))
    fit = fit_with_effects(problem, objective)
    assert fit.within is not None
    effects = _with_far_intercepts(fit.within.effects, loss, table)
    combined = replace(fit.combined, infos=_infos(effects, levels.is_finite, loss, table))
    return with_effects(replace(fit, combined=combined), replace(fit.within, effects=effects), loss)


def _reduce_by_partition(problem: FitProblem, task: Callable[[Partition], Any], title: str) -> Any:
    change = functools.partial(_partition_absorbed, problem.spec.shared)
    return problem.reduce_with_codes(OnChangedRows(task, change), title)


def _partition_absorbed(shared: Array, rows: Rows) -> Rows:
    assert rows.partition is not None
    return replace(rows, x=rows.x.select(shared), absorbed=(rows.partition,))


def _with_far_intercepts(effects: LevelEffects, loss: Loss, table: PartitionTable) -> LevelEffects:
    """Stand in for the infinite intercepts, so that later passes can evaluate every row.

    Those partitions had no weight, and so no means. They get the average of the others' means.
    """
    is_finite, has_rows = effects.used, table.weight > 0
    everywhere = np.ones(len(table), dtype=bool)
    if is_finite.all() or not is_finite.any():
        return replace(effects, used=everywhere)
    edge = np.where(table.response > 0, 1 - _NEAR_THE_EDGE, _NEAR_THE_EDGE)
    # Twice as far out, since the rows' own predictors lie to both sides of their mean.
    far = 2 * loss.link(edge) - table.offset / np.where(has_rows, table.weight, 1.0)
    base = np.where(has_rows & ~is_finite, far, effects.base)
    means = np.where(is_finite[:, None], effects.means, effects.means[is_finite].mean(axis=0))
    return LevelEffects(effects.index, everywhere, base, means)


def _infos(
    effects: LevelEffects, is_finite: Array, loss: Loss, table: PartitionTable
) -> tuple[PartitionInfo, ...]:
    """The table of partitions, in which each has its intercept as its one own coefficient."""
    bases, slopes, identified = effects.base[:, None], effects.means[:, None], is_finite[:, None]
    infos = []
    for k, info in enumerate(table.infos(loss)):
        rank = 0 if info.status == "empty" else 1
        own = VaryingFit(bases[k], slopes[k], identified[k], rank)
        # It is built anew because `replace` is slow, and the partitions may be very many.
        counts = info.nobs, info.dropped
        infos.append(PartitionInfo(info.label, *counts, info.status, nuisance=rank, varying=own))
    return tuple(infos)
