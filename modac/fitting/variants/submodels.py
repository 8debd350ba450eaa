"""The least deviances of models that each leave out some of a fit's columns, for `drop1`.

The whole fit's quadratic approximates each of them with no pass over the rows. In a linear model
that is the answer. In any other it is the start of Newton's steps, whose passes they share.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import linalg

from modac.errors import ConvergenceWarning, warn
from modac.fitting.absorbed.submodels import fit_without
from modac.fitting.estimate import Estimate
from modac.fitting.objective import PooledDeviance
from modac.fitting.problem import FitProblem, require_rows
from modac.fitting.variants.shared_passes import Submodel, fit_together, in_columns
from modac.glm import Array, boundary, newton, solve
from modac.glm.convergence import EXACT
from modac.glm.loss import INFEASIBLE
from modac.glm.newton_step import Limits, NewtonState
from modac.likelihoods.glm import GLMLikelihood
from modac.method.densities import CombinedDensity
from modac.numerics.arrays import runs
from modac.numerics.solution import ROUNDING_LIMIT
from modac.sources.execution import one_blas_thread

# The submodels that share a pass hold about so many numbers in their matrices, which is 64 MB.
_SHARED_CELLS = 2**23
# Submodels with fewer cells than this in all their design matrices are cheap to fit exactly.
_CHEAP_CELLS = 2**23
# Others end at a step of so many standard errors. Only the deviance is wanted, and the error that
# such a step leaves in it is far below the step's square.
_TOLERANCE = 5e-3


class _Approximation(NamedTuple):
    """The minimum of the whole fit's quadratic over a submodel's coefficients.

    `is_precise` says that rounding error has spoilt neither its deviance nor its rank.
    """

    coef: Array
    deviance: float
    rank: int
    is_precise: bool


class _Minimum(NamedTuple):
    """A submodel's least deviance and its rank. Only one that `is_reached` is of use."""

    deviance: float
    rank: int
    is_reached: bool


@one_blas_thread()
def fit_submodels(
    estimate: Estimate, problem: FitProblem | None, masks: Sequence[Array], wanted: str
) -> list[tuple[float, int]]:
    """The least deviance and the rank of the model with each mask's columns.

    A deviance that was not reached is NaN. `wanted` names the test, for the error that is raised
    if rows are needed and there is no `problem`.
    """
    if estimate.sums_are_exact and masks:
        approximations = [_approximate(estimate, kept) for kept in masks]
        if all(one.is_precise for one in approximations):
            return [(one.deviance, one.rank) for one in approximations]

    problem = require_rows(problem, wanted)
    minima = (_with_effects if estimate.absorbed else _in_shared_passes)(estimate, problem, masks)
    if failed := sum(not one.is_reached for one in minima):
        warn(
            f"{failed} of the submodels did not converge, so their tests are NaN.",
            ConvergenceWarning,
        )
    return [(one.deviance if one.is_reached else np.nan, one.rank) for one in minima]


def _with_effects(
    estimate: Estimate, problem: FitProblem, masks: Sequence[Array]
) -> list[_Minimum]:
    minima = []
    for fit in fit_without(estimate, problem, masks):
        deviance = fit.solution.least(fit.combined.quadratic.deviance)
        minima.append(_Minimum(deviance, fit.solution.rank, fit.convergence.converged))
    return minima


def _in_shared_passes(
    estimate: Estimate, problem: FitProblem, masks: Sequence[Array]
) -> list[_Minimum]:
    whole = PooledDeviance(
        problem.reduce_rows,
        GLMLikelihood(estimate.spec.partition_model),
        phi=lambda *_: estimate.scale,
        rows=estimate.combined.totals.rows,
    )
    submodels = [Submodel(whole, kept) for kept in masks if kept.any()]
    outcomes = _fit_in_groups(estimate, submodels, _tolerance(estimate, problem, len(masks)))
    return [
        _minimum(estimate, kept, next(outcomes)) if kept.any() else _of_offset_alone(whole, kept)
        for kept in masks
    ]


def _approximate(estimate: Estimate, kept: Array) -> _Approximation:
    if estimate.solution.aliased.any():
        return _approximate_by_information(estimate, kept)
    return _approximate_by_covariance(estimate, kept)


