"""The deviances of many models that each leave out some of a fit's columns, in shared passes."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import linalg

from modac.errors import ConvergenceWarning, warn
from modac.fitting.estimate import Estimate
from modac.fitting.objective import PooledObjective
from modac.fitting.problem import FitProblem, require_rows
from modac.glm import Array, Loss, Partition, Quadratic, Solution, boundary, newton, solve
from modac.glm.convergence import EXACT
from modac.glm.edges import Clearance
from modac.glm.loss import INFEASIBLE
from modac.glm.rows import HeldPartition
from modac.method.densities import CombinedDensity
from modac.numerics.solution import ROUNDING_LIMIT
from modac.sources.execution import one_blas_thread, total_of

# The submodels that share a pass hold about so many numbers in their matrices.
_CELLS = 2**23
# Newton's last step predicts the deviance far better than it is long.
_TOLERANCE = 5e-3


def _only(quadratic: Quadratic, kept: Array) -> Quadratic:
    whole_constant = not quadratic.constant_coef[~kept].any()
    return (quadratic if whole_constant else quadratic.uncentered()).select(np.flatnonzero(kept))


class _Guess(NamedTuple):
    coef: Array
    deviance: float
    rank: int
    is_precise: bool = True


def _guess(estimate: Estimate, kept: Array) -> _Guess:
    """The minimum of the whole fit's quadratic with only these columns."""
    whole, quadratic = estimate.solution, estimate.combined.quadratic
    if not whole.aliased.any():
        # The covariance's factor keeps the digits that the cross-products may have lost.
        rotation, root = np.linalg.qr(whole.factor[~kept].T)
        step = linalg.solve_triangular(root.T, whole.coef[~kept], lower=True)
        least = whole.least(quadratic.deviance)
        return _Guess(
            (whole.coef - whole.factor @ (rotation @ step))[kept],
            least + step @ step,
            int(kept.sum()),
        )
    part, again = _only(quadratic.at(whole.coef * kept), kept), solve(quadratic)
    best = solve(part)
    least = best.least(part.deviance)
    is_precise = (
        again.rank == whole.rank and again.worst_rounding * part.deviance <= ROUNDING_LIMIT * least
    )
    return _Guess(best.coef, least, best.rank, is_precise)


@dataclass(frozen=True)
class Submodel:
    """The objective with the coefficients outside the mask `kept` held at zero."""

    whole: PooledObjective
    kept: Array

    def _padded(self, points: Array) -> Array:
        padded = np.zeros((*points.shape[:-1], len(self.kept)))
        padded[..., self.kept] = points
        return padded

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> CombinedDensity:
        full = None if basis is None else np.eye(len(self.kept))
        if full is not None:
            full[np.ix_(self.kept, self.kept)] = basis
        found = self.whole.expand(self._padded(point), None, full)
        return replace(found, quadratic=_only(found.quadratic, self.kept))

    def deviances(self, points: Array) -> Array:
        return self.whole.deviances(self._padded(points))

    def dispersion(self, expansion: CombinedDensity, solution: Solution) -> float:
        return self.whole.dispersion(expansion, solution)

    def with_loss(self, loss: Loss) -> Self:
        return replace(self, whole=self.whole.with_loss(loss))

    def clearance(self, point: Array, touching: float = 0.0) -> Clearance:
        found = self.whole.clearance(self._padded(point), touching)
        return replace(found, columns=found.columns[self.kept])


@dataclass(frozen=True)
class _Several:
    results: list[Any]

    def __add__(self, other: "_Several") -> "_Several":
        return _Several([a + b for a, b in zip(self.results, other.results, strict=True)])


