"""The deviance of all partitions together, as Newton's method sees it."""

import functools
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

from modac.fitting.problem import FitProblem, check_unchanged
from modac.glm import Array, Loss, Partition, Solution
from modac.glm.edges import Clearance
from modac.method.densities import CombinedDensity, PartitionInfo
from modac.method.dispersion import common_phi
from modac.method.partition_model import PartitionModel
from modac.method.steps import Deviances, MeasureClearance, NextRound


@dataclass
class PooledObjective:
    """Each call is one pass, which `reduce` takes, or for a round `take_round` if it is given.

    `rows` is how many a pass must find, and `earlier` stands for old rows.
    """

    reduce: Callable[[Callable[[Partition], Any], str], Any]
    model: PartitionModel
    phi: Callable[[CombinedDensity, Solution], float]
    rows: int | None = None
    earlier: CombinedDensity | None = None
    passes: int = 1
    take_round: Callable[[NextRound, str], CombinedDensity] | None = None

    @classmethod
    def of(cls, problem: FitProblem, infos: Iterable[PartitionInfo] = ()) -> "PooledObjective":
        """The problem's own objective, after the round that gave `infos`."""
        phi = functools.partial(common_phi, problem.spec.loss, problem.options)
        model = problem.model_after(infos)
        return cls(problem.reduce_rows, model, phi, take_round=problem.take_round)

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> CombinedDensity:
        self.passes += 1
        step = NextRound(self.model, point, center, basis)
        found = (self.take_round or self.reduce)(step, f"round {self.passes}")
        self.rows = found.totals.rows if self.rows is None else self.rows
        check_unchanged(found.totals.rows, self.rows)
        if self.earlier is None:
            return found
        old = self.earlier if basis is None else in_basis(self.earlier, basis)
        return replace(old, quadratic=old.quadratic.at(point)) + found

    def deviances(self, points: Array) -> Array:
        total = self.reduce(Deviances(self.model, points), "step control")
        if self.earlier is not None:
            total += [self.earlier.quadratic.at(point).deviance for point in points]
        return total

    def dispersion(self, expansion: CombinedDensity, solution: Solution) -> float:
        return self.phi(expansion, solution)

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, model=replace(self.model, loss=loss))

    def clearance(self, point: Array, touching: float = 0.0) -> Clearance:
        return self.reduce(MeasureClearance(self.model, point, touching), "checking the range")


def in_basis(combined: CombinedDensity, basis: Array) -> CombinedDensity:
    """The density of the coefficients of ``X @ basis``."""
    densities = combined.densities and tuple(d.each("in_basis", basis) for d in combined.densities)
    infos = tuple(
        replace(
            info, varying=info.varying and replace(info.varying, slope=info.varying.slope @ basis)
        )
        for info in combined.infos
    )
    return replace(combined.each("in_basis", basis), densities=densities, infos=infos)