def _approximate_by_covariance(estimate: Estimate, kept: Array) -> _Approximation:
    """Restricted least squares. With V for the covariance and o for the columns left out::

        coef      = b - V[:, o] V[o, o]^-1 b[o]
        deviance += b[o]' V[o, o]^-1 b[o]

    This is computed from the factor F of ``V = F F'``, by ``F[o]' = Q R``. That keeps the digits
    which the cross-products may have lost.
    """
    whole = estimate.solution
    q, r = np.linalg.qr(whole.factor[~kept].T)
    z = linalg.solve_triangular(r.T, whole.coef[~kept], lower=True)
    coef = whole.coef - whole.factor @ (q @ z)
    deviance = whole.least(estimate.combined.quadratic.deviance) + z @ z
    return _Approximation(coef[kept], deviance, int(kept.sum()), is_precise=True)


def _approximate_by_information(estimate: Estimate, kept: Array) -> _Approximation:
    """Solve the submodel's own equations, since a column may cease to be aliased in it."""
    whole, quadratic = estimate.solution, estimate.combined.quadratic
    part = in_columns(quadratic.at(whole.coef * kept), kept)
    solution = solve(part)
    deviance = solution.least(part.deviance)
    # The fit may have needed a basis, without which the cross-products give another solution.
    without_basis = solve(quadratic)
    rounding_error = without_basis.worst_rounding * part.deviance
    is_precise = without_basis.rank == whole.rank and rounding_error <= ROUNDING_LIMIT * deviance
    return _Approximation(solution.coef, deviance, solution.rank, is_precise)


def _tolerance(estimate: Estimate, problem: FitProblem, count: int) -> float:
    """The length of the last step, for so many submodels.

    It is `EXACT` where that costs little, and where a short step is no sign that the minimum is
    near: towards a separation or an edge.
    """
    spec = estimate.spec
    cells = estimate.combined.totals.rows * len(spec.columns) * count
    is_cheap = cells < _CHEAP_CELLS and not spec.varying and problem.source.has_cheap_passes
    may_be_slow = estimate.convergence.is_troubled or spec.loss.scoring_may_stall
    return EXACT if is_cheap or may_be_slow else _TOLERANCE


def _fit_in_groups(
    estimate: Estimate, submodels: Sequence[Submodel], tolerance: float
) -> Iterator[newton.Outcome[CombinedDensity]]:
    """Each submodel's outcome. As many share their passes as memory allows.

    Where Fisher scoring may stall, it gets only a few rounds. A submodel whose outcome then cannot
    be trusted goes on alone, by the barrier method.
    """
    loss, totals = estimate.spec.loss, estimate.combined.totals
    most_rounds = boundary.SCORING_ROUNDS if loss.scoring_may_stall else newton.MAX_ROUNDS
    group_size = max(_SHARED_CELLS // len(estimate.spec.columns) ** 2, 1)
    for span in runs(len(submodels), group_size):
        group = submodels[span]
        starts = [_start(estimate, submodel) for submodel in group]
        outcomes = fit_together(group, starts, Limits(tolerance, most_rounds))
        for submodel, start, outcome in zip(group, starts, outcomes, strict=True):
            if boundary.is_trusted(outcome, submodel, loss):
                yield outcome
            else:
                yield boundary.minimise(submodel, loss, totals, start.origin)


def _start(estimate: Estimate, submodel: Submodel) -> NewtonState:
    """Begin at the approximation, and fall back on the null model if that fits badly.

    Towards a separation or an edge the quadratic is a poor guide, so there it is not used.
    """
    loss, totals = estimate.spec.loss, estimate.combined.totals
    null = estimate.spec.null_model(totals)[submodel.kept]
    if loss.scoring_may_stall and loss.bounded:
        null = boundary.feasible_start(submodel, loss, totals, null)
    if estimate.convergence.is_troubled:
        return NewtonState(point=null, origin=null)
    return NewtonState(point=_approximate(estimate, submodel.kept).coef, origin=null)


def _minimum(estimate: Estimate, kept: Array, outcome: newton.Outcome[CombinedDensity]) -> _Minimum:
    """The deviance has a limit also where coefficients are infinite, or the optimum on an edge."""
    deviance = outcome.last.deviance - outcome.solution.decrement
    has_settled = outcome.converged or outcome.separated.any() or outcome.on_edge.any()
    # Weights that vanish or explode on the way there can make a column look aliased.
    rank = outcome.solution.rank if outcome.converged else _approximate(estimate, kept).rank
    return _Minimum(deviance, rank, is_reached=bool(has_settled) and deviance < INFEASIBLE)


def _of_offset_alone(whole: PooledDeviance, kept: Array) -> _Minimum:
    """The submodel without any column, in which there is nothing to fit."""
    (deviance,) = whole.deviances(np.zeros((1, len(kept))))
    return _Minimum(float(deviance), rank=0, is_reached=True)
