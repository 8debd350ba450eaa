"""The default fit of a one-time iterator: close to the pooled MLE, from a single reading.

Beside the paper's round, which describes the partitions, the rows are expanded a batch at a time at
the estimate so far. A bounded sample of them then corrects for how far that estimate has moved.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.one_round import one_round
from modac.fitting.problem import FitProblem
from modac.fitting.row_sample import Drawn, Remainder, RowSample, sample_size
from modac.fitting.two_passes import SharedPilot
from modac.glm import Array, Partition, Quadratic, Rows, sums
from modac.glm.sparse import join_rows
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity
from modac.method.dispersion import common_phi
from modac.method.partition_model import PartitionModel

# What the last step on the sample may have left, in standard errors.
_UNSETTLED = 1e-3


class RunningFit:
    """The quadratic of all rows so far, and a sample of `size` of them."""

    def __init__(self, model: PartitionModel, size: int) -> None:
        self._model, self._height = model, size // 2
        self._waiting: list[Rows] = []
        self.total: Quadratic | None = None
        self.sample = RowSample((), size, size)

    def add(self, partition: Partition) -> None:
        for rows in partition.blocks:
            for top in range(0, len(rows), self._height):
                self._waiting.append(rows.take(slice(top, top + self._height)))
                if sum(map(len, self._waiting)) >= self._height:
                    self.flush()

    def flush(self) -> None:
        if not self._waiting:
            return
        rows, self._waiting, model = join_rows(self._waiting), [], self._model
        self._pilot = SharedPilot.of([rows], model, self.total)
        point, ones = self._pilot.point, np.ones(len(rows))
        own = sums.expand([rows], model.loss, point, model.constant_coef)[0]
        self.total = own if self.total is None else own + self.total.at(point)
        # A copy, since a view would keep the whole piece alive.
        drawn = Drawn(rows, rows.x @ point + rows.offset, ones, ones).take(np.arange(len(rows)))
        self.sample = replace(self.sample, parts=(*self.sample.parts, drawn))
        if sum(map(len, self.sample.parts)) > 2 * self.sample.size:
            self.sample = self.sample.settled(self._importance)

    def _importance(self, drawn: Drawn) -> Array:
        """A remainder goes with how far the predictor has moved, and with how far it still may."""
        rows, loss, leverage = drawn.rows, self._model.loss, self._pilot.leverage(drawn.rows)
        eta = rows.x @ self._pilot.point + rows.offset
        weights = np.maximum(*(loss.terms(at, rows.y).curvature for at in (eta, drawn.eta)))
        moved = (eta - drawn.eta) ** 2
        moved /= np.average(moved, weights=drawn.inflation) or 1.0
        return rows.weights * weights * np.sqrt(leverage) * (leverage + moved)


@dataclass(frozen=True)
class _Fed:
    """Adding these feeds the partitions to `running`, on the driver and in their order."""

    density: CombinedDensity
    partition: Partition | None
    running: RunningFit

    def __add__(self, other: "_Fed") -> "_Fed":
        for one in (self, other):
            one.feed()
        return _Fed(self.density + other.density, None, self.running)

    def feed(self) -> None:
        if self.partition is not None:
            self.running.add(self.partition)


def one_reading(problem: FitProblem) -> Fit | None:
    """None, with nothing read, where the paper's round is all that is wanted or needed."""
    spec, options, p = problem.spec, problem.options, len(problem.spec.columns)
    size = sample_size(problem.sample_rows, p, p // 2 + 1)
    if problem.source.repeatable or spec.loss.quadratic or not (size and problem.ignores_pilots):
        return None
    running = RunningFit(spec.partition_model, size)
    # The pilots hardly matter here, so they are the cheap ones of a fit with more rounds.
    first = replace(problem.first_round(), options=replace(options, rounds=2))

    def task(partition: Partition) -> Any:
        return _Fed(first(partition), partition, running)

    with np.errstate(all="ignore"):
        fed = problem.reduce(task, "round 1")
        fed.feed()
        running.flush()
        paper = one_round(spec, options, *combine_densities([fed.density]))
        assert running.total is not None, "combining has refused data without rows"
        phi = common_phi(spec.loss, options, paper.combined, paper.solution, first=True)
        phi = phi if phi > 0 else 1.0
        remainder = Remainder(running.total, running.sample.joined(), spec.loss)
        quadratic, solution, settled = remainder.minimum(running.total.point, phi, 25)
    separated = paper.convergence.separated
    if not (settled or (separated and np.array_equal(solution.aliased, paper.solution.aliased))):
        return paper
    finite = ~solution.aliased & ~np.isin(spec.names, separated)
    errors = remainder.errors(solution)[finite] / (solution.unscaled_se[finite] * np.sqrt(phi))
    # The largest of p normal errors is seldom beyond this many of their standard deviations.
    distance = float(np.sqrt(2 * np.log(20 * p)) * errors.max(initial=0.0)) + _UNSETTLED
    convergence = replace(paper.convergence, distance=distance)
    combined = replace(paper.combined, quadratic=quadratic)
    return Fit(combined, solution.without(solution.aliased), convergence)
