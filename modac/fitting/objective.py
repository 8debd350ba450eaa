"""A likelihood summed over all partitions, which is the objective of Newton's method."""

import functools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Self, TypeAlias, TypeVar

import numpy as np

from modac.fitting.problem import FitProblem, check_unchanged
from modac.glm import Array, Loss, Partition, Quadratic, Solution
from modac.glm.edges import EdgeDistances
from modac.glm.sums import AllOf
from modac.likelihoods.base import Deviances, Expand, Likelihood
from modac.likelihoods.glm import GLMLikelihood
from modac.method.densities import CombinedDensity, PartitionInfo
from modac.method.dispersion import common_phi
from modac.method.steps import MeasureEdgeDistances

# Takes one pass: it sums a task over the rows, under a title for the progress bar.
Reduce: TypeAlias = Callable[[Callable[[Partition], Any], str], Any]
AnyLikelihood = TypeVar("AnyLikelihood", bound=Likelihood[Any])


@dataclass
class PooledLikelihood(Generic[AnyLikelihood]):
    """Any model's objective. Each expansion, and each set of deviances, takes one pass.

    `rounds` counts the expansions, for the progress bar. They are summed by `take_round` if that
    is given, and all else by `reduce`.
    """

    reduce: Reduce
    likelihood: AnyLikelihood
    take_round: Reduce | None = field(default=None, kw_only=True)
    rounds: int = field(default=1, kw_only=True)

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> Any:
        self.rounds += 1
        task = Expand(self.likelihood, point, center, basis)
        return (self.take_round or self.reduce)(task, f"round {self.rounds}")

    def deviances(self, points: Array) -> Array:
        return self.reduce(Deviances(self.likelihood, points), "step control")

    def solve(self, quadratic: Quadratic) -> Solution:
        return self.likelihood.solve(quadratic)

    def dispersion(self, expansion: Any, solution: Solution) -> float:
        """A full likelihood has any dispersion among its parameters, so none is left over."""
        return 1.0


@dataclass
class PooledDeviance(PooledLikelihood[GLMLikelihood]):
    """A GLM's objective, which has a dispersion and may have edges.

    `phi` gives the dispersion of a round, and `rows` is how many a pass must find. `earlier` is the
    density that stands for old rows in an update. `known` is a round that need not be taken again.
    """

    phi: Callable[[CombinedDensity, Solution], float]
    rows: int | None = None
    earlier: CombinedDensity | None = None
    known: CombinedDensity | None = field(default=None, kw_only=True)

    @classmethod
    def of(cls, problem: FitProblem, infos: Iterable[PartitionInfo] = ()) -> "PooledDeviance":
        """The problem's own objective, after the round that gave `infos`."""
        phi = functools.partial(common_phi, problem.spec.loss, problem.options)
        likelihood = GLMLikelihood(problem.model_after(infos))
        return cls(problem.reduce_rows, likelihood, phi, take_round=problem.take_round)

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> CombinedDensity:
        if self.known and basis is None and np.array_equal(point, self.known.quadratic.point):
            self.rounds += 1
            return self.known
        found = super().expand(point, center, basis)
        self.rows = found.totals.rows if self.rows is None else self.rows
        check_unchanged(found.totals.rows, self.rows)
        if self.earlier is None:
            return found
        old = self.earlier if basis is None else in_basis(self.earlier, basis)
        return replace(old, quadratic=old.quadratic.at(point)) + found

    def expand_each(
        self, points: Sequence[Array], bases: Sequence[Array | None], title: str
    ) -> list[CombinedDensity]:
        """Expand at several points in one pass, each in its own basis, and list no partitions."""
        tasks = [
            _WithoutPartitions(Expand(self.likelihood, point, None, basis))
            for point, basis in zip(points, bases, strict=True)
        ]
        found = list(self.reduce(AllOf(tasks), title))
        if self.rows is not None:
            check_unchanged(found[0].totals.rows, self.rows)
        return found

    def deviances(self, points: Array) -> Array:
        total = super().deviances(points)
        if self.earlier is not None:
            total += [self.earlier.quadratic.at(point).deviance for point in points]
        return total

    def dispersion(self, expansion: CombinedDensity, solution: Solution) -> float:
        return self.phi(expansion, solution)

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, likelihood=GLMLikelihood(replace(self.likelihood.model, loss=loss)))

    def edge_distances(self, point: Array, touching: float = 0.0) -> EdgeDistances:
        task = MeasureEdgeDistances(self.likelihood.model, point, touching)
        return self.reduce(task, "checking the range")


@dataclass(frozen=True)
class _WithoutPartitions:
    """An expansion that leaves out the table of partitions."""

    task: Expand[CombinedDensity]

    def __call__(self, partition: Partition) -> CombinedDensity:
        return replace(self.task(partition), infos=(), densities=None)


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
