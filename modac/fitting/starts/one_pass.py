"""The default fit of a one-time iterator: close to the pooled MLE, from a single reading.

Beside the paper's round, which describes the partitions, rows are held as they come, with equal
ones counted. When they are too many, those that matter least are expanded at the estimate so far,
and only a sample of them stays, to correct for how far that estimate moves later.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from modac.fitting.estimate import Fit
from modac.fitting.one_round import one_round
from modac.fitting.problem import FitProblem
from modac.fitting.starts.row_sample import Drawn, Remainder, sample_size
from modac.fitting.starts.subsample import fit_subsample
from modac.glm import Array, Partition, Quadratic, Rows, sums
from modac.glm.counting import counted
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity
from modac.method.dispersion import common_phi
from modac.method.partition_model import PartitionModel

# What the last step on the sample may have left, in standard errors.
_UNSETTLED = 1e-3
# Steps on the sample are cheap, and only a separation needs more than these.
_MAX_STEPS = 50
# So many random errors estimate a row's leverage, and so many rows show a typical one's.
_ERRORS, _TYPICAL_ROWS = 4, 20_000


@dataclass(frozen=True)
class _Pilot:
    """A rough estimate, and a few random `errors` of the size that it may have.

    `typical` is the sum of squares of what they do to a typical row's predictor.
    """

    point: Array
    errors: Array
    typical: float

    @classmethod
    def of(cls, rows: Rows, model: PartitionModel, before: Quadratic | None) -> "_Pilot":
        point, factor = fit_subsample(rows, model.loss, model.constant_coef, before)
        errors = factor @ np.random.default_rng(0).normal(size=(factor.shape[1], _ERRORS))
        squares = rows.x.take(slice(_TYPICAL_ROWS)).squared_lengths(errors)
        return cls(point, errors, float(np.median(squares)) if len(rows) else 0.0)

    def leverage(self, rows: Rows) -> Array:
        """Each row's, relative to a typical one's, and plus 1 since so few errors can all miss."""
        return 1 + rows.x.squared_lengths(self.errors) / (self.typical or 1.0)


class RunningFit:
    """The rows that are `_held` as they are; and of all others, their `_total` and a `_sample`."""

    def __init__(self, model: PartitionModel, size: int) -> None:
        self._model, self._size = model, size
        self._held: list[Rows] = []
        self._total: Quadratic | None = None
        self._sample: list[Drawn] = []
        self._pearson = 0.0

    @property
    def _count(self) -> int:
        return sum(map(len, self._held)) + sum(map(len, self._sample))

    def add(self, partition: Partition) -> None:
        for rows in partition.blocks:
            for top in range(0, len(rows), self._size):
                self._held.append(rows.take(slice(top, top + self._size)))
                if self._count > 2 * self._size:
                    self._make_room()

    def _make_room(self) -> None:
        rows = Rows.stack(self._held)
        if few := counted(rows, 3 * len(rows) // 4):
            rows, self._held = few, [few]
            if self._count <= 1.5 * self._size:
                return
        pilot, drawn = self._drawn(rows)
        drawn = replace(drawn, importance=self._importance(drawn, pilot))
        # Rows with the same dummies become neighbours, which stratifies the sample.
        halves = 0.5 ** np.arange(rows.x.width)
        cells = np.concatenate([(x == 1) @ halves for _, x in drawn.rows.x.dense_slabs()])
        chosen, chance = drawn.choose(self._size, np.lexsort((drawn.eta, cells)))
        stays = (chance == 1) & (drawn.inflation == 1)
        self._expand(rows.take(~stays[: len(rows)]), pilot.point)
        self._held, chosen = [rows.take(stays[: len(rows)])], chosen[~stays[chosen]]
        sample = drawn.take(chosen)
        self._sample = [replace(sample, inflation=sample.inflation / chance[chosen])]

    def _drawn(self, rows: Rows) -> tuple[_Pilot, Drawn]:
        """The estimate so far; and the held rows at it, followed by the sample."""
        pilot, ones = _Pilot.of(rows, self._model, self._total), np.ones(len(rows))
        held = Drawn(rows, rows.predictor(pilot.point), ones, ones)
        return pilot, Drawn.joined([held, *self._sample])

    def _expand(self, rows: Rows, point: Array) -> None:
        own, pearson = sums.expand([rows], self._model.loss, point, self._model.constant_coef)
        self._total = own if self._total is None else own + self._total.at(point)
        self._pearson += pearson

    def _importance(self, drawn: Drawn, pilot: _Pilot) -> Array:
        """A remainder goes with how far the predictor has moved, and with how far it still may."""
        rows, loss, leverage = drawn.rows, self._model.loss, pilot.leverage(drawn.rows)
        eta = rows.predictor(pilot.point)
        weights = np.maximum(*(loss.terms(at, rows.y).curvature for at in (eta, drawn.eta)))
        moved = (eta - drawn.eta) ** 2
        moved /= np.average(moved, weights=drawn.inflation) or 1.0
        wanted = rows.weights * weights * np.sqrt(leverage) * (leverage + moved)
        # Later rows may overturn the estimate, and then any row can matter.
        typical = np.median(wanted * drawn.inflation) / np.mean(rows.weights * drawn.inflation)
        return wanted + 0.5 * typical * rows.weights

    def finish(self) -> "_AllRows":
        """Expand the rows that are still held, too."""
        rows = Rows.stack(self._held)
        pilot, drawn = self._drawn(rows)
        self._expand(rows, pilot.point)
        assert self._total is not None
        return _AllRows(self._total, self._pearson, drawn)


class _AllRows(NamedTuple):
    """The sums of all rows, each at the predictor where it was expanded; and a sample of them."""

    total: Quadratic
    pearson: float
    drawn: Drawn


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


def suits(problem: FitProblem) -> bool:
    """Whether a sample may be held, and the paper's round is not all that is wanted or needed."""
    may_sample = sample_size(problem.sample_rows, len(problem.spec.columns)) > 0
    return may_sample and problem.ignores_pilots and not problem.spec.loss.quadratic


