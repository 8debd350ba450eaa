"""Fit with Firth's penalty, on rows that can be read again.

Each round takes two passes. The first sums the information, and the second uses it for the
leverages. So the penalised deviance and its score are exact, and the rounds end by the usual test.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from modac.fitting.estimate import Convergence, Fit
from modac.fitting.feasibility import require_feasible
from modac.fitting.objective import PooledDeviance, in_basis
from modac.fitting.problem import FitProblem
from modac.fitting.starts.pooled import LEAST_CELLS, CountRows, quickest
from modac.glm import Array, Solution, boundary, newton, solve
from modac.glm.convergence import CLOSE, EXACT
from modac.glm.loss import INFEASIBLE
from modac.glm.newton_step import for_x
from modac.glm.sums import AllOf
from modac.likelihoods.base import Expand
from modac.likelihoods.firth import FirthLikelihood, Leverages, PenalisedSums, log_determinant
from modac.method.combination import combine_densities
from modac.method.densities import CombinedDensity

# A step leaves out how the leverages change, so with very few rows the steps shrink only slowly.
_MAX_ROUNDS = 5 * newton.MAX_ROUNDS
# No penalised estimate is infinite, so no standard error need be watched for that.
_NONE_WATCHED = slice(0, 0)


@dataclass
class FirthDeviance(PooledDeviance):
    """``deviance - log det J``, where J has the `rank` of the design."""

    rank: int = 0

    @classmethod
    def around(cls, plain: PooledDeviance, rank: int) -> "FirthDeviance":
        return cls(plain.reduce, plain.likelihood, plain.phi, plain.rows, rank=rank)

    def expand(self, point: Array, center: Array | None, basis: Array | None) -> CombinedDensity:
        self.rounds += 1
        return self.expand_each([point], [basis], f"round {self.rounds}")[0]

    def expand_each(
        self, points: Sequence[Array], bases: Sequence[Array | None], title: str
    ) -> list[CombinedDensity]:
        plain = super().expand_each(points, bases, title)
        solutions = [for_x(solve(one.quadratic), b) for one, b in zip(plain, bases, strict=True)]
        tasks = list(map(self._with_leverages, plain, solutions, bases))
        penalised = self.reduce(AllOf(tasks), "leverages")
        return list(map(self._joined, plain, solutions, penalised))

    def deviances(self, points: Array) -> Array:
        found = self.expand_each(list(points), [None] * len(points), "step control")
        return np.array([one.quadratic.deviance for one in found])

    def _with_leverages(
        self, plain: CombinedDensity, solution: Solution, basis: Array | None
    ) -> Expand[PenalisedSums]:
        """The second pass's task, at the point of the first one's `plain` density."""
        point = plain.quadratic.point
        leverages = Leverages(point if basis is None else basis @ point, solution.factor)
        likelihood = FirthLikelihood(self.likelihood.model, leverages)
        return Expand(likelihood, point, plain.quadratic.means, basis)

    def _joined(
        self, plain: CombinedDensity, solution: Solution, penalised: PenalisedSums
    ) -> CombinedDensity:
        """The second pass's derivatives, with the penalised deviance itself for their value."""
        deviance = plain.quadratic.deviance - log_determinant(solution)
        has_lost_rank = solution.rank < self.rank  # so that the determinant is 0
        if has_lost_rank or not penalised.quadratic.deviance < INFEASIBLE:
            deviance = INFEASIBLE
        return replace(plain, quadratic=replace(penalised.quadratic, deviance=deviance))


def fit_firth(problem: FitProblem) -> Fit:
    """Take Newton's steps from the null model, or from ``start_params``.

    The fit holds the GLM's own sums at the estimate, so its covariance is ``J^-1`` there.
    """
    problem = quickest(problem)
    spec, solver, plain = problem.spec, problem.solver, PooledDeviance.of(problem)
    totals = problem.reduce_rows(CountRows(spec.loss), "counting")
    null = spec.null_model(totals)
    if spec.loss.bounded and totals.weight:
        null = boundary.feasible_start(plain, spec.loss, totals, null)
    at_null, solution = combine_densities([plain.expand(null, None, None)])
    require_feasible(at_null.quadratic.deviance)

    penalised, start = FirthDeviance.around(plain, solution.rank), null
    if solver.start is not None:  # one that fits worse than the null model is not used
        starts = np.array([solver.start, null])
        start = starts[np.argmin(np.nan_to_num(penalised.deviances(starts), nan=np.inf))]
    is_cheap = problem.source.has_cheap_passes and totals.rows * len(null) < LEAST_CELLS
    outcome = newton.refine(
        penalised,
        start,
        fallback=null,
        tolerance=EXACT if is_cheap else CLOSE,
        limit=solver.maxiter or _MAX_ROUNDS,
        watched=_NONE_WATCHED,
    )
    coef = outcome.solution.coef if outcome.converged else outcome.last.point
    last = newton.evaluate(plain, coef, outcome.last)
    combined = last.expansion
    if last.basis is not None:
        combined = in_basis(combined, np.linalg.inv(last.basis))
    solution = replace(last.solution, coef=coef, decrement=0.0).without(last.solution.aliased)
    # As in `refine`, the start counts as the first round.
    convergence = replace(Convergence.of(outcome, spec), rounds=1 + outcome.rounds, separated=())
    return Fit(combined, solution, convergence, last.basis)
