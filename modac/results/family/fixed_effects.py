"""The results' access to absorbed fixed effects."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from modac.design.columns.labels import GroupLabels
from modac.errors import UnavailableError
from modac.fitting.absorbed.effects import FixedEffects
from modac.glm import Rows
from modac.glm.sums import Several
from modac.results.core import CoreResults
from modac.sources.blocks.partition_table import PartitionTable, PartitionTally


@dataclass(frozen=True)
class _ListLabels:
    """A task that lists these columns' labels, in tables that add up as those of partitions do."""

    names: Sequence[str]

    def __call__(self, frame: pd.DataFrame, rows: Rows) -> Several:
        columns = (GroupLabels.of(frame[name]) for name in self.names)
        tables = (
            PartitionTable(one.keys, one.labels, np.zeros((len(one.keys), 1))) for one in columns
        )
        return Several(PartitionTally((table,)) for table in tables)


class FixedEffectMethods(CoreResults):
    """The part of `FamilyResults` for a model with ``absorb=``."""

    @property
    def fixed_effects(self) -> dict[str, pd.Series]:
        """For each absorbed factor, the effects of its levels.

        The first factor carries the constant, and each later one has its first level at 0. A level
        whose rows all have one outcome has an infinite effect, and one with no row left has NaN.
        """
        if self._estimate.absorbed is None:
            raise UnavailableError("Only a model with absorb= has fixed_effects.")
        effects = self._labelled_effects()
        assert effects.labels is not None
        return {
            name: pd.Series(
                effects.values[span],
                pd.Index(list(effects.labels[span]), name=name),
                name="effect",
                copy=True,
            )
            for name, span in zip(self._spec.absorbed, effects.index.spans, strict=True)
        }

    def _labelled_effects(self) -> FixedEffects:
        """Read the levels' labels from the kept rows, the first time that they are needed."""
        effects = self._estimate.absorbed
        assert effects is not None
        if effects.labels is None:
            assert self._problem is not None, "the labels are read before the rows are let go"
            execution = replace(self._problem.execution, title="listing levels")
            tallies = self._problem.source.reduce_frames(
                _ListLabels(self._spec.absorbed), execution
            )
            tables = [tally.table.in_order() for tally in tallies]
            effects = effects.with_labels(
                [one.keys for one in tables], [one.labels for one in tables]
            )
            self._estimate = replace(self._estimate, absorbed=effects)
        return effects

    def _settle(self) -> None:
        super()._settle()
        if self._estimate.absorbed is not None:
            self._labelled_effects()