def fit_in_one_pass(problem: FitProblem) -> Fit:
    """The fit with the least `distance` that the sample leads to, or else the paper's."""
    spec, options = problem.spec, problem.options
    running = RunningFit(spec.partition_model, sample_size(problem.sample_rows, len(spec.columns)))
    # The pilots hardly matter here, so they are the cheap ones of a fit with more rounds.
    first = replace(problem.first_round(), options=replace(options, rounds=2))

    def task(partition: Partition) -> Any:
        return _Fed(first(partition), partition, running)

    with np.errstate(all="ignore"):
        fed = problem.reduce(task, "round 1")
        fed.feed()
        paper = one_round(spec, options, *combine_densities([fed.density]))
        rows = running.finish()
        fits = [_on_sample(problem, paper, rows, alone=False)]
        if fits[0] is None or fits[0].convergence.distance > 1:
            fits.append(_on_sample(problem, paper, rows, alone=True))
    return min(filter(None, fits), key=lambda fit: fit.convergence.distance, default=paper)


def _on_sample(problem: FitProblem, paper: Fit, rows: _AllRows, alone: bool) -> Any:
    """The fit that the sample leads to, or None if it leads nowhere."""
    spec, options, (total, pearson, drawn) = problem.spec, problem.options, rows
    remainder = Remainder(total, drawn, spec.loss, alone)
    start = spec.null_model(paper.combined.totals) if alone else total.point
    rough_phi = common_phi(spec.loss, options, paper.combined, paper.solution, first=True)
    rough_phi = rough_phi if rough_phi > 0 else 1.0
    quadratic, solution, settled = remainder.minimum(start, rough_phi, _MAX_STEPS)
    if not settled:
        return None
    pearson = (0.0 if alone else pearson) + remainder.pearson_change(solution.coef)
    combined = replace(paper.combined, quadratic=quadratic, pearson=pearson)
    if not (phi := common_phi(spec.loss, options, combined, solution)) > 0:
        return None
    # A predictor that a last, negligible step still moves is on its way to infinity.
    reach = np.max([np.abs(x).max(axis=0) for _, x in drawn.rows.x.dense_slabs()], axis=0)
    moves = np.abs(solution.coef - quadratic.point) * reach
    separated = np.isin(spec.names, paper.convergence.separated)
    if np.abs(drawn.rows.x @ (solution.coef - quadratic.point)).max() > 0.5:
        separated |= moves > 0.1
    finite = ~solution.aliased & ~separated
    errors = remainder.errors(solution)[finite] / (solution.unscaled_se[finite] * np.sqrt(phi))
    # The largest of p normal errors is seldom beyond this many of their standard deviations.
    distance = np.sqrt(2 * np.log(20 * len(finite))) * errors.max(initial=0.0) + _UNSETTLED
    convergence = replace(
        paper.convergence, separated=spec.pick(separated), distance=float(distance)
    )
    return Fit(combined, solution.without(solution.aliased), convergence)
