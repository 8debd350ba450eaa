"""Passes over the rows once the effects are known: for a sandwich, or for the measures of fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from modac.fitting.measures import FitMeasures, Measure
from modac.fitting.objective import Reduce
from modac.glm import Loss, Partition, Rows, Solution
from modac.glm.absorbed import LevelEffects
from modac.glm.rows import HeldPartition, used_runs
from modac.glm.sums import Several
from modac.method.densities import CombinedDensity
from modac.method.partition_model import PartitionModel
from modac.numerics.arrays import runs
from modac.numerics.codes import Codes, GroupTotals, scrambled
from modac.sources.execution import add_up

# With several factors the rows within levels are dense, so only so many numbers are made at once.
_DENSE_CELLS = 2**22


@dataclass(frozen=True)
class ReduceWithin:
    """Sums a task over the rows ``X - D M``, whose offsets have taken in the effects.

    By the theorem of Frisch, Waugh and Lovell, a model of those rows without any effects has the
    same information and the same scores for b as the model with dummies.
    """

    reduce: Reduce
    effects: LevelEffects

    def __call__(self, task: Callable[[Partition], Any], title: str) -> Any:
        return self.reduce(_OnRowsWithin(task, self.effects), title)

    def at(self, solution: Solution) -> "ReduceWithin":
        """The cheaper way for a task that only evaluates the rows at this solution."""
        return ReduceWithin(self.reduce, self.effects.fixed_at(solution.coef))


@dataclass(frozen=True)
class _OnRowsWithin:
    task: Callable[[Partition], Any]
    effects: LevelEffects

    def __call__(self, partition: Partition) -> Any:
        parts = (part for rows in partition.blocks for part in self._in_parts(rows))
        return add_up(self.task(HeldPartition(None, self.effects.within(part))) for part in parts)

    def _in_parts(self, rows: Rows) -> list[Rows]:
        height = _DENSE_CELLS // rows.x.width
        is_dense = len(rows.absorbed) > 1 and self.effects.means.size
        return list(map(rows.take, runs(len(rows), height))) if is_dense and len(rows) else [rows]


def model_within(loss: Loss, width: int) -> PartitionModel:
    """The model of the rows within levels, which has no constant."""
    return PartitionModel(loss, np.zeros(width))


def measure_within(
    within: ReduceWithin, loss: Loss, combined: CombinedDensity, solution: Solution, scale: float
) -> dict[str, FitMeasures]:
    """Give the measures of fit, by one pass. A linear model's sums have them already."""
    if loss.quadratic:
        return {}
    task = Measure(model_within(loss, len(solution.coef)), solution.coef, scale)
    return {"fitted": within.at(solution)(task, "measuring")}


def nested_factors(reduce: Reduce, effects: LevelEffects) -> list[int]:
    """Find the factors each of whose levels lies within one cluster, of either way."""
    nested = []
    for factor, by_way in enumerate(reduce(_ClustersOfLevels(effects), "checking clusters")):
        levels = effects.used[effects.index.spans[factor]].sum()
        if any(not is_split and len(pairs.keys) == levels for is_split, pairs in by_way):
            nested.append(factor)
    return nested


@dataclass(frozen=True)
class _ClustersOfLevels:
    """A task that finds, for each factor and way, the pairs of a level and a cluster that occur."""

    effects: LevelEffects

    def __call__(self, partition: Partition) -> Several | None:
        return add_up(
            Several(Several(_pairs(one, way) for way in rows.clusters) for one in rows.absorbed)
            for rows in used_runs(map(self.effects.used_rows, partition.blocks))
        )


def _pairs(levels: Codes, clusters: Codes) -> Several:
    """Tell whether a level is seen to be split between clusters. If not, give the pairs' keys."""
    cluster_of = np.full(len(levels.keys), -1)
    cluster_of[levels.codes] = clusters.codes
    is_split = bool((cluster_of[levels.codes] != clusters.codes).any())
    listed = np.flatnonzero((cluster_of >= 0) & (not is_split))
    keys = scrambled(levels.keys[listed]) ^ clusters.keys[cluster_of[listed]]
    return Several([is_split, GroupTotals.of(keys, np.ones(len(keys)))])
