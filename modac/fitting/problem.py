"""A model together with its rows."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from modac.design.spec import Spec
from modac.errors import DataError, ModacWarning, UnavailableError, warn
from modac.glm import Partition
from modac.glm.absorbed import LevelEffects
from modac.method.defaults import DEFAULTS
from modac.method.densities import CombinedDensity, PartitionInfo
from modac.method.dispersion import kept_phis
from modac.method.options import Options
from modac.method.partition_model import PartitionModel
from modac.method.solver import Solver
from modac.method.steps import FirstRound
from modac.sources.base import Source
from modac.sources.blocks.partition_table import PartitionTable
from modac.sources.changed import OnChangedRows
from modac.sources.execution import Execution
from modac.sources.partitions import listed


@dataclass(frozen=True)
class FitProblem:
    """A model, its rows, and how to fit it.

    Attributes
    ----------
    sample_rows
        The most rows that may be held on the driver.
    table
        The partitions' labels and sizes. With it, the rounds run over blocks of rows as they lie,
        and never bring a partition's rows together.
    effects
        The absorbed effects of a finished fit, which later passes find in the rows' offsets.
    """

    spec: Spec
    options: Options
    source: Source
    execution: Execution
    sample_rows: int = DEFAULTS["sample_rows"]
    solver: Solver = field(default_factory=Solver)
    table: PartitionTable | None = None
    effects: LevelEffects | None = None

    @property
    def ignores_pilots(self) -> bool:
        """Whether the user has asked for nothing that depends on the partitions or their lassos."""
        return not (self.options.has_own_pilots or self.spec.varying or self.spec.loss.bounded)

    @property
    def wants_only_the_mle(self) -> bool:
        return self.ignores_pilots and self.options.rounds is None

    def over_blocks(self) -> "FitProblem":
        """The same problem with a `table`, for a fit that `wants_only_the_mle`."""
        return replace(self, table=self.source.partition_table(self.execution))

    def reduce(self, task: Callable[[Partition], Any], title: str) -> Any:
        """The sum of `task` over the partitions, which takes one pass."""
        return self.source.reduce(task, replace(self.execution, title=title))

    def take_round(
        self, step: Callable[[Partition], CombinedDensity], title: str
    ) -> CombinedDensity:
        """The product of the densities of one round, with a row for each partition."""
        if self.table is None:
            return self.in_order(self.reduce(step, title))
        return replace(self.reduce_rows(step, title), infos=self._infos, densities=None)

    @cached_property
    def _infos(self) -> tuple[PartitionInfo, ...]:
        assert self.table is not None
        return self.table.infos(self.spec.loss)

    def in_order(self, total: CombinedDensity) -> CombinedDensity:
        """With the partitions in the order in which to list them, which an engine's are not."""
        if self.source.ordered:
            return total
        place = {label: k for k, label in enumerate(listed(info.label for info in total.infos))}
        infos = sorted(total.infos, key=lambda info: place[info.label])
        densities = sorted(total.densities or (), key=lambda density: place[density.info.label])
        return replace(total, infos=tuple(infos), densities=tuple(densities) or None)

    def reduce_rows(
        self,
        task: Callable[[Partition], Any],
        title: str,
        varying: bool = True,
        with_codes: bool = False,
    ) -> Any:
        """The sum of `task` over the rows: by blocks, unless the partitions matter.

        They do where each has its own dispersion or terms. A task that has no use for those terms
        passes ``varying=False``. `with_codes` gives each row its clusters and its partition.
        """
        if self.effects is not None:
            task = OnChangedRows(task, self.effects.within if varying else self.effects.used_rows)
        if (varying and self.spec.by_partition) or self.options.own_scale:
            return self.reduce(task, title)
        return self.source.reduce_rows(task, replace(self.execution, title=title), with_codes)

    def reduce_with_codes(self, task: Callable[[Partition], Any], title: str) -> Any:
        """The sum of `task` over blocks whose rows carry their clusters and their partitions."""
        return self.source.reduce_rows(task, replace(self.execution, title=title), with_codes=True)

    def warn_if_arbitrary(self, wanted: str) -> None:
        """Warn that the option `wanted` takes the partitions for groups, if no user chose them."""
        if chooser := self.source.chosen_by:
            warn(
                f"{wanted} treats each partition as a group, but {chooser} chose the partitions, "
                "and may have split or joined groups. Name the groups' column in partitions=.",
                ModacWarning,
            )

    def first_round(self, keep: bool = False) -> FirstRound:
        """The paper's step one. Rows that can be read only once must bring their sandwich now."""
        robust = None if self.source.repeatable else self.options.robust
        return FirstRound(self.spec.partition_model, self.options, robust, keep)

    def model_after(self, infos: Iterable[PartitionInfo]) -> PartitionModel:
        """The model of the passes that follow the round which gave `infos`."""
        return replace(self.spec.partition_model, phis=kept_phis(self.options, infos))


def require_rows(problem: FitProblem | None, wanted: str) -> FitProblem:
    """The problem if its rows can still be read, or else an error that names what was `wanted`."""
    if problem is None:
        raise UnavailableError(
            f"{wanted} needs a pass over the rows, which these results cannot read: they were "
            "combined, updated or loaded, or came from a one-time iterator. Between sites, it "
            "may take a round that has converged."
        )
    problem.source.check_unchanged()
    return problem


def check_unchanged(rows: int, before: int) -> None:
    """Refuse a pass that has found another number of rows than the one before."""
    if rows != before:
        raise DataError(
            f"The data changed between passes, from {before:,} rows to {rows:,}. Keep them as "
            "they are while a model uses them."
        )