@dataclass(frozen=True)
class _AtOnce:
    """Several tasks on one reading. Only a partition's own terms need all its rows together."""

    tasks: Sequence[Callable[[Partition], Any]]
    by_block: bool

    def __call__(self, partition: Partition) -> _Several:
        blocks = (HeldPartition(partition.label, rows) for rows in partition.blocks)
        return total_of(self._on(part) for part in (blocks if self.by_block else [partition]))

    def _on(self, partition: Partition) -> _Several:
        results = (task(partition) for task in self.tasks)
        return _Several(
            [
                replace(r, infos=(), densities=None) if isinstance(r, CombinedDensity) else r
                for r in results
            ]
        )


class _NeedsAPass(Exception):
    pass


def _in_step(runs: Sequence[Callable[[Any], Any]], problem: FitProblem) -> list[Any]:
    """Call each run with a `reduce` function, such that all their k-th passes are one.

    A run is stopped at the first pass that it has not had yet, and later replayed from its start.
    """
    passes: list[list[Any]] = [[] for _ in runs]
    results: dict[int, Any] = {}
    while True:
        waiting = {}
        for index in (k for k in range(len(runs)) if k not in results):
            had = list(reversed(passes[index]))

            def reduce(task: Any, title: str, had: list[Any] = had) -> Any:
                if not had:
                    raise _NeedsAPass(task)
                return had.pop()

            try:
                results[index] = runs[index](reduce)
            except _NeedsAPass as needed:
                waiting[index] = needed.args[0]
        if not waiting:
            return [results[index] for index in range(len(runs))]
        task = _AtOnce(list(waiting.values()), not problem.spec.varying)
        for index, total in zip(
            waiting, problem.reduce_rows(task, "submodels").results, strict=True
        ):
            passes[index].append(total)


@one_blas_thread()
def fit_submodels(
    estimate: Estimate, problem: FitProblem | None, masks: Sequence[Array], wanted: str
) -> list[tuple[float, int]]:
    """The least deviance and the rank of the model with each mask's columns.

    Each starts at the minimum of the whole fit's quadratic, which for a linear model is exact.
    """
    spec, totals = estimate.spec, estimate.combined.totals

    guesses = [_guess(estimate, kept) for kept in masks if estimate.sums_are_exact]
    if guesses and all(guess.is_precise for guess in guesses):
        return [(guess.deviance, guess.rank) for guess in guesses]
    problem = require_rows(problem, wanted)
    is_cheap = totals.rows * len(spec.columns) * len(masks) < _CELLS and not spec.varying
    tolerance = EXACT if is_cheap and problem.source.has_cheap_passes else _TOLERANCE

    def run(kept: Array, reduce: Any) -> tuple[float, int, bool]:
        whole = PooledObjective(
            reduce, spec.partition_model, lambda *_: estimate.scale, totals.rows
        )
        objective, null = Submodel(whole, kept), spec.null_model(totals)[kept]
        if not kept.any():
            return float(objective.deviances(null[None])[0]), 0, True
        if spec.loss.may_crawl:
            outcome = boundary.maximum_likelihood(objective, spec.loss, totals, null)
        else:
            # Towards a separation the quadratic is flat, and its minimum may be far off.
            start = null if estimate.convergence.is_troubled else _guess(estimate, kept).coef
            limit = EXACT if estimate.convergence.is_troubled else tolerance
            outcome = newton.refine(objective, start, fallback=null, tolerance=limit)
        deviance = outcome.last.deviance - outcome.solution.decrement
        settled = outcome.converged or outcome.separated.any() or outcome.on_edge.any()
        rank = (outcome.solution if outcome.converged else _guess(estimate, kept)).rank
        return deviance, rank, bool(settled) and deviance < INFEASIBLE

    runs, found = [functools.partial(run, kept) for kept in masks], []
    size = max(_CELLS // len(spec.columns) ** 2, 1)
    for first in range(0, len(runs), size):
        found += _in_step(runs[first : first + size], problem)
    if failed := sum(not settled for *_, settled in found):
        warn(
            f"{failed} of the submodels did not converge, so their tests are NaN.",
            ConvergenceWarning,
        )
    return [(deviance if settled else np.nan, rank) for deviance, rank, settled in found]
