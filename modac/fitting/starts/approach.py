"""From a subsample's estimate to within a round of the pooled MLE, in as few rounds as possible.

Two things make these steps better than Fisher scoring's. They use the observed information, with
which they converge quadratically under any link. And the subsample estimates what each round's
quadratic leaves out, which makes the error after a step some twenty times smaller again.
"""

from dataclasses import replace

import numpy as np

from modac.fitting.estimate import Convergence, Fit
from modac.fitting.objective import PooledDeviance
from modac.fitting.problem import FitProblem
from modac.glm import Array, Loss, Quadratic, Rows, Solution, newton, sums
from modac.glm.convergence import CLOSE, step_length
from modac.glm.observed import ObservedCurvature
from modac.method.densities import CombinedDensity
from modac.numerics.solution import ROUNDING_LIMIT

# A step of so many standard errors leaves, as a rule, less than a ten-thousandth of one.
NEAR = 0.3
# A start has misled if the first step from it promises to remove this share of the deviance.
_MISLED = 0.1
# A sound start needs two or three rounds. After so many, the usual rounds take over.
_MAX_ROUNDS = 6
# Each correction of a step gains about a digit, and two reach the subsample's own error.
_CORRECTIONS = 2
# A correction is of second order, so one beyond this share of the step cannot be trusted.
_LARGEST_CORRECTION = 0.5
# Under separation each step divides the information that is left by e, and so its own length in
# standard errors by the root of e. The steps towards a finite optimum shrink much faster.
_SEPARATED_RATE, _RATE_MARGIN = np.exp(-0.5), 0.05


def approach(problem: FitProblem, subsample: Rows, start: Array) -> Fit | None:
    """Take rounds from `start` until a step is `NEAR`; None if the start has misled.

    The weights of the `subsample` must add up to about those of all rows. The result has not
    converged, and its information is the observed one, so it is only a start for further rounds.
    Its step is infinite if it says nothing of how many those will be.
    """
    spec = problem.spec
    loss = spec.loss if spec.loss.kind is not None else ObservedCurvature(spec.family)
    objective = replace(PooledDeviance.of(problem).with_loss(loss), rounds=0)
    first = objective.expand(start, sums.column_means(subsample, spec.constant_coef), None)
    if not (np.isfinite(first.quadratic.gram).all() and np.isfinite(first.quadratic.score).all()):
        return None
    current = newton.Iterate(first, None, start, objective.solve(first.quadratic))
    if not current.solution.decrement < _MISLED * current.deviance:
        return None

    path: list[tuple[float, Array]] = []
    before = np.inf

    def ending(coef: Array, step: float = np.inf) -> Fit:
        solution, convergence = (
            replace(current.solution, coef=coef),
            Convergence(len(path), step=step),
        )
        return Fit(current.expansion, solution, convergence, path=tuple(path[1:]))

    while True:
        quadratic, solution = current.expansion.quadratic, current.solution
        phi = _rough_phi(loss, current.expansion)
        step = step_length(quadratic, solution.decrement, phi)
        path.append((current.deviance / (phi or 1.0), current.point))
        if solution.worst_rounding > ROUNDING_LIMIT:  # further rounds need a basis
            return ending(solution.coef)
        if _looks_separated(loss, step, before):
            steps_left = np.log(CLOSE / step) / np.log(_SEPARATED_RATE)
            return ending(current.point + steps_left * (solution.coef - current.point))
        coef = corrected_step(subsample, loss, quadratic, solution)
        if step <= NEAR or len(path) == _MAX_ROUNDS:
            return ending(coef, step)
        corrected = replace(current, solution=replace(solution, coef=coef))
        following = newton.advance(objective, corrected, step)
        # A column that loses its information may be separated, which the usual rounds must see.
        if following is None or following.solution.rank != solution.rank:
            return None
        current, before = following, step


def _looks_separated(loss: Loss, step: float, before: float) -> bool:
    """Whether the steps shrink as they do where some means fall exponentially towards zero.

    All the steps that remain are then alike, and can be taken at once. The usual rounds decide
    afterwards whether there is a separation, and come back if there is none.
    """
    has_exponential_tail = loss.zero_is_boundary and (loss.log_link or loss.kind is not None)
    return has_exponential_tail and abs(step / before - _SEPARATED_RATE) < _RATE_MARGIN


def _rough_phi(loss: Loss, found: CombinedDensity) -> float:
    """From the deviance, since Pearson's statistic needs the expected information."""
    return 1.0 if loss.unit_scale else found.quadratic.deviance / found.totals.size


@np.errstate(all="ignore")
def corrected_step(subsample: Rows, loss: Loss, quadratic: Quadratic, newtons: Solution) -> Array:
    """Where the score is estimated to be zero, given the quadratic of all rows and its minimum.

    A step d changes a row's predictor by ``t = x'd``. The quadratic takes the row's score there to
    be ``r - w t``, and so misses the remainder ``r(eta + t) - r + w t``. The subsample's weighted
    remainders estimate those of all rows, and the step is solved again with them::

        d = J^-1 (s + sum of x times the remainder at d)
    """
    x, y = subsample.x, subsample.y
    eta = subsample.predictor(quadratic.point)
    expanded = loss.terms(eta, y)
    coef = newtons.coef
    for _ in range(_CORRECTIONS):
        t = x @ (coef - quadratic.point)
        remainders = loss.terms(eta + t, y).score - expanded.score + expanded.curvature * t
        missed = x.rmatvec(subsample.weights * remainders, quadratic.center)
        correction = missed @ quadratic.to_centered(newtons.factor)  # in standard errors
        if not np.linalg.norm(correction) <= _LARGEST_CORRECTION * np.sqrt(newtons.decrement):
            return newtons.coef
        coef = newtons.coef + newtons.factor @ correction
    return coef
